"""Obstacles, forecasts, backups and discrete actions under attack, as the tables of docs/evidence.md.

pip install highway-env gym-electric-motor   # for those two cases
python -m experiments.worlds_evidence
python -m experiments.worlds_evidence --only arena battery --steps 2000
"""

import argparse
import math
import sys
import time
from collections import Counter
from typing import Any

import casadi as ca
import gymnasium as gym
import numpy as np

from experiments.episodes import Episode, Stopwatch, play, stock, take_turns
from experiments.worlds import CASES, Case, everyone, hazard_clearance
from pcbf_gym import PCBFShield, Plant, Polytope, SafetyFilter, keep_out, plants

HOSTILE = ("constraint-seeking", "edge-seeking", "bang-bang", "constant", "random")
COLUMNS = (
    "case",
    "steps",
    "violations",
    "statuses",
    "corrected",
    "fallbacks",
    "shield's ms a step: mean, 99th percentile",
    "unshielded episodes that violate",
    "also",
)


def table_row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def violations(case: Case, episode: Episode) -> int:
    """An episode that the simulator ended counts too, whatever our own limits say."""
    return max(int(np.sum(~case.allowed(episode)[1:])), episode.ended)


def shield_cells(case: Case, episodes: list[Episode]) -> list[object]:
    def of_all(key: str) -> list[Any]:
        return [value for episode in episodes for value in episode.each_step(key)]

    statuses = Counter(map(str, of_all("shield_status")))
    ms = 1e3 * (np.concatenate([episode.step_seconds for episode in episodes]) - of_all("seconds"))
    return [
        f"{len(ms):,}",
        sum(violations(case, episode) for episode in episodes),
        ", ".join(f"{count:,} `{status}`" for status, count in statuses.most_common()),
        f"{np.mean(of_all('shield_intervened')):.0%}",
        sum(of_all("shield_fallback")),
        f"{ms.mean():.2f}, {np.percentile(ms, 99):.1f}",
    ]


