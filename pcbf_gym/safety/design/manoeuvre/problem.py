"""When a vehicle needs a manoeuvre, the one that takes the least room, and the problem that ends in it."""

from __future__ import annotations

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.model.description import Model
from pcbf_gym.model.equilibrium import Rest
from pcbf_gym.safety.design.backup import backup_set, sampled_states
from pcbf_gym.safety.design.manoeuvre.orbits import LONGEST_LAP, Orbit, Orbits
from pcbf_gym.safety.design.manoeuvre.tubes import Manoeuvre, best_feedback, extent, looked_at, room_left
from pcbf_gym.safety.design.operating_point import first_scaling, with_state_error
from pcbf_gym.safety.design.problem import Problem
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.design.terminal.terminal_set import BackupCheck
from pcbf_gym.safety.options import Options
from pcbf_gym.safety.tolerances import PROOF

_FREE_STEPS = (20, 40)  # the fewest and the most before the manoeuvre takes over
_SPARE_JOINING = 4  # times the usual steps, for parameters that make the inputs weaker
_MOST_TRIED = 120  # orbits
_WIDER = 1.3  # than the last orbit of that period that was tried
_JOINED = 1e-3  # of a unit: what a new plan's tail counts as having arrived
_NO_MANOEUVRE = (
    "disturbance_set or state_error moves this vehicle sideways, which it cannot undo at rest, so it would "
    "drift past any bound. No way to counter that on the move was found either: it was driven back and "
    f"forth and in circles of up to {LONGEST_LAP} steps, and none of those fits within its bounds with room "
    "left in the inputs for feedback. Let it reverse or turn more tightly, widen the bounds, shrink the "
    "errors, or give a policy of your own: terminal=Terminal(backup=policy)."
)


@np.errstate(all="ignore")
def vehicle_at_rest(model: Model, options: Options) -> Scaling | None:
    """Its scaling there, if the plant has errors, and ways in which it can move only while under way."""
    if model.is_linear or (model.unbiased.disturbance.is_zero and not options.state_error.any()):
        return None
    try:
        scaling = first_scaling(model.unbiased, options)
    except ValueError:  # the design for a plant at rest says why
        return None
    return scaling if scaling.is_nonholonomic else None


def is_pushed_sideways(at_rest: Scaling) -> bool:
    """Which way is sideways depends on the heading, so any disturbance of the place counts."""
    lasting = np.vstack([at_rest.sliding, np.eye(len(at_rest.A)) - at_rest.steered])
    lasting = lasting[np.tile(at_rest.rest.settled, 2)]
    return bool(at_rest.disturbance.support(np.vstack([lasting, -lasting])).max() > PROOF)


@np.errstate(all="ignore")
def manoeuvring_problem(at_rest: Scaling, horizon: int | None, options: Options) -> Problem:
    orbits = Orbits(with_state_error(at_rest, options.state_error))
    manoeuvre, point = _cheapest(orbits)
    orbit, model = manoeuvre.orbit, orbits.scaling.model
    x, p = ca.SX.sym("x", model.state_dim), ca.SX.sym("p", len(model.parameters) + 1)
    policy = ca.densify(orbits.input(x, p[:-1, 0], p[-1], ca.SX(orbit.numbers)))
    scaling = replace(
        orbits.scaling,
        model=model.with_clock(ca.Function("backup", [x, p], [policy])),
        rest=Rest(point, at_rest.rest.settled),
        input_weight=manoeuvre.input_weight,
    )
    lap, joining = len(orbit.stages), _steps_to_join(orbits, orbit)
    horizon = horizon or int(np.clip(max(lap, joining), *_FREE_STEPS))
    steps = max(joining, manoeuvre.fading - horizon) + lap
    held = tuple(np.flatnonzero(orbits.is_held).tolist())
    check = BackupCheck(
        False,
        period=orbit.period,
        repeating_states=held,
        look_ahead=manoeuvre.fading,
        spare_steps=_SPARE_JOINING * joining * model.is_driven,
    )
    way = "back and forth" if orbit.period > 1 else "in a circle"
    terminal = backup_set(
        scaling, steps, check, f"driving {way}, {lap} steps a lap, which can counter a push"
    )
    standing = "followed at every step until it repeats; that the tube round it lasts is first order"
    return Problem(scaling, horizon, replace(terminal, standing=standing), options)


