"""Choosing the steady state and the feedback that a design starts from, or saying why there is none."""

from __future__ import annotations

import functools
import itertools
from dataclasses import replace

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.model.description import Model
from pcbf_gym.model.equilibrium import NO_STEADY_STATE, NoSteadyStateError, Rest, rests, states_that_matter
from pcbf_gym.model.scales import Bounds
from pcbf_gym.safety.design.margins import lasting_margins
from pcbf_gym.safety.design.problem import row_margins
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.design.terminal.synthesis import INPUT_WEIGHTS
from pcbf_gym.safety.options import Options

_MOST_STEADY_STATES = 24
# Firm feedback would steer through every weak coupling along a plan, so that margins jump as the plan moves.
_GENTLE_WEIGHTS = (1.0, 10.0, 100.0)
INPUT_MARGIN_WORTH = 1 / 3  # an input that loses room slows the plant, but keeps it from no state


def first_scaling(model: Model, options: Options) -> Scaling:
    """At a steady state that has room for `margin`, and that feedback can hold if there is such a one."""
    scaling = _scaling(model, None)
    inset = row_margins(scaling, options)
    if _lacks_room(scaling, inset):
        require_room(scaling, inset)
        scaling = _scaling(model, tuple(inset))
    return scaling


def with_state_error(scaling: Scaling, bound: Array) -> Scaling:
    """Plans are made of readings. The next one is off by its own error, and by what this one's has become."""
    if not bound.any():
        return scaling
    model, n = scaling.model, scaling.model.state_dim
    jacobians = np.array([local.successor_jacobian[:, :n] for local in scaling.samples])
    middle, variation = (jacobians.max(axis=0) + jacobians.min(axis=0)) / 2, np.ptp(jacobians, axis=0) / 2
    segments = np.hstack([model.disturbance.segments, middle * bound, np.diag(bound + variation @ bound)])
    disturbance = replace(model.disturbance, segments=segments[:, segments.any(axis=0)])
    return replace(scaling, model=replace(model, disturbance=disturbance))


@functools.lru_cache(maxsize=16)
def _scaling(model: Model, inset: tuple[float, ...] | None) -> Scaling:
    bounds, first = Bounds.of(model), None
    for rest in itertools.islice(
        rests(model, bounds, None if inset is None else np.array(inset)), _MOST_STEADY_STATES
    ):
        for settled in (rest.settled, states_that_matter(model, bounds)):
            scaling = Scaling.at(model, bounds, Rest(rest.point, settled))
            if scaling.regulator.stabilises:
                return scaling
            first = first or scaling
        if model.is_linear:
            raise ValueError(
                "This plant cannot be made safe: a bound depends on an unstable mode that no input acts on "
                "(it is not stabilisable), so any error in it grows for ever. Check the model's input terms."
            )
    if first is None:
        raise NoSteadyStateError(NO_STEADY_STATE)
    return first


def has_room(scaling: Scaling, inset: Array) -> bool:
    """Whether some steady state keeps `inset`, in the rows' own numbers, inside every row."""
    if not _lacks_room(scaling, inset):
        return True
    return any(
        (rest.settled >= scaling.rest.settled).all() for rest in rests(scaling.model, scaling.bounds, inset)
    )


def require_room(scaling: Scaling, inset: Array) -> None:
    if not has_room(scaling, inset):
        raise ValueError(
            "margin, state_error and tightening (times the horizon) leave no room: no steady state was "
            "found that far inside the bounds. Make them smaller."
        )


def _lacks_room(scaling: Scaling, inset: Array) -> bool:
    return bool(((inset > 0) & (inset >= scaling.room * scaling.widths)).any())


def with_best_feedback(scaling: Scaling) -> Scaling:
    """Against disturbances, the feedback that costs the least room, of those that leave any."""
    if scaling.disturbance.is_zero:
        return scaling
    worth = np.repeat([1.0, INPUT_MARGIN_WORTH], [scaling.model.state_dim, scaling.model.input_dim])
    entries = np.diag(worth * np.append(scaling.rest.settled, np.ones(scaling.model.input_dim)))

    def price(each: Scaling) -> tuple[bool, float]:
        is_too_wide = (lasting_margins(each, each.row_jacobians) >= each.room).any()
        return bool(is_too_wide), float(lasting_margins(each, np.vstack([entries, -entries])).max())

    weights = INPUT_WEIGHTS if scaling.model.is_linear else _GENTLE_WEIGHTS
    scalings = [replace(scaling, input_weight=weight) for weight in weights]
    return min([each for each in scalings if each.regulator.stabilises] or [scaling], key=price)
