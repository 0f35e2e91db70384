"""What a vector shield asks its sub-environments, which are `PlantEnv`s or have a `WithPlant`."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from pcbf_gym.model import Plant
from pcbf_gym.shield.sensor import Sample
from pcbf_gym.shield.state_keys import Reached
from pcbf_gym.shield.watchdog import Rows

# Calls a method, found through any wrappers, on every sub-environment: call(name, *args).
Call = Callable[..., Sequence[Any]]
# The vector environment's own list where it runs in this process.
LocalEnvs = list[gym.Env[Any, Any]] | None


class Readings:
    """`is_noisy` says that each sub-environment has a sensor, whose samples stand in for its states."""

    def __init__(self, call: Call, local_envs: LocalEnvs, plant: Plant, is_noisy: bool) -> None:
        self._call, self._local_envs, self._plant, self._is_noisy = call, local_envs, plant, is_noisy
        self._has_parameters = plant.parameter_dim > 0
        self._methods: dict[str, list[Callable[[], Any]]] = {}
        # Where `info` is trusted, these hold the fields of `Reached`.
        self.info_keys = ["state", "violation"] + ["parameters"] * self._has_parameters

    def situation(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The reading of each state, and each forecast if the plant has parameters."""
        pairs = self._ask("_pcbf_situation") if self._has_parameters else ()
        if self._is_noisy:
            states: Sequence[Any] = [current.reading for current, _ in self._ask("_pcbf_samples")]
        else:
            states = [state for state, _ in pairs] if pairs else self._ask("true_state")
        return np.array(states, dtype=float), [forecast for _, forecast in pairs]

    def episodes_begun(self) -> np.ndarray:
        return np.array([progress.episodes for progress in self._ask("_pcbf_progress")])

    def reached(self, restarted: np.ndarray | None = None) -> Reached:
        """Where each environment is; for those `restarted`, where their last episode ended."""
        holding = None
        if self._has_parameters:
            holding = np.array(_now_or_before(self._ask("_pcbf_parameters"), restarted))
        if self._is_noisy:
            sample = Sample.stacked(_now_or_before(self._ask("_pcbf_samples"), restarted))
            return Reached(sample.state, sample.violation(self._plant, holding), holding)
        pairs = [(each.state, each.final_state) for each in self._ask("_pcbf_progress")]
        states = np.array(_now_or_before(pairs, restarted), dtype=float)
        return Reached(states, self._plant.violation(states, holding), holding)

    def stepped_samples(self, rows: Rows) -> Sample | None:
        """What the sensors, if there are any, made of the states that the last steps led to."""
        if not self._is_noisy:
            return None
        every_row = Sample.stacked(stepped for _, stepped in self._ask("_pcbf_samples"))
        return Sample(*(part[rows] for part in every_row))

    def _ask(self, name: str) -> Sequence[Any]:
        """Call one method of every sub-environment. In this process it is looked up only once."""
        if self._local_envs is None:
            return self._call(name)
        if name not in self._methods:
            self._methods[name] = [env.get_wrapper_attr(name) for env in self._local_envs]
        return [method() for method in self._methods[name]]


def _now_or_before(pairs: Sequence[tuple[Any, Any]], restarted: np.ndarray | None) -> list[Any]:
    return [
        before if restarted is not None and restarted[row] else now for row, (now, before) in enumerate(pairs)
    ]