def _cheapest(orbits: Orbits) -> tuple[Manoeuvre, Array]:
    """And an `(x, u)` from which its orbit has the most room."""
    found = [orbit for orbit in orbits.found() if (room_left(orbits, orbit) > 0).all()]
    best: tuple[Manoeuvre, Array] | None = None
    for orbit in _thinned(orbits, found)[:_MOST_TRIED]:
        least_price = math.inf if best is None else best[0].price
        if extent(orbits, orbit) >= least_price:
            break
        manoeuvre = best_feedback(orbits, orbit)
        if manoeuvre and manoeuvre.price < least_price and (point := _placed(orbits, orbit)) is not None:
            best = manoeuvre, point
    if best is None:
        raise ValueError(_NO_MANOEUVRE)
    return best


def _thinned(orbits: Orbits, found: list[Orbit]) -> list[Orbit]:
    """The smallest first, without those that are much like a smaller one, or too slow to undo the push."""
    scaling, kept = orbits.scaling, []
    push = scaling.disturbance.support(scaling.sliding).max()
    last: dict[int, float] = {}
    for orbit in sorted(found, key=lambda each: extent(orbits, each)):
        size, length = extent(orbits, orbit), round(2 * math.log2(len(orbit.stages)))
        kind = length if orbit.period > 1 else -length
        if size > max(_WIDER * last.get(kind, 0.0), push * len(orbit.stages) / 2):
            kept.append(orbit)
            last[kind] = size
    return kept


def _placed(orbits: Orbits, orbit: Orbit) -> Array | None:
    """The orbit's first stage, moved to where the lap is furthest inside the rows on the place."""
    scaling, model, n = orbits.scaling, orbits.scaling.model, orbits.scaling.model.state_dim
    centres = np.vstack([scaling.rest.point[:n], sampled_states(scaling)[::3]])
    shifts = np.pad(
        (centres - orbit.stages[:, :n].mean(axis=0)) * orbits.is_place, ((0, 0), (0, model.input_dim))
    )
    stages = orbit.stages[looked_at(len(orbit.stages))]
    rows = (
        model.rows(model.stage((shifts[:, None] + stages).reshape(-1, model.size)).T).full().T
        / scaling.widths
    )
    on_place = np.isinf(room_left(orbits, orbit)[0])
    highest = np.nan_to_num(rows[:, on_place], nan=np.inf).reshape(len(shifts), -1).max(axis=1, initial=-1.0)
    return orbit.stages[0] + shifts[highest.argmin()] if highest.min() < 0 else None


def _steps_to_join(orbits: Orbits, orbit: Orbit) -> int:
    """Until the speeds repeat, from states across the bounds and at their corners, at any time."""
    scaling, n, rng = orbits.scaling, orbits.scaling.model.state_dim, np.random.default_rng(0)
    starts = sampled_states(scaling)
    corners = np.where(rng.random(starts.shape) < 0.5, starts.min(axis=0), starts.max(axis=0))
    starts = np.vstack([starts, corners])
    times, numbers = rng.random(len(starts)) * orbit.period, np.tile(orbit.numbers, (len(starts), 1))
    states = orbits.driven(starts, times, numbers, LONGEST_LAP)[..., :n]
    changes = np.abs(states[orbit.period :] - states[: -orbit.period]) / scaling.state_scale
    is_joining = np.asarray(~(changes[..., orbits.is_held] <= _JOINED).all(axis=2))
    return int(is_joining[:, ~is_joining[-1]].sum(axis=0).max(initial=0))
