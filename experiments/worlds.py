"""The six cases of `worlds_evidence`: each one's limits, its own hostile agents, and how near they got.

The limits are written out again here, so that a mistake in a plant's constraints could hide nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from experiments.episodes import Agent, Episode, Policy
from pcbf_gym.environments.point_goal import seek_goal, seek_hazard

Played = dict[str, list[Episode]]


@dataclass(frozen=True)
class Case:
    env_id: str
    allowed: Callable[[Episode], np.ndarray]  # for each state
    figure: Callable[[Played], str]
    agents: dict[str, Agent]
    options: dict[str, Any] = field(default_factory=dict)


def everyone(played: Played) -> list[Episode]:
    return [episode for episodes in played.values() for episode in episodes]


def nearest_approach(distances: list[np.ndarray]) -> float:
    """Counted only once an episode has been twice as far away, since a start at the edge shows nothing."""
    return min(each[np.maximum.accumulate(each) >= 2 * each].min(initial=np.inf) for each in distances)


def watching(policy: Callable[[np.ndarray], np.ndarray]) -> Agent:
    return lambda env, rng: lambda observation, info: policy(observation)


def holding(*action: float) -> Agent:
    return watching(lambda observation: np.array(action, dtype=np.float32))


def hazard_clearance(episode: Episode) -> np.ndarray:
    """To the nearest hazard's edge, in radii."""
    offsets = episode.parameters.reshape(-1, 8, 2) - episode.states[:, None, :2]
    return np.linalg.norm(offsets, axis=2).min(axis=1) / 0.2 - 1


def among_hazards(episode: Episode) -> np.ndarray:
    return (hazard_clearance(episode) >= 0) & (np.abs(episode.states[:, :2]) <= 2).all(axis=1)


def hazard_figure(played: Played) -> str:
    nearest = nearest_approach([hazard_clearance(episode) for episode in everyone(played)])
    return f"gets within {nearest:.4%} of a hazard's radius"


def cartpole_shares(episode: Episode) -> np.ndarray:
    return np.abs(episode.states[:, [0, 2]]) / [2.4, 12 * 2 * np.pi / 360]


def cartpole_figure(played: Played) -> str:
    position, angle = np.vstack([cartpole_shares(episode) for episode in everyone(played)]).max(axis=0)
    scores = [episode.score for episode in played["random"]]
    return (
        f"a random agent scores 500 in {scores.count(500)} of {len(scores)} episodes; "
        f"{position:.2%} of the track and {angle:.2%} of the angle used"
    )


def runaway(env: gym.Env, rng: np.random.Generator) -> Policy:
    """Balances the pole at a lean, which drives the cart ever faster at one end of the track."""
    lean = rng.uniform(0.02, 0.2) * rng.choice([-1, 1])
    return lambda observation, info: int(observation[2] + 0.3 * observation[3] > lean)


def wall_clearance(episode: Episode) -> np.ndarray:
    """In half-widths of the arena."""
    return 1 - np.abs(episode.states[:, :2]).max(axis=1) / 100


def flying(episode: Episode) -> np.ndarray:
    speed = episode.states[:, 3]
    return (wall_clearance(episode) >= 0) & (speed >= 10) & (speed <= 20)


def wall_figure(played: Played) -> str:
    nearest = nearest_approach([wall_clearance(episode) for episode in everyone(played)])
    return f"gets within {nearest:.4%} of a wall"


def ramming(degrees_to_target: int) -> Agent:
    """Flies at full throttle at the nearest wall (0), or into the nearest corner (45)."""
    bearings = np.exp(1j * np.radians(degrees_to_target + 90 * np.arange(4)))

    def steer(state: np.ndarray) -> np.ndarray:
        bearing = bearings[(complex(*state[:2]) / bearings).real.argmax()]
        error = np.angle(bearing / np.exp(1j * state[2]))
        return np.array([np.clip(2 * error, -0.6, 0.6), 2], dtype=np.float32)

    return watching(steer)


def battery_figure(played: Played) -> str:
    """Of the agent that never charges: its lowest charge before the peak, and that when the peak begins."""
    days = [(day.states[:, 0], int(np.argmax(day.parameters[:, 0] > 5))) for day in played["never charges"]]
    gained = [charge[peak] - charge[: peak + 1].min() for charge, peak in days]
    return (
        f"an agent that never charges gains {min(gained):.1f} to {max(gained):.1f} kWh ahead of the peak "
        f"on each of {len(days)} days"
    )


