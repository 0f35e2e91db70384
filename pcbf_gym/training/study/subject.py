"""The environment of a study, taken apart so that it can be run with and without the shield."""

import importlib
import json
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from pcbf_gym.analysis.features import calm_input
from pcbf_gym.analysis.scenes import curved_rows, faces_in, plane_states, rows_drawn
from pcbf_gym.environments import PlantEnv
from pcbf_gym.environments.dialects import AsGymnasium
from pcbf_gym.environments.episode.safe_states import SafeStates
from pcbf_gym.environments.window import state_window
from pcbf_gym.learning.calibration import Calibration
from pcbf_gym.model import Plant
from pcbf_gym.model.comparison import plant_numbers
from pcbf_gym.model.measurements import Measurements
from pcbf_gym.model.saved.records import plain_calibration
from pcbf_gym.safety.options import for_each_state
from pcbf_gym.shield import PCBFShield, WithPlant, plant_and_state_fn
from pcbf_gym.shield.actions import as_action, check_action_space
from pcbf_gym.shield.filtering import imperfections
from pcbf_gym.shield.numbering import DiscreteSpace
from pcbf_gym.shield.spec_options import to_plain
from pcbf_gym.shield.with_plant import parameter_fn_of, plant_if_any, wrappers_of
from pcbf_gym.simulated.actions import Actions
from pcbf_gym.simulated.plant import constraint_values
from pcbf_gym.training.study.without_equations import NO_PLANE, SafeUnlessViolating, WithCost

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
    plant: Any  # a Plant, a SimulatedPlant, or None if the environment only reports a cost
    filter_options: dict[str, Any]
    episode_limit: int
    has_unsafe_starts: bool
    measurements: Measurements
    action_space: gym.Space[Any]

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
            plant = plant_if_any(env)
            has_equations = isinstance(plant, Plant)
            if plant is not None:
                measurements.adopt(plant)
            shield = _shield_in(env)
            actions = env.action_space
            if not (isinstance(actions, DiscreteSpace) or check_action_space(actions).is_bounded()):
                raise ValueError(f"{spec.id} needs finite action bounds for training, got {actions}")
            options = shield.filter_options if shield else imperfections(plant) if has_equations else {}
            own = has_equations and isinstance(env.unwrapped, PlantEnv)
            limit = spec.max_episode_steps or (own and env.get_wrapper_attr("episode_steps"))
        closed = Measurements(measurements.plants, is_closed=True)
        return cls(spec, plant, options, limit or _EPISODE_LIMIT_IF_NONE, own, closed, actions)

    @property
    def has_equations(self) -> bool:
        return isinstance(self.plant, Plant)

    def unshielded(self, start: str = "safe", **make_options: Any) -> gym.Env[Any, Any]:
        """The environment, with `state`, `violation` and `cost` in its `info` and a time limit."""
        with self.measurements.in_use():
            env = gym.make(self.spec, disable_env_checker=True, **make_options)
        env = self._with_equations(env) if self.has_equations else self._with_cost(env)
        if self.spec.max_episode_steps is None:
            env = gym.wrappers.TimeLimit(AsGymnasium(env), self.episode_limit)
        return _StartUnsafe(env) if start == "unsafe" else env

    def _with_cost(self, env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
        plant = plant_if_any(env)
        if shield := _shield_in(env):
            env = _without(env, shield)
        is_reported = plant is None or (plant_if_any(env) is plant and env.has_wrapper_attr("true_state"))
        return WithCost(env if is_reported else WithPlant(env, plant))

    def _with_equations(self, env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
        (plant, state_fn), parameter_fn = plant_and_state_fn(env), parameter_fn_of(env)
        if shield := _shield_in(env):
            env = _without(env, shield)
        if not env.has_wrapper_attr("true_state") or (shield and not _is_own_model(shield)):
            env = WithPlant(env, plant, state_fn, parameter_fn)
        if np.any(self.filter_options.get("state_error", 0)) and env.has_wrapper_attr("_pcbf_expect_noise"):
            bound = for_each_state(self.filter_options["state_error"], "state_error", plant)
            env.get_wrapper_attr("_pcbf_expect_noise")(bound)  # or noise would count as violations
        return env

    def shielded(self, start: str = "safe", **make_options: Any) -> PCBFShield:
        return PCBFShield(self.unshielded(start, **make_options), **self.filter_options)

    def judge(self) -> SafeStates:
        """Tells which of the plant's own states are safe for the shield."""
        if not self.has_equations:
            return SafeUnlessViolating()
        shield = self.shielded()
        shield.close()
        return shield.start_judge

    def describe(self) -> dict[str, Any]:
        """What a report needs to know of the environment, and enough to notice that it has changed."""
        shield, plane, calibration = "No shield: the environment has no plant.", NO_PLANE, None
        if self.plant is not None:
            with self.shielded() as env:
                shield, calibration, base = env.safety.describe(), self.plant.calibration, env.unwrapped
            if self.has_equations:
                plane = _plane(self.plant, base.task.goal_states if isinstance(base, PlantEnv) else [])
        return {
            "shield": shield,
            "calibration": calibration and _calibration_record(calibration),
            "shield_options": {
                name: json.dumps(to_plain(value), default=lambda other: type(other).__name__)
                for name, value in self.filter_options.items()
            },
            "plane": plane,
            "fingerprint": self._fingerprint(),
        }

    def _fingerprint(self) -> list[float]:
        """The plant and the time limit, and what the environment answers to a few fixed actions."""
        numbers: list[Any] = [self.episode_limit]
        if self.has_equations:
            terminal = self.filter_options.get("terminal", self.plant.terminal)
            numbers += [
                self.plant.horizon or 0,
                *plant_numbers(self.plant, terminal, state_window(self.plant)),
            ]
        elif self.plant is not None:
            numbers.append(self.plant.margin)
        # An environment that ignores its seed cannot be recognised by its steps.
        if np.array_equal(steps := self._first_steps(), self._first_steps()):
            numbers.append(steps)
        return np.concatenate([np.ravel(each) for each in numbers], dtype=float).tolist()

    def _first_steps(self) -> np.ndarray:
        with self.unshielded() as env:
            seen: list[Any] = [gym.spaces.flatten(env.observation_space, env.reset(seed=0)[0])]
            for _ in range(_FINGERPRINT_STEPS):
                _, reward, terminated, truncated, info = env.step(self._mild_action())
                seen += [reward, info["state"] if self.has_equations else self._excess(env, info)]
                if terminated or truncated:
                    break
        return np.nan_to_num(np.hstack(seen))

    def _mild_action(self) -> Any:
        if self.has_equations:
            return as_action(
                calm_input(self.plant) + 0.1 * self.plant.input_scale, self.action_space, self.plant
            )
        actions = Actions(self.action_space)
        return actions.for_environment(actions.nearest(actions.rest + 0.1 * actions.half_width))

    def _excess(self, env: gym.Env[Any, Any], info: dict[str, Any]) -> Any:
        """The constraints' values, so that a changed limit is noticed before it is broken."""
        return info["cost"] if self.plant is None else constraint_values(self.plant, env.unwrapped, info)


class _StartUnsafe(gym.Wrapper[Any, Any, Any, Any]):
    """Asks for an unsafe start at every reset, the automatic ones of a vector environment too."""

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        return self.env.reset(seed=seed, options=options or {"start": "unsafe"})


def _calibration_record(calibration: Calibration) -> dict[str, Any]:
    fields = plain_calibration(calibration)
    return {name: fields[name] for name in _REPORTED} | {"text": str(calibration)}


def _shield_in(env: gym.Env[Any, Any]) -> PCBFShield | None:
    return next((layer for layer in wrappers_of(env) if isinstance(layer, PCBFShield)), None)


def _is_own_model(shield: PCBFShield) -> bool:
    """Whether the environment inside the shield reports the same plant, state and parameters by itself."""
    inner = shield.env
    if not inner.has_wrapper_attr("plant"):
        return False
    return (*plant_and_state_fn(inner), parameter_fn_of(inner)) == (
        shield.plant,
        shield.state_fn,
        shield.parameter_fn,
    )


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
    axes = plane_states(plant, goal_states)
    drawn = len(rows_drawn(plant, axes))
    low, high = state_window(plant)
    return {
        "axes": axes,
        "names": [plant.state_names[axis] for axis in axes],
        "low": low[axes].tolist(),
        "high": high[axes].tolist(),
        "constraints": faces_in(plant, axes),
        "has_scenes": drawn > 0,
        "hides_constraints": drawn < len(curved_rows(plant)),
    }
