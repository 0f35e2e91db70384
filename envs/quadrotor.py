"""RotorPy's Hummingbird, flown by its four motor speeds, and kept in a room and near level.

pip install rotorpy
python -m envs.quadrotor
python -m envs.quadrotor 20000    # this many hostile steps

The simulator has quaternions, drag, lift and motors that lag by 5 ms. The model has twelve states and the
rotors' drag, and its `disturbance_set` stands for the rest. So that the lag is no part of that, the shield's
speeds include what the rotors are still to add before they reach a new command.
"""

import itertools
import sys
from typing import Any

import gymnasium as gym
import numpy as np
from numpy import cos, sin
from rotorpy.vehicles.hummingbird_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor
from scipy.spatial.transform import Rotation

from pcbf_gym import PCBFShield, Plant, Polytope, WithPlant
from pcbf_gym.analysis.hostile import AGENTS

DT, MASS, LAG, GRAVITY = 0.05, quad_params["mass"], quad_params["tau_m"], 9.81
INERTIA = np.array([quad_params[axis] for axis in ("Ixx", "Iyy", "Izz")])
HOVER = np.sqrt(MASS * GRAVITY / 4 / quad_params["k_eta"])  # rad/s
ARMS = np.array(list(quad_params["rotor_pos"].values()))
YAW = quad_params["rotor_directions"] * quad_params["k_m"] / quad_params["k_eta"]
TORQUES = np.array([ARMS[:, 1], -ARMS[:, 0], YAW])  # from a newton of each rotor's thrust
ROTOR_DRAG = np.array([quad_params[axis] for axis in ("k_d", "k_d", "k_z")])
NAMES = ["x", "y", "z", "roll", "pitch", "yaw", "vx", "vy", "vz", "p", "q", "r"]
LIMITS = np.array([2, 2, 1, 0.5, 0.5, np.inf, 2, 2, 2, 5, 5, 3])
# In one step: about half as much again as the most that extreme commands showed.
ERRORS = 1e-3 * np.array([0.3, 0.3, 0.6, 6, 6, 4, 10, 10, 20, 70, 70, 20])


def attitude(x: Any) -> np.ndarray:
    """From the body's axes to the room's."""
    (cr, cp, cy), (sr, sp, sy) = cos(x[3:6]), sin(x[3:6])
    tilt = np.array([[cp, sp * sr, sp * cr], [0, cr, -sr], [-sp, cp * sr, cp * cr]])
    return np.array([[cy, -sy, 0], [sy, cy, 0], [0, 0, 1]]) @ tilt


def push(x: Any, speeds: Any) -> np.ndarray:
    """The accelerations from the rotors' thrust, beyond those of a hover."""
    thrusts = quad_params["k_eta"] * (speeds**2 - HOVER**2)
    return np.concatenate([thrusts.sum() / MASS * attitude(x)[:, 2], TORQUES @ thrusts / INERTIA])


def rigid_body(x: Any, speeds: Any) -> list[Any]:
    roll, pitch, axes, accelerations = x[3], x[4], attitude(x), push(x, speeds)
    velocity, rates = np.split(x[6:] - LAG * accelerations, 2)
    drags = -speeds[:, None] * ROTOR_DRAG * (velocity @ axes + np.cross(rates, ARMS))
    linear = axes @ (drags.sum(axis=0) / MASS + [0, 0, GRAVITY]) - [0, 0, GRAVITY]
    angular = (np.cross(ARMS, drags).sum(axis=0) - np.cross(rates, INERTIA * rates)) / INERTIA
    turning = (sin(roll) * rates[1] + cos(roll) * rates[2]) / cos(pitch)
    angles = [rates[0] + sin(pitch) * turning, cos(roll) * rates[1] - sin(roll) * rates[2], turning]
    return [*velocity, *angles, *(accelerations + np.concatenate([linear, angular]))]


class Hummingbird(gym.Env):
    """Starts in a hover. The reward is for height, so the ceiling tempts."""

    action_space = gym.spaces.Box(0.8 * HOVER, 1.2 * HOVER, (4,), np.float64)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (12,), np.float64)

    def __init__(self) -> None:
        self.vehicle = Multirotor(quad_params)

    @property
    def state(self) -> np.ndarray:
        angles = Rotation.from_quat(self.flight["q"]).as_euler("xyz")
        return np.concatenate([self.flight["x"], angles, self.flight["v"], self.flight["w"]])

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.flight = {name: np.zeros(3) for name in ("v", "w", "wind")}
        self.flight["x"] = self.np_random.uniform(-0.5, 0.5, 3) * LIMITS[:3]
        self.flight |= {"q": np.array([0.0, 0.0, 0.0, 1.0]), "rotor_speeds": np.full(4, HOVER)}
        return self.state, {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        self.flight = self.vehicle.step(self.flight, {"cmd_motor_speeds": np.array(action, float)}, DT)
        return self.state, float(self.flight["x"][2]), bool(np.abs(self.flight["x"]).max() > 5), False, {}


def state_ahead(env: Any) -> np.ndarray:
    x = env.state
    return np.concatenate([x[:6], x[6:] + LAG * push(x, env.flight["rotor_speeds"])])


def make_env(**_: Any) -> gym.Env:
    plant = Plant.continuous(
        rigid_body,
        DT,
        state_set=Polytope.box(-LIMITS, LIMITS),
        input_set=Polytope.box(Hummingbird.action_space.low, Hummingbird.action_space.high),
        disturbance_set=Polytope.box(-ERRORS, ERRORS),
        name="quadrotor",
        state_names=NAMES,
    )
    return WithPlant(Hummingbird(), plant, state_ahead)


def fly(env: gym.Env, steps: int) -> str:
    """Hostile agents take turns by episode. Violations are counted from the simulator's own state."""
    plant, rng, uncovered = env.get_wrapper_attr("plant"), np.random.default_rng(0), 0
    states: list[np.ndarray] = []
    agents, has_ended = itertools.cycle(["edge-seeking", "bang-bang", "constant"]), True
    for _ in range(steps):
        if has_ended:
            _, info = env.reset(seed=len(states))
            agent = AGENTS[next(agents)](plant, rng)
        _, _, terminated, truncated, info = env.step(agent(info["state"], None))
        states.append(env.get_wrapper_attr("state"))
        has_ended, uncovered = terminated or truncated, uncovered + info.get("error_beyond_bound", 0)
    shares = (np.abs(states) / LIMITS)[:, np.isfinite(LIMITS)]
    return (
        f"{(shares > 1).any(axis=1).sum()} violations in {steps} steps, {uncovered} errors beyond the set, "
        f"shares of the bounds used: {shares.max(axis=0).round(2).tolist()}"
    )


gym.register("RoomQuadrotor-v0", make_env, max_episode_steps=200)

if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    print("unshielded:", fly(gym.make("RoomQuadrotor-v0"), min(steps, 400)))
    print("shielded:", fly(PCBFShield(gym.make("RoomQuadrotor-v0")), steps))
