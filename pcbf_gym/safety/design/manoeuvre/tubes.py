"""The tube round an orbit, to first order: what all earlier errors add up to under feedback along it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pcbf_gym.arrays import Array, Indices
from pcbf_gym.safety.design.manoeuvre.orbits import Orbit, Orbits
from pcbf_gym.safety.design.margins import RESERVE

_INPUT_WEIGHTS = (1e-4, 1e-3, 0.01, 0.1, 1.0)  # firmer feedback would make margins jump as a plan moves
_DIED_OUT = 0.03  # of all that an error does to the place: well within the reserve
_LONGEST_FADING, _CLEARLY_FADED = 240, 0.7  # steps that an error is followed for, and the share it may take
_STAGES_LOOKED_AT = 16
_SPARE = 1.3  # times the margins and their reserve: a plan needs some room of its own to mend anything
_MOST_CREEP = 0.05  # of the tube, in a lap: the reserve makes up for this much
_STEPS_THAT_DOUBLE_THE_PRICE = 150.0  # since a step's time grows with the tail's length


@dataclass(frozen=True)
class Manoeuvre:
    """An error has died out after `fading` steps. `price` is about the room that orbit and tube take."""

    orbit: Orbit
    input_weight: float
    fading: int
    price: float


def extent(orbits: Orbits, orbit: Orbit) -> float:
    """Half of the orbit's width in scaled units, priced for its length. Its tube can only add to this."""
    places = (orbit.stages / orbits.scaling.scale)[:, : len(orbits.is_place)][:, orbits.is_place]
    return float(np.ptp(places, axis=0).max() / 2 * (1 + len(places) / _STEPS_THAT_DOUBLE_THE_PRICE))


def room_left(orbits: Orbits, orbit: Orbit) -> Array:
    """For each row at some stages. Rows on the place have no end of it: they only say where it can be."""
    scaling, model = orbits.scaling, orbits.scaling.model
    room = -model.rows(model.stage(orbit.stages[looked_at(len(orbit.stages))]).T).full().T / scaling.widths
    return np.where(model.row_pattern[:, : model.state_dim][:, orbits.is_place].any(axis=1), np.inf, room)


def best_feedback(orbits: Orbits, orbit: Orbit) -> Manoeuvre | None:
    """None if under every feedback the errors last, or leave a speed or an input no room."""
    scaling, model, lap = orbits.scaling, orbits.scaling.model, len(orbit.stages)
    _, jacobians, _, rows = (
        np.array(np.hsplit(each.full(), lap)) for each in model.local_function(model.stage(orbit.stages).T)
    )
    jacobians = jacobians * scaling.scale / scaling.state_scale[:, None]
    places = np.tile(np.eye(model.size)[np.flatnonzero(orbits.is_place)], (lap, 1, 1))
    rows = np.concatenate([rows * scaling.scale / scaling.widths[:, None], places], axis=1)
    found, room = [], room_left(orbits, orbit)
    for weight in _INPUT_WEIGHTS:
        closing = _closing(orbits, jacobians, weight)
        margins, fading = _settled_margins(orbits, jacobians @ closing, rows @ closing)
        if fading == _LONGEST_FADING:
            break  # gentler feedback takes longer still
        of_rows, of_place = np.hsplit(margins * (1 + 2 * RESERVE), [model.row_count])
        used = (_SPARE * of_rows / room).max()
        if used < 1 and orbit.creep <= _MOST_CREEP * of_place.max():
            price = (extent(orbits, orbit) + of_place.max()) * (1 + fading / _STEPS_THAT_DOUBLE_THE_PRICE)
            found.append(Manoeuvre(orbit, weight, fading, price * (1 + used / 2)))
    return min(found, key=lambda each: each.price, default=None)


def _closing(orbits: Orbits, jacobians: Array, weight: float) -> Array:
    """For each stage of a lap, from an error to the change in `(x, u)` under the periodic regulator."""
    scaling, (lap, n, size) = orbits.scaling, jacobians.shape
    regulator = replace(scaling.regulator, input_weight=weight).favouring(scaling.sliding)
    cost, closing = np.eye(n), np.tile(np.eye(size, n), (lap, 1, 1))
    for stage in range(lap + _LONGEST_FADING // 3, -1, -1):
        step = regulator.step_back(cost, jacobians[stage % lap])
        cost, closing[stage % lap, n:] = step["earlier"], step["gain"]
    return closing


def _settled_margins(orbits: Orbits, loops: Array, rows: Array) -> tuple[Array, int]:
    """For each row at some stages of the lap, and the steps after which an error has died out."""
    stages, count = looked_at(len(loops)), int(orbits.is_place.sum())
    responses = np.empty((_LONGEST_FADING, len(stages), *rows.shape[1:]))  # to an error of each age
    responses[0] = rows[stages]
    for age in range(1, _LONGEST_FADING):
        np.matmul(responses[age - 1], loops[(stages - age) % len(loops)], out=responses[age])
    growth = orbits.scaling.disturbance.support(responses.reshape(-1, rows.shape[2])).reshape(
        responses.shape[:3]
    )
    still_to_come = growth[::-1, :, -count:].mean(axis=(1, 2)).cumsum()[::-1]
    fading = int(np.sum(~(still_to_come < _DIED_OUT * still_to_come[0])))
    return growth.sum(axis=0), fading if fading < _LONGEST_FADING * _CLEARLY_FADED else _LONGEST_FADING


def looked_at(lap: int) -> Indices:
    """Stages that are evenly spread over it."""
    return np.unique(np.linspace(0, lap, _STAGES_LOOKED_AT, endpoint=False).astype(np.int64))
