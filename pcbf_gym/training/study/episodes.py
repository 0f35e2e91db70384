"""The record of one episode, kept the same way in training and in evaluation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(slots=True)
class Episode:
    """Counts come from the environment's true state, and the return is the task's own, with no penalty."""

    end_step: int = 0  # training steps taken, in all environments, when the episode ended
    length: int = 0
    task_return: float = 0.0
    violations: int = 0
    inherited_violations: int = 0  # after an unsafe start, before the safe set was first reached
    total_violation: float = 0.0  # the sum of max(c(x), 0), the first state included
    interventions: int = 0
    fallbacks: int = 0
    steps_to_safety: int | None = 0  # None while the safe set has not been reached
    budget: float | None = None  # V* of the first state, for evaluation from unsafe starts
    finished: bool = False  # False if training stopped in mid-episode
    errors_beyond_bound: int | None = None  # None where no shield counted them
    ended_under_correction: bool | None = None  # None where no shield could tell

    @classmethod
    def begin(cls, info: Mapping[str, Any], safe: bool) -> "Episode":
        return cls(total_violation=float(info["violation"]), steps_to_safety=0 if safe else None)

    def add(self, reward: float, info: Mapping[str, Any], is_safe: Callable[[np.ndarray], Any]) -> None:
        """Count one step."""
        self.length += 1
        self.task_return += float(info.get("task_reward", reward))
        self.interventions += bool(info.get("shield_intervened"))
        self.fallbacks += bool(info.get("shield_fallback"))
        if "error_beyond_bound" in info:
            self.errors_beyond_bound = (self.errors_beyond_bound or 0) + bool(info["error_beyond_bound"])
        self.ended_under_correction = info.get("ended_under_correction")
        if not info["violation"] <= 0:  # a NaN state is a violation too
            self.total_violation += float(info["violation"])
            if self.steps_to_safety is None:
                self.inherited_violations += 1
            else:
                self.violations += 1
        elif self.steps_to_safety is None and is_safe(info["state"]):
            self.steps_to_safety = self.length
