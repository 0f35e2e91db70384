"""A `state_fn` whose readings are only within a bound of the true state."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.model import Plant
from pcbf_gym.model.arrays import Array

StateFn = Callable[[Any], ArrayLike]


class Sample(NamedTuple):
    """What is known at one time, of one environment or of a row for each.

    `state` is the true state with no `doubt`, or else the reading with the bound on its error.
    """

    reading: Array
    state: Array
    doubt: Array

    @classmethod
    def stacked(cls, samples: Iterable["Sample"]) -> "Sample":
        return cls(*map(np.array, zip(*samples, strict=True)))

    def violation(self, plant: Plant) -> Any:
        """As much of `max(c(x), 0)` as is certain, and infinite for a state that is not finite."""
        H, h = plant.state_set.H, plant.state_set.h
        with np.errstate(invalid="ignore"):
            excess = (self.state @ H.T - h - self.doubt @ np.abs(H).T).max(axis=-1, initial=0.0)
        return np.where(np.isfinite(self.state).all(axis=-1), excess, np.inf)[()]


class Sensor:
    """Reads once after each step or reset, since a second reading would differ and look like a push.

    The true state comes from `truth`, else from the unwrapped environment's `state`, else from `info`.
    """

    def __init__(self, base: Any, state_fn: StateFn, truth: StateFn | None, bound: Array) -> None:
        self._base, self._state_fn, self._truth, self._bound = base, state_fn, truth, bound
        self._latest: Sample | None = None
        self._stepped: Sample | None = None

    def update(self, info: dict[str, Any]) -> Sample:
        reading = flat_state(self._state_fn(self._base), len(self._bound))
        state = self._own_state()
        state = self._if_a_state(info.get("state")) if state is None else state
        if state is None:
            self._latest = Sample(reading, reading, self._bound)
        else:
            self._latest = Sample(reading, state, np.zeros_like(state))
        return self._latest

    def update_after_step(self, info: dict[str, Any]) -> None:
        self._stepped = self.update(info)

    def current(self) -> Sample:
        """The latest sample, or a new one if the true state is seen to have been pushed since."""
        state, latest = self._own_state(), self._latest
        if latest is None or (state is not None and state.tobytes() != latest.state.tobytes()):
            return self.update({})
        return latest

    def stepped(self) -> Sample:
        """Where the last step led, even if a reset has followed."""
        return self._stepped or self.current()

    def _own_state(self) -> Array | None:
        truth = self._truth
        return self._if_a_state(truth(self._base) if truth else getattr(self._base, "state", None))

    def _if_a_state(self, value: Any) -> Array | None:
        """Other environments use the name `state` for all kinds of things."""
        try:
            state = np.array(value, dtype=float).ravel()
        except (TypeError, ValueError):
            return None
        return state if value is not None and state.shape == self._bound.shape else None


def flat_state(value: ArrayLike, size: int) -> Array:
    """A flat float64 copy of what a `state_fn` returned, its entries in NumPy's order."""
    state = np.array(value, dtype=float)
    if state.size != size:
        raise ValueError(
            f"The environment's state has shape {state.shape}, but the plant has "
            f"{size} states. Pass a state_fn that returns the plant's state."
        )
    return state if state.ndim == 1 else state.ravel()
