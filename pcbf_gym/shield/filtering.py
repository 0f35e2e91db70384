"""The filter of a shield, whose states are the plant's own followed by any pending actions."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.arrays import Array
from pcbf_gym.model import Plant
from pcbf_gym.safety import SafetyFilter
from pcbf_gym.safety.delay import with_delay
from pcbf_gym.safety.options import given_or_measured

_MOST_READINGS = 16  # of one start that are tried: each costs a solve


def shield_filter(
    plant: Plant, delay: int | None = None, state_error: ArrayLike | None = None, **options: Any
) -> SafetyFilter:
    """A filter that is given the pending actions, since only the action space says which come first."""
    delay, state_error = given_or_measured(plant, delay, state_error)
    late, options = with_delay(plant, delay, options | {"state_error": state_error})
    return SafetyFilter(late, delay=0, **options)


def imperfections(
    plant: Plant, delay: int | None = None, state_error: ArrayLike | None = None
) -> dict[str, Any]:
    """`delay` and `state_error` as a spec or a study stores them: as given, else as measured.

    A zero is left out, so that those stored without it still match, unless it overrides what was measured.
    """
    steps, noise = given_or_measured(plant, delay, state_error)
    measured_steps, measured_noise = given_or_measured(plant, None, None)
    stored: dict[str, Any] = {"delay": steps} if steps or measured_steps else {}
    if noise.any() or measured_noise.any():
        stored["state_error"] = noise if state_error is None else state_error
    return stored


class AtStart:
    """A shield's filter, asked about the plant's own states as an episode begins.

    The actions `pending` act first. A state is safe if the corners of its possible readings are.
    """

    def __init__(self, safety: SafetyFilter, pending: Array, state_error: Array) -> None:
        self._safety, self._pending, self.horizon = safety, pending, safety.horizon
        self._misreadings = _corners(state_error)

    def is_safe(self, x: ArrayLike, parameters: ArrayLike | None = None) -> bool:
        readings = self.with_pending(self._misreadings + np.asarray(x))
        return all(self._safety.is_safe(reading, parameters) for reading in readings)

    def value(self, x: ArrayLike, parameters: ArrayLike | None = None) -> float:
        return float(self._safety.value(np.append(x, self._pending), parameters))

    def with_pending(self, states: Array) -> Array:
        """Rows of the plant's own states as the filter takes them."""
        return np.hstack([states, np.tile(self._pending, (len(states), 1))])


def _corners(half_widths: Array) -> Array:
    """Of the box around zero: all of them, or a fixed choice where they are too many."""
    if 2 ** int(np.count_nonzero(half_widths)) <= _MOST_READINGS:
        return np.array(list(itertools.product(*(np.unique([-half, half]) for half in half_widths))))
    signs = np.random.default_rng(0).choice([-1, 1], (_MOST_READINGS // 2, len(half_widths)))
    return np.vstack([signs, -signs]) * half_widths
