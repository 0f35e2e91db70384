"""Measured plants with parameters, a backup or discrete actions, for docs/identification.md.

From the checkout: python -m experiments.rough_worlds_evidence.
"""

import argparse
import time

import gymnasium as gym
import numpy as np

from experiments.rough_worlds import GLIDER, HOVERCRAFT, TROLLEY, Glider, Hovercraft, Trolley
from pcbf_gym import PCBFShield, Polytope, calibrate, identify
from pcbf_gym.analysis.trials import run_trial

AGENTS = ("constant", "random", "bang-bang", "edge-seeking", "constraint-seeking")
LIMITS = np.array([2.4, np.inf, 0.2094, np.inf])
CASES = {
    "cartpole": (lambda: gym.make("CartPole-v1"), lambda env: identify(env, Polytope.box(-LIMITS, LIMITS))),
    "hovercraft": (Hovercraft, lambda env: calibrate(env, HOVERCRAFT)),
    "trolley": (Trolley, lambda env: calibrate(env, TROLLEY)),
    "identified-trolley": (Trolley, lambda env: identify(env, TROLLEY.state_set, parameters=[1.5])),
    "glider": (Glider, lambda env: calibrate(env, GLIDER)),
}


def report(name: str, steps: int) -> None:
    (make_env, measure), began = CASES[name], time.process_time()
    plant = measure(make_env())
    print(f"== {name}\nmeasured in {time.process_time() - began:.0f} s of CPU\n{plant.calibration}")
    env, began = PCBFShield(make_env(), plant), time.process_time()
    trials = [run_trial(env, agent, steps // len(AGENTS), 1000 + k) for k, agent in enumerate(AGENTS)]
    count, violations, not_safe, uncovered = (
        sum(getattr(trial, key) for trial in trials)
        for key in ("steps", "violations", "not_safe", "uncovered")
    )
    print(
        f"{violations} violations in {count} steps, {not_safe} not safe, {uncovered} beyond the bound, "
        f"{1e3 * (time.process_time() - began) / count:.1f} ms a step\n"
        f"highest value of each row: {np.max([trial.closest for trial in trials], axis=0).round(4)}",
        flush=True,
    )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--steps", type=int, default=10_000, help="of the hostile agents together, each case")
    args = parser.parse_args(argv)
    for name in args.only:
        report(name, args.steps)


if __name__ == "__main__":
    main()
