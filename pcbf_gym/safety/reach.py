"""How far the safe set reaches for a horizon, by linear programmes on the plant linearised at rest."""

from __future__ import annotations

import itertools
import math
from functools import cache

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from pcbf_gym.model.arrays import Array
from pcbf_gym.safety.feedback import spectral_radius
from pcbf_gym.safety.frame import Frame
from pcbf_gym.safety.terminal.terminal_set import TerminalSet
from pcbf_gym.safety.tolerances import NO_ROOM
from pcbf_gym.safety.tube import lasting_margins

HORIZONS = (10, 15, 20, 30, 40, 60, 80, 120, 160, 240, 320, 480, 640, 1_000)
ORDINARY_HORIZON = 60
MOST_STATES = 16  # beyond this, the programmes take too long

# Doubling the horizon may extend the safe set by this share. Long horizons are slow, so they get more leeway.
_ENOUGH, ENOUGH_WHEN_LONG = 0.002, 0.02
_FOR_EVER = 16_000  # steps: what still grows by then has no end
_MOST_STAGES = 130
_MOST_GROWTH_IN_A_STAGE = 4.0  # of an unstable mode, while the input is held
_DIAGONALS = 8  # and their opposites
_OUT_OF_REACH = 100.0  # a bound this many times further than the inputs ever lead is as good as open
_UNBOUNDED = 1 / NO_ROOM  # larger numbers only cost the programmes their accuracy


