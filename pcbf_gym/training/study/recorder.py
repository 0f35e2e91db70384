"""Keeps the record of every training episode, from the environment's true state."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from pcbf_gym.analysis.forecasts import forecast_of, parameters_in
from pcbf_gym.environments.episode.safe_states import SafeStates
from pcbf_gym.shield.with_plant import plant_if_any
from pcbf_gym.training.study.episodes import Episode

_STATES_KEPT = 1500
_STEPS_BETWEEN_REPORTS = 200


class VecRecorder(VecEnvWrapper):
    """Goes outside the shield and inside any violation cost.

    `judge` tells when an unsafe start is over. With `starts_are_safe` it is never asked, and every
    violation is the agent's own.
    """

    def __init__(
        self,
        venv: VecEnv,
        judge: SafeStates,
        starts_are_safe: bool,
        planned_steps: int,
        progress: Callable[[int], None],
    ) -> None:
        super().__init__(venv)
        self.steps = 0
        self.sampled_states: list[np.ndarray] = []
        self._judge, self._starts_are_safe = judge, starts_are_safe
        self._envs = cast(DummyVecEnv, venv.unwrapped).envs
        self._plant = plant_if_any(self._envs[0])
        self._sample_every = max(1, planned_steps // _STATES_KEPT)
        self._sampler = np.random.default_rng(0)  # a fixed stride would lock on to the episode length
        self._progress = progress
        self._reported = 0
        self._finished: list[Episode] = []
        self._running: list[Episode] = []

    def episodes(self) -> list[Episode]:
        """All episodes in the order in which they ended, those still under way last."""
        for episode in self._running:
            episode.end_step = self.steps
        return self._finished + [episode for episode in self._running if episode.length]

    def reset(self) -> VecEnvObs:
        observations = self.venv.reset()
        self._running = [self._begin(index) for index in range(self.num_envs)]
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        self.steps += self.num_envs
        for index, (reward, info) in enumerate(zip(rewards.tolist(), infos, strict=True)):
            self._running[index].add(reward, info, partial(self._is_safe, index, info))
        for index in np.flatnonzero(dones).tolist():
            episode, self._running[index] = self._running[index], self._begin(index)
            episode.end_step, episode.finished = self.steps, True
            self._finished.append(episode)
        while len(self.sampled_states) * self._sample_every < self.steps:
            self.sampled_states.append(infos[self._sampler.integers(self.num_envs)]["state"])
        if self.steps - self._reported >= _STEPS_BETWEEN_REPORTS:
            self._reported = self.steps
            self._progress(self.steps)
        return observations, rewards, dones, infos

    def _begin(self, index: int) -> Episode:
        info = self.unwrapped.reset_infos[index]
        safe = self._starts_are_safe or (info["violation"] == 0 and self._is_safe(index, info, info["state"]))
        return Episode.begin(info, safe)

    def _is_safe(self, index: int, info: dict[str, Any], state: np.ndarray) -> bool:
        # After an episode's last step the environment has been reset, and has the next one's forecast.
        is_over = "terminal_observation" in info
        parameters = parameters_in(info, self._plant) if is_over else forecast_of(self._envs[index])
        return bool(self._judge.is_safe(state, parameters))
