"""The orbits that a vehicle can drive for ever: back and forth along a line, or round a circle.

Each comes from one policy: feedback holds the speeds, and a push that is constant or a sine moves them.
The place and the heading are left alone, so an orbit is driven wherever the vehicle happens to be.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.compile.sweep import Sweep, repeated
from pcbf_gym.model.rows.repair import repaired_input
from pcbf_gym.safety.design.lqr import regulator
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.tolerances import BACKUP_INPUT_MARGIN, NO_ROOM

_PERIODS = (8, 12, 16, 24, 32, 48, 64, 96)  # of going back and forth, in steps
_PUSHES = np.geomspace(0.05, 12.0, 12)  # in half-widths; those above one overcome the feedback on a speed
# Of each input's range. The rest is for feedback against errors, which a slow vehicle needs more of.
_SHARE_BACK_AND_FORTH, _SHARE_CIRCLING = 0.6, 0.75
_FIRMNESS = 10.0  # a speed's weight, against an input's
_MOST_CIRCLES = 600
_RUN_IN, LONGEST_LAP = 192, 320  # steps; the first is a whole number of every period
_REPEATS = 1e-5  # in scaled units: a speed that changes by less from lap to lap has settled


@dataclass(frozen=True)
class Orbit:
    """`numbers` choose the policy. `stages` are one lap's `(x, u)`, from when the clock reads zero.

    `period` is that of the policy, and `creep` how far a lap ends from its start, in scaled units.
    """

    numbers: Array
    period: int
    stages: Array
    creep: float


class Orbits:
    def __init__(self, scaling: Scaling) -> None:
        self.scaling, self._model = scaling, scaling.model
        self.is_place = np.diag(scaling.sliding) > 0.5

    @cached_property
    def is_held(self) -> Mask:
        """The states that the policy holds: all that matter but the place, the heading and what follows."""
        scaling, n = self.scaling, self._model.state_dim
        stays = np.abs(scaling.A - np.eye(n)).sum(axis=0) < NO_ROOM
        on_others = self._model.successor_pattern[:, :n] & ~np.eye(n, dtype=bool)
        follows = ~self._model.successor_pattern[:, :n].any(axis=0)  # nothing depends on it, not even itself
        is_heading = stays & ~on_others[~self.is_place & ~follows].any(axis=0)
        is_free = self.is_place | is_heading | (self._model.periods > 0) | (np.diag(scaling.steered) < 0.5)
        return np.asarray(scaling.rest.settled & ~is_free & ~follows)

    def input(self, x: ca.SX, p: ca.SX, time: ca.SX, numbers: ca.SX) -> ca.SX:
        scaling, model, n, m = self.scaling, self._model, self._model.state_dim, self._model.input_dim
        steady, swing, low, high, frequency = ca.vertsplit(numbers, [0, m, 2 * m, 3 * m, 4 * m, 4 * m + 1])
        u = scaling.rest.point[n:] + scaling.input_scale * (steady + swing * ca.sin(frequency * time))
        u += ca.sparsify(ca.DM(scaling.in_own_units(self._gain))) @ (x - scaling.rest.point[:n])
        z = ca.vertcat(x, ca.fmin(ca.fmax(u, low), high), p)
        return repaired_input(model, z, BACKUP_INPUT_MARGIN * scaling.widths)

    @cached_property
    def _gain(self) -> Array:
        if not self.is_held.any():
            return np.zeros(self.scaling.B.T.shape)
        # A state that only passes an input on, as under a delay, weighs as little as one.
        A, B = self.scaling.A, self.scaling.B
        weights = np.where(np.diag(A) == 0, 1.0, _FIRMNESS)
        return regulator(weights[:, None] * A / weights, weights[:, None] * B, self.is_held).gain * weights

    def found(self) -> list[Orbit]:
        periods, numbers = zip(*self._back_and_forth(), *self._circling(), strict=True)
        starts = np.tile(self.scaling.rest.point[: self._model.state_dim], (len(numbers), 1))
        paths = self.driven(starts, np.zeros(len(starts)), np.array(numbers), _RUN_IN + LONGEST_LAP + 1)[
            _RUN_IN:
        ]
        laps = map(self._lap, numbers, periods, paths.swapaxes(0, 1))
        return [orbit for orbit in laps if orbit is not None]

    def driven(self, starts: Array, times: Array, numbers: Array, steps: int) -> Array:
        """`(x, u)` by step and by start. Each start has its own time and row of `numbers`."""
        model, count = self._model, len(starts)
        states, stages = starts.copy(), np.zeros((steps, count, model.size))

        def step(x: ca.SX, time: ca.SX, numbers: ca.SX) -> dict[str, ca.SX]:
            z = ca.vertcat(x, self.input(x, ca.SX(model.parameters), time, numbers), model.parameters)
            return {"x": model.successor(z), "z": z[: model.size]}

        carried = {"x": repeated(states, steps)}
        reads = {"time": np.arange(steps)[:, None] + times, "numbers": repeated(numbers, steps)}
        Sweep(step, carried | reads, carried | {"z": stages}, np.full(steps, count)).run()
        return stages

    def _back_and_forth(self) -> Iterator[tuple[int, Array]]:
        """The limits lie evenly about the input at rest, or the way back would be another."""
        n, m = self._model.state_dim, self._model.input_dim
        rest = self.scaling.rest.point[n:]
        room = _SHARE_BACK_AND_FORTH * np.minimum(rest - self._model.low[n:], self._model.high[n:] - rest)
        alone = np.eye(m)
        pairs = [a + side * b for a, b in itertools.combinations(alone, 2) for side in (1, -1)]
        directions = [*alone, *pairs[: 2 * m], *[np.ones(m)] * (m > 2)]
        for period, direction, push in itertools.product(_PERIODS, directions, _PUSHES):
            yield period, np.hstack([0 * rest, push * direction, rest - room, rest + room, math.tau / period])

    def _circling(self) -> Iterator[tuple[int, Array]]:
        n, m = self._model.state_dim, self._model.input_dim
        middle, room = (
            self._model.inner_point[n:],
            _SHARE_CIRCLING * (self._model.high - self._model.low)[n:] / 2,
        )
        levels = np.append(_PUSHES, -_PUSHES)
        is_few = len(levels) ** m <= _MOST_CIRCLES
        sampled = np.random.default_rng(0).choice(levels, (_MOST_CIRCLES, m))
        for pushes in itertools.product(levels, repeat=m) if is_few else sampled:
            yield 1, np.hstack([pushes, 0 * middle, middle - room, middle + room, 0.0])

    def _lap(self, numbers: Array, period: int, path: Array) -> Orbit | None:
        """None unless the vehicle moves, its speeds repeat, and it comes back."""
        states = path[:, : self._model.state_dim] / self.scaling.state_scale
        distances = np.linalg.norm((states - states[0])[:, self.is_place], axis=1)
        repeats = (np.abs(states[period] - states[0])[self.is_held] < _REPEATS).all()
        if not (repeats and NO_ROOM < distances.max() < math.inf):
            return None
        if period > 1:
            change = np.abs(states[period] - states[0])[self.scaling.rest.settled]
            return Orbit(numbers, period, path[:period].copy(), float(change.max()))
        # A circle is sampled at other points each lap, so it is back once it is within a step.
        back = np.flatnonzero(distances[_PERIODS[0] :] <= distances[1] * (0.5 + _REPEATS))
        return Orbit(numbers, 1, path[: _PERIODS[0] + back[0]].copy(), 0.0) if len(back) else None