class Survey:
    """The states from which a plan ends in `terminal`, or with None just keeps the bounds that long.

    Late stages hold their input for many steps, so a long horizon costs little more than a short one.
    Directions and distances are in the units of `frame`, from its steady state.
    """

    def __init__(self, frame: Frame, terminal: TerminalSet | None) -> None:
        self._frame, self._terminal = frame, terminal
        growth = math.log(max(spectral_radius(frame.A), 1 + NO_ROOM))
        self._longest_hold = max(int(math.log(_MOST_GROWTH_IN_A_STAGE) / growth), 1)
        self._longest = max(sum(self._holds(_FOR_EVER)[:_MOST_STAGES]), 2 * ORDINARY_HORIZON)
        self._programme, self._reach = cache(self._build), cache(self._input_reach)
        self._solved: dict[tuple[int, bytes], float] = {}

    def supports(self, directions: Array, horizon: int) -> Array:
        return np.array([self._support(direction, horizon) for direction in directions])

    def half_extents(self, horizon: int) -> Array:
        """Half of the range of each state over the set, in the plant's own units."""
        up, down = np.split(self.supports(axes(self._frame), horizon), 2)
        return (up + down) / 2 * self._frame.state_scale

    def shortfall(self, direction: Array, horizon: int, goal: float) -> float:
        """How much less far than `goal` the set reaches, as a share of its size there."""
        found = self._support(direction, horizon)
        size = min(abs(goal), np.abs(direction) @ self._reach(2 * horizon) or math.inf)
        return (
            0.0
            if found >= goal - NO_ROOM * (1 + abs(found))
            else min((goal - found) / max(size, NO_ROOM), 1.0)
        )

    def gain_from_doubling(self, direction: Array, horizon: int) -> float:
        return self.shortfall(direction, horizon, self._support(direction, 2 * horizon))

    def enough_horizon(self, directions: Array, shortest: int = HORIZONS[0]) -> int:
        """The shortest that reaches about as far as any. A direction with no end asks for an ordinary one."""
        horizons = [each for each in HORIZONS if each >= shortest and 2 * each <= self._longest] or [shortest]
        for direction in directions:
            while len(horizons) > 1 and self._needs_more(direction, horizons[0]):
                del horizons[0]
        return horizons[0]

    def _needs_more(self, direction: Array, horizon: int) -> bool:
        gain = self.gain_from_doubling(direction, horizon)
        if horizon < ORDINARY_HORIZON:
            return gain > _ENOUGH
        return gain > ENOUGH_WHEN_LONG >= self.gain_from_doubling(direction, self._longest // 2)

    def _support(self, direction: Array, horizon: int) -> float:
        key = (horizon, direction.tobytes())
        if key not in self._solved:
            programme, length = self._programme(horizon), np.abs(direction).max()
            cost = np.zeros(len(programme["bounds"]))
            cost[: len(direction)] = -direction / length
            result = linprog(cost, **programme, options={"maxiter": 20_000})
            is_unbounded = result.status == 3 or "unbounded" in result.message
            self._solved[key] = -result.fun * length if result.success else math.inf if is_unbounded else 0.0
        return self._solved[key]

    def _holds(self, horizon: int) -> list[int]:
        """The steps in each stage. A longer horizon begins with the stages of a shorter one."""
        ends = [0, *(end for end in (*HORIZONS, 2_000, 4_000, 8_000) if end < horizon), horizon]
        holds: list[int] = []
        for start, end in itertools.pairwise(ends):
            hold = min(max((end - start) // 5, 1) if start else 1, self._longest_hold)
            holds += [hold] * ((end - start) // hold) + [(end - start) % hold] * ((end - start) % hold > 0)
        return holds

    def _held(self, steps: int) -> Array:
        """`[A B]` over that many steps of one input."""
        n, size = self._frame.model.state_dim, self._frame.model.size
        one_step = np.vstack([np.hstack([self._frame.A, self._frame.B]), np.eye(size)[n:]])
        return np.linalg.matrix_power(one_step, steps)[:n]

    def _input_reach(self, horizon: int) -> Array:
        n = self._frame.model.state_dim
        total, later = np.zeros(n), np.eye(n)
        with np.errstate(all="ignore"):
            for model in map(self._held, self._holds(horizon)):
                total, later = total + np.abs(later @ model[:, n:]).sum(axis=1), later @ model[:, :n]
        return np.fmin(total, _UNBOUNDED**2)

    def _window(self) -> Array:
        """Where plans may start: anywhere within the bounds, and on an open side as far as the inputs lead."""
        frame, n = self._frame, self._frame.model.state_dim
        distances = np.abs(
            (np.array([frame.bounds.low, frame.bounds.high]) - frame.rest.point) / frame.scale
        )[:, :n]
        ever = self._reach(self._longest)
        is_moved = ever > NO_ROOM
        window = np.where(distances > _OUT_OF_REACH * np.where(is_moved, ever, np.inf), ever, distances)
        window = np.where(is_moved | np.isfinite(window), window, _OUT_OF_REACH)
        return np.where(window < _UNBOUNDED, window, np.inf).T * [-1, 1]

    def _build(self, horizon: int) -> dict[str, object]:
        # An action is safe if the next state is, and that state has one step less.
        frame, holds = self._frame, self._holds(horizon)[horizon > 1 :]
        n, size, count = frame.model.state_dim, frame.model.size, len(holds)
        room = frame.room - lasting_margins(frame, frame.row_slopes)
        rows, room = frame.row_slopes[room < _UNBOUNDED], room[room < _UNBOUNDED]
        G, g, equal = self._terminal_rows(rows, room)
        models = sparse.block_diag([*map(self._held, holds), np.zeros((0, size))])
        following = sparse.kron(sparse.eye(count, count + 1, 1), np.eye(n, size))
        last = sparse.eye(1, count + 1, count)
        bounds = np.full(((count + 1) * size, 2), [-np.inf, np.inf])
        bounds[:n] = self._window()
        return {
            "A_eq": sparse.vstack([following - models, sparse.kron(last, G[:equal])]),
            "b_eq": np.append(np.zeros(count * n), -g[:equal]),
            "A_ub": sparse.vstack(
                [sparse.kron(sparse.eye(count, count + 1), rows), sparse.kron(last, G[equal:])]
            ),
            "b_ub": np.append(np.tile(room, count), np.minimum(-g[equal:], _UNBOUNDED)),
            "bounds": bounds,
        }

    def _terminal_rows(self, rows: Array, room: Array) -> tuple[Array, Array, int]:
        if self._terminal is None:
            return rows, -room, 0
        (G, g), equal = self._terminal.linearised(self._frame), self._terminal.equalities
        if self._terminal.is_ball:  # the inscribed cube will do for an estimate
            return np.vstack([G, -G]), np.concatenate([g, -g]) - 1 / np.sqrt(len(g)), 0
        margins = lasting_margins(self._frame, G[equal:], self._terminal.gain)
        return G, np.append(np.zeros(equal), g[equal:] + margins), equal


def axes(frame: Frame) -> Array:
    identity = np.eye(frame.model.state_dim)
    return np.vstack([identity, -identity])


def directions(frame: Frame) -> Array:
    """Along each state, and towards corners, where a short horizon shows first.

    Some corners are those of the frame's units, and some those of all the states that can keep the bounds.
    """
    extents = Survey(frame, None).half_extents(ORDINARY_HORIZON) / frame.state_scale
    near, far = np.split(np.random.default_rng(0).normal(size=(_DIAGONALS, len(extents))), 2)
    far = np.sign(far) * np.sqrt(np.abs(far)) / np.maximum(extents, 1.0)
    diagonals = np.vstack([near, far[far.any(axis=1)]])
    return np.vstack([axes(frame), diagonals, -diagonals])
