"""Closed-loop trials that count what hostile agents achieve."""

import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.analysis.forecasts import forecast_of, parameters_in, path_of
from pcbf_gym.analysis.hostile import AGENTS, Hostile, as_proposal
from pcbf_gym.environments import PlantEnv
from pcbf_gym.environments.dialects import as_five_values
from pcbf_gym.model import Plant, Polytope
from pcbf_gym.model.plant import rules_of
from pcbf_gym.safety import SafetyFilter, Status
from pcbf_gym.shield.actions import as_action

__all__ = [
    "AGENTS",
    "Agreement",
    "Recovery",
    "Trial",
    "compare_backends",
    "random_linear_plant",
    "run_recovery",
    "run_trial",
]

Agent = Callable[[np.ndarray], np.ndarray]


@dataclass
class Trial:
    """Counts over a run. `not_safe` counts the steps on which the shield's status was not `safe`.

    `uncovered` counts the steps whose model error was more than the shield allows for. `bounds_used` has
    the furthest that each tempting state went from the middle of its bounds, in half-widths. Those are the
    bounded states of the environment's goal, or all bounded states if it has none.

    `closest` has the highest value that each row of `c(x) <= 0` reached, in its own units: the state set's
    rows, then those of `constraints`. A value counts only if its episode had been twice as far from that row,
    since a start at the edge shows nothing. It is `-inf` for a row that was never approached.
    """

    steps: int = 0
    episodes: int = 0
    violations: int = 0
    interventions: int = 0
    fallbacks: int = 0
    not_safe: int = 0
    largest_model_error: float = 0.0
    seconds: float = 0.0
    uncovered: int = 0
    bounds_used: dict[str, float] = field(default_factory=dict)
    closest: list[float] = field(default_factory=list)

    def __str__(self) -> str:
        used = "".join(f"{share:.1%} of {name} used, " for name, share in self.bounds_used.items())
        return (
            f"{self.violations} violations in {self.steps} steps of {self.episodes} episodes, "
            f"{self.interventions} interventions, {self.fallbacks} fallbacks, {self.not_safe} not safe, "
            f"model error {self.largest_model_error:.1e}, {self.uncovered} uncovered, "
            f"{used}{self.seconds:.1f} s"
        )


def run_trial(env: gym.Env[Any, Any], agent: str, steps: int, seed: int = 0) -> Trial:
    """Run an agent, made anew each episode, on an environment that has a plant, shielded or not."""
    plant, rng = env.get_wrapper_attr("plant"), np.random.default_rng(seed)
    trial, began = Trial(), time.perf_counter()
    while trial.steps < steps:
        _, start = env.reset(seed=int(rng.integers(2**31)))
        infos = list(itertools.islice(_play(env, AGENTS[agent](plant, rng), start), steps - trial.steps))
        states, parameters = path_of([start, *infos], plant)
        trial.episodes += 1
        trial.steps += len(infos)
        # From the states themselves, so that a mistake in info["violation"] could hide nothing.
        trial.violations += int(np.count_nonzero(plant.violation(states, parameters)[1:]))
        closest = _closest(rules_of(plant).state_values(states, parameters))
        trial.closest = np.maximum(closest, trial.closest or -np.inf).tolist()
        for name, share in _bounds_used(env, states).items():
            trial.bounds_used[name] = max(share, trial.bounds_used.get(name, 0.0))
        if "shield_status" in infos[0]:
            _count_shield_steps(trial, infos)
    trial.seconds = time.perf_counter() - began
    return trial


