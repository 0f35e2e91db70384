"""Where episodes start, and how far out they may go."""

import numpy as np

from pcbf_gym.arrays import Array
from pcbf_gym.environments.episode.parameters import current
from pcbf_gym.environments.episode.safe_states import SharedFilter
from pcbf_gym.environments.forbidden import constraint_rows, faces_of, find_edge
from pcbf_gym.environments.window import FAR, Window
from pcbf_gym.model import Ellipsoid, Plant
from pcbf_gym.model.plant import rules_of

START_KINDS = ("safe", "unsafe")

_ATTEMPTS = 1000
_ATTEMPTS_AT_CONSTRAINTS = 50  # before unsafe starts are also sought beyond the state set
_SHRINK, _SHRINK_CYCLE = 0.7, 12
# In half-widths of the state set, beyond one of its faces.
_UNSAFE_DEPTH = (0.02, 0.5)
# Where to look along a path across a curved row's edge: closely, since an obstacle may be small.
_PATH = np.linspace(0.0, _UNSAFE_DEPTH[1], 201)[1:, None]
_DIVERGENCE_DISTANCE = 10.0


class Regions:
    """Draws safe and unsafe states, and recognises diverged ones, as a filter judges them.

    A `forecast` holds the parameters from now on, for a plant that has them.
    """

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._window = window = Window.of(plant)
        self._H, self._h = H, h = faces_of(plant)
        self._row_scale = np.abs(H) @ window.scale
        self._constraints = list(constraint_rows(plant))
        self._curved = [0] * isinstance(plant.state_set, Ellipsoid) + self._constraints
        is_near = h - H @ window.center <= FAR * self._row_scale
        self._rows = np.flatnonzero(is_near).tolist() + self._curved or list(range(len(h)))
        self._next_check = _DIVERGENCE_DISTANCE
        self.judge = SharedFilter(plant)

    def draw(self, kind: str, rng: np.random.Generator, forecast: Array | None = None) -> Array:
        """A state of that kind, by rejection sampling."""
        center, low, high = self._window.center, self._window.low, self._window.high
        now = current(forecast)
        # In many dimensions little of the window is safe, so the draws soon close in on the equilibrium.
        full_window_attempts = 100 // len(center) ** 2
        for attempt in range(_ATTEMPTS):
            share = _SHRINK ** (max(attempt - full_window_attempts, 0) % _SHRINK_CYCLE)
            state = center + share * (rng.uniform(low, high) - center)
            if kind == "safe":
                if self._plant.violation(state, now) <= 0 and self.judge.is_safe(state, forecast):
                    return state
                continue
            rows = (
                self._constraints if self._constraints and attempt < _ATTEMPTS_AT_CONSTRAINTS else self._rows
            )
            unsafe = self._beyond(rows[rng.integers(len(rows))], state, share, rng, now)
            if unsafe is not None and self.judge.is_recoverable(unsafe, forecast):
                return unsafe
        wanted = "safe state" if kind == "safe" else "state outside the state set that can be recovered"
        cure = "Give the plant a longer horizon" + ("" if forecast is None else " or other parameters")
        raise ValueError(
            f"Found no {wanted} in {_ATTEMPTS} draws. {cure}, "
            'or choose the start with reset(options={"state": ...}).'
        )

    def begin_episode(self) -> None:
        self.judge.prepare()  # building a filter takes long and may import, so not in mid-episode
        self._next_check = _DIVERGENCE_DISTANCE

    def has_diverged(self, state: Array, forecast: Array | None = None) -> bool:
        """Whether the state is far outside what is allowed, with no plan that brings it back."""
        distance = max(((self._H.dot(state) - self._h) / self._row_scale).tolist(), default=0.0)
        if self._curved:
            distance = max(distance, self._distance_beyond_curves(state, current(forecast)))
        if distance <= self._next_check:
            return False
        if not self.judge.prepare():
            return True  # a plant without a filter has no plans
        # Looking for a plan costs as much as a hundred steps, so look only where there is unlikely to be
        # one: the distance that a plan can undo grows with the square of its horizon.
        if distance <= self.judge.horizon**2 / 10:
            return False
        self._next_check = 2 * distance
        return not self.judge.is_recoverable(state, forecast)

    def _distance_beyond_curves(self, state: Array, parameters: Array | None) -> float:
        """To first order, and at most the distance from the window: an obstacle's middle may be flat."""
        rules, window = rules_of(self._plant), self._window
        from_window = np.max(np.maximum(window.low - state, state - window.high) / window.scale)
        if from_window <= _DIVERGENCE_DISTANCE:
            return 0.0
        values = rules.state_values(state, parameters)[self._curved]
        row_scales = np.abs(rules.state_jacobians(state, parameters)[self._curved]) @ window.scale
        with np.errstate(all="ignore"):
            return float(np.fmin(np.where(values <= 0, 0.0, values / row_scales).max(), from_window))

    def _beyond(
        self, row: int, state: Array, share: float, rng: np.random.Generator, parameters: Array | None
    ) -> Array | None:
        """A state near this one that breaks the row, if one is found."""
        if row < len(self._h):
            found = self._beyond_a_face(row, state, share, rng)
            return found if self._plant.violation(found, parameters) > 0 else None
        rules, edge = (
            rules_of(self._plant),
            find_edge(self._plant, row, state, self._window.scale, parameters),
        )
        if edge is None or (np.delete(rules.state_values(edge[0], parameters), row) > 0).any():
            return None  # no episode could cross that edge
        path = edge[0] + share * _PATH * edge[1]
        forbidden = path[rules.state_values(path, parameters)[:, row] > 0]
        return rng.choice(forbidden) if len(forbidden) else None

    def _beyond_a_face(self, row: int, state: Array, share: float, rng: np.random.Generator) -> Array:
        normal, direction = self._H[row], self._H[row] * self._window.scale**2
        level = self._h[row] + share * rng.uniform(*_UNSAFE_DEPTH) * self._row_scale[row]
        return state + direction * (level - normal @ state) / (normal @ direction)
