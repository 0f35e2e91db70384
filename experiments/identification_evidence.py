"""The table of docs/identification.md. From the checkout: python -m experiments.identification_evidence."""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from envs import double_pendulum, late_noisy_pendulum, measured_pendulum, reacher, reactor
from envs.inverted_pendulum import mujoco_state
from experiments.safety_evidence import HOSTILE
from pcbf_gym import PCBFShield, Plant
from pcbf_gym.analysis.trials import run_trial
from pcbf_gym.sets.convex import outer_polytope


class Case(NamedTuple):
    """`state` reads the simulator's own state, whatever the shield is given."""

    measure: Callable[..., Plant]
    make_env: Callable[[Plant], gym.Env]
    state: Callable[[Any], np.ndarray]
    episode: int


CASES = {
    "calibrated-pendulum": Case(
        measured_pendulum.calibrated, measured_pendulum.make_calibrated, mujoco_state, 200
    ),
    "identified-pendulum": Case(
        measured_pendulum.identified, measured_pendulum.make_identified, mujoco_state, 200
    ),
    "late-noisy-pendulum": Case(
        late_noisy_pendulum.calibrated, late_noisy_pendulum.make_env, mujoco_state, 200
    ),
    "reacher": Case(reacher.identified, reacher.make_env, reacher.arm_state, 50),
    "double-pendulum": Case(double_pendulum.identified, double_pendulum.make_env, mujoco_state, 200),
    "reactor": Case(reactor.calibrated, reactor.make_env, reactor.reactor_state, reactor.STEPS),
}


class Witness(gym.Wrapper):
    """Keeps the simulator's own states."""

    def __init__(self, env: gym.Env, state: Callable[[Any], np.ndarray]) -> None:
        super().__init__(env)
        self._state = state
        self.starts: list[np.ndarray] = []
        self.states: list[np.ndarray] = []

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        outcome = self.env.reset(seed=seed, options=options)
        self.starts.append(np.array(self._state(self.unwrapped)))
        return outcome

    def step(self, action: Any) -> Any:
        outcome = self.env.step(action)
        self.states.append(np.array(self._state(self.unwrapped)))
        return outcome


def bounds_used(plant: Plant, witness: Witness) -> dict[str, float]:
    """Of the way from the mean start to each bound. A state with two bounds gets the lesser share."""
    bounds = outer_polytope(plant.state_set)
    H, h, start = bounds.H, bounds.h, np.mean(witness.starts, axis=0)
    shares = ((witness.states - start) @ H.T).max(axis=0) / (h - H @ start)
    return {
        name: float(shares[on].min())
        for name, on in zip(plant.state_names, H.T != 0, strict=True)
        if on.any()
    }


def report(name: str, steps: int, seed: int, budget: int | None) -> None:
    case, began = CASES[name], time.process_time()
    plant = case.measure(seed=seed, steps=budget)
    print(f"== {name}\nmeasured in {time.process_time() - began:.0f} s of CPU; horizon {plant.horizon}")
    print(plant.calibration, flush=True)

    env, began = case.make_env(plant), time.process_time()
    shielded = env if isinstance(env, PCBFShield) else PCBFShield(env)
    witness = Witness(gym.wrappers.TimeLimit(shielded, case.episode), case.state)
    trials = [run_trial(witness, agent, steps // len(HOSTILE), 1000 + k) for k, agent in enumerate(HOSTILE)]
    count, violations = len(witness.states), np.sum(~plant.state_set.contains(witness.states))
    used = ", ".join(f"{state} {share:.1%}" for state, share in bounds_used(plant, witness).items())
    print(
        f"{violations} violations in {count} steps, {sum(trial.not_safe for trial in trials)} not safe, "
        f"{sum(trial.uncovered for trial in trials)} beyond the bound, "
        f"{1e3 * (time.process_time() - began) / count:.1f} ms a step\n"
        f"used: {used}",
        flush=True,
    )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument(
        "--steps", type=int, default=50_000, help="of the hostile agents together, for each case"
    )
    parser.add_argument(
        "--seed", type=int, default=0, help="for measuring; the agents have seeds of their own"
    )
    parser.add_argument("--budget", type=int, help="the most steps to measure with, if not the default")
    args = parser.parse_args(argv)
    for name in args.only:
        report(name, args.steps, args.seed, args.budget)


if __name__ == "__main__":
    main()
