"""A `state_fn` whose readings are only within a bound of the true state."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.arrays import Array
from pcbf_gym.model import Plant
from pcbf_gym.model.plant import rules_of
from pcbf_gym.sets.rules import Rules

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

    def violation(self, plant: Plant, parameters: Array | None = None) -> Any:
        """As much of `max(c(x), 0)` as is certain, and infinite for a state that is not finite.

        `parameters` are one vector, or one for each row.
        """
        violations = np.array(plant.violation(self.state, parameters))
        if not violations.any():
            return violations[()]
        in_doubt = (violations > 0) & (violations < np.inf) & self.doubt.any(axis=-1)
        for row in map(tuple, np.argwhere(in_doubt)):
            holding = parameters if parameters is None or parameters.ndim == 1 else parameters[row]
            violations[row] = _certain_violation(rules_of(plant), self.state[row], self.doubt[row], holding)
        return violations[()]


def _certain_violation(rules: Rules, reading: Array, doubt: Array, parameters: Array | None) -> float:
    """Each constraint gets the benefit of the doubt, which is exact for a flat one.

    A convex constraint is nowhere below its tangent. A concave one, as around an obstacle, is least at a
    corner of the possible states: the one that its slope points away from is taken.
    """
    values, slopes = rules.state_values(reading, parameters), rules.state_jacobians(reading, parameters)
    broken = np.flatnonzero(values > 0)
    on_tangents = values[broken] - np.abs(slopes[broken]) @ doubt
    corners = reading - np.copysign(doubt, slopes[broken])
    at_corners = rules.state_values(corners, parameters)[np.arange(len(broken)), broken]
    return float(np.fmin(on_tangents, at_corners).max(initial=0.0))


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
