"""Stable-Baselines3 models: building one from a run's settings, and loading a stored one to act."""

import contextlib
import copy
import io
import os
import pickle
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common import utils
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from pcbf_gym.environments.versions import dqn_options, linear_schedule
from pcbf_gym.training.hyperparameters import ALGOS_FOR, METHOD_KEYS
from pcbf_gym.training.scaling import Scaling
from pcbf_gym.training.study.settings import RunSettings
from pcbf_gym.training.study.stored.runs import MODEL_FILE, load_run

_ALGORITHMS: dict[str | None, Any] = {"ppo": PPO, "sac": SAC, "td3": TD3, "dqn": DQN}
_NOT_FOR_SB3 = METHOD_KEYS | {"n_envs", "normalize_reward"}


class Agent:
    """A trained policy: `agent(observation)` gives its deterministic action, both in the environment's units.

    `model` is the Stable-Baselines3 model, which works in scaled units.
    """

    def __init__(self, model: BaseAlgorithm, scaling: Scaling) -> None:
        self.model = model
        self._scaling = scaling

    def __call__(self, observation: Any) -> Any:
        flat = np.asarray(gym.spaces.flatten(self._scaling.observation_space, observation))
        action, _ = self.model.predict(self._scaling.to_network(flat), deterministic=True)
        return self._scaling.to_environment(action)


def load_agent(run_folder: str | os.PathLike[str], env: gym.Env[Any, Any]) -> Agent:
    """The agent of a stored run, to act in `env`. Only its weights are read: nothing is unpickled."""
    run = load_run(run_folder)
    if run.settings.algo is None:
        raise ValueError(f"{run_folder} holds the {run.settings.method} reference, not a trained agent")
    scaling = Scaling.of(env, **run.training["observations"])
    observed = gym.spaces.flatdim(env.observation_space)
    if observed != len(scaling.mean):
        raise ValueError(
            f"the agent was trained on {run.settings.env}, with {len(scaling.mean)} observations, "
            f"but this environment has {observed}"
        )
    check_algo_fits(run.settings.algo, env.action_space, "this environment")
    path = Path(run_folder, MODEL_FILE)
    model = _blank_model(run.settings, scaling)
    try:
        model.set_parameters(_weights_in(path))
    except (OSError, RuntimeError, ValueError, EOFError, pickle.UnpicklingError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is missing, damaged or made for another environment: {error}") from error
    return Agent(model, scaling)


def _weights_in(path: Path) -> dict[str, Any]:
    """Of each network and optimiser. Older versions of SB3 would unpickle the file, which can run code."""
    with zipfile.ZipFile(path) as archive:
        return {
            name.removesuffix(".pth"): torch.load(io.BytesIO(archive.read(name)), "cpu", weights_only=True)
            for name in archive.namelist()
            if name.endswith(".pth") and name != "pytorch_variables.pth"
        }


def build_model(settings: RunSettings, env: VecEnv, seed: int | None) -> BaseAlgorithm:
    options = {k: copy.deepcopy(v) for k, v in settings.hyperparameters.items() if k not in _NOT_FOR_SB3}
    if options.pop("anneal_learning_rate"):
        options["learning_rate"] = linear_schedule(utils)(options["learning_rate"], 0.0, end_fraction=1.0)
    if noise := options.pop("action_noise_std", None):
        zeros = np.zeros(env.action_space.shape or ())
        options["action_noise"] = NormalActionNoise(zeros, zeros + noise)
    policy = options["policy_kwargs"]
    if "activation_fn" in policy:
        policy["activation_fn"] = _activation(policy["activation_fn"])
    if settings.algo == "ppo":  # SB3's own Adam settings, in torch's faster implementation
        policy.setdefault("optimizer_kwargs", {"eps": 1e-5, "fused": True})
    if settings.algo == "dqn":
        options = dqn_options(DQN, options)
    model = _ALGORITHMS[settings.algo]("MlpPolicy", env, seed=seed, device="cpu", **options)
    model.set_logger(Logger(folder=None, output_formats=[]))  # the default one leaves folders behind
    return model


def check_algo_fits(algo: str | None, action_space: gym.Space[Any], env_name: str) -> None:
    kind = "continuous" if isinstance(action_space, gym.spaces.Box) else "discrete"
    if algo not in ALGOS_FOR[kind]:
        raise ValueError(
            f"{algo} cannot act in {env_name}, whose actions are {kind}: {action_space}. "
            f"Choose from {', '.join(ALGOS_FOR[kind])}, or another environment"
        )


def check_model_builds(settings: RunSettings, scaling: Scaling) -> None:
    """Let SB3 refuse bad hyperparameters once, before any run starts."""
    try:
        _blank_model(settings, scaling)
    except (AssertionError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"the hyperparameters do not make a {settings.algo} model: {error}") from error


@contextlib.contextmanager
def one_torch_thread() -> Iterator[None]:
    """Small networks are faster on one thread, and results then do not depend on the number of cores."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class _Spaces(gym.Env[Any, Any]):
    """All that SB3 needs of an environment in order to build a network."""

    def __init__(self, scaling: Scaling) -> None:
        self.observation_space, self.action_space = scaling.network_spaces


def _blank_model(settings: RunSettings, scaling: Scaling) -> BaseAlgorithm:
    spaces = DummyVecEnv([lambda: _Spaces(scaling)] * settings.hyperparameters["n_envs"])
    with torch.random.fork_rng(devices=[]):  # drawing its weights must not move the caller's generator
        return build_model(settings, spaces, seed=None)


def _activation(name: Any) -> type:
    if name not in torch.nn.modules.activation.__all__:
        raise ValueError(
            f'activation_fn must name a class in torch.nn, such as "ReLU" or "Tanh", got {name!r}'
        )
    return getattr(torch.nn, name)
