"""What the reference solvers share: they are handed whole problems, and cover every variant of the method."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.safety.certify.certifier import Certificate, CertifiedPlan
from pcbf_gym.safety.certify.linearisation import Linearisation
from pcbf_gym.safety.certify.tube import Tube
from pcbf_gym.safety.design.margins import Margins
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.search.allowances import Allowance
from pcbf_gym.safety.search.base import Request, Slacks, Solver, SolverError
from pcbf_gym.safety.tolerances import NEAR_THE_PROPOSAL

_MOST_ROUNDS = 4  # a nonlinear plan's margins are known only once it is solved


class SparseSolver(Solver):
    def __init__(self, problem: Problem, certificate: Certificate) -> None:
        super().__init__(problem, certificate)
        self._linearisation = Linearisation(problem)
        self._tube = Tube(self._linearisation)
        self._rounds = 1 if problem.model.is_linear else _MOST_ROUNDS

    @abstractmethod
    def solve_barrier(
        self, state: Array, guess: Array, margins: Array, slacks: Slacks, terminal_weight: float | None
    ) -> Array | None:
        """Stage 1, unchecked."""

    @abstractmethod
    def solve_closest(self, state: Array, guess: Array, margins: Array, target: Array) -> Array | None:
        """Stage 2, unchecked. A negative margin is slack."""

    @abstractmethod
    def solve_least_effort(
        self, state: Array, guess: Array, margins: Array, slacks: Slacks, budget: float
    ) -> Array | None:
        """The paper's tie-break, unchecked: the smallest inputs of the plans that cost at most `budget`."""

    def margins_along(self, plan: Array) -> Margins:
        if self.problem.model.is_linear:
            return self.problem.margins
        self._linearisation.plan[:] = plan
        self._linearisation.update()
        self._tube.update()
        return self._tube.margins if np.isfinite(self._tube.margins).all() else self.problem.margins

    def least_slack(self, state: Array, guess: Array, slacks: Slacks) -> CertifiedPlan | None:
        model, best = self.problem.model, None
        for _ in range(self._rounds):
            aim = slacks.aim(self.margins_along(guess))
            plan = self.solve_barrier(state, guess, aim.kept, slacks, self.problem.options.terminal_weight)
            if plan is None:
                return best
            action = plan[0, : model.size].clip(model.low, model.high)[len(state) :]
            best, guess = self.certificate.check(state, action, plan, aim.clipped) or best, plan
            if best is not None and (best.padded_cost < np.inf or not slacks.with_margins):
                break
        if best is None:
            raise SolverError("the certificate rejected the barrier plan")
        return best

    def closest(self, request: Request, guess: Array, allowance: Allowance) -> CertifiedPlan | None:
        problem, state = self.problem, request.state
        for _ in range(self._rounds):
            aim = allowance.aim(self.margins_along(guess))
            plan = self.solve_closest(state, guess, aim.kept, request.target)
            if plan is None:
                return None
            found, guess = plan[0, len(state) : problem.model.size], plan
            is_near = (
                np.abs(found - request.wanted) <= NEAR_THE_PROPOSAL * problem.scaling.input_scale
            ).all()
            for action in [request.wanted] * bool(is_near) + [problem.rounded(found), None]:
                certified = self.certificate.check(state, action, plan, aim.clipped, allowance.budget)
                if certified and allowance.admits(certified):
                    return certified
        return None

    def soft_plans(self, state: Array, guess: Array, terminal_weight: float) -> Iterator[Array]:
        problem = self.problem
        slacks = Slacks(np.ones_like(problem.soft_rows), float(problem.soft_widths.max()), with_margins=True)
        plan = self.solve_barrier(state, guess, problem.margins.aimed, slacks, terminal_weight)
        if plan is not None:
            yield plan
