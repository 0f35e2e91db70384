"""What the ladder asks of a solver."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pcbf_gym.model.arrays import Array
from pcbf_gym.model.description import Mask
from pcbf_gym.safety.certificate import Certificate, CertifiedPlan
from pcbf_gym.safety.problem import Problem
from pcbf_gym.safety.tolerances import LEAST_GROWTH, SAME_COST
from pcbf_gym.safety.tube import Margins

# Slack on a row this many times narrower than the slack's unit is too cheap for a solver to notice.
_MOST_UNIT_RATIO = 30.0


class SolverError(RuntimeError):
    """The solver broke down, or gave an answer that cannot be right."""


@dataclass(slots=True)
class Memory:
    """What an environment carries between steps."""

    plan: Array | None = None  # what is left of the last plan
    is_lost: bool = False  # whether that plan was only a best effort
    active_set: Any = None  # the fast solver's warm start


@dataclass(slots=True)
class Request:
    """A state and the action wanted there."""

    state: Array
    target: Array  # the filter stage minimises the distance to this
    wanted: Array  # the target clipped to the input bounds: the answer, if it is safe
    memory: Memory


class Aim(NamedTuple):
    """The margins that a solver keeps, and the smaller ones that feedback may use up when its plan is checked."""

    kept: Array
    clipped: Array


@dataclass(frozen=True)
class Slacks:
    """How the barrier stage may relax the rows."""

    rows: Mask  # the state rows that get slack
    unit: float  # the size of one unit of slack, in the rows' own numbers
    with_margins: bool  # whether slack counts from the aimed margins, or from the exact ones

    def aim(self, margins: Margins) -> Aim:
        return (
            Aim(margins.aimed, margins.certified) if self.with_margins else Aim(margins.exact, margins.exact)
        )


class Solver(ABC):
    """Methods return None where they find no plan, and raise where they break down."""

    def __init__(self, problem: Problem, certificate: Certificate) -> None:
        self.problem, self.certificate = problem, certificate

    @abstractmethod
    def least_slack(self, state: Array, guess: Array, slacks: Slacks) -> CertifiedPlan | None:
        """Stage 1, in one unit of slack."""

    @abstractmethod
    def closest(
        self, request: Request, guess: Array, like: CertifiedPlan | None = None
    ) -> CertifiedPlan | None:
        """Stage 2: the plan whose first input is nearest the target.

        It has no slack and keeps its margins or, given `like`, goes no further in any row than that plan.
        """

    @abstractmethod
    def soft_plans(self, state: Array, guess: Array, terminal_weight: float) -> Iterator[Array]:
        """Unchecked answers to stage 1 with the terminal constraint softened, the best last."""

    def barrier(
        self, state: Array, guess: Array, with_margins: bool, rows: Mask | None = None
    ) -> CertifiedPlan | None:
        """Stage 1: the plan with the least slack, on the given `rows` alone."""
        problem, widths = self.problem, self.problem.soft_widths
        rows = problem.soft_rows if rows is None else rows
        best, unit = None, float(widths.max())
        while plan := self.least_slack(state, guess, Slacks(rows, unit, with_margins)):
            best = plan if best is None or plan.cost <= best.cost else best
            if plan.cost == 0.0 or unit <= _MOST_UNIT_RATIO * widths.min():
                break
            width = float(widths[(state_excess(problem, plan).max(axis=0) * widths).argmax()])
            if unit <= _MOST_UNIT_RATIO * width:
                break
            guess, unit = plan.stages, width
        return best


def state_excess(problem: Problem, plan: CertifiedPlan) -> Array:
    """Shape `(horizon, state rows)`; above zero is slack."""
    return problem.stage_part(plan.excess)[:, : problem.model.soft_count]


def crossed_rows(problem: Problem, plan: CertifiedPlan) -> Mask:
    return state_excess(problem, plan).max(axis=0) > 0


class Allowance:
    """What the filter stage may use: nothing, or in each row what the plan `like` uses."""

    def __init__(self, problem: Problem, like: CertifiedPlan | None) -> None:
        self._problem, self._like, self.budget = problem, like, 0.0
        if like is None:
            return
        # With the slacks fixed exactly at their optimum, the filter stage would have no interior.
        play = np.where(like.excess > 0, like.excess * SAME_COST / 30 + LEAST_GROWTH / 4, 0.0)
        self._most = -(like.values + play)
        if like.reaches_terminal:
            problem.terminal_part(self._most)[problem.is_equality] = 0.0
        self._crossed = crossed_rows(problem, like)
        if like.cost > 0:
            widest = problem.soft_widths[self._crossed].max(initial=0.0)
            self.budget = like.cost * (1 + SAME_COST / 3) + LEAST_GROWTH * problem.horizon * widest

    def aim(self, margins: Margins) -> Aim:
        if self._like is None:
            return Aim(margins.aimed, margins.certified)
        kept = np.minimum((margins.aimed + margins.certified) / 2, self._most)
        return Aim(kept, np.where(kept > margins.certified, margins.certified, margins.exact))

    def admits(self, plan: CertifiedPlan | None) -> bool:
        if plan is None or self._like is None:
            return plan is not None and plan.padded_cost == 0.0
        keeps_margins = plan.padded_cost == 0.0 or self._like.padded_cost > 0.0
        return (
            keeps_margins
            and plan.cost <= self.budget
            and not (crossed_rows(self._problem, plan) > self._crossed).any()
        )


def lyapunov_terms(problem: Problem) -> tuple[Array, float]:
    """`L` with `V = |L d|²` of order one, for `d` in the frame's units from its rest; and the price of excess."""
    scale, P = problem.frame.state_scale, problem.options.lyapunov
    assert P is not None
    P = P * np.outer(scale, scale)
    return np.linalg.cholesky(P / np.trace(P)).T, 1e4
