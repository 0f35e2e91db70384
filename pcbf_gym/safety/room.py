"""What a filter's robustness costs."""

from __future__ import annotations

from pcbf_gym.model.arrays import Array
from pcbf_gym.safety.filter import SafetyFilter


def room_lost(safety: SafetyFilter) -> Array:
    """For each row of the state set, in its own units, the widest margin that a plan at rest keeps from it."""
    problem = safety._problem
    margins = problem.stage_part(problem.margins.aimed).max(axis=0) * problem.frame.widths
    return margins[: problem.model.soft_count]
