"""The rungs that look for a plan with no slack, and the one that falls back on the stored plan."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pcbf_gym.safety.certify.certifier import CertifiedPlan
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.ladder_step import Step
from pcbf_gym.safety.results import SAFE, FilterResult
from pcbf_gym.safety.search.allowances import NOTHING, Allowance, AsMuchAs, PartOfTheReserve
from pcbf_gym.safety.search.bank import attempt
from pcbf_gym.safety.search.base import Solver
from pcbf_gym.safety.search.escapes import Escapes

_HALVINGS = 7  # to within a hundredth of the way to the proposal
_SHARES_TO_WIN_BACK = (0.5, 0.1)  # of the reserve that is missing, in one step
_MOST_DECAY = 0.95  # of the reserve in a step that can win none back: margins move a little as the plan does
_quietly = np.errstate(all="ignore")  # the state may be huge, and a solver's answer anything


def as_proposed(step: Step) -> FilterResult | None:
    """The proposal, followed by the stored plan. One rollout often proves that safe."""
    if step.memory.was is not SAFE and not step.is_inside:
        return None
    solvers = step.solvers
    plan = solvers.for_proposals.check(
        step.state, step.request.wanted, step.guess, solvers.problem.margins.certified, 0.0
    )
    return step.accept(plan) if plan is not None and plan.padded_cost == 0.0 else None


@_quietly
def as_proposed_afresh(solver: Solver, escapes: Escapes, step: Step) -> FilterResult | None:
    """The proposal, followed by a new plan that stops or turns to the backup at once.

    Among obstacles the stored plan may have wandered to where slopes see no way to allow the proposal.
    """
    request = step.request
    fresh = escapes.clear_after(step.state, request.wanted)
    plan = None if fresh is None else solver.closest(request, fresh, NOTHING)
    return step.accept(plan) if plan is not None and plan.action is request.wanted else None


@_quietly
def nearest(solver: Solver, step: Step) -> FilterResult | None:
    """The filter stage, from the stored plan."""
    if not step.is_inside:
        return None
    request = step.request
    plan = solver.closest(request, step.guess, NOTHING)
    if solver.problem.has_dead_zone and _distance(step, plan) > 0:
        # Slopes cannot see past a dead zone, so start again from a plan whose inputs act.
        other = solver.closest(request, step.solvers.guesses.braking(step.state, request.wanted), NOTHING)
        plan = min(plan, other, key=lambda each: _distance(step, each))
    return None if plan is None else step.accept(plan)


@_quietly
def nearest_to_backup(solver: Solver, step: Step) -> FilterResult | None:
    """The filter stage again, from a plan that is known to be safe, and with no more margin than that has."""
    backup = step.backup if step.has_safe_backup else None
    if backup is None:
        return None
    for allowance in _allowances(solver.problem, backup):
        if plan := solver.closest(step.request, backup.stages, allowance):
            return step.accept(plan)
    plan = None if solver.problem.model.is_linear else _by_halves(solver, step, backup, allowance)
    if plan is None and isinstance(allowance, PartOfTheReserve):
        plan = backup  # no solver sees how its steps move the margins, so another would do no better
    return None if plan is None else step.accept(plan)


def nearest_by_reference(step: Step) -> FilterResult | None:
    """The same with the reference solver. With no plan known, it is a nonlinear plant's second opinion."""
    solvers = step.solvers
    if not step.is_inside:
        return None
    is_doubtful = step.backup is None and not solvers.problem.model.is_linear and not step.memory.is_lost
    if not (step.has_safe_backup or is_doubtful):
        return None
    return attempt(nearest, solvers.reference, step) or nearest_to_backup(solvers.reference, step)


@_quietly
def stored_plan(step: Step, fallback: bool = True) -> FilterResult | None:
    """It is no `fallback` when time ran out before the solvers could fail."""
    plan = step.backup
    return step.accept(plan, fallback=fallback) if plan is not None and plan.reaches_terminal else None


def _allowances(problem: Problem, backup: CertifiedPlan) -> list[Allowance]:
    """Where curvature has eaten into a disturbed plan's reserve, winning it back comes before the agent."""
    if problem.model.is_linear or problem.scaling.disturbance.is_zero:
        return [AsMuchAs(problem, backup)]
    kept = backup.reserve_kept
    gains = (1 - kept) * np.array(_SHARES_TO_WIN_BACK if backup.padded_cost > 0 else ())
    return [
        *(PartOfTheReserve(kept + gain, kept + gain / 4) for gain in gains),
        PartOfTheReserve(kept, _MOST_DECAY * kept),
    ]


def _by_halves(
    solver: Solver, step: Step, backup: CertifiedPlan, allowance: Allowance
) -> CertifiedPlan | None:
    """Where the proposal is too far for a linearisation, approach it from the backup's action."""
    best, reached, goal = None, backup.action, step.request.wanted
    for _ in range(_HALVINGS):
        halfway = solver.problem.rounded((reached + goal) / 2)
        request = replace(step.request, target=halfway, wanted=halfway)
        plan = solver.closest(request, (best or backup).stages, allowance)
        if plan is None:
            goal = halfway
        elif plan.action is halfway:
            best, reached = plan, halfway
        else:
            return plan
    return best


def _distance(step: Step, plan: CertifiedPlan | None) -> float:
    scale = step.solvers.problem.scaling.input_scale
    return math.inf if plan is None else float(np.linalg.norm((plan.action - step.request.wanted) / scale))
