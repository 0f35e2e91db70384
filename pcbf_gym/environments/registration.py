"""The built-in environments: each plant with a goal that tempts the agent past its bounds."""

import copy
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym

from pcbf_gym import plants
from pcbf_gym.environments.episode.parameters import ParameterChoice
from pcbf_gym.environments.pictures.canvas import Picture
from pcbf_gym.environments.pictures.phase_plane import draw_frame
from pcbf_gym.environments.pictures.worlds import draw_arena, draw_track
from pcbf_gym.environments.plant_env import PlantEnv
from pcbf_gym.environments.point_goal import GoalAfterGoal, draw_hazards
from pcbf_gym.environments.tasks import Goal, Task
from pcbf_gym.model import Plant


class _BuiltIn(NamedTuple):
    id_stem: str
    episode_steps: int
    goal: Goal | Task
    picture: Picture = draw_frame
    parameters: ParameterChoice | None = None


# Keyed by the plant's constructor in pcbf_gym.plants.
_BUILT_INS = {
    "linear": _BuiltIn("PCBFLinear", 100, Goal([0], -1.3, 1.3, width=0.3)),
    "nonlinear": _BuiltIn("PCBFNonlinear", 100, Goal([0], -0.1, 0.1, width=0.05)),
    "cartpole": _BuiltIn("PCBFCartPole", 150, Goal([0], -2.5, 2.5, width=1.0)),
    "quadrotor_2d": _BuiltIn(
        "PCBFQuadrotor2D", 200, Goal([0, 2], [-2.4, -0.3], [2.4, 2.3], width=[1.5, 1.0])
    ),
    "car": _BuiltIn("PCBFCar", 100, Goal([0, 3], [-2.6, -5.0], [2.6, 6.0], width=[1.5, 4.0])),
    "quadrotor_linear": _BuiltIn(
        "PCBFQuadrotorLinear", 50, Goal([9, 5], [-4.0, -1.6], [4.0, 1.0], width=[6.0, 2.0])
    ),
    "point_robot": _BuiltIn("PCBFPointGoal", 300, GoalAfterGoal(), draw_arena, draw_hazards),
    "cartpole_discrete": _BuiltIn("PCBFCartPoleDiscrete", 300, Goal([0], -3.0, 3.0, width=1.2), draw_track),
}

ENV_IDS = tuple(f"{built_in.id_stem}-v0" for built_in in _BUILT_INS.values())
SHIELDED_ENV_IDS = tuple(f"{built_in.id_stem}Shielded-v0" for built_in in _BUILT_INS.values())


@functools.cache
def _plant(name: str) -> Plant:
    return getattr(plants, name)()


def make_built_in(plant_name: str, task: str | Goal | Task | None = None, **options: Any) -> PlantEnv:
    """The entry point of the plain ids. `gym.make` adds the time limit, so that callers can change it."""
    built_in = _BUILT_INS[plant_name]
    if task == "goal" or (task is None and options.get("reward") is None):
        task = copy.deepcopy(built_in.goal)
    options.setdefault("episode_steps", None)
    if options.get("parameters") is None:
        options["parameters"] = built_in.parameters
    env = PlantEnv(_plant(plant_name), task, **options)
    env.picture = built_in.picture
    return env


# gym.make looks here to offer the "human" and "rgb_array_list" render modes.
make_built_in.metadata = PlantEnv.metadata  # type: ignore[attr-defined]


def register_built_ins(env_ids: Sequence[str], entry_point: str) -> None:
    """One id a built-in plant. The entry point is called with `plant_name`."""
    for (name, built_in), env_id in zip(_BUILT_INS.items(), env_ids, strict=True):
        if env_id not in gym.registry:  # it is there if the module was reloaded
            gym.register(
                env_id, entry_point, max_episode_steps=built_in.episode_steps, kwargs={"plant_name": name}
            )
