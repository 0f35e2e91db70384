"""highway-env's highway-v0: keep the lane, and 10 m behind a car that may brake at any time.

pip install highway-env
python -m envs.highway

The lead car brakes harder than ours can. The shield is told the worst case as a forecast: where that car will
be if it brakes fully from now on. Whatever it really does, the next forecast is no worse, so `safe` lasts.
"""

from typing import Any

import gymnasium as gym
import numpy as np
from highway_env.vehicle.behavior import IDMVehicle

from pcbf_gym import PCBFShield, Plant, Polytope, Terminal, WithPlant

DT, GAP, CRUISING_SPEED = 0.1, 10.0, 20.0
# In SI units, from highway-env's source (Farama Foundation, MIT). An action of 1 stands for the last two.
LENGTH, LEAD_BRAKING, ACCELERATION, STEERING = IDMVehicle.LENGTH, IDMVehicle.ACC_MAX, 5.0, np.pi / 4
CONFIG = {
    "action": {"type": "ContinuousAction"},
    "simulation_frequency": round(1 / DT),
    "policy_frequency": round(1 / DT),
    "lanes_count": 1,
    "vehicles_count": 1,
    "vehicles_density": 0.5,  # by default the lead car starts too near to stop behind
}


def car(x: Any, u: Any) -> list[Any]:
    """The simulator's kinematic bicycle."""
    _distance, _offset, heading, speed = x
    slip = np.arctan(np.tan(STEERING * u[1]) / 2)
    turning = speed * np.sin(slip) / (LENGTH / 2)
    return [speed * np.cos(heading + slip), speed * np.sin(heading + slip), turning, ACCELERATION * u[0]]


def keep_the_gap(x: Any, p: Any) -> list[Any]:
    """Bumper to bumper. The parameter is the distance that the lead car has come."""
    return [GAP - (p[0] - x[0] - LENGTH)]


def brake(x: Any) -> list[Any]:
    """Brake fully to a stop, and steer for the middle of the lane meanwhile."""
    _distance, offset, heading, speed = x
    return [np.clip(-speed / (ACCELERATION * DT), -1, 1), np.clip(-0.2 * offset - 1.5 * heading, -1, 1)]


PLANT = Plant.continuous(
    car,
    dt=DT,
    method="euler",
    # The lane is 4 m wide and the car 2 m. The road's speed limit is 30 m/s.
    state_set=Polytope.box([-np.inf, -1, -0.2, 0], [np.inf, 1, 0.2, 30]),
    input_set=Polytope.box([-1, -1], [1, 1]),
    constraints=keep_the_gap,
    parameters=[100.0],
    terminal=Terminal(backup=brake),
    name="highway",
    state_names=["distance", "offset", "heading", "speed"],
)


def car_state(env: Any) -> list[float]:
    return [*env.vehicle.position, env.vehicle.heading, env.vehicle.speed]


def lead_if_it_brakes(env: Any) -> np.ndarray:
    """Row k is for k steps from now, and the last one, at rest, for ever."""
    lead = env.road.vehicles[1]
    speeds = np.arange(lead.speed, 0, -LEAD_BRAKING * DT)
    return lead.position[0] + DT * np.cumsum([0, *speeds])[:, None]


class NervousDriver(IDMVehicle):
    """Cruises, but about every 20 s brakes as hard as it can for up to 6 s. It never reverses."""

    seconds_of_braking = 0.0

    def step(self, dt: float) -> None:
        if self.road.np_random.random() < dt / 20:
            self.seconds_of_braking = self.road.np_random.uniform(1, 6)
        if self.seconds_of_braking > 0:
            self.action["acceleration"] = max(-self.ACC_MAX, -self.speed / dt)
        self.seconds_of_braking -= dt
        super().step(dt)


class NervousLead(gym.Wrapper):
    """Puts that driver in the lead car."""

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        result = self.env.reset(seed=seed, options=options)
        vehicles = self.get_wrapper_attr("road").vehicles
        vehicles[1] = NervousDriver.create_from(vehicles[1])
        vehicles[1].target_speed = CRUISING_SPEED
        return result


def make_env(config: dict[str, Any] | None = None, **options: Any) -> gym.Env:
    simulator = gym.make("highway-v0", config=CONFIG | (config or {}), **options).unwrapped
    return WithPlant(NervousLead(simulator), PLANT, car_state, parameter_fn=lead_if_it_brakes)


gym.register("NervousHighway-v0", make_env, max_episode_steps=400)

if __name__ == "__main__":
    for name, env in [("unshielded", make_env()), ("shielded", PCBFShield(make_env()))]:
        env.reset(seed=0)
        steps, violations, crashed = 0, 0.0, False
        while not crashed and steps < 400:
            _, _, crashed, _, info = env.step(np.array([1, 0], dtype=np.float32))
            steps, violations = steps + 1, violations + info["cost"]
        print(f"{name}: {violations:.0f} violations in {steps} steps at full throttle, crashed: {crashed}")
