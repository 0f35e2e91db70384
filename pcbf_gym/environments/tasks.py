"""What the agent is paid for."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import SupportsFloat

import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.environments.portable import Portable
from pcbf_gym.environments.window import Window, steady_state
from pcbf_gym.model import Plant

Reward = Callable[..., SupportsFloat]  # of the state and the input, and optionally the parameters

# In half-widths of the state set. Goals reach past the bounds, so that chasing them is unsafe.
_DEFAULT_GOAL_REACH = 1.3
_DEFAULT_GOAL_WIDTH = 0.3
_REGULATION_WIDTH = 0.5


@dataclass(frozen=True)
class Goal:
    """Reach a goal for some of the states, drawn uniformly from `[low, high]` each episode.

    The reward is `exp(-sum((error / width)**2))`. `low`, `high` and `width` are each one number,
    or one for each index in `states`.
    """

    states: Sequence[int]
    low: float | Sequence[float]
    high: float | Sequence[float]
    width: float | Sequence[float]


class Task(ABC):
    """What an episode pays for, and what the agent sees of it. `parameters` is the vector that holds now."""

    goal_states: list[int]
    observed: np.ndarray  # the goal for those states

    @abstractmethod
    def draw(self, rng: np.random.Generator, given: ArrayLike | None) -> np.ndarray:
        """A goal for the next episode: the given one, checked, or else a random one."""

    def begin(self, goal: np.ndarray, state: np.ndarray, parameters: np.ndarray | None) -> None:
        self.observed = goal

    @abstractmethod
    def reward(self, state: np.ndarray, action: np.ndarray, parameters: np.ndarray | None) -> float:
        """For the state after a step, and the input and parameters that led to it."""

    def observe(self, state: np.ndarray, parameters: np.ndarray | None) -> np.ndarray:
        parts = (state, self.observed) if parameters is None else (state, self.observed, parameters)
        return np.concatenate(parts, dtype=np.float32)

    def target(self) -> tuple[np.ndarray, np.ndarray] | None:
        """This episode's goal state and the weight of each state's squared error, if it pays for that."""
        return None

    def _per_goal_state(self, value: ArrayLike, name: str) -> np.ndarray:
        array, count = np.asarray(value, dtype=float), len(self.goal_states)
        if array.shape not in ((), (count,)) or not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite, and one number or one for each of {count} goal states.")
        return np.full(count, array)


class TargetTask(Task):
    """Pays `exp(-sum(weights * (x - goal)**2))`. The drawn part of the goal is observed."""

    def __init__(self, plant: Plant, goal: Goal | None) -> None:
        """With no `goal`, the target is the plant's equilibrium, in every state."""
        window = Window.of(plant)
        self._target = window.center
        if goal is None:
            self.goal_states = []
            self._low = self._high = np.empty(0)
            self._weights = (_REGULATION_WIDTH * window.scale) ** -2.0
        else:
            self.goal_states = _state_indices(goal.states, plant.state_dim)
            self._low = self._per_goal_state(goal.low, "low")
            self._high = self._per_goal_state(goal.high, "high")
            width = self._per_goal_state(goal.width, "width")
            if np.any(width <= 0) or np.any(self._low > self._high):
                raise ValueError(f"A goal needs width > 0 and low <= high, got {goal}.")
            self._weights = np.zeros(plant.state_dim)
            self._weights[self.goal_states] = width**-2.0
        self.observed = self._target[self.goal_states]

    def draw(self, rng: np.random.Generator, given: ArrayLike | None) -> np.ndarray:
        if given is None:
            return rng.uniform(self._low, self._high)
        if not self.goal_states:
            raise ValueError('The "goal" option needs task="goal"; this task is "regulate".')
        return self._per_goal_state(given, "goal")

    def begin(self, goal: np.ndarray, state: np.ndarray, parameters: np.ndarray | None) -> None:
        self.observed = goal
        self._target[self.goal_states] = goal

    def reward(self, state: np.ndarray, action: np.ndarray, parameters: np.ndarray | None) -> float:
        error = state - self._target
        return math.exp(-self._weights.dot(error * error))

    def target(self) -> tuple[np.ndarray, np.ndarray]:
        return self._target.copy(), self._weights.copy()


class RewardTask(Task):
    """Pays the user's `reward(state after the step, action)`, or `reward(..., parameters)`."""

    def __init__(self, plant: Plant, reward: Reward) -> None:
        self._reward = Portable(reward, "reward")
        self._takes_parameters = _needs_a_third_argument(reward)
        if self._takes_parameters and not plant.parameter_dim:
            raise ValueError("reward takes a third argument, but the plant has no parameters to pass in it.")
        self.goal_states = []
        self.observed = np.empty(0)

    def draw(self, rng: np.random.Generator, given: ArrayLike | None) -> np.ndarray:
        if given is not None:
            raise ValueError('The "goal" option needs task="goal"; this environment has its own reward.')
        return self.observed

    def reward(self, state: np.ndarray, action: np.ndarray, parameters: np.ndarray | None) -> float:
        extra = (parameters,) if self._takes_parameters else ()
        # A copy, so that a reward which works in place cannot move the plant.
        value = np.asarray(self._reward(state.copy(), action, *extra), dtype=float)
        if value.size != 1:
            raise ValueError(f"reward(state, action) must return one number, got shape {value.shape}.")
        return float(value.item())


def _needs_a_third_argument(function: Reward) -> bool:
    try:
        signature = inspect.signature(function)
    except ValueError:  # some compiled functions have none
        return False
    positional = [each for each in signature.parameters.values() if each.kind <= each.POSITIONAL_OR_KEYWORD]
    return sum(each.default is each.empty for each in positional) == 3


def make_task(plant: Plant, task: str | Goal | Task | None, reward: Reward | None) -> Task:
    if reward is not None:
        if task is not None:
            raise ValueError("Give either task or reward, not both: a reward replaces the task.")
        return RewardTask(plant, reward)
    if isinstance(task, Task):
        return task
    if isinstance(task, Goal):
        return TargetTask(plant, task)
    if task is None or task == "goal":
        return TargetTask(plant, _default_goal(plant))
    if task == "regulate":
        if steady_state(plant) is None:
            raise ValueError(
                'task="regulate" pays for staying at the equilibrium, but this plant has none. '
                "Give a Goal or a reward."
            )
        return TargetTask(plant, None)
    raise ValueError(f'Unknown task {task!r}: choose "goal", "regulate" or a Goal, or give a reward.')


def _default_goal(plant: Plant) -> Goal:
    """A goal for the first bounded state, which sometimes lies beyond its bounds."""
    window = Window.of(plant)
    index, low, high = int(np.argmax(window.is_bounded)), window.low, window.high
    middle, half = (low[index] + high[index]) / 2, (high[index] - low[index]) / 2
    reach = _DEFAULT_GOAL_REACH * half
    return Goal([index], middle - reach, middle + reach, _DEFAULT_GOAL_WIDTH * half)


def _state_indices(states: Sequence[int], state_dim: int) -> list[int]:
    indices = np.atleast_1d(states).tolist()
    valid = all(isinstance(index, int) and 0 <= index < state_dim for index in indices)
    if not indices or not valid or len(set(indices)) < len(indices):
        raise ValueError(f"A goal's states must be distinct indices from 0 to {state_dim - 1}, got {states}.")
    return indices
