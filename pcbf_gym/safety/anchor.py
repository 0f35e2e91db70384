"""Choosing the steady state and the feedback that a design starts from, or saying why there is none."""

from __future__ import annotations

import functools
import itertools
from dataclasses import replace

import numpy as np

from pcbf_gym.model.arrays import Array
from pcbf_gym.model.description import Model
from pcbf_gym.model.equilibrium import NO_STEADY_STATE, NoSteadyStateError, Rest, rests, states_that_matter
from pcbf_gym.model.scales import Bounds
from pcbf_gym.safety.frame import Frame
from pcbf_gym.safety.options import Options
from pcbf_gym.safety.problem import row_margins
from pcbf_gym.safety.terminal.synthesis import INPUT_WEIGHTS
from pcbf_gym.safety.tube import lasting_margins

_MOST_STEADY_STATES = 24
# Firm feedback would steer through every weak coupling along a plan, so that margins jump as the plan moves.
_GENTLE_WEIGHTS = (1.0, 10.0, 100.0)
INPUT_MARGIN_WORTH = 1 / 3  # an input that loses room slows the plant, but keeps it from no state


def first_frame(model: Model, options: Options) -> Frame:
    """At a steady state that has room for `margin`, and that feedback can hold if there is such a one."""
    frame = _frame(model, None)
    inset = row_margins(frame, options)
    if _lacks_room(frame, inset):
        require_room(frame, inset)
        frame = _frame(model, tuple(inset))
    return frame


def with_state_error(frame: Frame, bound: Array) -> Frame:
    """Plans are made of readings. The next one is off by its own error, and by what this one's has become."""
    if not bound.any():
        return frame
    model, n = frame.model, frame.model.state_dim
    slopes = np.array([local.successor_slope[:, :n] for local in frame.samples])
    middle, variation = (slopes.max(axis=0) + slopes.min(axis=0)) / 2, np.ptp(slopes, axis=0) / 2
    segments = np.hstack([model.disturbance.segments, middle * bound, np.diag(bound + variation @ bound)])
    disturbance = replace(model.disturbance, segments=segments[:, segments.any(axis=0)])
    return replace(frame, model=replace(model, disturbance=disturbance))


@functools.lru_cache(maxsize=16)
def _frame(model: Model, inset: tuple[float, ...] | None) -> Frame:
    bounds, first = Bounds.of(model), None
    for rest in itertools.islice(
        rests(model, bounds, None if inset is None else np.array(inset)), _MOST_STEADY_STATES
    ):
        for settled in (rest.settled, states_that_matter(model, bounds)):
            frame = Frame.at(model, bounds, Rest(rest.point, settled))
            if frame.regulator.stabilises:
                return frame
            first = first or frame
        if model.is_linear:
            raise ValueError(
                "This plant cannot be made safe: a bound depends on an unstable mode that no input acts on "
                "(it is not stabilisable), so any error in it grows for ever. Check the model's input terms."
            )
    if first is None:
        raise NoSteadyStateError(NO_STEADY_STATE)
    return first


def has_room(frame: Frame, inset: Array) -> bool:
    """Whether some steady state keeps `inset`, in the rows' own numbers, inside every row."""
    if not _lacks_room(frame, inset):
        return True
    return any((rest.settled >= frame.rest.settled).all() for rest in rests(frame.model, frame.bounds, inset))


def require_room(frame: Frame, inset: Array) -> None:
    if not has_room(frame, inset):
        raise ValueError(
            "margin, state_error and tightening (times the horizon) leave no room: no steady state was "
            "found that far inside the bounds. Make them smaller."
        )


def _lacks_room(frame: Frame, inset: Array) -> bool:
    return bool(((inset > 0) & (inset >= frame.room * frame.widths)).any())


def with_best_feedback(frame: Frame) -> Frame:
    """Against disturbances, the feedback that costs the least room, of those that leave any."""
    if frame.disturbance.is_zero:
        return frame
    worth = np.repeat([1.0, INPUT_MARGIN_WORTH], [frame.model.state_dim, frame.model.input_dim])
    entries = np.diag(worth * np.append(frame.rest.settled, np.ones(frame.model.input_dim)))

    def price(each: Frame) -> tuple[bool, float]:
        is_too_wide = (lasting_margins(each, each.row_slopes) >= each.room).any()
        return bool(is_too_wide), float(lasting_margins(each, np.vstack([entries, -entries])).max())

    weights = INPUT_WEIGHTS if frame.model.is_linear else _GENTLE_WEIGHTS
    frames = [replace(frame, input_weight=weight) for weight in weights]
    return min([each for each in frames if each.regulator.stabilises] or [frame], key=price)
