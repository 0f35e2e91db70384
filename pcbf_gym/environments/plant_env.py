"""Any plant as a Gymnasium environment."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.environments.episode.actuators import make_actuators
from pcbf_gym.environments.episode.disturbances import as_disturbance_set, make_disturbance
from pcbf_gym.environments.episode.parameters import (
    Forecasts,
    ParameterChoice,
    a_step_later,
    checked_forecast,
    current,
)
from pcbf_gym.environments.episode.safe_states import SafeStates
from pcbf_gym.environments.episode.starts import START_KINDS, Regions
from pcbf_gym.environments.pictures.canvas import Picture, Scene, prepare_drawing
from pcbf_gym.environments.pictures.phase_plane import draw_frame
from pcbf_gym.environments.tasks import Goal, Reward, Task, make_task
from pcbf_gym.model import Plant, Polytope
from pcbf_gym.model.plant import rules_of

TRAIL_LENGTH = 200

_RESET_OPTIONS = ("goal", "parameters", "start", "state")
# A state this large no longer fits a float32 observation once a network squares it.
_OVERFLOW = 1e18
# What a diverged episode is charged for when the environment does not know its time limit.
_ASSUMED_EPISODE_STEPS = 1000


class Progress(NamedTuple):
    """What a vector shield asks an environment where `info` cannot tell it."""

    episodes: int
    state: np.ndarray
    final_state: np.ndarray  # of the previous episode


class PlantEnv(gym.Env[np.ndarray, Any]):
    """Simulates a plant, and reports how far each state breaks its state set and constraints.

    The observation is the state, followed by the goal if the task has one, and by the current parameters
    if the plant has any. A violation does not end an episode. It terminates only once the state has
    diverged: at least ten half-widths outside, with no plan that recovers it.

    Args:
        plant: What to simulate.
        task: `"goal"` (the default), `"regulate"` (stay at the equilibrium), or a `Goal`.
        reward: Your own `reward(state after the step, action)`, in place of a task. If it takes a
            third argument, that is the parameters during the step.
        start: `"safe"`, `"unsafe"` (in violation, but recoverable), or a state.
        episode_steps: Truncate after this many steps; `None` leaves that to a `TimeLimit` wrapper.
        disturbance_set: A polytope or half-widths, in place of the plant's. The plant takes it into
            its model, so that a shield is robust to it.
        disturbance: Draw disturbances `"uniform"` in that set, at its `"corners"`, or not at all (`None`).
        parameters: A vector or a forecast, or a function that draws one for each episode from the
            generator that it is given. By default, the plant's typical ones.
        render_mode: `"rgb_array"` or `None`.

    Example:
        >>> from pcbf_gym import PlantEnv, plants
        >>> env = PlantEnv(plants.linear(), task="regulate")
        >>> _ = env.reset(options={"state": [1.0, 0.0]})
        >>> env.step([0.0])[-1]
        {'state': array([1.5, 0. ]), 'violation': 0.5, 'cost': 1.0}
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012

    state: np.ndarray

    def __init__(
        self,
        plant: Plant,
        task: str | Goal | Task | None = None,
        reward: Reward | None = None,
        *,
        start: str | ArrayLike = "safe",
        episode_steps: int | None = 100,
        disturbance_set: Polytope | ArrayLike | None = None,
        disturbance: str | None = "uniform",
        parameters: ParameterChoice | None = None,
        render_mode: str | None = None,
    ) -> None:
        if not isinstance(plant, Plant):
            raise TypeError(f"plant must be a Plant, such as plants.linear(), got {plant!r}.")
        if render_mode not in (None, "rgb_array"):
            raise ValueError(f'Unknown render_mode {render_mode!r}: choose "rgb_array" or None.')
        if episode_steps is not None and not (
            isinstance(episode_steps, int | np.integer) and episode_steps > 0
        ):
            raise ValueError(f"episode_steps must be a positive integer or None, got {episode_steps!r}.")
        given_plant = plant
        if disturbance_set is not None:
            plant = plant.replace(disturbance_set=as_disturbance_set(disturbance_set, plant.state_dim))

        self.plant = plant
        self.task = make_task(plant, task, reward)
        self.render_mode = render_mode
        if render_mode is not None:
            prepare_drawing()
        self.picture: Picture = draw_frame
        self._actuators = make_actuators(plant)
        self.action_space = self._actuators.space
        observed = self.task.observe(np.zeros(plant.state_dim), plant.parameters)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, observed.shape, dtype=np.float32)
        # Whether a shield changed each of the latest actions, newest last. The shields fill it in.
        self.recent_interventions: Sequence[bool] = ()

        self._start = self._checked_start(start)
        self.episode_steps = episode_steps
        self._disturbance = make_disturbance(plant.disturbance_set, disturbance)
        # Without a shield, a nonlinear plant also runs under disturbances that no filter could withstand.
        self._regions = Regions(plant if plant.is_linear else given_plant)
        self._forecasts = Forecasts(plant, parameters)
        self._forecast = self._forecasts.fixed
        self._trail: deque[tuple[np.ndarray, float]] = deque(maxlen=TRAIL_LENGTH)  # with each violation
        self._steps = 0
        self._worst_reward = 0.0
        self._episodes, self._final_state = 0, np.zeros(plant.state_dim)
        self._final_parameters = plant.parameters

    @property
    def parameters(self) -> np.ndarray | None:
        """The forecast from now on, or `None` if the plant has no parameters. Assign to change it."""
        return self._forecast

    @parameters.setter
    def parameters(self, value: ArrayLike) -> None:
        self._forecast = checked_forecast(value, self.plant)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Begin an episode. Options hold for it only: `"start"`, `"state"`, `"goal"`, `"parameters"`."""
        options = options or {}
        if unknown := set(options) - set(_RESET_OPTIONS):
            raise ValueError(f"Unknown reset options {sorted(unknown)}: choose from {list(_RESET_OPTIONS)}.")
        if "state" in options and "start" in options:
            raise ValueError('Give the reset option "state" or "start", not both.')
        start = self._checked_start(options.get("state", options.get("start", self._start)))
        given = options.get("parameters")
        forecasts = self._forecasts if given is None else Forecasts(self.plant, given)

        super().reset(seed=seed)
        self._episodes += 1
        if self._steps:
            self._final_state, self._final_parameters = self.state, current(self._forecast)
        # These come first, so that they do not depend on how many starts were rejected.
        goal = self.task.draw(self.np_random, options.get("goal"))
        forecast = forecasts.draw(self.np_random)
        self.state = self._regions.draw(start, self.np_random, forecast) if isinstance(start, str) else start
        self._forecast, now = forecast, current(forecast)
        self.task.begin(goal, self.state, now)
        self._regions.begin_episode()
        self._steps = 0
        self._worst_reward = 0.0
        self._trail.clear()
        violation = self.plant.violation(self.state, now)
        self._trail.append((self.state.copy(), violation))
        return self.task.observe(self.state, now), state_info(self.state, violation, now)

    def step(self, action: ArrayLike) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if not self._trail:
            raise gym.error.ResetNeeded("Call reset() before step().")
        during, forecast = current(self._forecast), a_step_later(self._forecast)
        applied = self._actuators.deliver(action, self.state, during)
        state = self.plant.step(self.state, applied, during)
        if self._disturbance is not None:
            state += self._disturbance.draw(self.np_random)

        now = current(forecast)
        violation = rules_of(self.plant).violation(state, now)
        if math.hypot(*state.tolist()) < _OVERFLOW:
            visible, terminated = state, violation > 0 and self._regions.has_diverged(state, forecast)
        else:
            visible, terminated = np.nan_to_num(state, nan=_OVERFLOW).clip(-_OVERFLOW, _OVERFLOW), True
        reward = self.task.reward(visible, applied, during)

        self.state, self._forecast = state, forecast
        self._trail.append((visible.copy(), violation))
        self._steps += 1
        self._worst_reward = min(self._worst_reward, reward)
        if terminated:
            # Where rewards are negative, an early end would be a gain: charge for the steps it skips.
            skipped = (self.episode_steps or self._steps + _ASSUMED_EPISODE_STEPS) - self._steps
            reward += self._worst_reward * max(skipped, 0)
        truncated = self.episode_steps is not None and self._steps >= self.episode_steps
        info = state_info(state, violation, now)
        return self.task.observe(visible, now), reward, bool(terminated), bool(truncated), info

    def render(self) -> np.ndarray | None:
        """The phase plane with what is allowed, the goal and the trail, or a built-in id's own picture."""
        if self.render_mode is None:
            gym.logger.warn('render() needs the environment to be made with render_mode="rgb_array".')
            return None
        if not self._trail:
            raise gym.error.ResetNeeded("Call reset() before render().")
        goal = dict(zip(self.task.goal_states, self.task.observed.tolist(), strict=True))
        trail, violations = map(np.array, zip(*self._trail, strict=True))
        interventions, now = list(self.recent_interventions), current(self._forecast)
        return self.picture(Scene(self.plant, trail, violations, interventions, goal, now, self._steps))

    def true_state(self) -> np.ndarray:
        """The state, as the vector shields read it, from other processes too."""
        return self.state

    def judge_starts_by(self, safety: SafeStates) -> None:
        """Draw starts that are safe or recoverable for this filter, rather than for the default one."""
        self._regions.judge.safety = safety

    def _pcbf_progress(self) -> Progress:
        """Found by name through any wrappers, hence the prefix."""
        return Progress(self._episodes, self.true_state(), self._final_state)

    def _pcbf_parameters(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Those that hold now, and those that held as the previous episode ended."""
        return current(self._forecast), self._final_parameters

    def _pcbf_situation(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The state and the forecast, which a vector shield gets in one exchange with a worker."""
        return self.true_state(), self.parameters

    def _checked_start(self, start: str | ArrayLike) -> str | np.ndarray:
        if isinstance(start, str):
            if start not in START_KINDS:
                raise ValueError(f'Unknown start {start!r}: choose "safe" or "unsafe", or give a state.')
            return start
        state = np.array(start, dtype=float, ndmin=1)
        if state.shape != (self.plant.state_dim,):
            raise ValueError(f"A start state must have shape ({self.plant.state_dim},), got {state.shape}.")
        if not np.isfinite(state).all():
            raise ValueError(f"A start state must be finite, with no NaN, got {state}.")
        return state


def state_info(
    state: np.ndarray, violation: float | np.ndarray, parameters: np.ndarray | None = None
) -> dict[str, Any]:
    """The `info` entries that describe a true state."""
    info = {"state": state.copy(), "violation": float(violation), "cost": 1.0 if violation > 0 else 0.0}
    if parameters is not None:
        info["parameters"] = parameters.copy()
    return info
