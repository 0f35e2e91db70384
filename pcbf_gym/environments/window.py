"""The part of the state space in which episodes take place."""

from typing import NamedTuple

import numpy as np

from pcbf_gym.model import Plant

# In scales from the equilibrium. No episode gets as far as such a bound, so it counts as open.
FAR = 1e3
# A number this large stands for infinity, as in older Gym spaces: float64 can hardly add a step to it.
_HUGE = 1e15


class Window(NamedTuple):
    """The state set's bounding box, with open and far sides closed one `scale` from `center`."""

    center: np.ndarray
    scale: np.ndarray
    low: np.ndarray
    high: np.ndarray
    is_bounded: np.ndarray  # whether either side of a state is a bound of the plant's

    @classmethod
    def of(cls, plant: Plant) -> "Window":
        low, high = plant.state_set.bounding_box
        center = np.where(np.abs(plant.equilibrium[0]) < _HUGE, plant.equilibrium[0], np.clip(0.0, low, high))
        scale = np.where(plant.state_scale < _HUGE, plant.state_scale, 1.0)
        has_low, has_high = center - low <= FAR * scale, high - center <= FAR * scale
        low, high = np.where(has_low, low, center - scale), np.where(has_high, high, center + scale)
        return cls(center, scale, low, high, has_low | has_high)


def state_window(plant: Plant) -> tuple[np.ndarray, np.ndarray]:
    window = Window.of(plant)
    return window.low, window.high
