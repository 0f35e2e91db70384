"""Input limits with no room between them: a valve that shuts is modelled, and an equation is refused."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pcbf_gym.model.equilibrium import rests
from pcbf_gym.model.rows.valves import SHUT, shut_at, valves_of, with_valves
from pcbf_gym.safety.design.problem import Problem, last_inset
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.design.terminal.steady import steady_states
from pcbf_gym.safety.tolerances import NO_ROOM
from pcbf_gym.sets.linear_programme import LinearProgramme

_THINNEST = 1e-5  # in scaled units: the margins for rounding an action over a short horizon fill this much
_MOST_TO_SHUT = 0.5  # of a valve's widest opening, which the design has shown to have room


def require_room_for_inputs(scaling: Scaling) -> None:
    """Refuses input rows that together are an equation, which rounding an action would break."""
    model, n = scaling.model, scaling.model.state_dim
    if model.clipped_rows[model.soft_count :].all():
        return
    is_free = np.append(np.ones(n, bool), ~shut_at(model, scaling.stage))
    has_free_inputs = (model.row_pattern[:, : model.size] & is_free)[:, n:].any(axis=1)
    rows = np.flatnonzero(has_free_inputs & (scaling.room < 1.0))
    # The depth of the deepest point within a unit of rest.
    programme = LinearProgramme(1 + model.size, np.tile([-1.0, 1.0], (1 + model.size, 1)))
    jacobians = np.nan_to_num(scaling.row_jacobians[rows]) * is_free
    programme.require(np.column_stack([np.ones(len(rows)), jacobians]), -np.inf, scaling.room[rows])
    if programme.support(np.ones(1)) < _THINNEST:
        tied = model.row_pattern[rows[scaling.room[rows] < 2 * _THINNEST], n : model.size].any(axis=0)
        raise ValueError(
            f"input_set and input_constraints leave no room in the inputs {np.flatnonzero(tied).tolist()}: "
            "they amount to an equation, which an action that is rounded to float32 cannot meet exactly. "
            "Eliminate one input: leave it out of u, work it out in the model, as in "
            "u2 = -u[0] - u[1], and give its limits as input_constraints."
        )


def allowing_for_valves(problem: Problem) -> Problem:
    """The same design, on the model in which a valve is shut where its margins would not fit."""
    scaling, model, terminal = problem.scaling, problem.model, problem.terminal
    if not (valves := valves_of(model)).can_close.any():
        return problem
    margins = problem.stage_part(problem.margins.aimed).max(axis=0)
    shares = 2 * (margins[:, None] * np.abs(scaling.row_jacobians[:, model.state_dim :])).max(axis=0)
    needed = np.where(scaling.shut_inputs, shares.max(), shares) * scaling.input_scale
    # No tube covers a jump that an error in the state sets off, so such a jump has to be a small one.
    most = np.where(valves.follows_state, SHUT, _MOST_TO_SHUT) * valves.widest
    least_openings = needed.clip(SHUT * valves.widest, most)
    switched = replace(scaling, model=with_valves(model, least_openings))
    # Where it takes a valve to counter the disturbances, a plan must end with that valve open.
    may_end_shut = scaling.disturbance.is_zero or scaling.is_steered_without(valves.can_close)
    if terminal.kind == "steady_state" and may_end_shut:
        switched = replace(switched, rows_touched_when_shut=_touched_when_shut(scaling))
        terminal = steady_states(switched, last_inset(switched, problem.options, problem.horizon))
    return Problem(switched, problem.horizon, terminal, problem.options)


def _touched_when_shut(scaling: Scaling) -> tuple[int, ...]:
    """A tank with its inlet shut rests only with its drain on the bound, so that row can have no margin."""
    model = scaling.model
    shut = replace(with_valves(model, np.full(model.input_dim, np.inf)), unswitched=None)
    rest = next(rests(shut, scaling.bounds, np.zeros(model.row_count), scaling.rest.settled), None)
    if rest is None:
        return ()
    touches = model.local(rest.point).rows / scaling.widths > -NO_ROOM
    return tuple(np.flatnonzero(touches & model.clipped_rows).tolist())
