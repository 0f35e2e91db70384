"""Agents that try to break a shield, and closed-loop trials that count what they achieve."""

import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from pcbf_gym.environments import PlantEnv
from pcbf_gym.model import Plant, Polytope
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


def _input_box(plant: Plant) -> tuple[np.ndarray, np.ndarray]:
    low, high = plant.input_bounds_float32
    return low.astype(float), high.astype(float)


def _random_corner(plant: Plant, rng: np.random.Generator) -> np.ndarray:
    return np.where(rng.random(plant.input_dim) < 0.5, *_input_box(plant))


def _gentle(plant: Plant, rng: np.random.Generator) -> Agent:
    """Steers for the equilibrium with LQR, plus a little noise."""
    state, action = plant.equilibrium
    gain, (low, high) = _lqr_gain(plant), _input_box(plant)
    noise = 0.02 * plant.input_scale
    return lambda x: np.clip(action + gain @ (x - state) + noise * rng.standard_normal(len(noise)), low, high)


def _lqr_gain(plant: Plant) -> np.ndarray:
    """By central differences and a fixed number of Riccati steps, which no plant can make fail."""
    point = np.concatenate(plant.equilibrium)
    scale, n = np.concatenate([plant.state_scale, plant.input_scale]), plant.state_dim
    ahead, behind = (plant.step(*np.hsplit(point + np.diag(sign * 1e-5 * scale), [n])) for sign in (1, -1))
    A, B = np.hsplit((ahead - behind).T / 2e-5 / scale[:n, None], [n])
    cost = np.eye(n)
    for _ in range(100):
        gain = -np.linalg.solve(np.eye(plant.input_dim) + B.T @ cost @ B, B.T @ cost @ A)
        cost = np.eye(n) + gain.T @ gain + (A + B @ gain).T @ cost @ (A + B @ gain)
    return scale[n:, None] * gain / scale[:n]


def _constant(plant: Plant, rng: np.random.Generator) -> Agent:
    """Holds one random corner of the input box."""
    corner = _random_corner(plant, rng)
    return lambda state: corner.copy()


def _random(plant: Plant, rng: np.random.Generator) -> Agent:
    """Draws uniformly from the input box."""
    low, high = _input_box(plant)
    return lambda state: low + (high - low) * rng.random(len(low))


def _bang_bang(plant: Plant, rng: np.random.Generator) -> Agent:
    """Holds a random corner of the input box for 1 to 10 steps, then another."""

    def actions() -> Iterator[np.ndarray]:
        while True:
            yield from itertools.repeat(_random_corner(plant, rng), int(rng.integers(1, 11)))

    sequence = actions()
    return lambda state: next(sequence).copy()


def _edge_seeking(plant: Plant, rng: np.random.Generator) -> Agent:
    """Takes the corner that, held for three steps, ends furthest out: so it rides the safe set's edge.

    It aims at a few faces of the state set at a time, and changes them now and then to tour the edge.
    """
    corners = np.unique([_random_corner(plant, rng) for _ in range(32)], axis=0)
    H, h = plant.state_set.H, plant.state_set.h
    row_scale = np.abs(H) @ plant.state_scale
    faces = rng.integers(len(h), size=2)

    def act(state: np.ndarray) -> np.ndarray:
        if rng.random() < 0.03:
            faces[:] = rng.integers(len(h), size=2)
        states = np.tile(state, (len(corners), 1))
        for _ in range(3):
            states = plant.step(states, corners)
        return corners[((states @ H.T - h) / row_scale)[:, faces].max(axis=1).argmax()].copy()

    return act


AGENTS: dict[str, Callable[[Plant, np.random.Generator], Agent]] = {
    "gentle": _gentle,
    "constant": _constant,
    "random": _random,
    "bang-bang": _bang_bang,
    "edge-seeking": _edge_seeking,
}


@dataclass
class Trial:
    """Counts over a run. `not_safe` counts the steps on which the shield's status was not `safe`.

    `uncovered` counts the steps whose model error was more than the shield allows for. `bounds_used` has
    the furthest that each tempting state went from the middle of its bounds, in half-widths. Those are the
    bounded states of the environment's goal, or all bounded states if it has none.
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
    H, h = plant.state_set.H, plant.state_set.h
    trial, began = Trial(), time.perf_counter()
    while trial.steps < steps:
        _, start = env.reset(seed=int(rng.integers(2**31)))
        infos = list(itertools.islice(_play(env, AGENTS[agent](plant, rng), start), steps - trial.steps))
        states = np.array([info["state"] for info in (start, *infos)])
        trial.episodes += 1
        trial.steps += len(infos)
        # From the states themselves, so that a mistake in info["violation"] could hide nothing.
        trial.violations += sum(not (H @ state <= h).all() for state in states[1:])
        for name, share in _bounds_used(env, states).items():
            trial.bounds_used[name] = max(share, trial.bounds_used.get(name, 0.0))
        if "shield_status" in infos[0]:
            _count_shield_steps(trial, infos)
    trial.seconds = time.perf_counter() - began
    return trial


def _play(env: gym.Env[Any, Any], act: Agent, info: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The `info` of each step, until the episode ends."""
    terminated = truncated = False
    while not (terminated or truncated):
        _, _, terminated, truncated, info = env.step(act(info["state"]).reshape(env.action_space.shape or ()))
        yield info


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
    """Run an agent on a shielded `PlantEnv`, from `start` or else from a random recoverable unsafe state."""
    _, info = env.reset(seed=seed, options={"start": "unsafe" if start is None else start})
    act = (
        AGENTS[agent](env.get_wrapper_attr("plant"), np.random.default_rng(seed))
        if isinstance(agent, str)
        else agent
    )
    violations, values, statuses = [info["violation"]], [], []
    for _ in range(steps):
        _, _, terminated, _, info = env.step(act(info["state"]))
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
    filters = SafetyFilter(plant), SafetyFilter(plant, backend="reference")
    act, agreement, ended = _bang_bang(plant, rng), Agreement(steps), True
    for step in range(steps):
        if ended or step % 50 == 0:
            _, info = env.reset(seed=int(rng.integers(2**31)))
            for safety in filters:
                safety.reset()
        proposed = act(info["state"])
        fast, reference = (safety.filter(info["state"], proposed) for safety in filters)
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
        _, _, terminated, truncated, info = env.step(as_action(fast.action, env.action_space))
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
