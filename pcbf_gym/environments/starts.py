"""Where episodes start, and how far out they may go."""

import numpy as np

from pcbf_gym.environments.judge import Judge
from pcbf_gym.environments.window import FAR, Window
from pcbf_gym.model import Plant

START_KINDS = ("safe", "unsafe")

_ATTEMPTS = 1000
_SHRINK, _SHRINK_CYCLE = 0.7, 12
# In half-widths of the state set, beyond one of its faces.
_UNSAFE_DEPTH = (0.02, 0.5)
_DIVERGENCE_DISTANCE = 10.0


class Regions:
    """Draws safe and unsafe states, and recognises diverged ones, as a filter judges them."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._window = window = Window.of(plant)
        H, h = plant.state_set.H, plant.state_set.h
        self._row_scale = np.abs(H) @ window.scale
        is_near = h - H @ window.center <= FAR * self._row_scale
        self._faces = np.flatnonzero(is_near if is_near.any() else ~is_near)
        self._next_check = _DIVERGENCE_DISTANCE
        self.judge = Judge(plant)

    def draw(self, kind: str, rng: np.random.Generator) -> np.ndarray:
        """A state of that kind, by rejection sampling."""
        center, low, high = self._window.center, self._window.low, self._window.high
        # In many dimensions little of the window is safe, so the draws soon close in on the equilibrium.
        full_window_attempts = 100 // len(center) ** 2
        for attempt in range(_ATTEMPTS):
            spread = _SHRINK ** (max(attempt - full_window_attempts, 0) % _SHRINK_CYCLE)
            state = center + spread * (rng.uniform(low, high) - center)
            if kind == "safe":
                if self._plant.state_set.contains(state) and self.judge.is_safe(state):
                    return state
            else:
                state = self._beyond_a_face(state, spread, rng)
                if self._plant.state_set.violation(state) > 0 and self.judge.is_recoverable(state):
                    return state
        wanted = "safe state" if kind == "safe" else "state outside the state set that can be recovered"
        raise ValueError(
            f"Found no {wanted} in {_ATTEMPTS} draws. Give the plant a longer horizon, "
            'or choose the start with reset(options={"state": ...}).'
        )

    def begin_episode(self) -> None:
        self.judge.prepare()  # building a filter takes long and may import, so not in mid-episode
        self._next_check = _DIVERGENCE_DISTANCE

    def has_diverged(self, state: np.ndarray) -> bool:
        """Whether the state is far outside the state set, with no plan that brings it back."""
        state_set = self._plant.state_set
        distance = max(((state_set.H.dot(state) - state_set.h) / self._row_scale).tolist())
        if distance <= self._next_check:
            return False
        if not self.judge.prepare():
            return True  # a plant without a filter has no plans
        # Looking for a plan costs as much as a hundred steps, so look only where there is unlikely to be
        # one: the distance that a plan can undo grows with the square of its horizon.
        if distance <= self.judge.horizon**2 / 10:
            return False
        self._next_check = 2 * distance
        return not self.judge.is_recoverable(state)

    def _beyond_a_face(self, state: np.ndarray, spread: float, rng: np.random.Generator) -> np.ndarray:
        state_set, scale = self._plant.state_set, self._window.scale
        row = self._faces[rng.integers(len(self._faces))]
        normal, direction = state_set.H[row], state_set.H[row] * scale**2
        level = state_set.h[row] + spread * rng.uniform(*_UNSAFE_DEPTH) * self._row_scale[row]
        return state + direction * (level - normal @ state) / (normal @ direction)
