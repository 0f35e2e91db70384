"""Questions about a state alone: its value, whether it is safe, and its optimal plan. They keep no memory."""

from __future__ import annotations

import math

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.safety.certify.certifier import CertifiedPlan
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.results import Plan
from pcbf_gym.safety.search.bank import SolverBank, attempt
from pcbf_gym.safety.search.base import Slacks, note_failure
from pcbf_gym.safety.tolerances import COST_NOISE, LEAST_GROWTH


def value_of(problem: Problem, optimum: CertifiedPlan, is_inside: bool) -> float:
    """The plan's cost, or zero if that is only the solver's noise."""
    is_noise = (
        optimum.cost <= COST_NOISE * problem.soft_widths.max() and optimum.state_excess.max() <= COST_NOISE
    )
    return 0.0 if is_inside and is_noise else optimum.cost


def value(solvers: SolverBank, state: Array) -> float:
    problem, is_inside = solvers.problem, solvers.certificate.is_inside(state)
    optimum = _optimum(solvers, state, with_margins=False)
    found = math.inf if optimum is None else value_of(problem, optimum, is_inside)
    # A nonlinear problem has local optima; wherever `is_safe` finds a plan, the value must be zero.
    is_doubtful = found > 0 and is_inside and not problem.model.is_linear
    return 0.0 if is_doubtful and solvers.any_safe_plan(state) is not None else found


def is_safe(solvers: SolverBank, state: Array) -> bool:
    finder = solvers.finder
    if not solvers.certificate.is_inside(state):
        return False
    jacobians_can_tell = not (solvers.problem.scaling.dead_inputs.any() or solvers.guesses.escapes)
    if (
        finder
        and jacobians_can_tell
        and attempt(finder.is_far_from_safe, state, solvers.guesses.resting(state))
    ):
        return False
    if solvers.any_safe_plan(state) is not None:
        return True
    optimum = _optimum(solvers, state, with_margins=True)
    return (
        optimum is not None
        and optimum.cost == 0.0
        and optimum.padded_cost <= COST_NOISE * solvers.problem.slack_scale
    )


def optimal_plan(solvers: SolverBank, state: Array) -> Plan | None:
    problem, n = solvers.problem, len(state)
    padded = _optimum(solvers, state, with_margins=True)
    optimum = padded or _optimum(solvers, state, with_margins=False)
    if optimum is None:
        return None
    smallest = attempt(_with_smallest_inputs, solvers, state, optimum, padded is not None)
    for stages in (optimum.stages,) if smallest is None else (smallest, optimum.stages):
        plan = solvers.certificate.check(state, problem.rounded(stages[0, n : problem.model.size]), stages)
        if plan is not None and not optimum.cost == 0.0 < plan.cost:
            slacks = np.maximum(plan.state_excess[: problem.free_steps], 0.0) * problem.soft_widths
            slacks = slacks.max(axis=1) if problem.options.slack_norm == np.inf else slacks
            chosen = plan.stages[: problem.free_steps + 1]
            return Plan(chosen[:, :n], chosen[:-1, n : problem.model.size], slacks, plan.cost)
    return None


def _with_smallest_inputs(
    solvers: SolverBank, state: Array, optimum: CertifiedPlan, with_margins: bool
) -> Array | None:
    problem, reference = solvers.problem, solvers.reference
    slacks = Slacks(problem.soft_rows, float(problem.soft_widths.max()), with_margins)
    margins = slacks.aim(reference.margins_along(optimum.stages)).kept
    needed = problem.stage_part(np.maximum(optimum.values + margins, 0.0))[:, : problem.model.soft_count]
    total = np.linalg.norm(needed * problem.soft_widths, problem.options.slack_norm, axis=1).sum()
    # A little more than the optimum needs, so that the problem has an interior.
    budget = max(total, optimum.cost) * (1 + LEAST_GROWTH) + LEAST_GROWTH / 4 * problem.soft_widths.min()
    return reference.solve_least_effort(state, optimum.stages, margins, slacks, budget)


@np.errstate(all="ignore")
def _optimum(solvers: SolverBank, state: Array, with_margins: bool) -> CertifiedPlan | None:
    """Unlike the filter, this takes the first solver's word that there is no plan."""
    guess = solvers.guesses.for_recovery(state)
    if solvers.fast_barrier is not None:
        try:
            return solvers.fast_barrier.barrier(state, guess, with_margins)
        except BaseException as error:
            note_failure(error)
    return attempt(lambda: solvers.reference.barrier(state, guess, with_margins))
