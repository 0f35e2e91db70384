"""The environment of a study, taken apart so that it can be run with and without the shield."""

import importlib
import json
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from pcbf_gym.environments import PlantEnv
from pcbf_gym.environments.fingerprint import extent
from pcbf_gym.environments.window import state_window
from pcbf_gym.model import Plant, Polytope
from pcbf_gym.model.calibration import Calibration
from pcbf_gym.model.measurements import Measurements
from pcbf_gym.model.saved.records import plain_calibration
from pcbf_gym.safety.options import for_each_state
from pcbf_gym.shield import PCBFShield, WithPlant, plant_and_state_fn
from pcbf_gym.shield.actions import as_action, check_action_space
from pcbf_gym.shield.filtering import AtStart
from pcbf_gym.shield.spec_options import to_plain
from pcbf_gym.shield.with_plant import wrappers_of

_EPISODE_LIMIT_IF_NONE = 1000
_FINGERPRINT_STEPS = 3
_REPORTED = ("method", "steps", "violations", "held_out_steps", "held_out_beyond", "confidence_bound")


def find_spec(env_id: str) -> EnvSpec:
    """The registered environment with this id, which may be given as `module:Id`."""
    module, _, name = env_id.rpartition(":")
    try:
        if module:
            importlib.import_module(module)
        return gym.spec(name)
    except (gym.error.Error, ModuleNotFoundError) as error:
        raise ValueError(
            f"cannot find the environment {env_id!r}: {str(error).rstrip('.')}. "
            "Give your own as module:Id, where importing the module registers the id"
        ) from error


@dataclass(frozen=True)
class Subject:
    """Makes a registered environment without any shield it has, or behind one with the same options.

    However often its entry point runs, it calibrates or identifies once: `measurements` keeps the plant.
    """

    spec: EnvSpec
    plant: Plant
    filter_options: dict[str, Any]
    episode_limit: int
    has_unsafe_starts: bool
    measurements: Measurements

    @classmethod
    def named(cls, env_id: str, measurements: Measurements | None = None) -> "Subject":
        measurements = measurements or Measurements()
        with measurements.opened().in_use():  # the id's module may measure its plant as it is imported
            spec = find_spec(env_id)
        return cls.of(spec, measurements)

    @classmethod
    def of(cls, spec: EnvSpec, measurements: Measurements | None = None) -> "Subject":
        measurements = measurements or Measurements()
        with measurements.in_use(), gym.make(spec) as env:
            plant, _ = plant_and_state_fn(env)
            measurements.adopt(plant)
            shield = _shield_in(env)
            if not check_action_space(env.action_space).is_bounded():
                raise ValueError(f"{spec.id} needs finite action bounds for training, got {env.action_space}")
            options = shield.filter_options if shield else {}
            own = isinstance(env.unwrapped, PlantEnv)
            limit = spec.max_episode_steps or (own and env.get_wrapper_attr("episode_steps"))
        closed = Measurements(measurements.plants, is_closed=True)
        return cls(spec, plant, options, limit or _EPISODE_LIMIT_IF_NONE, own, closed)

    def unshielded(self, start: str = "safe", **make_options: Any) -> gym.Env[Any, Any]:
        """The environment, with `state`, `violation` and `cost` in its `info` and a time limit."""
        with self.measurements.in_use():
            env = gym.make(self.spec, disable_env_checker=True, **make_options)
        plant, state_fn = plant_and_state_fn(env)
        if shield := _shield_in(env):
            env = _without(env, shield)
        if not env.has_wrapper_attr("true_state") or (shield and not _is_own_model(shield)):
            env = WithPlant(env, plant, state_fn)
        if "state_error" in self.filter_options and env.has_wrapper_attr("_pcbf_expect_noise"):
            bound = for_each_state(self.filter_options["state_error"], "state_error", plant)
            env.get_wrapper_attr("_pcbf_expect_noise")(bound)  # or noise would count as violations
        if self.spec.max_episode_steps is None:
            env = gym.wrappers.TimeLimit(env, self.episode_limit)
        return _StartUnsafe(env) if start == "unsafe" else env

    def shielded(self, start: str = "safe", **make_options: Any) -> PCBFShield:
        return PCBFShield(self.unshielded(start, **make_options), **self.filter_options)

    def judge(self) -> AtStart:
        """Tells which of the plant's own states are safe for the shield."""
        shield = self.shielded()
        shield.close()
        return shield.start_judge

    def describe(self) -> dict[str, Any]:
        """What a report needs to know of the environment, and enough to notice that it has changed."""
        with self.shielded() as env:
            goal_states = env.unwrapped.task.goal_states if isinstance(env.unwrapped, PlantEnv) else []
        return {
            "shield": env.safety.describe(),
            "calibration": self.plant.calibration and _calibration_record(self.plant.calibration),
            "shield_options": {
                name: json.dumps(to_plain(value), default=lambda other: type(other).__name__)
                for name, value in self.filter_options.items()
            },
            "plane": _plane(self.plant, goal_states),
            "fingerprint": self._fingerprint(),
        }

    def _fingerprint(self) -> list[float]:
        """The sets and the time limit, and what the environment answers to a few fixed actions."""
        sets = (self.plant.state_set, self.plant.input_set, self.plant.disturbance_set)
        numbers: list[Any] = [self.episode_limit, self.plant.horizon or 0]
        numbers += [_set_numbers(each) for each in sets if each is not None]
        # An environment that ignores its seed cannot be recognised by its steps.
        if np.array_equal(steps := self._first_steps(), self._first_steps()):
            numbers.append(steps)
        return np.concatenate([np.ravel(each) for each in numbers], dtype=float).tolist()

    def _first_steps(self) -> np.ndarray:
        action = self.plant.equilibrium[1] + 0.1 * self.plant.input_scale
        with self.unshielded() as env:
            seen: list[Any] = [gym.spaces.flatten(env.observation_space, env.reset(seed=0)[0])]
            for _ in range(_FINGERPRINT_STEPS):
                _, reward, terminated, truncated, info = env.step(as_action(action, env.action_space))
                seen += [reward, info["state"]]
                if terminated or truncated:
                    break
        return np.nan_to_num(np.hstack(seen))


