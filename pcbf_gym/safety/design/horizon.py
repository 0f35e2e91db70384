"""How far the safe set reaches for a horizon, by linear programmes on the plant linearised at rest."""

from __future__ import annotations

import itertools
import math
from functools import cache, cached_property, lru_cache

import numpy as np

from pcbf_gym.arrays import Array, Mask
from pcbf_gym.safety.design.lqr import spectral_radius
from pcbf_gym.safety.design.margins import lasting_margins
from pcbf_gym.safety.design.scaling import Scaling
from pcbf_gym.safety.design.terminal.terminal_set import TerminalSet
from pcbf_gym.safety.tolerances import NO_ROOM
from pcbf_gym.sets.linear_programme import LinearProgramme

HORIZONS = (10, 15, 20, 30, 40, 60, 80, 120, 160, 240, 320, 480, 640, 1_000)
ORDINARY_HORIZON = 60
MOST_STATES = 16  # beyond this, the programmes take too long

# Doubling the horizon may extend the safe set by this share. Long horizons are slow, so they get more leeway.
_ENOUGH, ENOUGH_WHEN_LONG = 0.002, 0.02
_FOR_EVER = 16_000  # steps: what still grows by then has no end
_LAST_DOUBLING = 0.1  # its share of all growth to come, for a set that has an end
_MOST_STAGES = 130
_MOST_GROWTH_IN_A_STAGE = 4.0  # of an unstable mode, while the input is held
_DIAGONALS, _FEW_DIAGONALS = 8, 2  # and their opposites; few for a large plant, whose programmes are slow
_LARGE_STAGE = 12  # states and inputs: beyond it, long horizons make a nonlinear plant's steps slow
_OUT_OF_REACH = 100.0  # a bound this many times further than the inputs ever lead is as good as open
_UNBOUNDED = 1 / NO_ROOM  # larger numbers only cost the programmes their accuracy


