"""Questions about a state alone: its value, whether it is safe, and its optimal plan. They keep no memory.

The state and the forecast are those in the workspace.
"""

from __future__ import annotations

import math

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.safety.certify.verdict import CheckedPlan
from pcbf_gym.safety.results import Plan
from pcbf_gym.safety.search.barrier_stage import BarrierStage, Slacks
from pcbf_gym.safety.tolerances import COST_NOISE, LEAST_GROWTH
from pcbf_gym.safety.workspace import Workspace


def value(space: Workspace, barrier: BarrierStage) -> float:
    is_inside, optimum = _is_inside(space), _optimum(space, barrier, with_margins=False)
    found = math.inf if optimum is None else float(barrier.value_of(optimum, is_inside))
    if found == math.inf and not is_inside and space.way_out.search():
        return float(space.way_out.cost)
    # A nonlinear problem has local optima; wherever `is_safe` finds a plan, the value must be zero.
    is_doubtful = found > 0 and is_inside and not space.problem.model.is_linear
    return 0.0 if is_doubtful and space.known.find_safe_plan() else found


def is_safe(space: Workspace, barrier: BarrierStage) -> bool:
    problem = space.problem
    if not _is_inside(space):
        return False
    jacobians_can_tell = not (problem.has_dead_zone or space.starts.has_escapes or problem.model.is_driven)
    if jacobians_can_tell and space.finder.is_far_from_safe(space.starts.plan):
        return False
    if space.known.find_safe_plan():
        return True
    optimum = _optimum(space, barrier, with_margins=True)
    return optimum is not None and bool(
        optimum.cost == 0.0 and optimum.padded_cost <= COST_NOISE * problem.slack_scale
    )


def optimal_plan(space: Workspace, barrier: BarrierStage) -> Plan | None:
    padded = _optimum(space, barrier, with_margins=True)
    optimum = padded or _optimum(space, barrier, with_margins=False)
    if optimum is None:
        return None
    certifier, model = space.certifier, space.problem.model
    smallest = _with_smallest_inputs(space, optimum, padded is not None)
    for stages in (optimum.stages,) if smallest is None else (smallest, optimum.stages):
        action = stages[0, model.state_dim : model.size].copy()
        certifier.rollout.round(action)
        is_valid = certifier.check(action, stages, certifier.no_margins, math.inf)
        if is_valid and not optimum.cost == 0.0 < certifier.plan.cost:
            return _public(space, certifier.plan)
    return None


def _public(space: Workspace, plan: CheckedPlan) -> Plan:
    problem, model = space.problem, space.problem.model
    excess = problem.stage_part(plan.values + plan.exact)[:, : model.soft_count]
    slacks = np.maximum(excess, 0.0) * problem.soft_widths
    slacks = slacks.max(axis=1) if problem.options.slack_norm == np.inf else slacks
    states, inputs = plan.stages[:, : model.state_dim], plan.stages[:-1, model.state_dim : model.size]
    return Plan(states.copy(), inputs.copy(), slacks, float(plan.cost))


@np.errstate(all="ignore")  # the state may be huge
def _with_smallest_inputs(space: Workspace, optimum: CheckedPlan, with_margins: bool) -> Array | None:
    problem, reference, slacks = space.problem, space.reference, Slacks(space.problem, 0)
    slacks.unit, along = problem.soft_widths.max(), reference.margins_along(optimum.stages)
    margins = along.aimed if with_margins else along.exact
    needed = problem.stage_part(np.maximum(optimum.values + margins, 0.0))[:, : problem.model.soft_count]
    total = np.linalg.norm(needed * problem.soft_widths, problem.options.slack_norm, axis=1).sum()
    # A little more than the optimum needs, so that the problem has an interior.
    budget = max(total, optimum.cost) * (1 + LEAST_GROWTH) + LEAST_GROWTH / 4 * problem.soft_widths.min()
    return reference.solve_least_effort(space.request.state, optimum.stages, margins, slacks, budget)


def _is_inside(space: Workspace) -> bool:
    space.starts.resting()
    return bool(space.certifier.is_inside(space.starts.plan))


def _optimum(space: Workspace, barrier: BarrierStage, with_margins: bool) -> CheckedPlan | None:
    """Unlike the filter, this takes the first solver's word that there is no plan."""
    space.starts.for_recovery()
    is_found = barrier.solve(space.starts.plan, with_margins, barrier.soft_rows, space.starts.own)
    return barrier.optimum.plan if is_found else None
