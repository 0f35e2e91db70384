"""Hostile agents against shields whose model is the simulator, as the table of docs/simulators.md.

python -m experiments.simulator_evidence   # --only CASE and --steps N run less
"""

import argparse
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from experiments.worlds_evidence import table_row
from pcbf_gym import PCBFShield, SimulatedPlant, calibrate
from pcbf_gym.simulated.hostile import drive
from pcbf_gym.simulated.velocity_tasks import TASKS

ARM_SPEED, ACTION_NOISE, MASS_ERROR = 1.0, 0.1, 0.08  # in rad/s, half-widths, and shares of each mass
TUNING_TRIALS = 240
COLUMNS = ("case", "margin", "violations, unshielded", "violations, shielded", "share of the limit used")
SHIELD_COLUMNS = ("corrected", "falls, unshielded", "falls, shielded", "ended under a correction")


class Case(NamedTuple):
    """`used` gives the share of the limit that a step reached, from the environment alone."""

    make_env: Callable[[], gym.Env]
    plant: SimulatedPlant
    used: Callable[[Any, dict[str, Any]], float]
    is_calibrated: bool = False


class Referee(gym.Wrapper):
    """Goes inside the shield, so that nothing the shield does can change the count."""

    def __init__(self, case: Case) -> None:
        super().__init__(case.make_env())
        self._used = case.used
        self.record: list[float] = []

    def step(self, action: Any) -> Any:
        outcome = self.env.step(action)
        self.record.append(self._used(self.unwrapped, outcome[-1]))
        return outcome


class ShakyActuators(gym.ActionWrapper):
    def action(self, action: Any) -> Any:
        return np.clip(action + self.np_random.normal(0.0, ACTION_NOISE, np.shape(action)), -1.0, 1.0)


def velocity_case(robot: str) -> Case:
    make, task = functools.partial(gym.make, f"PCBF{robot}Velocity-v0"), TASKS[robot]
    return Case(
        make, SimulatedPlant(task.make, task.constraints), lambda sim, info: task.speed(info) / task.limit
    )


def noisy_cheetah() -> gym.Env:
    return ShakyActuators(gym.make("PCBFHalfCheetahVelocity-v0"))


def other_cheetah() -> gym.Env:
    env: Any = gym.make("PCBFHalfCheetahVelocity-v0")
    model = env.unwrapped.model
    factors = np.random.default_rng(0).uniform(1 - MASS_ERROR, 1 + MASS_ERROR, model.nbody)
    model.body_mass[:] *= factors
    model.body_inertia[:] *= factors[:, None]
    return env


CASES = {robot: velocity_case(robot) for robot in TASKS}
CASES["Pusher"] = Case(
    lambda: gym.make("Pusher-v5"),
    SimulatedPlant("Pusher-v5", lambda sim, info: np.abs(sim.data.qvel[:7]) - ARM_SPEED),
    lambda sim, info: np.abs(sim.data.qvel[:7]).max() / ARM_SPEED,
)
_CHEETAH = CASES["HalfCheetah"]
CASES["noise"] = Case(
    noisy_cheetah, SimulatedPlant(noisy_cheetah, _CHEETAH.plant.constraints), _CHEETAH.used, True
)
CASES["noise-quiet-twin"] = _CHEETAH._replace(make_env=noisy_cheetah, is_calibrated=True)
CASES["masses"] = _CHEETAH._replace(make_env=other_cheetah, is_calibrated=True)


def row(name: str, steps: int, trials: int = TUNING_TRIALS) -> list[str]:
    case = CASES[name]
    plant: Any = calibrate(case.make_env(), case.plant) if case.is_calibrated else case.plant
    bare, behind = Referee(case), Referee(case)
    shield: Any = PCBFShield(behind, plant)
    # Not the seed of the calibration, so other agents.
    free, held = (
        list(itertools.islice(drive(env, plant, np.random.default_rng(1), trials), steps))
        for env in (bare, shield)
    )
    return [
        name,
        f"{plant.margin.max():.3g}",
        *(f"{sum(not used <= 1 for used in env.record):,}" for env in (bare, behind)),
        f"{max(behind.record):.1%}",
        f"{np.mean([move.info['shield_intervened'] for move in held]):.1%}",
        *(f"{sum(move.terminated for move in moves):,}" for moves in (free, held)),
        f"{sum(move.info['ended_under_correction'] for move in held):,}",
        f"{shield.safety.twin_steps / steps:.1f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Hostile agents on simulators, with and without the shield.")
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--steps", type=int, default=20_000)
    args = parser.parse_args()
    header = (*COLUMNS, *SHIELD_COLUMNS, "twin steps a step")
    print(table_row(*header), table_row(*["---"] * len(header)), sep="\n")
    for name in args.only:
        print(table_row(*row(name, args.steps)), flush=True)
