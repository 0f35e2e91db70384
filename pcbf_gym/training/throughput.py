"""How much the shield slows PPO down, for `pcbf-gym bench`."""

import copy
import dataclasses
import math
from collections import defaultdict
from typing import Any

import casadi as ca
import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from pcbf_gym.environments import PlantEnv
from pcbf_gym.environments.window import Window
from pcbf_gym.model.plant import remodelled
from pcbf_gym.training.hyperparameters import DEFAULT_STEPS, resolve
from pcbf_gym.training.study.agent import one_torch_thread
from pcbf_gym.training.study.settings import RunSettings
from pcbf_gym.training.study.subject import Subject
from pcbf_gym.training.study.train import Trained, train

_WHOLE_RUN = 2.0  # the length from which a run is as long as a study's; at length 1 it is a quarter
_MOST_ROUNDS = 3
_CONTRACTION = 0.01
_FEW = 0.05  # of the episodes: so few early ends cost no time worth another run


def ppo_throughput(env_id: str, length: float = 1.0) -> dict[str, list[tuple[int, float]]]:
    """Each run's steps and seconds, trained as a study trains: "unshielded", "shielded" and perhaps "calm".

    An untrained, unshielded agent may diverge within a few steps, and the resets slow it down, which would
    flatter the shield. If so, "calm" is the same unshielded training on a plant that cannot diverge.
    """
    subject = Subject.of(gym.spec(env_id))
    subjects = {"unshielded": subject, "shielded": subject}
    steps = math.ceil(DEFAULT_STEPS["ppo"] * min(length / _WHOLE_RUN, 1.0) ** 2)
    runs: defaultdict[str, list[tuple[int, float]]] = defaultdict(list)
    clock = "seconds" if subject.has_equations else "cpu_seconds"  # as in the simulators' own table

    def run(kind: str, seed: int) -> Trained:
        method = "shielded" if kind == "shielded" else "unshielded"
        trained = _train(subjects[kind], method, seed, steps, {})
        runs[kind].append((trained.facts["steps"], trained.facts[clock]))
        return trained

    with one_torch_thread():
        # Torch's first update is slow, whichever run gets it.
        _train(subject, "unshielded", 0, 1, {"n_envs": 1, "n_steps": 2, "batch_size": 2})
        ended = [episode.length for episode in run("unshielded", 0).episodes if episode.finished]
        if subject.has_equations and sum(each < subject.episode_limit for each in ended) > _FEW * len(ended):
            subjects["calm"] = Subject.of(_calm_twin(subject.spec))
        for seed in range(min(math.ceil(length), _MOST_ROUNDS)):
            for kind in list(subjects)[:: -1 if seed % 2 else 1]:  # there and back, against a drift in speed
                if len(runs[kind]) == seed:
                    run(kind, seed)
    return dict(runs)


def _train(subject: Subject, method: str, seed: int, steps: int, overrides: dict[str, int]) -> Trained:
    options = resolve("ppo", method, overrides)
    settings = RunSettings(
        subject.spec.id, method, 0, algo="ppo", seed=seed, steps=steps, hyperparameters=options
    )
    return train(settings, subject)


def _calm_twin(spec: EnvSpec) -> EnvSpec:
    """The same task and the same arithmetic a step, but every step ends near the middle."""
    with gym.make(spec) as env:
        plant, task = env.get_wrapper_attr("plant"), env.get_wrapper_attr("task")
    symbols, rest = plant.dynamics.sx_in(), Window.of(plant).center
    dynamics = ca.Function("calm", symbols, [rest + _CONTRACTION * (plant.dynamics(*symbols) - rest)])
    calm = remodelled(plant, dynamics, terminal=None)

    def make(**options: Any) -> PlantEnv:
        twin = PlantEnv(calm, episode_steps=None, **options)
        twin.task = copy.deepcopy(task)
        twin.observation_space = env.observation_space
        return twin

    return dataclasses.replace(spec, entry_point=make, kwargs={})