def _play(env: gym.Env[Any, Any], act: Hostile, info: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The `info` of each step, until the episode ends."""
    plant, terminated, truncated = env.get_wrapper_attr("plant"), False, False
    while not (terminated or truncated):
        proposal = act(info["state"], parameters_in(info, plant))
        _, _, terminated, truncated, info = as_five_values(env.step(as_proposal(env, proposal)))
        yield info


def _closest(values: np.ndarray) -> np.ndarray:
    """Of an episode's values, a row a step."""
    counted = np.fmin.accumulate(values) <= 2 * values
    return np.where(counted, values, -np.inf).max(axis=0)


def _count_shield_steps(trial: Trial, infos: list[dict[str, Any]]) -> None:
    for info in infos:
        trial.interventions += info["shield_intervened"]
        trial.fallbacks += info["shield_fallback"]
        trial.not_safe += info["shield_status"] != Status.SAFE
        trial.largest_model_error = max(trial.largest_model_error, info["model_error"])
        trial.uncovered += info["error_beyond_bound"]


def _bounds_used(env: gym.Env[Any, Any], states: np.ndarray) -> dict[str, float]:
    """A state counts once it has been in the middle half of its bounds: a start at the edge shows nothing."""
    plant, base = env.get_wrapper_attr("plant"), env.unwrapped
    goal_states = base.task.goal_states if isinstance(base, PlantEnv) else []
    low, high = plant.state_set.bounding_box
    used = {}
    for index in goal_states or range(plant.state_dim):
        if 0 < (width := high[index] - low[index]) < np.inf:
            shares = np.abs(2 * (states[:, index] - low[index]) / width - 1)
            counted = np.logical_or.accumulate(shares <= 0.5)
            used[plant.state_names[index]] = float(shares[counted].max(initial=0.0))
    return used


@dataclass(frozen=True)
class Recovery:
    """One episode behind the shield: each state's violation, and `V*` and the status at all but the last."""

    violations: np.ndarray
    values: np.ndarray
    statuses: list[str]

    @property
    def decrease_shortfall(self) -> float:
        """The largest `V*(x+) - V*(x) + violation(x)`, relative to `1 + V*(x)`. The paper promises <= 0."""
        had_plan = np.isfinite(self.values[:-1])
        before, after = self.values[:-1][had_plan], self.values[1:][had_plan]
        return float(np.max((after - before + self.violations[:-2][had_plan]) / (1 + before), initial=0.0))

    @property
    def budget_excess(self) -> float:
        """Total violation less `V*` at the start, relative to `1 + V*`. The paper promises <= 0."""
        return float((1 + self.violations.sum()) / (1 + self.values[0]) - 1)

    @property
    def steps_to_return(self) -> int | None:
        """The step from which the state stays in the state set, or `None` if it ends outside."""
        if self.violations[-1] > 0:
            return None
        return int(np.max(np.flatnonzero(self.violations), initial=-1)) + 1


def run_recovery(
    env: gym.Env[Any, Any], agent: str | Agent, steps: int, seed: int = 0, start: ArrayLike | None = None
) -> Recovery:
    """Run an agent on a shielded `PlantEnv`, from `start` or else from a random recoverable unsafe state.

    `agent` is a name in `AGENTS`, or a function from the state to the environment's action.
    """
    _, info = env.reset(seed=seed, options={"start": "unsafe" if start is None else start})
    plant = env.get_wrapper_attr("plant")
    act: Hostile = (
        AGENTS[agent](plant, np.random.default_rng(seed))
        if isinstance(agent, str)
        else lambda state, parameters=None: agent(state)
    )
    violations, values, statuses = [info["violation"]], [], []
    for _ in range(steps):
        proposal = act(info["state"], parameters_in(info, plant))
        _, _, terminated, _, info = env.step(
            as_proposal(env, proposal) if isinstance(agent, str) else proposal
        )
        violations.append(info["violation"])
        values.append(info["pcbf_value"])
        statuses.append(info["shield_status"])
        if terminated:
            break
    return Recovery(np.array(violations), np.array(values), statuses)


@dataclass
class Agreement:
    """How the backends' answers differ. A gap is between actions of one status, in input half-widths."""

    steps: int = 0
    only_fast_is_safe: int = 0
    only_reference_is_safe: int = 0
    largest_gap: float = 0.0
    # Among gaps over 1e-3, whose certified action was nearer to the proposal, in half-widths.
    fast_is_nearer: int = 0
    reference_is_nearer: int = 0


def compare_backends(env: gym.Env[Any, Any], steps: int, seed: int = 0) -> Agreement:
    """Show the reference backend every step that a bang-bang agent takes behind the fast one.

    `env` is an unshielded environment that has a plant. Episodes are cut to 50 steps, to see more starts.
    """
    plant, rng = env.get_wrapper_attr("plant"), np.random.default_rng(seed)
    # Both get the true state, and the same one: with a delay, each would keep its own pending actions.
    filters = [SafetyFilter(plant, backend=each, delay=0, state_error=0.0) for each in ("fast", "reference")]
    act, agreement, ended = AGENTS["bang-bang"](plant, rng), Agreement(steps), True
    for step in range(steps):
        if ended or step % 50 == 0:
            _, info = env.reset(seed=int(rng.integers(2**31)))
            for safety in filters:
                safety.reset()
        proposed = act(info["state"])
        forecast = forecast_of(env)
        fast, reference = (safety.filter(info["state"], proposed, forecast) for safety in filters)
        if fast.status == reference.status:
            gap = float(np.max(np.abs(fast.action - reference.action) / plant.input_scale))
            agreement.largest_gap = max(agreement.largest_gap, gap)
            fast_distance, reference_distance = (
                np.linalg.norm((each.action - proposed) / plant.input_scale) for each in (fast, reference)
            )
            if gap > 1e-3 and fast_distance <= reference_distance:
                agreement.fast_is_nearer += 1
            elif gap > 1e-3:
                agreement.reference_is_nearer += 1
        else:
            agreement.only_fast_is_safe += fast.status == Status.SAFE
            agreement.only_reference_is_safe += reference.status == Status.SAFE
        _, _, terminated, truncated, info = as_five_values(
            env.step(as_action(fast.action, env.action_space, plant))
        )
        ended = terminated or truncated
    return agreement


def random_linear_plant(seed: int) -> Plant:
    """Controllable, with 2 to 8 states, 1 to 3 inputs, spectral radius 0.9 to 1.3, and uneven boxes."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 9), rng.integers(1, 4)
    while True:
        A, B = rng.standard_normal((n, n)), rng.standard_normal((n, m))
        A *= rng.uniform(0.9, 1.3) / np.abs(np.linalg.eigvals(A)).max()
        if (
            np.linalg.matrix_rank(np.hstack([np.linalg.matrix_power(A, power) @ B for power in range(n)]))
            == n
        ):
            break
    state_set, input_set = (
        Polytope.box(-rng.uniform(0.5, 2, size), rng.uniform(0.5, 2, size)) for size in (n, m)
    )
    return Plant.linear(A, B, state_set=state_set, input_set=input_set, name=f"random {seed}")
