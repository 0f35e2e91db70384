"""What the shields for Gymnasium's and Stable-Baselines3's vector environments have in common."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.environments.plant_env import TRAIL_LENGTH
from pcbf_gym.model import Plant
from pcbf_gym.model.comparison import all_alike, same_state_set
from pcbf_gym.safety import BatchResult
from pcbf_gym.safety.options import given_or_measured
from pcbf_gym.shield.actions import check_shieldable
from pcbf_gym.shield.bookkeeping import Bookkeeper, Decision
from pcbf_gym.shield.masks import Mask
from pcbf_gym.shield.parameters import ParameterFn, check_takes_parameters
from pcbf_gym.shield.placement import is_from_a_library, passes_state_keys_on, warn_if_nothing_delays
from pcbf_gym.shield.readings import Call, LocalEnvs, Readings
from pcbf_gym.shield.sensor import StateFn
from pcbf_gym.shield.state_keys import Reached
from pcbf_gym.shield.watchdog import Rows
from pcbf_gym.shield.with_plant import WithPlant, have_same_sizes, plant_and_state_fn

_EVERY_ROW = slice(None)


class BatchShield:
    """Filters the actions of several environments at once, and accounts for the steps they take.

    `local_envs` is the vector environment's own list where it runs in this process, else `None`.
    `vector_wrappers` lie between it and the shield. The state that a step reached is taken from `info`
    if `trusts_info`. Otherwise something may have written its own keys there, and `read.reached` asks.
    `check_wrappers` gets the delay, which may come from the plant, before any environment is changed.
    """

    def __init__(
        self,
        call: Call,
        local_envs: LocalEnvs,
        vector_wrappers: Sequence[object],
        action_space: gym.Space[Any],
        plant: Any,
        state_fn: StateFn | None,
        parameter_fn: ParameterFn | None,
        correction_penalty: float,
        filter_options: dict[str, Any],
        check_wrappers: Callable[[int], None],
    ) -> None:
        check_shieldable(action_space)
        if plant is not None and not isinstance(plant, Plant):
            raise TypeError(f"plant must be a Plant, such as Plant.linear(...), got {plant!r}.")
        reports_state = call("has_wrapper_attr", "_pcbf_progress")
        # With no WithPlant among them, those that report their state are PlantEnvs.
        reads_own_states = (
            state_fn is None and all(reports_state) and not any(call("has_wrapper_attr", "state_fn"))
        )
        needs_wrapping = state_fn is not None or parameter_fn is not None or not all(reports_state)
        plant = _checked_plant(plant, call, local_envs, needs_wrapping)
        delay, _ = given_or_measured(plant, filter_options["delay"], filter_options["state_error"])
        check_wrappers(delay)
        if delay and filter_options["delay"] is None:
            warn_if_nothing_delays(call("__str__"), delay)
        if parameter_fn is not None:
            check_takes_parameters(plant)
        self.books = Bookkeeper(plant, action_space, correction_penalty, filter_options, len(reports_state))
        if reads_own_states:
            _judge_starts_by(self.books, call)
        if needs_wrapping or not _report_parameters_of(plant, call):
            envs = _in_this_process(local_envs)
            envs[:] = [WithPlant(env, plant, state_fn, parameter_fn) for env in envs]
        is_noisy = bool(self.books.state_error.any()) and all(call("has_wrapper_attr", "state_fn"))
        if is_noisy:
            call("_pcbf_expect_noise", self.books.state_error, self.books.start_judge)

        self.trusts_info = _report_truly(call, plant) and all(map(is_from_a_library, vector_wrappers))
        self.read = Readings(call, local_envs, plant, is_noisy)
        self._env_count = len(reports_state)
        self._decision: Decision | None = None
        self._history: deque[tuple[Rows, np.ndarray]] = deque(maxlen=TRAIL_LENGTH)
        self._has_begun = False

    def begin_episodes(self, rows: np.ndarray | None = None) -> None:
        self.books.begin_episodes(rows)
        self._has_begun = True

    def decide(self, actions: ArrayLike, rows: np.ndarray | None = None) -> np.ndarray:
        """The actions to apply. Environments outside `rows` are about to reset, and ignore theirs."""
        if not self._has_begun:
            raise gym.error.ResetNeeded("Call reset() on the shield before step().")
        books = self.books
        proposed = books.actions.proposal(actions)
        states, forecasts = self._situation()
        holding = np.array([forecast[0] for forecast in forecasts]) if forecasts else None
        if books.actions.saturation.has_curves:
            proposed = books.actions.saturation.inside_curves(books.safety.plant, states, proposed, holding)
        if rows is None:
            result = books.safety.filter_batch(states, proposed, None, forecasts or None)
            sent = books.actions.for_environment(result.action, actions)
            self._decision = Decision(_EVERY_ROW, states, proposed, result, sent, holding, forecasts)
            return sent.copy()

        applied = np.zeros_like(proposed)
        if not len(rows):
            return books.actions.for_environment(applied)
        states, proposed = states[rows], proposed[rows]
        holding, forecasts = _parameters_of(rows, holding, forecasts)
        result = books.safety.filter_batch(states, proposed, rows, forecasts or None)
        applied[rows] = result.action
        sent = books.actions.for_environment(applied, actions)
        self._decision = Decision(rows, states, proposed, result, sent[rows], holding, forecasts)
        return sent

    def masks(self, joint: bool, ignored: np.ndarray | None = None) -> Mask:
        """A row for each environment. Those flagged as `ignored` are about to reset, and take any action."""
        books = self.books
        books.require_masks(self._has_begun)
        states, forecasts = self._situation()
        return np.array(
            [
                books.full_mask(joint)
                if ignored is not None and ignored[row]
                else books.mask(row, state, forecasts[row] if forecasts else None, joint)
                for row, state in enumerate(states)
            ]
        )

    def keep_decision_for(self, stepped: np.ndarray) -> None:
        """The environments outside this mask turned out to answer their action with a reset."""
        if self._decision is not None and stepped.any():
            rows, states, proposed, result, sent, holding, forecasts = self._decision
            kept = np.flatnonzero(stepped[rows])
            result = BatchResult(*(getattr(result, field.name)[kept] for field in fields(result)))
            parameters = _parameters_of(kept, holding, forecasts)
            self._decision = Decision(
                np.flatnonzero(stepped), states[kept], proposed[kept], result, sent[kept], *parameters
            )
        self.begin_episodes(np.flatnonzero(~stepped))

    def account(self, reached: Reached) -> tuple[Any, dict[str, np.ndarray]]:
        """The penalties and `info` entries of the rows last decided, given where their steps led."""
        assert self._decision is not None
        self._history.append((self._decision.rows, np.array(self._decision.result.intervened)))
        return self.books.account(self._decision, reached, self.read.stepped_samples(self._decision.rows))

    def recent_interventions(self) -> list[list[bool]]:
        """For each environment, whether each of its latest actions was changed. Built only to render."""
        recent: list[list[bool]] = [[] for _ in range(self._env_count)]
        for rows, intervened in self._history:
            for row, flag in zip(np.arange(len(recent))[rows], intervened.tolist(), strict=True):
                recent[row].append(flag)
        return recent

    def _situation(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The filter's states and forecasts. They are read afresh: either may have changed since a step."""
        readings, forecasts = self.read.situation()
        return self.books.with_pending(_EVERY_ROW, readings), forecasts


