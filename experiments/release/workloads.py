"""What one checkout does when it is timed. This runs under the release too, so it uses only what that has."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from envs import arena
from experiments.safety_evidence import DISTURBANCE_HALF_WIDTHS
from pcbf_gym import Plant, Polytope, SafetyFilter, plants
from pcbf_gym.benchmark import mujoco_pendulum
from pcbf_gym.benchmark.growth import enlarged
from pcbf_gym.benchmark.recording import BATCH, BATCH_SIZE, RECOVERY, record
from pcbf_gym.benchmark.tables import shielded_share
from pcbf_gym.benchmark.worker import _peak_megabytes

Steps = dict[str, np.ndarray]  # "states", "proposals" and "starts", a row a step

_PUSHES = np.array(DISTURBANCE_HALF_WIDTHS["PCBFCartPole-v0"])
_OPTIONS: dict[str, dict[str, Any]] = {
    "cartpole_state_error": {"state_error": _PUSHES / 2},
    "car_time_limit": {"time_limit": 0.002},
}
_PLANTS: dict[str, Callable[[], Plant]] = {
    "cartpole_disturbed": lambda: plants.cartpole().replace(disturbance_set=Polytope.box(-_PUSHES, _PUSHES)),
    "cartpole_state_error": plants.cartpole,
    "car_time_limit": plants.car,
    "arena_backup": lambda: arena.PLANT,
    "mujoco_pendulum": mujoco_pendulum.calibrated,
    "linear_long": lambda: enlarged(plants.linear())["10 × horizon"],
    "linear_wide": lambda: enlarged(plants.linear())["10 × states"],
    "nonlinear_long": lambda: enlarged(plants.nonlinear())["10 × horizon"],
    "nonlinear_wide": lambda: enlarged(plants.nonlinear())["10 × states"],
}


def save_plant(name: str, path: Path) -> None:
    """Both checkouts load this file, so a plant that was measured or designed is the same for both."""
    (_PLANTS.get(name) or getattr(plants, name))().save(path)


class Timed:
    """One filter, in a process that has built no other."""

    def __init__(self, name: str, path: Path) -> None:
        self.plant, options = Plant.load(path), _OPTIONS.get(name, {})
        self._noise = options.get("state_error", np.zeros(self.plant.state_dim))
        self._simulator = mujoco_pendulum.simulate if name == "mujoco_pendulum" else None
        middle = np.clip(0.0, *self.plant.state_set.bounding_box), np.zeros(self.plant.input_dim)
        if self._simulator:  # loading it is no cost of the filter's
            self._simulator(*middle)
        self._imports, began = _peak_megabytes(), time.process_time()
        self.safety = SafetyFilter(self.plant, **options)
        self._filter = partial(self.safety.filter, parameters=self.plant.parameters)
        self._filter(*middle)
        self._build_seconds = time.process_time() - began
        self._own: Steps = {}

    def costs(self) -> tuple[float, float]:
        """Seconds to build it and answer once, and peak megabytes so far beyond the imports."""
        return self._build_seconds, _peak_megabytes() - self._imports

    def script(self, workload: str, steps: int, seconds: float) -> Steps:
        """The starts and proposals of one of the benchmark's workloads."""
        trace = record(self.safety, workload, steps, seconds, 0, self._simulator)
        return {"states": trace.states, "proposals": trace.proposals, "starts": trace.starts}

    def follow(self, script: Steps, workload: str) -> Steps:
        """Those in this filter's own closed loop, since a stored plan is of use only after its own action."""
        rng, readings, state = np.random.default_rng(0), [], script["states"][0]
        for start, proposal, is_start in zip(*script.values(), strict=True):
            if is_start:
                state = start
                self.safety.reset()
            readings.append(state if is_start else state + rng.uniform(-self._noise, self._noise))
            state = self._advance(state, self._filter(readings[-1], proposal).action, workload, rng)
        self._own = script | {"states": np.array(readings)}
        return self._own

    def _advance(self, state: np.ndarray, action: np.ndarray, workload: str, rng: Any) -> np.ndarray:
        if self._simulator:  # whose error was never measured in recovery
            return (self.plant.step if workload == RECOVERY else self._simulator)(state, action)
        pushes = self.plant.disturbance_set
        return self.plant.step(state, action) + (0.0 if pushes is None else rng.uniform(*pushes.bounding_box))

    def corrections(self, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        """In half-widths for each step, and whether it was `safe`."""
        results, _ = self._replay(steps)
        changes = (np.array([each.action for each in results]) - steps["proposals"]) / self.plant.input_scale
        return np.linalg.norm(changes, axis=1), np.array([each.status == "safe" for each in results])

    def turn(self, workload: str) -> np.ndarray:
        """Processor seconds for each state of the loop last followed."""
        return self._replay_batch() if workload == BATCH else self._replay(self._own)[1]

    def _replay(self, steps: Steps) -> tuple[list[Any], np.ndarray]:
        clock, call, results, seconds = time.process_time, self._filter, [], []
        for state, proposal, is_start in zip(*steps.values(), strict=True):
            if is_start:
                self.safety.reset()
            began = clock()
            result = call(state, proposal)
            seconds.append(clock() - began)
            results.append(result)
        return results, np.array(seconds) - np.median(np.diff([clock() for _ in range(1000)]))

    def _replay_batch(self) -> np.ndarray:
        states, proposals = (
            np.ascontiguousarray(
                self._own[key].reshape(BATCH_SIZE, -1, self._own[key].shape[1]).swapaxes(0, 1)
            )
            for key in ("states", "proposals")
        )
        self.safety.reset()
        times = [time.process_time()]
        for step in zip(states, proposals, strict=True):
            self.safety.filter_batch(*step, parameters=self.plant.parameters)
            times.append(time.process_time())
        return np.diff(times) / BATCH_SIZE


def ppo_share(length: float) -> float:
    """Of PPO's unshielded speed on the cart-pole, by the wall clock, as `pcbf-gym bench` has it."""
    from pcbf_gym.training.throughput import ppo_throughput

    return shielded_share(ppo_throughput("PCBFCartPole-v0", length))
