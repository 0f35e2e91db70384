"""The rungs that solve both of the paper's stages, for a state with no known safe plan."""

from __future__ import annotations

import math

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.safety.barrier import value_of
from pcbf_gym.safety.certify.certifier import CertifiedPlan
from pcbf_gym.safety.ladder_step import Step
from pcbf_gym.safety.results import FilterResult, Status
from pcbf_gym.safety.search.allowances import AsMuchAs
from pcbf_gym.safety.search.bank import attempt
from pcbf_gym.safety.search.base import Solver
from pcbf_gym.safety.tolerances import SAME_COST

_INSISTENT = 1e4  # a price for missing the terminal set at which a plan that can reach it does
_NEARLY_REACHED = 1e-3  # near enough for the hard constraint to be worth a try


@np.errstate(all="ignore")  # the state may be huge, and a solver's answer anything
def recover(solver: Solver, step: Step, guess: Array | None = None) -> FilterResult | None:
    if step.has_safe_backup:
        return None
    optimum, value = _barrier_stage(solver, step, guess)
    if optimum is None:
        return None
    optimum = _without_needless_crossings(solver, step, optimum)
    allowance = AsMuchAs(solver.problem, optimum)
    plan = attempt(solver.closest, step.request, optimum.stages, allowance) or _as_it_is(step, optimum)
    return None if plan is None else step.accept(plan, value)


@np.errstate(all="ignore")
def recover_by_reference(step: Step) -> FilterResult | None:
    """Where the fast solver found no plan, a soft problem comes first: infeasible ones are slow."""
    solvers = step.solvers
    if solvers.fast_barrier is None or step.backup is not None:
        return recover(solvers.reference, step)
    if step.memory.is_lost:  # the best effort searches on anyway
        return None
    weight = _INSISTENT * solvers.problem.soft_widths.max()
    for plan in solvers.reference.soft_plans(step.state, solvers.guesses.for_recovery(step.state), weight):
        if solvers.certificate.attempt(step.state, None, plan).miss < _NEARLY_REACHED:
            return recover(solvers.reference, step, plan)
    return None


def _barrier_stage(solver: Solver, step: Step, guess: Array | None) -> tuple[CertifiedPlan | None, float]:
    """The plan to follow, which keeps its margins if it can, and `V*`, which knows none."""
    backup, memory = step.backup, step.memory
    if guess is None:
        guess = step.solvers.guesses.for_recovery(step.state) if backup is None else backup.stages
    start = memory.recovery_start if backup is not None and memory.was is Status.RECOVERING else None
    padded = exact = solver.barrier(step.state, guess, with_margins=True, start=start)
    memory.recovery_start = None if padded is None else padded.next_active_set
    if padded is None:
        exact = solver.barrier(step.state, guess, with_margins=False)
    elif padded.cost > 0.0 and math.isnan(padded.value):
        exact = (
            solver.barrier(step.state, padded.stages, with_margins=False, start=padded.active_set) or padded
        )
    if exact is None:
        return None, np.inf
    optimum = exact if padded is None or exact.cost == 0.0 else padded
    if backup is not None and _is_dearer(solver, exact, backup):  # a local optimum must not undo the decrease
        return backup, backup.cost
    value = value_of(solver.problem, exact, step.is_inside) if math.isnan(exact.value) else exact.value
    return optimum, min(value, optimum.cost)


def _without_needless_crossings(solver: Solver, step: Step, optimum: CertifiedPlan) -> CertifiedPlan:
    """A stage's one slack relaxes every row, so an optimal plan may cross bounds for no gain.

    Rows that the state or the stored plan crosses are settled, like those that set the slacks. Each other
    one is tried without slack.
    """
    problem = solver.problem
    crossed, settled = optimum.crossed_rows, optimum.values[: problem.model.soft_count] > 0
    if step.backup is not None and step.memory.was is Status.RECOVERING:
        settled |= step.backup.crossed_rows
    if optimum.binding_rows is not None and (crossed > settled).any():
        settled |= optimum.binding_rows()
    if not (crossed > settled).any():
        return optimum
    allowed, least = problem.soft_rows & (settled | crossed), optimum
    for row in np.flatnonzero(allowed & ~settled):
        fewer = allowed & (np.arange(len(allowed)) != row)
        if not optimum.crossed_rows[row]:
            allowed = fewer
        elif fewer.any():
            other = attempt(solver.barrier, step.state, optimum.stages, True, fewer, optimum.active_set)
            if other is not None and not _is_dearer(solver, other, least):
                optimum, allowed = other, fewer
    return optimum


def _as_it_is(step: Step, optimum: CertifiedPlan) -> CertifiedPlan | None:
    """At the very edge of a set the filter stage has no room, and the barrier stage's action will do."""
    problem = step.solvers.problem
    return step.solvers.certificate.check(step.state, problem.rounded(optimum.action), optimum.stages)


def _is_dearer(solver: Solver, plan: CertifiedPlan, other: CertifiedPlan) -> bool:
    if plan.cost <= other.cost:
        return False
    unit = solver.problem.soft_widths[other.crossed_rows].max(initial=0.0)
    return bool(plan.cost > other.cost + SAME_COST * (unit + other.cost))
