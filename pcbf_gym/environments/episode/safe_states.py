"""The filter that tells an environment which states are safe or recoverable."""

import functools
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.model import Plant
from pcbf_gym.model.comparison import fingerprint
from pcbf_gym.model.identity import Keyed
from pcbf_gym.safety import SafetyFilter


class SafeStates(Protocol):
    """The part of a `SafetyFilter` that judges states."""

    horizon: int

    def is_safe(self, x: ArrayLike, parameters: ArrayLike | None = None) -> Any: ...

    def value(self, x: ArrayLike, parameters: ArrayLike | None = None) -> Any: ...


@functools.lru_cache(maxsize=16)
def _default_filter(plant: Keyed[Plant]) -> SafetyFilter | str:
    """The filter, or why the plant has none."""
    try:
        return SafetyFilter(plant.value, delay=0, state_error=0.0)  # a PlantEnv has neither
    except ValueError as refusal:
        return str(refusal)


def _keywords(forecast: np.ndarray | None) -> dict[str, np.ndarray]:
    """A user's own `SafeStates` for a plant without parameters need not take any."""
    return {} if forecast is None else {"parameters": forecast}


class SharedFilter:
    """Asks `safety`, which a shield sets to its own filter, or else the plant's default filter."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._default: SafetyFilter | str | None = None
        self.safety: SafeStates | None = None

    def prepare(self) -> bool:
        """Build the default filter if it is needed. Returns whether there is a filter to ask."""
        if self.safety is None and self._default is None:
            self._default = _default_filter(Keyed(self._plant, fingerprint(self._plant)))
        return not isinstance(self.safety or self._default, str)

    @property
    def horizon(self) -> int:
        return self._filter().horizon

    def is_safe(self, state: np.ndarray, forecast: np.ndarray | None = None) -> bool:
        return bool(self._filter().is_safe(state, **_keywords(forecast)))

    def is_recoverable(self, state: np.ndarray, forecast: np.ndarray | None = None) -> bool:
        return bool(self._filter().value(state, **_keywords(forecast)) < np.inf)

    def _filter(self) -> SafeStates:
        self.prepare()
        found = self.safety or self._default
        if found is None or isinstance(found, str):
            raise ValueError(found)
        return found

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_default": None}  # a copy finds the shared filter again