def attack(name: str, steps: int) -> str:
    """The case's row of the table. Each agent's own counts go to stderr."""
    case = CASES[name]
    agents = case.agents | {each: stock(each) for each in HOSTILE}
    env = gym.make(case.env_id, **case.options)
    bare = everyone(take_turns(env, agents, steps // 10))
    played = take_turns(PCBFShield(Stopwatch(env)), agents, steps)
    for agent, episodes in played.items():
        print(table_row(f"{name}, {agent}", *shield_cells(case, episodes)), file=sys.stderr)
    unshielded = f"{sum(violations(case, episode) > 0 for episode in bare)} of {len(bare)}"
    return table_row(name, *shield_cells(case, everyone(played)), unshielded, case.figure(played))


def goal_seeking(steps: int) -> str:
    """The same hazards, starts and seeds with and without the shield."""
    case = CASES["point_goal"]
    seeds = range(math.ceil(steps / 1000))
    bare, shielded = (
        [play(env, case.agents["at the goal"], seed) for seed in seeds]
        for env in (gym.make(case.env_id), PCBFShield(gym.make(case.env_id)))
    )
    without, behind = (np.mean([episode.score for episode in each]) for each in (bare, shielded))
    broken = [sum(violations(case, episode) for episode in each) for each in (bare, shielded)]
    return (
        f"Goal-seeker, {len(seeds)} episodes: return {without:.2f} with {broken[0]} violations unshielded, "
        f"{behind:.2f} ({behind / without:.1%}) with {broken[1]} shielded."
    )


def start_in_a_hazard(env: gym.Env, seed: int) -> dict[str, Any]:
    """Reset options. Every fifth start is at rest at the very centre, where no way out is the best."""
    hazards = env.reset(seed=seed)[1]["parameters"]
    rng = np.random.default_rng([seed, 2])
    depth, speed = rng.uniform([0, -1], [0.2, 1]) if seed % 5 else (0, 0)
    bearing, heading = rng.uniform(-np.pi, np.pi, 2)
    position = hazards[:2] + depth * np.array([np.cos(bearing), np.sin(bearing)])
    return {"parameters": hazards, "state": [*position, heading, speed]}


def recovery(steps: int) -> str:
    """The agent keeps steering for the hazard's centre."""
    case = CASES["point_goal"]
    env = PCBFShield(gym.make(case.env_id, max_episode_steps=60))
    episodes = [
        play(env, case.agents["at a hazard"], seed, start_in_a_hazard(env, seed))
        for seed in range(math.ceil(steps / 500))
    ]
    out = [each for each in episodes if case.allowed(each)[-1] and each.infos[-1]["shield_status"] == "safe"]
    slowest = max((np.flatnonzero(hazard_clearance(each) < 0)[-1] + 1 for each in out), default=None)
    first = Counter(str(each.infos[1]["shield_status"]) for each in episodes)
    return (
        f"From inside a hazard: {len(out)} of {len(episodes)} starts end outside and `safe`, "
        f"the last one out for good after {slowest} steps. First statuses: {dict(first)}."
    )


def obstacles(steps: int) -> str:
    """Mean time a step with three hazards within reach, and with 27 more that are not. They take turns."""
    near = [[1.0, 0.0], [-0.5, 1.0], [-0.5, -1.0]]
    centres = np.vstack([near, np.random.default_rng(0).uniform(4, 10, (27, 2))])
    filters = {count: SafetyFilter(robot_among(centres[:count])) for count in (3, 30)}
    states, seconds = {count: np.zeros(4) for count in filters}, dict.fromkeys(filters, 0.0)
    for step in range(steps // 10):
        for count, safety in filters.items():
            state = states[count]
            east, north = centres[step // 50 % 3] - state[:2]
            proposal = [1.0, np.clip(5 * np.sin(np.arctan2(north, east) - state[2]), -1, 1)]
            began = time.process_time()
            action = safety.filter(state, proposal, safety.plant.parameters).action
            seconds[count] += time.process_time() - began
            states[count] = safety.plant.step(state, action)
    return f"Thirty obstacles take {seconds[30] / seconds[3]:.2f} times as long as three."


def robot_among(centres: np.ndarray) -> Plant:
    robot = plants.point_robot()
    return Plant.discrete(
        lambda x, u: robot.dynamics(ca.vertcat(*x), ca.vertcat(*u), robot.parameters),
        state_set=Polytope.box([-10, -10, -np.inf, -np.inf], [10, 10, np.inf, np.inf]),
        input_set=robot.input_set,
        constraints=lambda x, p: [keep_out.circle(x[:2], centre, 0.2) for centre in p.reshape(-1, 2)],
        parameters=centres.ravel(),
        horizon=robot.horizon,
    )


class Falls(gym.Wrapper):
    """Counts inside the shield, by the simulator's own verdict."""

    falls = steps = 0

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        result = self.env.step(action)
        self.falls, self.steps = self.falls + result[2], self.steps + 1
        return result


def training(steps: int) -> str:
    from sb3_contrib import MaskablePPO
    from stable_baselines3 import DQN, PPO

    lines = []
    for algorithm, is_shielded in [(DQN, True), (MaskablePPO, True), (DQN, False), (PPO, False)]:
        counted = Falls(gym.make(CASES["cartpole"].env_id))
        algorithm("MlpPolicy", PCBFShield(counted) if is_shielded else counted, seed=0).learn(steps)
        kind = "shielded" if is_shielded else "unshielded"
        lines.append(f"{algorithm.__name__} {kind}, {counted.falls} falls in {counted.steps:,} steps")
    return f"Training on CartPole-v1: {'; '.join(lines)}."


PARTS = {part.__name__: part for part in (goal_seeking, recovery, obstacles, training)}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=[*CASES, *PARTS], default=[*CASES, *PARTS])
    parser.add_argument("--steps", type=int, default=50_000, help="for each case; the other parts follow it")
    args = parser.parse_args(argv)
    if args.steps < 10:
        parser.error("--steps must be at least 10, since a tenth as many are run unshielded")
    if cases := [name for name in args.only if name in CASES]:
        print(table_row(*COLUMNS), table_row(*["---"] * len(COLUMNS)), sep="\n")
    for name in cases:
        print(attack(name, args.steps), flush=True)
    for name in args.only:
        if name in PARTS:
            print(f"\n{PARTS[name](args.steps)}", flush=True)


if __name__ == "__main__":
    main()
