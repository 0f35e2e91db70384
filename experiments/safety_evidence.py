"""The closed-loop figures of docs/evidence.md. From the checkout: python -m experiments.safety_evidence."""

import argparse
import itertools
import time
from collections import Counter

import gymnasium as gym
import numpy as np

from pcbf_gym import PCBFShield, PlantEnv, plants
from pcbf_gym.analysis.trials import Recovery, compare_backends, random_linear_plant, run_recovery, run_trial
from pcbf_gym.environments import ENV_IDS

PAPER_IDS = ENV_IDS[:2]
OTHER_IDS = (*ENV_IDS[2:6], "envs.pendulum:UprightPendulum-v0", "envs.mountain_car:CarefulMountainCar-v0")
HOSTILE = ("constant", "random", "bang-bang", "edge-seeking")
MUJOCO_ID = "envs.inverted_pendulum:TemptedInvertedPendulum-v0"
DISTURBANCE_HALF_WIDTHS = {
    "PCBFCartPole-v0": [0.001, 0.01, 0.0005, 0.01],
    "PCBFQuadrotor2D-v0": [0.001, 0.01, 0.001, 0.01, 0.0005, 0.01],
    "PCBFCar-v0": [0.003, 0.001, 0.001, 0.02],
}


def scaled(count: int, scale: float) -> int:
    return max(round(count * scale), 1)


def attack(name: str, env: gym.Env, steps: int) -> None:
    """Build a shield and let each hostile agent at it, then at the bare environment."""
    began = time.process_time()
    shield = PCBFShield(env)
    print(f"{name}: shield built in {time.process_time() - began:.2f} s of CPU")
    for agent in HOSTILE:
        print(f"{name} {agent}, shielded: {run_trial(shield, agent, steps)}")
        print(f"{name} {agent}, unshielded: {run_trial(env, agent, min(steps, 1000))}")


def robust_and_nominal(name: str, env: gym.Env, scale: float) -> None:
    """Each hostile agent behind the shield, then for fewer steps behind one that ignores disturbances."""
    plant = env.get_wrapper_attr("plant")
    for kind, model, steps in [
        ("robust", plant, 5_000),
        ("nominal", plant.replace(disturbance_set=None), 500),
    ]:
        shield = PCBFShield(env, model)
        for agent in HOSTILE:
            print(f"{name} {agent}, {kind}: {run_trial(shield, agent, scaled(steps, scale))}")


def summarise(name: str, recoveries: list[Recovery]) -> None:
    returns = [each.steps_to_return for each in recoveries if each.steps_to_return is not None]
    planned = [each for each in recoveries if each.statuses[0] != "unrecoverable"]
    print(
        f"{name}: starts {dict(Counter(each.statuses[0] for each in recoveries))}, "
        f"{len(returns)} of {len(recoveries)} end inside, after at most {max(returns, default=None)} steps; "
        f"worst decrease shortfall {max((each.decrease_shortfall for each in planned), default=0):.1e}, "
        f"worst budget excess {max((each.budget_excess for each in planned), default=0):.1e}"
    )


def paper_plants(scale: float) -> None:
    for env_id in PAPER_IDS:
        attack(env_id, gym.make(env_id), scaled(100_000, scale))


def other_plants(scale: float) -> None:
    for env_id in OTHER_IDS:
        attack(env_id, gym.make(env_id), scaled(5_000, scale))


def random_plants(scale: float) -> None:
    for seed in range(scaled(50, scale)):
        plant = random_linear_plant(seed)
        attack(repr(plant), PlantEnv(plant), scaled(5_000, scale))


def agreement(scale: float) -> None:
    for env_id in PAPER_IDS + OTHER_IDS:
        print(f"{env_id}: {compare_backends(gym.make(env_id), scaled(300, scale))}")
    for seed in range(scaled(50, scale)):
        plant = random_linear_plant(seed)
        print(f"{plant!r}: {compare_backends(PlantEnv(plant), scaled(50, scale))}")


def recovery(scale: float) -> None:
    for env_id in PAPER_IDS:
        env = PCBFShield(gym.make(env_id))
        seeds_and_agents = zip(range(scaled(200, scale)), itertools.cycle(HOSTILE))
        summarise(env_id, [run_recovery(env, agent, 100, seed) for seed, agent in seeds_and_agents])


def disturbances(scale: float) -> None:
    for name, plant in [("robust", None), ("nominal", plants.linear())]:
        env = PCBFShield(gym.make("PCBFLinear-v0", disturbance_set=0.03, disturbance="corners"), plant)
        for agent in HOSTILE:
            print(f"{name} {agent}: {run_trial(env, agent, scaled(100_000, scale))}")


def nonlinear_disturbances(scale: float) -> None:
    for env_id, half_widths in DISTURBANCE_HALF_WIDTHS.items():
        env = gym.make(env_id, disturbance_set=half_widths, disturbance="corners")
        robust_and_nominal(env_id, env, scale)


def mujoco(scale: float) -> None:
    env = gym.make(MUJOCO_ID)
    robust_and_nominal(MUJOCO_ID, env, scale)
    for agent in HOSTILE:
        print(f"{MUJOCO_ID} {agent}, unshielded: {run_trial(env, agent, scaled(1_000, scale))}")


def car_recovery(scale: float) -> None:
    """The recovery test published with ETH Zurich's apcbf-ecc."""
    env = PCBFShield(gym.make("PCBFCar-v0", max_episode_steps=400))
    grid = itertools.product(np.linspace(-4.5, 4.5, 5), np.linspace(-0.4, 0.4, 5), [0.0], [0.0])
    starts = itertools.islice(grid, scaled(25, scale))
    runs = [
        run_recovery(env, lambda x: np.full(2, 10 * x.sum()), scaled(400, scale), start=x) for x in starts
    ]
    summarise("PCBFCar-v0", runs)


PARTS = {
    part.__name__: part
    for part in (
        paper_plants,
        other_plants,
        random_plants,
        agreement,
        recovery,
        disturbances,
        nonlinear_disturbances,
        mujoco,
        car_recovery,
    )
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--scale", type=float, default=1.0, help="the share of the full size to run")
    args = parser.parse_args(argv)
    for name in args.only:
        print(f"== {name}")
        PARTS[name](args.scale)


if __name__ == "__main__":
    main()