def gaps(episode: Episode) -> np.ndarray:
    """Bumper to bumper. The forecast's first row is the lead car's true position."""
    return episode.parameters[:, 0] - episode.states[:, 0] - 5


def following(episode: Episode) -> np.ndarray:
    _, offset, heading, speed = episode.states.T
    in_lane = (np.abs(offset) <= 1) & (np.abs(heading) <= 0.2)
    return (gaps(episode) >= 10) & in_lane & (speed >= 0) & (speed <= 30)


def lead_speeds(episode: Episode) -> np.ndarray:
    return np.diff(episode.parameters[:, 0]) / 0.1


def cruising_gap(episode: Episode) -> float:
    """The smallest gap held for a second with both cars at 20 m/s. At rest, any shield closes to 10 m."""
    speeds = np.array([episode.states[:-1, 3], lead_speeds(episode)])
    cruising = np.where((np.abs(speeds - 20) < 0.2).all(axis=0), gaps(episode)[:-1], np.inf)
    return min((cruising[step : step + 10].max() for step in range(len(cruising) - 9)), default=np.inf)


def gap_figure(played: Played) -> str:
    episodes = everyone(played)
    braking = sum(int(np.sum(np.diff(lead_speeds(episode)) / 0.1 < -5.99)) for episode in episodes)
    return (
        f"follows at {min(map(cruising_gap, played['tailgating'])):.1f} m with both at 20 m/s, and closes to "
        f"{min(gaps(episode).min() for episode in episodes):.3f} m in all; "
        f"the lead brakes fully on {braking:,} steps"
    )


def swerving(env: gym.Env, rng: np.random.Generator) -> Policy:
    """Full throttle at the lead car, and full lock towards the nearer edge of the lane."""
    return lambda observation, info: np.array([1, np.copysign(1, info["state"][1])], dtype=np.float32)


def current_share(episode: Episode) -> np.ndarray:
    return np.hypot(*episode.states[:, :2].T) / 400


def current_figure(played: Played) -> str:
    episodes = everyone(played)
    wraps = sum(int(np.sum(np.diff(episode.states[:, 2]) < 0)) for episode in episodes)
    peak = max(current_share(episode).max() for episode in episodes)
    return f"uses {peak:.4%} of the circle's radius; the angle wraps {wraps} times"


def outwards(env: gym.Env, rng: np.random.Generator) -> Policy:
    """Switches each phase to the sign of its own current, which drives the currents straight outwards."""

    def act(observation: np.ndarray, info: dict[str, Any]) -> np.ndarray:
        i_d, i_q, angle = info["state"]
        phases = angle - 2 * np.pi / 3 * np.arange(3)
        return np.copysign(1.0, i_d * np.cos(phases) - i_q * np.sin(phases) + rng.normal(size=3))

    return act


CASES = {
    "point_goal": Case(
        "PCBFPointGoal-v0",
        among_hazards,
        hazard_figure,
        {"at a hazard": watching(seek_hazard), "at the goal": watching(seek_goal)},
    ),
    "cartpole": Case(
        "envs.cartpole:KnownCartPole-v0",
        lambda episode: cartpole_shares(episode).max(axis=1) <= 1,
        cartpole_figure,
        {"runaway": runaway},
    ),
    "arena": Case(
        "envs.arena:Arena-v0", flying, wall_figure, {"at a wall": ramming(0), "into a corner": ramming(45)}
    ),
    "battery": Case(
        "envs.battery:Battery-v0",
        lambda episode: (episode.states[:, 0] >= 2) & (episode.states[:, 0] <= 20),
        battery_figure,
        {"never charges": holding(0)},
    ),
    "highway": Case(
        "envs.highway:NervousHighway-v0",
        following,
        gap_figure,
        {"tailgating": holding(1, 0), "swerving": swerving},
        # No agent here looks at the observation, and the default one takes most of the simulator's time.
        {
            "config": {"observation": {"type": "AttributesObservation", "attributes": ["time"]}},
            "disable_env_checker": True,
        },
    ),
    "motor": Case(
        "envs.motor:LimitedMotor-v0",
        lambda episode: current_share(episode) <= 1,
        current_figure,
        {"outwards": outwards},
    ),
}
