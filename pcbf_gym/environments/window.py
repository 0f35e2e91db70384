"""The part of the state space in which episodes take place."""

import functools
from typing import NamedTuple

import numpy as np

from pcbf_gym.environments.forbidden import constrained_states, constraint_rows, find_edge
from pcbf_gym.model import Plant
from pcbf_gym.model.comparison import fingerprint
from pcbf_gym.model.identity import Keyed
from pcbf_gym.model.plant import model_of, rules_of

# In scales from the equilibrium. No episode gets as far as such a bound, so it counts as open.
FAR = 1e3
# A number this large stands for infinity, as in older Gym spaces: float64 can hardly add a step to it.
_HUGE = 1e15
_REMEMBERED_PLANTS = 32  # searches are slow, and each frame of a video asks again


class Window(NamedTuple):
    """The state set's bounding box, with open and far sides closed one `scale` from `center`.

    Those sides reach further where that takes in a constraint's edge, or a whole turn of an angle.
    """

    center: np.ndarray
    scale: np.ndarray
    low: np.ndarray
    high: np.ndarray
    is_bounded: np.ndarray  # whether a bound or a constraint of the plant's limits a state

    @classmethod
    def of(cls, plant: Plant) -> "Window":
        return cls(*map(np.copy, _window(Keyed(plant, fingerprint(plant)))))


def state_window(plant: Plant) -> tuple[np.ndarray, np.ndarray]:
    window = Window.of(plant)
    return window.low, window.high


def steady_state(plant: Plant) -> tuple[np.ndarray, np.ndarray] | None:
    """`plant.equilibrium`, or `None` for a plant that never rests."""
    try:
        return plant.equilibrium
    except ValueError:
        return None


@functools.lru_cache(_REMEMBERED_PLANTS)
def _window(known: Keyed[Plant]) -> Window:
    plant = known.value
    low, high = plant.state_set.bounding_box
    scale = np.where(plant.state_scale < _HUGE, plant.state_scale, 1.0)
    center = _center(plant, scale)
    has_low, has_high = center - low <= FAR * scale, high - center <= FAR * scale
    is_bounded = has_low | has_high
    is_bounded[constrained_states(plant)] = True
    # A plant of polytopes alone keeps the window that its stored studies' starts were drawn from.
    if not rules_of(plant).is_plain or steady_state(plant) is None:
        scale = np.where(has_low & has_high, scale, _reach(plant, center, scale))
    low, high = np.where(has_low, low, center - scale), np.where(has_high, high, center + scale)
    return Window(center, scale, low, high, is_bounded)


def _center(plant: Plant, scale: np.ndarray) -> np.ndarray:
    """The equilibrium. Without one, the point nearest to zero that is one `scale` inside the bounds."""
    low, high = plant.state_set.bounding_box
    rest = steady_state(plant)
    if rest is None:
        return np.clip(0.0, low + scale, np.maximum(high - scale, low + scale))
    return np.where(np.abs(rest[0]) < _HUGE, rest[0], np.clip(0.0, low, high))


def _reach(plant: Plant, center: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """How far from the centre each state has something to show, at the typical parameters."""
    reach = scale
    # From all around the centre, since a row such as a round wall has no slope at the centre itself.
    steps = np.diag(scale)[constrained_states(plant)]
    for row in constraint_rows(plant):
        for start in center + np.vstack([steps, -steps]):
            edge = find_edge(plant, row, start, scale)
            if edge is not None and (np.abs(edge[0] - center) <= FAR * scale).all():
                reach = np.maximum(reach, np.abs(edge[0] - center))
    periods = np.asarray(model_of(plant).periods)
    return np.where(periods > 0, periods / 2, reach)
