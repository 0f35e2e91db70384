"""What the reference solvers share: they are handed whole problems, and cover every variant of the method."""

from __future__ import annotations

import contextlib
import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from pcbf_gym.arrays import Array, Indices
from pcbf_gym.safety.certify.certifier import Certifier
from pcbf_gym.safety.certify.linearisation import Linearisation
from pcbf_gym.safety.certify.tube import Tube
from pcbf_gym.safety.certify.verdict import CheckedPlan
from pcbf_gym.safety.design.margins import Margins
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.search.allowance import Allowance
from pcbf_gym.safety.search.barrier_stage import Optimum, Slacks
from pcbf_gym.safety.search.goal import Goal
from pcbf_gym.safety.tolerances import NEAR_THE_PROPOSAL

logger = logging.getLogger("pcbf_gym")

_MOST_ROUNDS = 4  # a nonlinear plan's margins are known only once it is solved

T = TypeVar("T")


def unless_it_fails(call: Callable[[], T], *named: type[Exception]) -> T | None:
    """A solver library's answer, or None if it breaks down in one of the `named` ways, or panics.

    Anything else is a programming error, or the user who stops the run.
    """
    try:
        return call()
    except BaseException as error:
        if isinstance(error.__cause__, KeyboardInterrupt) or "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None  # CasADi wraps it
        if not (isinstance(error, named) or type(error).__name__ == "PanicException"):  # Clarabel's
            raise
        logger.debug("A solver failed.", exc_info=error)
        return None


def lyapunov_terms(problem: Problem) -> tuple[Array, float]:
    """`L` with `V = |L d|²` of order one, for a step `d` from rest; and the price of excess."""
    scale, P = problem.scaling.state_scale, problem.options.lyapunov
    assert P is not None
    P = P * np.outer(scale, scale)
    return np.linalg.cholesky(P / np.trace(P)).T, 1e4


class SparseSolver(ABC):
    """A `FilterStage` and a `BarrierSolver`, in Python. `solve_` methods give None for no plan."""

    def __init__(self, problem: Problem, certifier: Certifier, goal: Goal) -> None:
        self.problem, self._certifier, self._goal = problem, certifier, goal
        self._linearisation = Linearisation(problem)
        self._tube, self._rounds = Tube(self._linearisation), 1 if problem.model.is_linear else _MOST_ROUNDS
        self.plan, self.optimum = CheckedPlan(problem), Optimum(problem, 0)
        self.iterate = self.plan.stages.copy()
        self.one_stage_on: Indices = np.zeros(0, np.int64)
        self._soft_plans: list[Array | None] = []
        self._iterations_left = math.inf

    @contextlib.contextmanager
    def at_most(self, iterations: int) -> Iterator[None]:
        """Within this, a solver that counts its iterations finds no plan once they are spent."""
        self._iterations_left = iterations
        try:
            yield
        finally:
            self._iterations_left = math.inf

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
        for step in (self._linearisation.update, self._tube.follow_tail, self._tube.update):
            step()
        return self._tube.margins if np.isfinite(self._tube.margins).all() else self.problem.margins

    def least_slack(self, guess: Array, slacks: Slacks) -> bool:
        model, certifier, is_found = self.problem.model, self._certifier, False
        for _ in range(self._rounds):
            exact, certified, aimed = self.margins_along(guess)
            kept, clipped = (aimed, certified) if slacks.with_margins else (exact, exact)
            plan = self.solve_barrier(
                certifier.state, guess, kept, slacks, self.problem.options.terminal_weight
            )
            if plan is None:
                break
            action, guess = plan[0, : model.size].clip(model.low, model.high)[model.state_dim :], plan
            if certifier.check(action, plan, clipped, math.inf):
                self.optimum.take_plan(certifier.plan)
                is_found = True
            if is_found and (self.optimum.plan.padded_cost < math.inf or not slacks.with_margins):
                break
        return is_found

    def closest(self, guess: Array, allowance: Allowance) -> bool:
        for _ in range(self._rounds):
            allowance.aim(*self.margins_along(guess))
            plan = self.solve_closest(self._certifier.state, guess, allowance.kept, self._goal.target)
            if plan is None:
                return False
            if self._holds(plan, allowance):
                self.plan.take(self._certifier.plan)
                return True
            guess = plan
        return False

    def _holds(self, plan: Array, allowance: Allowance) -> bool:
        certifier, goal, model = self._certifier, self._goal, self.problem.model
        found = plan[0, model.state_dim : model.size].copy()
        is_near = bool((np.abs(found - goal.wanted) <= NEAR_THE_PROPOSAL * goal.scale).all())
        certifier.rollout.round(found)
        for action in [goal.wanted] * is_near + [found]:
            if certifier.check(action, plan, allowance.clipped, allowance.budget) and allowance.admits(
                certifier.plan
            ):
                return True
        return certifier.check_own(plan, allowance.clipped, allowance.budget) and allowance.admits(
            certifier.plan
        )

    def soften(self, guess: Array, terminal_weight: float) -> None:
        problem, slacks = self.problem, Slacks(self.problem, 0)
        slacks.rows[:], slacks.unit = 1.0, problem.soft_widths.max()
        state, margins = self._certifier.state, problem.margins.aimed
        self._soft_plans = [self.solve_barrier(state, guess, margins, slacks, terminal_weight)]

    def has_next_iterate(self) -> bool:
        plan = self._soft_plans.pop() if self._soft_plans else None
        if plan is not None:
            self.iterate[:] = plan
        return plan is not None