def _parameters_of(
    rows: np.ndarray, holding: np.ndarray | None, forecasts: Sequence[np.ndarray]
) -> tuple[np.ndarray | None, list[np.ndarray]]:
    return (None, []) if holding is None else (holding[rows], [forecasts[row] for row in rows])


def _in_this_process(local_envs: LocalEnvs) -> list[gym.Env[Any, Any]]:
    if local_envs is None:
        raise ValueError(
            "The shield cannot read the state or parameters of environments in other processes by itself. "
            "Make each one as pcbf_gym.WithPlant(env, plant, state_fn, parameter_fn), and give the shield "
            "neither function."
        )
    return local_envs


def _checked_plant(plant: Plant | None, call: Call, local_envs: LocalEnvs, needs_wrapping: bool) -> Plant:
    """The one that was given, else the environments' own."""
    if local_envs is None and not needs_wrapping:
        return plant or _common_plant(call("get_wrapper_attr", "plant"))
    envs = _in_this_process(local_envs)
    return plant or _common_plant([plant_and_state_fn(env)[0] for env in envs])


def _common_plant(plants: Sequence[Plant]) -> Plant:
    if not all_alike(list(plants)):
        raise ValueError(
            "The environments have different plants, and a vector shield has one. Wrap each in its own "
            "PCBFShield, or pass the plant to use for all of them."
        )
    return plants[0]


def _judge_starts_by(books: Bookkeeper, call: Call) -> None:
    """For `PlantEnv`s whose own state the shield reads."""
    plants = call("get_wrapper_attr", "plant")
    for own in plants:
        if own.state_dim != books.plant.state_dim:
            raise ValueError(
                f"The environments have {own.state_dim} states, but the plant has {books.plant.state_dim}."
            )
    if all(have_same_sizes(own, books.plant) for own in plants):
        call("judge_starts_by", books.start_judge)


def _report_parameters_of(plant: Plant, call: Call) -> bool:
    """Whether sub-environments that know a plant give as many parameters as this one takes, if any."""
    size = plant.parameter_dim
    return not size or all(own.parameter_dim == size for own in call("get_wrapper_attr", "plant"))


def _report_truly(call: Call, plant: Plant) -> bool:
    """Whether every sub-environment's `info` is sure to hold its state, and any violation of this plant."""
    return all(map(passes_state_keys_on, call("__str__"))) and all(
        same_state_set(own, plant) for own in call("get_wrapper_attr", "plant")
    )
