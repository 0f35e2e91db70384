"""The solvers of one problem, and the guard around every call to one."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.model.forecasts import write_forecast
from pcbf_gym.safety.certify.certifier import Certificate, CertifiedPlan
from pcbf_gym.safety.deadline import Deadline
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.search.allowances import PartOfTheReserve
from pcbf_gym.safety.search.base import note_failure
from pcbf_gym.safety.search.condensing import Condenser
from pcbf_gym.safety.search.guesses import BackupGuesses, Guesses
from pcbf_gym.safety.search.plan_finder import PlanFinder
from pcbf_gym.safety.search.reference.casadi_ipopt import IpoptSolver
from pcbf_gym.safety.search.reference.sparse import SparseSolver
from pcbf_gym.safety.search.sqp_filter import SqpSolver

# Condensing is cubic in the horizon. Past this many planned inputs, or entries of the condensed matrix, the
# reference solvers take over: their sparse factorisations follow the stages and grow linearly.
MOST_CONDENSED_INPUTS, MOST_CONDENSED_ENTRIES = 1_500, 10_000_000

_WHEN_MENDING = (PartOfTheReserve(0.8, 0.5), PartOfTheReserve(0.2, 0.0))

T = TypeVar("T")


class SolverBank:
    """`fast` serves the filter stage and `fast_barrier` the barrier stage. Each is None where it cannot."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.certificate = problem, Certificate(problem)
        self.for_proposals = (
            Certificate(problem, slides=True)
            if problem.sliding.any() and not problem.scaling.is_nonholonomic
            else self.certificate
        )
        self.deadline = Deadline()
        kind = BackupGuesses if problem.terminal.steps else Guesses
        self.guesses: Guesses | BackupGuesses = kind(problem, self.certificate)
        options = problem.options
        inputs = len(problem.free_blocks) * problem.model.input_dim
        entries = inputs * problem.horizon * problem.model.size
        self.fast: SqpSolver | None = None
        self.finder: PlanFinder | None = None
        if inputs <= MOST_CONDENSED_INPUTS and entries <= MOST_CONDENSED_ENTRIES:
            model = Condenser(problem)
            self.finder = PlanFinder(problem, model, self.certificate, self.deadline)
            if options.backend == "fast" and options.lyapunov is None:
                self.fast = SqpSolver(problem, self.certificate, model, self.deadline)
        # The fast solver knows only the paper's own barrier problem; its variants are the reference's.
        is_plain = options.slack_norm == np.inf and options.terminal_weight is None
        self.fast_barrier = self.fast if is_plain else None
        if self.fast_barrier is None and problem.model.is_linear:
            self.reference = self._cvxpy()

    @cached_property
    def reference(self) -> SparseSolver:
        """Behind the fast solver IPOPT serves linear plants too: unlike CVXPY, it needs no import."""
        return IpoptSolver(self.problem, self.certificate)

    def _cvxpy(self) -> SparseSolver:
        from pcbf_gym.safety.search.reference.cvxpy_clarabel import (
            CvxpySolver,  # importing CVXPY takes a second
        )

        return CvxpySolver(self.problem, self.certificate)

    def foresee(self, forecast: Array) -> None:
        """Until the next call, guesses and certificates have these parameters."""
        write_forecast(forecast, self.certificate.forecast)
        if self.for_proposals is not self.certificate:
            self.for_proposals.forecast[...] = self.certificate.forecast

    def mended(self, state: Array, plan: Array) -> CertifiedPlan | None:
        """A safe plan near one that feedback alone could not keep safe, found without either solver."""
        if self.finder is None or self.problem.model.is_linear:
            return None
        plans = (attempt(self.finder.find, state, plan, allowance) for allowance in _WHEN_MENDING)
        return next(filter(None, plans), None)

    def any_safe_plan(self, state: Array) -> CertifiedPlan | None:
        """A plan with no slack, found without either solver."""
        if self.finder is None:
            return None
        plan = attempt(self.finder.find, state, self.guesses.resting(state))
        if plan is None and not self.problem.model.is_linear:
            plan = attempt(self.finder.find, state, self.guesses.braking(state))
        if plan is None and self.guesses.escapes and not self.problem.terminal.steps:
            plan = attempt(self.finder.find, state, self.guesses.for_recovery(state))
        return plan


def attempt(solve: Callable[..., T], *arguments: object) -> T | None:
    """The result of `solve`, or None whatever goes wrong in it, short of the user stopping the run."""
    try:
        with np.errstate(all="ignore"):  # the state may be huge, and a solver's answer anything
            return solve(*arguments)
    except BaseException as error:  # a panic in Clarabel is no Exception
        note_failure(error)
        return None
