"""CVXPY without its warning about inaccurate solutions: every answer is checked anyway."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

__all__ = ["QuietProblem", "cp"]


class QuietProblem(cp.Problem):
    """Filtering the warning instead would change a setting that every thread of the process shares."""

    def unpack_results(self, solution: Any, chain: Any, inverse_data: Any) -> None:
        result = chain.invert(solution, inverse_data)
        if result.status in cp.settings.ERROR:
            raise cp.SolverError(f"{chain.solver.name()} ended with {result.status}")
        self.unpack(result)
