"""How much work the solvers of a nonlinear problem may do in a step. It is counted, so a seed repeats.

Work is in multiply-adds of a compiled loop, of which a core does some billions a second.
"""

from __future__ import annotations

from pcbf_gym.model.description import Model
from pcbf_gym.model.rows.idle import without_idle_rows
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.search.qp.active_set import PIVOTS_A_CALL

_ALLOWANCE = 1.3e8  # for each part of a step: correcting, finding any safe plan, recovery, best effort
# However large a problem is, it gets enough to solve one programme from cold, and a few more from there.
_LEAST_PIVOTS_A_VARIABLE, _LEAST_ROUNDS = 4, 8
_MOST_FOR_IPOPT = 20_000  # operations in a linearisation: it takes some microseconds to set up each
_OPERATION = 10.0  # one of the model's, which the processor cannot take in packs


def shares_of_work(problem: Problem, variables: int, rows: int) -> tuple[float, float]:
    """Of an allowance: a linearisation with its first pivots and its certificate; and a run of pivots."""
    model, stages = problem.model, problem.horizon + problem.terminal.steps
    pivot = variables * (2 * variables + rows / 2)
    condensing = problem.horizon * variables * model.state_dim * model.size
    a_round = _OPERATION * stages * model.local_function.n_instructions() + condensing + PIVOTS_A_CALL * pivot
    allowance = max(_ALLOWANCE, _LEAST_PIVOTS_A_VARIABLE * variables * pivot + _LEAST_ROUNDS * a_round)
    return a_round / allowance, PIVOTS_A_CALL * pivot / allowance


def affordable_steps(model: Model) -> int:
    """How many steps of the model, with their rows, one allowance pays for."""
    return int(_ALLOWANCE / _OPERATION / (model.successor.n_instructions() + model.rows.n_instructions()))


def is_worth_a_second_try(problem: Problem) -> bool:
    """IPOPT takes long to set up for a large problem. For a vehicle, or among obstacles, the fast step has
    already tried several starts, and one more local search from one of them seldom finds anything else."""
    model = problem.model if len(problem.model.parameters) else without_idle_rows(problem.model)
    if model.is_linear:
        return True
    is_small = problem.horizon * model.local_function.n_instructions() <= _MOST_FOR_IPOPT
    return is_small and not needs_ways_out(problem, model)


def needs_ways_out(problem: Problem, model: Model) -> bool:
    """Whether Jacobians can lead nowhere: at an obstacle of `model`, or where a vehicle has to turn first."""
    has_obstacles = not model.linear_rows[: model.soft_count].all()
    return has_obstacles or model.has_clock or problem.scaling.is_nonholonomic
