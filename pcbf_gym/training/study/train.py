"""Training one agent by one method."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize

from pcbf_gym.shield import PCBFShield
from pcbf_gym.training.hyperparameters import MAX_ENVS
from pcbf_gym.training.released_teacher import ReleasedTeacher
from pcbf_gym.training.scaling import Scaling, VecScaling, measure_observations
from pcbf_gym.training.study.agent import Agent, build_model
from pcbf_gym.training.study.episodes import Episode
from pcbf_gym.training.study.recorder import VecRecorder
from pcbf_gym.training.study.settings import RunSettings
from pcbf_gym.training.study.subject import Subject
from pcbf_gym.training.teacher import ShieldTeacher
from pcbf_gym.training.vec_shield import VecPCBFShield
from pcbf_gym.training.violation_cost import (
    LagrangeMultiplier,
    PIDMultiplier,
    VecViolationCost,
    discounted_steps_forgone,
)


class Trained(NamedTuple):
    agent: Agent
    episodes: list[Episode]
    sampled_states: list[np.ndarray]
    facts: dict[str, Any]


def train(
    settings: RunSettings, subject: Subject, progress: Callable[[int], None] = lambda steps: None
) -> Trained:
    options = settings.hyperparameters
    with subject.shielded() if subject.has_equations else subject.unshielded() as probe:
        observations = measure_observations(probe, is_brief=subject.has_equations)
        judge = probe.start_judge if isinstance(probe, PCBFShield) else subject.judge()
        scaling = Scaling.of(probe, **observations)

    venv: VecEnv = DummyVecEnv([lambda: _flat(subject.unshielded(settings.start))] * options["n_envs"])
    if settings.shielded:
        penalty = options.get("correction_penalty", 0.0)
        venv = VecPCBFShield(venv, correction_penalty=penalty, **subject.filter_options)
    starts_are_safe = subject.has_unsafe_starts and settings.start == "safe"
    venv = recorder = VecRecorder(venv, judge, starts_are_safe, settings.steps, progress)

    callback: Any = None
    if settings.method in ("penalty", "lagrangian"):
        forgone = discounted_steps_forgone(options["gamma"], subject.episode_limit)
        price = options.get("violation_penalty", 0.0)
        venv = charged = VecViolationCost(venv, price, forgone, in_reward_units="multiplier_gain" in options)
        if "multiplier_gain" in options:
            callback = PIDMultiplier(charged, options["multiplier_gain"], options["cost_limit"])
        elif "multiplier_rate" in options:
            callback = LagrangeMultiplier(charged, options["multiplier_rate"], options["cost_limit"])
    elif settings.method == "taught":
        teacher = ShieldTeacher if "clearance" in options else ReleasedTeacher
        callback = teacher(options["pull"], options["target_rate"], options.get("clearance", 0.0))
    venv = VecScaling(venv, scaling)
    if options.get("normalize_reward"):
        # Unclipped, or the charge for diverging would be cut short.
        venv = VecNormalize(venv, norm_obs=False, clip_reward=np.inf, gamma=options["gamma"])

    try:
        model = build_model(settings, venv, settings.seed)
        venv.seed(settings.seed * MAX_ENVS)  # SB3's own seeding would share episodes between seeds
        started, cpu_started = time.perf_counter(), time.process_time()
        model.learn(settings.steps, callback=callback)
        facts = {
            "steps": recorder.steps,
            "seconds": time.perf_counter() - started,
            "cpu_seconds": time.process_time() - cpu_started,
            "observations": observations,
        }
        if settings.shielded and not subject.has_equations:
            facts["twin_steps"] = sum(
                each.twin_steps for each in venv.env_method("get_wrapper_attr", "safety")
            )
    finally:
        venv.close()
    if settings.method == "lagrangian":
        facts["final_multiplier"] = charged.price
    elif settings.method == "taught":
        facts["final_multiplier"] = callback.price
    return Trained(Agent(model, scaling), recorder.episodes(), recorder.sampled_states, facts)


def _flat(env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
    space = env.observation_space
    is_flat = isinstance(space, gym.spaces.Box) and len(space.shape) == 1
    return env if is_flat else gym.wrappers.FlattenObservation(env)
