"""What the shields for Gymnasium's and Stable-Baselines3's vector environments have in common."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.environments.fingerprint import all_alike, same_state_set
from pcbf_gym.environments.plant_env import TRAIL_LENGTH
from pcbf_gym.model import Plant
from pcbf_gym.safety import BatchResult
from pcbf_gym.shield.actions import check_action_space
from pcbf_gym.shield.bookkeeping import Bookkeeper
from pcbf_gym.shield.placement import is_from_a_library, passes_state_keys_on
from pcbf_gym.shield.sensor import Sample, StateFn
from pcbf_gym.shield.state_keys import true_violations
from pcbf_gym.shield.with_plant import WithPlant, plant_and_state_fn

# Calls a method, found through any wrappers, on every sub-environment: call(name, *args).
Call = Callable[..., Sequence[Any]]

_EVERY_ROW = slice(None)


class _Decision(NamedTuple):
    rows: slice | np.ndarray
    states: np.ndarray
    proposed: np.ndarray
    result: BatchResult


class _Readings:
    """Calls one method of every sub-environment. In this process it is looked up only once."""

    def __init__(self, name: str, call: Call, local_envs: list[gym.Env[Any, Any]] | None) -> None:
        self._name, self._call = name, call
        self._methods = [env.get_wrapper_attr(name) for env in local_envs or ()]

    def __call__(self) -> Sequence[Any]:
        return [method() for method in self._methods] if self._methods else self._call(self._name)


class BatchShield:
    """Filters the actions of several environments at once, and accounts for the steps they take.

    `local_envs` is the vector environment's own list where it runs in this process, else `None`.
    `vector_wrappers` lie between it and the shield. The state that a step reached is taken from `info`
    if `trusts_info`. Otherwise something may have written its own keys there, and `true_states` asks.
    """

    def __init__(
        self,
        call: Call,
        local_envs: list[gym.Env[Any, Any]] | None,
        vector_wrappers: Sequence[object],
        action_space: gym.Space[Any],
        plant: Plant | None,
        state_fn: StateFn | None,
        correction_penalty: float,
        filter_options: dict[str, Any],
    ) -> None:
        check_action_space(action_space)
        if plant is not None and not isinstance(plant, Plant):
            raise TypeError(f"plant must be a Plant, such as Plant.linear(...), got {plant!r}.")
        reports_state = call("has_wrapper_attr", "_pcbf_progress")
        needs_wrapping = state_fn is not None or not all(reports_state)
        if needs_wrapping and local_envs is None:
            raise ValueError(
                "The shield cannot read the state of environments in other processes by itself. Make each "
                "one as pcbf_gym.WithPlant(env, plant, state_fn), and give the shield no state_fn."
            )
        if plant is None and local_envs is not None:
            plant = _common_plant([plant_and_state_fn(env)[0] for env in local_envs])
        elif plant is None:
            plant = _common_plant(call("get_wrapper_attr", "plant"))

        self.books = Bookkeeper(plant, action_space, correction_penalty, filter_options, len(reports_state))
        if needs_wrapping and local_envs is not None:
            local_envs[:] = [WithPlant(env, plant, state_fn) for env in local_envs]
        elif not any(call("has_wrapper_attr", "state_fn")):
            _judge_starts_by(self.books, call)  # with no WithPlant among them, these are PlantEnvs
        self._read_samples: _Readings | None = None
        if self.books.state_error.any() and all(call("has_wrapper_attr", "state_fn")):
            call("_pcbf_expect_noise", self.books.state_error, self.books.start_judge)
            self._read_samples = _Readings("_pcbf_samples", call, local_envs)

        self.trusts_info = _report_truly(call, plant) and all(map(is_from_a_library, vector_wrappers))
        self._read_states = _Readings("true_state", call, local_envs)
        self._read_progress = _Readings("_pcbf_progress", call, local_envs)
        self._env_count = len(reports_state)
        self._decision: _Decision | None = None
        self._history: deque[tuple[slice | np.ndarray, np.ndarray]] = deque(maxlen=TRAIL_LENGTH)
        self._has_begun = False

    def begin_episodes(self, rows: np.ndarray | None = None) -> None:
        self.books.begin_episodes(rows)
        self._has_begun = True

    def decide(self, actions: ArrayLike, rows: np.ndarray | None = None) -> np.ndarray:
        """The actions to apply. Environments outside `rows` are about to reset, and ignore theirs."""
        if not self._has_begun:
            raise gym.error.ResetNeeded("Call reset() on the shield before step().")
        proposed = self.books.actions.proposal(actions)
        # Read afresh, not remembered from the last step: a state may have been pushed since.
        states = self.books.with_pending(_EVERY_ROW, self._readings())
        if rows is None:
            result = self.books.safety.filter_batch(states, proposed)
            self._decision = _Decision(_EVERY_ROW, states, proposed, result)
            return self.books.actions.for_environment(result.action)

        applied = np.zeros_like(proposed)
        if len(rows):
            states, proposed = states[rows], proposed[rows]
            result = self.books.safety.filter_batch(states, proposed, rows=rows)
            self._decision = _Decision(rows, states, proposed, result)
            applied[rows] = result.action
        return self.books.actions.for_environment(applied)

    def episodes_begun(self) -> np.ndarray:
        return np.array([progress.episodes for progress in self._read_progress()])

    def keep_decision_for(self, stepped: np.ndarray) -> None:
        """The environments outside this mask turned out to answer their action with a reset."""
        if self._decision is not None and stepped.any():
            rows, states, proposed, result = self._decision
            kept = stepped[rows]
            result = BatchResult(*(getattr(result, field.name)[kept] for field in fields(result)))
            self._decision = _Decision(np.flatnonzero(stepped), states[kept], proposed[kept], result)
        self.begin_episodes(np.flatnonzero(~stepped))

    def true_states(self, restarted: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each environment's state and violation; for those `restarted`, as their last episode ended."""
        if self._read_samples is not None:
            pairs = enumerate(self._read_samples())
            sample = Sample.stacked(
                stepped if restarted is not None and restarted[row] else current
                for row, (current, stepped) in pairs
            )
            return sample.state, sample.violation(self.books.plant)
        progress = self._read_progress()
        states = np.array([each.state for each in progress], dtype=float)
        for row in () if restarted is None else np.flatnonzero(restarted).tolist():
            states[row] = progress[row].final_state
        return states, true_violations(self.books.plant, states)

    def account(
        self, reached: np.ndarray, violations: np.ndarray
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The penalties and `info` entries of the rows last decided, given where their steps led."""
        assert self._decision is not None
        self._history.append((self._decision.rows, self._decision.result.intervened.copy()))
        sample = None
        if self._read_samples is not None:
            every_row = Sample.stacked(stepped for _, stepped in self._read_samples())
            sample = Sample(*(part[self._decision.rows] for part in every_row))
        return self.books.account(*self._decision, reached, violations, sample)

    def recent_interventions(self) -> list[list[bool]]:
        """For each environment, whether each of its latest actions was changed. Built only to render."""
        recent: list[list[bool]] = [[] for _ in range(self._env_count)]
        for rows, intervened in self._history:
            for row, flag in zip(np.arange(len(recent))[rows], intervened.tolist(), strict=True):
                recent[row].append(flag)
        return recent

    def _readings(self) -> np.ndarray:
        if self._read_samples is None:
            return np.array(self._read_states(), dtype=float)
        return np.array([current.reading for current, _ in self._read_samples()])


def _common_plant(plants: Sequence[Plant]) -> Plant:
    if not all_alike(list(plants)):
        raise ValueError(
            "The environments have different plants, and a vector shield has one. Wrap each in its own "
            "PCBFShield, or pass the plant to use for all of them."
        )
    return plants[0]


def _judge_starts_by(books: Bookkeeper, call: Call) -> None:
    """For `PlantEnv`s whose own state the shield reads."""
    for own in call("get_wrapper_attr", "plant"):
        if own.state_dim != books.plant.state_dim:
            raise ValueError(
                f"The environments have {own.state_dim} states, but the plant has {books.plant.state_dim}."
            )
    call("judge_starts_by", books.start_judge)


def _report_truly(call: Call, plant: Plant) -> bool:
    """Whether every sub-environment's `info` is sure to hold its state, and any violation of this plant."""
    return all(map(passes_state_keys_on, call("__str__"))) and all(
        same_state_set(own, plant) for own in call("get_wrapper_attr", "plant")
    )