class Survey:
    """The states from which a plan ends in `terminal`, or with None just keeps the bounds that long.

    Late stages hold their input for many steps, so a long horizon costs little more than a short one.
    Directions and distances are in the units of `scaling`, from its steady state.
    """

    def __init__(self, scaling: Scaling, terminal: TerminalSet | None) -> None:
        self._scaling, self._terminal = scaling, terminal
        growth = math.log(max(spectral_radius(scaling.A), 1 + NO_ROOM))
        self._longest_hold = max(int(math.log(_MOST_GROWTH_IN_A_STAGE) / growth), 1)
        self._longest = max(sum(self._holds(_FOR_EVER)[:_MOST_STAGES]), 2 * ORDINARY_HORIZON)
        self._held = cache(self._held_for)
        self._programme, self._reach = cache(self._build), cache(self._input_reach)
        self._solved: dict[tuple[int, bytes], float] = {}

    def supports(self, directions: Array, horizon: int) -> Array:
        return np.array([self._support(direction, horizon) for direction in directions])

    def half_extents(self, horizon: int) -> Array:
        """Half of the range of each state over the set, in the plant's own units."""
        up, down = np.split(self.supports(axes(self._scaling), horizon), 2)
        return (up + down) / 2 * self._scaling.state_scale

    def shortfall(self, direction: Array, horizon: int, goal: float) -> float:
        """How much less far than `goal` the set reaches, as a share of its size there."""
        found = self._support(direction, horizon)
        size = min(abs(goal), float(np.abs(direction) @ self._reach(2 * horizon)) or math.inf)
        return (
            0.0
            if found >= goal - NO_ROOM * (1 + abs(found))
            else min((goal - found) / max(size, NO_ROOM), 1.0)
        )

    def gain_from_doubling(self, direction: Array, horizon: int) -> float:
        farthest = self._window[np.arange(len(direction)), (direction > 0).astype(int)]
        if self._support(direction, horizon) >= direction[direction != 0] @ farthest[direction != 0]:
            return 0.0  # which saves the larger programme
        return self.shortfall(direction, horizon, self._support(direction, 2 * horizon))

    def enough_horizon(self, directions: Array, shortest: int = HORIZONS[0]) -> int:
        """The shortest that reaches about as far as any. A direction with no end asks for an ordinary one."""
        horizons = [each for each in HORIZONS if each >= shortest and 2 * each <= self._longest] or [shortest]
        for direction in directions:
            while len(horizons) > 1 and self._needs_more(direction, horizons[0]):
                del horizons[0]
        return horizons[0]

    def _needs_more(self, direction: Array, horizon: int) -> bool:
        if horizon < ORDINARY_HORIZON:
            return self.gain_from_doubling(direction, horizon) > _ENOUGH
        if self.gain_from_doubling(direction, horizon) <= ENOUGH_WHEN_LONG:
            return False
        direction = direction * ~self._endless_states
        is_growing = direction.any() and self.gain_from_doubling(direction, horizon) > ENOUGH_WHEN_LONG
        return bool(is_growing and self._has_an_end(direction, horizon))

    @cached_property
    def _endless_states(self) -> Mask:
        """Those whose safe range grows with any horizon, like the speed of a cart on a track with one end."""
        is_endless = [
            self.gain_from_doubling(axis, ORDINARY_HORIZON) > ENOUGH_WHEN_LONG
            and not self._has_an_end(axis, ORDINARY_HORIZON)
            for axis in axes(self._scaling)
        ]
        return np.logical_or(*np.reshape(is_endless, (2, -1)))

    def _has_an_end(self, direction: Array, horizon: int) -> bool:
        """A set without one can outgrow the programme's accuracy, which then finds less or no bound."""
        now, late, last = (
            self._support(direction, each) for each in (horizon, self._longest // 2, self._longest)
        )
        return now < last < math.inf and last - late <= _LAST_DOUBLING * (last - now)

    def _support(self, direction: Array, horizon: int) -> float:
        key = (horizon, direction.tobytes())
        if key not in self._solved:
            found = self._programme(horizon).support(direction)
            self._solved[key] = 0.0 if math.isnan(found) else found
        return self._solved[key]

    def _holds(self, horizon: int) -> list[int]:
        """The steps in each stage. A longer horizon begins with the stages of a shorter one."""
        ends = [0, *(end for end in (*HORIZONS, 2_000, 4_000, 8_000) if end < horizon), horizon]
        holds: list[int] = []
        for start, end in itertools.pairwise(ends):
            hold = min(max((end - start) // 5, 1) if start else 1, self._longest_hold)
            holds += [hold] * ((end - start) // hold) + [(end - start) % hold] * ((end - start) % hold > 0)
        return holds

    def _held_for(self, steps: int) -> Array:
        """`[A B]` over that many steps of one input."""
        n, size = self._scaling.model.state_dim, self._scaling.model.size
        one_step = np.vstack([np.hstack([self._scaling.A, self._scaling.B]), np.eye(size)[n:]])
        return np.linalg.matrix_power(one_step, steps)[:n]

    def _input_reach(self, horizon: int) -> Array:
        n = self._scaling.model.state_dim
        total, later = np.zeros(n), np.eye(n)
        with np.errstate(all="ignore"):
            for model in map(self._held, self._holds(horizon)):
                total, later = total + np.abs(later @ model[:, n:]).sum(axis=1), later @ model[:, :n]
        return np.fmin(total, _UNBOUNDED**2)

    @cached_property
    def _window(self) -> Array:
        """Where plans may start: within the bounds, and on an open side as far as the inputs lead."""
        scaling, n = self._scaling, self._scaling.model.state_dim
        distances = np.abs(
            (np.array([scaling.bounds.low, scaling.bounds.high]) - scaling.rest.point) / scaling.scale
        )[:, :n]
        ever = self._reach(self._longest)
        is_moved = ever > NO_ROOM
        window = np.where(distances > _OUT_OF_REACH * np.where(is_moved, ever, np.inf), ever, distances)
        window = np.where(is_moved | np.isfinite(window), window, _OUT_OF_REACH)
        return np.where(window < _UNBOUNDED, window, np.inf).T * [-1, 1]

    def _build(self, horizon: int) -> LinearProgramme:
        # An action is safe if the next state is, and that state has one step less.
        scaling, holds = self._scaling, self._holds(horizon)[horizon > 1 :]
        n, size = scaling.model.state_dim, scaling.model.size
        rows, room, (G, g, equal) = self._limits
        programme = LinearProgramme((len(holds) + 1) * size, self._window)
        for stage, hold in enumerate(holds):
            programme.require(np.hstack([self._held(hold), -np.eye(n)]), 0.0, 0.0, stage * size)
            programme.require(rows, -np.inf, room, stage * size)
        limits = np.where(self._can_bind(G, -g) | (np.arange(len(g)) < equal), -g, np.inf)
        programme.require(G, np.where(np.arange(len(g)) < equal, limits, -np.inf), limits, len(holds) * size)
        return programme

    @cached_property
    def _limits(self) -> tuple[Array, Array, tuple[Array, Array, int]]:
        """A stage's rows and their room; the terminal rows, their values, and how many are equalities."""
        scaling = self._scaling
        room = scaling.room - lasting_margins(scaling, scaling.row_jacobians)
        binds = self._can_bind(scaling.row_jacobians, room) & scaling.model.linear_rows
        rows, room = scaling.row_jacobians[binds], room[binds]
        if not scaling.model.has_linear_rows:
            # A tangent says little of a round set, and an obstacle may be anywhere. Their box stands in.
            point, sides = (
                scaling.rest.point,
                np.vstack([np.eye(scaling.model.size), -np.eye(scaling.model.size)]),
            )
            to_sides = np.abs(np.array([scaling.bounds.high, scaling.bounds.low]) - point) / scaling.scale
            is_near = to_sides.ravel() < _UNBOUNDED
            rows, room = np.vstack([rows, sides[is_near]]), np.append(room, to_sides.ravel()[is_near])
        return rows, room, self._terminal_rows(rows, room)

    def _can_bind(self, rows: Array, room: Array) -> Mask:
        """A bound that is too far to matter must give the horizon that an open side would."""
        scaling = self._scaling
        is_opened = ((rows > 0) & (scaling.bounds.high > scaling.model.high)) | (
            (rows < 0) & (scaling.bounds.low < scaling.model.low)
        )
        distances = (
            np.abs(np.where(rows > 0, scaling.model.high, scaling.model.low) - scaling.rest.point)
            / scaling.scale
        )
        is_that_bound = (
            is_opened & (np.count_nonzero(rows, axis=1) == 1)[:, None] & (room[:, None] > distances / 2)
        )
        return (room < _UNBOUNDED) & ~is_that_bound.any(axis=1)

    def _terminal_rows(self, rows: Array, room: Array) -> tuple[Array, Array, int]:
        if self._terminal is None:
            return rows, -room, 0
        (G, g), equal = self._terminal.linearised(self._scaling), self._terminal.equalities
        if self._terminal.is_ball:  # the inscribed cube will do for an estimate
            return np.vstack([G, -G]), np.concatenate([g, -g]) - 1 / np.sqrt(len(g)), 0
        if self._terminal.model_rows and not self._scaling.model.has_linear_rows:
            return np.vstack([G[:equal], rows]), np.append(np.zeros(equal), -room), equal
        margins = lasting_margins(self._scaling, G[equal:], self._terminal.gain)
        return G, np.append(np.zeros(equal), g[equal:] + margins), equal


def axes(scaling: Scaling) -> Array:
    identity = np.eye(scaling.model.state_dim)
    return np.vstack([identity, -identity])


@lru_cache(maxsize=4)
def directions(scaling: Scaling) -> Array:
    """Along each state, and towards corners, where a short horizon shows first.

    Some corners are those of scaled units, and some those of all the states that can keep the bounds.
    """
    extents = Survey(scaling, None).half_extents(ORDINARY_HORIZON) / scaling.state_scale
    count = _FEW_DIAGONALS if is_large(scaling) else _DIAGONALS
    near, far = np.split(np.random.default_rng(0).normal(size=(count, len(extents))), 2)
    far = np.sign(far) * np.sqrt(np.abs(far)) / np.maximum(extents, 1.0)
    diagonals = np.vstack([near, far[far.any(axis=1)]])
    found = np.vstack([axes(scaling), diagonals, -diagonals]) * _worth_a_horizon(scaling)
    return found[found.any(axis=1)]


def is_large(scaling: Scaling) -> bool:
    """Whether it is a nonlinear plant whose programmes and long plans are slow."""
    return scaling.model.size > _LARGE_STAGE and not scaling.model.is_linear


def _worth_a_horizon(scaling: Scaling) -> Mask:
    """For a large plant, only the states that a row feels near rest: not a drone's rate of yaw."""
    model, n = scaling.model, scaling.model.state_dim
    if not is_large(scaling):
        return np.ones(n, bool)
    is_felt = model.row_pattern[:, :n].any(axis=0)
    for _ in range(n):
        is_felt = is_felt | (np.abs(scaling.A[is_felt]) > NO_ROOM).any(axis=0)
    return np.asarray(is_felt)
