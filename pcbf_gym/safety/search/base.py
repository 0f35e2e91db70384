"""What the ladder asks of a solver."""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.safety.certify.certifier import Certificate, CertifiedPlan
from pcbf_gym.safety.design.margins import Margins
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.results import Status
from pcbf_gym.safety.search.allowances import Aim, Allowance

logger = logging.getLogger("pcbf_gym")

# Slack on a row this many times narrower than the slack's unit is too cheap for a solver to notice.
_MOST_UNIT_RATIO = 30.0


class SolverError(RuntimeError):
    """The solver broke down, or gave an answer that cannot be right."""


def note_failure(error: BaseException) -> None:
    """Log a solver's failure, or raise if it is the user who stops the run."""
    if isinstance(error, KeyboardInterrupt | SystemExit):
        raise error
    if isinstance(error.__cause__, KeyboardInterrupt) or "KeyboardInterrupt" in str(error):
        raise KeyboardInterrupt from None  # CasADi wraps it
    logger.debug("A solver failed.", exc_info=error)


@dataclass(slots=True)
class Memory:
    """What an environment carries between steps."""

    plan: Array | None = None  # what is left of the last plan
    was: Status | None = None  # the status of that plan
    saw_nan: bool = False  # in a proposal
    warm_start: Array | None = None  # the fast solver's
    recovery_start: Array | None = None  # and its barrier stage's, while the plant recovers
    steps_needed: int = 0  # linearisations, the last time
    course: Any = None  # what is left of the last plan, if the actions are a finite set

    @property
    def is_lost(self) -> bool:
        return self.was is Status.UNRECOVERABLE


@dataclass(slots=True)
class Request:
    """A state and the action wanted there."""

    state: Array
    target: Array  # the filter stage minimises the distance to this
    wanted: Array  # the target clipped to the input bounds: the answer, if it is safe
    memory: Memory


@dataclass(frozen=True)
class Slacks:
    """How the barrier stage may relax the rows."""

    rows: Mask  # the state rows that get slack
    unit: float  # the size of one unit of slack, in the rows' own numbers
    with_margins: bool  # whether slack counts from the aimed margins, or from the exact ones
    start: Array | None = None  # the active set of a similar problem, from which a solver may begin

    def aim(self, margins: Margins) -> Aim:
        return (
            Aim(margins.aimed, margins.certified) if self.with_margins else Aim(margins.exact, margins.exact)
        )


class Solver(ABC):
    """Methods return None where they find no plan, and raise where they break down."""

    def __init__(self, problem: Problem, certificate: Certificate) -> None:
        self.problem, self.certificate = problem, certificate
        widths = problem.soft_widths
        self._first_unit = max(float(widths.max()) / _MOST_UNIT_RATIO, problem.slack_scale)
        self._one_unit_will_do = self._first_unit <= _MOST_UNIT_RATIO * widths.min()

    @abstractmethod
    def least_slack(self, state: Array, guess: Array, slacks: Slacks) -> CertifiedPlan | None:
        """Stage 1, in one unit of slack."""

    @abstractmethod
    def closest(self, request: Request, guess: Array, allowance: Allowance) -> CertifiedPlan | None:
        """Stage 2: the plan within the allowance whose first input is nearest the target."""

    @abstractmethod
    def soft_plans(self, state: Array, guess: Array, terminal_weight: float) -> Iterator[Array]:
        """Unchecked answers to stage 1 with the terminal constraint softened, the best last."""

    def barrier(
        self,
        state: Array,
        guess: Array,
        with_margins: bool,
        rows: Mask | None = None,
        start: Array | None = None,
    ) -> CertifiedPlan | None:
        """Stage 1: the plan with the least slack, on the given `rows` alone."""
        problem, widths = self.problem, self.problem.soft_widths
        rows = problem.soft_rows if rows is None else rows
        best, unit = None, self._first_unit
        while plan := self.least_slack(state, guess, Slacks(rows, unit, with_margins, start)):
            best = plan if best is None or plan.cost <= best.cost else best
            if plan.cost == 0.0 or self._one_unit_will_do:
                break
            width = float(widths[(plan.state_excess.max(axis=0) * widths).argmax()])
            if unit <= _MOST_UNIT_RATIO * width:
                break
            guess, unit = plan.stages, width
        return best


def lyapunov_terms(problem: Problem) -> tuple[Array, float]:
    """`L` with `V = |L d|²` of order one, for a step `d` from rest; and the price of excess."""
    scale, P = problem.scaling.state_scale, problem.options.lyapunov
    assert P is not None
    P = P * np.outer(scale, scale)
    return np.linalg.cholesky(P / np.trace(P)).T, 1e4