class _StartUnsafe(gym.Wrapper[Any, Any, Any, Any]):
    """Asks for an unsafe start at every reset, the automatic ones of a vector environment too."""

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        return self.env.reset(seed=seed, options=options or {"start": "unsafe"})


def _calibration_record(calibration: Calibration) -> dict[str, Any]:
    fields = plain_calibration(calibration)
    return {name: fields[name] for name in _REPORTED} | {"text": str(calibration)}


def _set_numbers(polytope: Polytope) -> np.ndarray:
    """Stored runs know a plain polytope by its rows. Other kinds may not have theirs at hand."""
    return np.append(polytope.H, polytope.h) if type(polytope) is Polytope else extent(polytope)


def _shield_in(env: gym.Env[Any, Any]) -> PCBFShield | None:
    return next((layer for layer in wrappers_of(env) if isinstance(layer, PCBFShield)), None)


def _is_own_model(shield: PCBFShield) -> bool:
    """Whether the environment inside the shield reports the same plant and state by itself."""
    inner = shield.env
    return inner.has_wrapper_attr("plant") and plant_and_state_fn(inner) == (shield.plant, shield.state_fn)


def _without(env: gym.Env[Any, Any], shield: PCBFShield) -> gym.Env[Any, Any]:
    if env is shield:
        return shield.env
    for layer in wrappers_of(env):
        if isinstance(layer, gym.ActionWrapper):
            raise ValueError(
                f"register the environment without {type(layer).__name__} around its shield: "
                "a study scales the actions itself"
            )
        if layer.env is shield:
            layer.env = shield.env
            break
    return env


def _plane(plant: Plant, goal_states: list[int]) -> dict[str, Any]:
    """The two states that phase portraits show, and the constraints on them alone."""
    low, high = plant.state_set.bounding_box
    bounded = np.flatnonzero(np.isfinite(low) | np.isfinite(high)).tolist()
    ranked = list(dict.fromkeys([*goal_states, *bounded, *range(plant.state_dim)]))
    axes = (ranked * 2)[:2]
    H, h = plant.state_set.H, plant.state_set.h
    in_plane = ~np.delete(H, axes, axis=1).any(axis=1) & (axes[0] != axes[1])
    rows = [[*normal, bound] for normal, bound in zip(H[in_plane][:, axes], h[in_plane], strict=True)]
    for direction, axis in zip(np.eye(2), axes, strict=True):
        rows += [[*direction, high[axis]], [*-direction, -low[axis]]]
    low, high = state_window(plant)
    return {
        "axes": axes,
        "names": [plant.state_names[axis] for axis in axes],
        "low": low[axes].tolist(),
        "high": high[axes].tolist(),
        "constraints": [[float(value) for value in row] for row in rows if np.isfinite(row[2])],
    }
