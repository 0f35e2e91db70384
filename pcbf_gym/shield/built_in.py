"""The entry points of the `PCBF...Shielded-v0` ids, and of the velocity tasks."""

import inspect
from typing import Any

import gymnasium as gym

from pcbf_gym.environments.plant_env import PlantEnv
from pcbf_gym.environments.registration import make_built_in
from pcbf_gym.shield.single import PCBFShield
from pcbf_gym.shield.with_plant import WithPlant
from pcbf_gym.simulated import velocity_tasks

_ENV_OPTIONS = inspect.signature(PlantEnv).parameters.keys() - {"plant"}


def make_shielded(plant_name: str, **options: Any) -> PCBFShield:
    """Gives `PlantEnv` its own options and the shield the rest, so that `gym.make` can set both."""
    env_options = {name: options.pop(name) for name in _ENV_OPTIONS & options.keys()}
    return PCBFShield(make_built_in(plant_name, **env_options), **options)


make_shielded.metadata = PlantEnv.metadata  # type: ignore[attr-defined]


def make_velocity_task(robot: str, **options: Any) -> WithPlant:
    return WithPlant(velocity_tasks.TASKS[robot].make(**options), velocity_tasks.plant_of(robot))


def make_shielded_velocity_task(
    robot: str, correction_penalty: float = 0.0, on_unrecoverable: str = "best_effort", **options: Any
) -> PCBFShield:
    env = make_velocity_task(robot, **options)
    return PCBFShield(env, correction_penalty=correction_penalty, on_unrecoverable=on_unrecoverable)


def register_velocity_tasks() -> None:
    for robot in velocity_tasks.TASKS:
        for suffix, make in (("", make_velocity_task), ("Shielded", make_shielded_velocity_task)):
            if (env_id := f"PCBF{robot}Velocity{suffix}-v0") not in gym.registry:
                gym.register(
                    env_id,
                    f"{__name__}:{make.__name__}",
                    max_episode_steps=velocity_tasks.EPISODE_STEPS,
                    kwargs={"robot": robot},
                )
