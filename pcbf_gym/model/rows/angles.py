"""Bounds on an angle that wraps. A bound is on the number, which jumps where the angle does not."""

from __future__ import annotations

import logging
import math
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.model.plant import Plant, model_of
from pcbf_gym.tracing.periods import periods_of

logger = logging.getLogger("pcbf_gym")

_ROUNDED = 1e-3  # of a turn: 3.14 is meant as pi
_HALF_TURNS = np.array([np.pi, 180.0])


class _Angle(NamedTuple):
    """A bounded state that a whole `turn` can be added to, with no effect on the motion."""

    number: int
    low: float
    high: float
    turn: float

    @property
    def is_whole_turn(self) -> bool:
        return abs(self.high - self.low - self.turn) < _ROUNDED * self.turn

    @property
    def fix(self) -> str:
        name, opening = f"x[{self.number}]", "Leave it open in state_set, with -np.inf and np.inf"
        if self.high - self.low > (1 - _ROUNDED) * self.turn:
            return f"{opening}: an open angle may wrap."
        half_width, offset = (self.high - self.low) / 2, f"{name} - {(self.low + self.high) / 2:.6g}"
        if self.turn != 2 * np.pi:
            half_width, offset = np.radians(half_width), f"np.radians({offset})"
        return f"{opening}, and give constraints=lambda x: [np.cos({half_width:.6g}) - np.cos({offset})]."


def check_bounds_on_angles(plant: Plant) -> None:
    """Refuses a model that itself wraps an angle within its bounds, where no plan could follow it."""
    for angle in _angles_at_the_seam(plant):
        where = f"x[{angle.number}] is an angle, and its bounds reach ±{angle.turn / 2:.4g}"
        if _model_wraps(plant, angle):
            raise ValueError(f"{where}, where the model wraps it. {angle.fix}")
        if angle.is_whole_turn:
            logger.warning(f"{where}, so the filter stops it there, even if it wraps. {angle.fix}")


class WrappedReadings:
    """Refuses a state that is outside its bounds only because an angle has been wrapped.

    An angle that gets there with no jump, as that of a pendulum which swings right round, is truly outside.
    """

    def __init__(self, angles: list[_Angle]) -> None:
        self._angles = angles
        self._last: dict[tuple[int, int], float] = {}  # by environment and state

    @classmethod
    def of(cls, plant: Plant) -> WrappedReadings | None:
        angles = [angle for angle in _angles_at_the_seam(plant) if not angle.is_whole_turn]
        return cls(angles) if angles else None

    def check(self, row: int, state: Array) -> None:
        for angle in self._angles:
            reading, half_turn = float(state[angle.number]), angle.turn / 2
            unwrapped = reading - math.copysign(angle.turn, reading)
            has_jumped = abs(reading - self._last.get((row, angle.number), math.inf)) > half_turn
            is_outside = abs(reading) <= half_turn and not angle.low <= reading <= angle.high
            if has_jumped and is_outside and angle.low <= unwrapped <= angle.high:
                raise ValueError(
                    f"x[{angle.number}] = {reading:.4g} is outside its bounds, but is the same angle as "
                    f"{unwrapped:.4g}, which is within them. A bound cannot lie across the place where an "
                    f"angle wraps. {angle.fix} Or unwrap the angle before the filter reads it."
                )
            self._last[row, angle.number] = reading


@lru_cache(maxsize=16)
def _angles_at_the_seam(plant: Plant) -> list[_Angle]:
    """Those whose bounds reach half a turn."""
    low, high = plant.state_set.bounding_box
    reach = np.maximum(-low, high)[:, None] / _HALF_TURNS
    candidates = ((reach > 1 - 2 * _ROUNDED) & (reach < 2 + 2 * _ROUNDED)).any(axis=1)
    if plant.is_linear or not candidates.any():
        return []
    model = model_of(plant)
    no_rows = ca.Function("rows", [model.symbol()], [ca.SX(1, 1)])
    # A position passes for an angle too, but no other state depends on it.
    on_others = model.successor_pattern[:, : len(low)] & ~np.eye(len(low), dtype=bool)
    centre, candidates = model.stage(model.inner_point), candidates & on_others.any(axis=0)
    turns = periods_of(model.successor, no_rows, centre, model.size, candidates)
    angles = (_Angle(int(k), low[k], high[k], turns[k]) for k in np.flatnonzero(turns))
    return [each for each in angles if max(-each.low, each.high) > (0.5 - _ROUNDED) * each.turn]


def _model_wraps(plant: Plant, angle: _Angle) -> bool:
    """Whether it takes a whole turn off the angle at either bound, or just beyond."""
    model = model_of(plant)
    points = np.tile(model.inner_point, (2, 1))
    points[:, angle.number] = np.array([angle.low, angle.high]) + np.array([-1, 1]) * _ROUNDED * angle.turn
    steps = model.successors(points)[:, angle.number] - points[:, angle.number]
    return bool((np.abs(steps) > angle.turn / 2).any())
