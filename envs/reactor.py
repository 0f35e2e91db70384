"""pcgym's stirred-tank reactor, kept from running away by its textbook equations and `calibrate`.

pip install pcgym
python -m envs.reactor
python -m pcbf_gym check envs.reactor:CooledReactor-v0
"""

import importlib
from typing import Any

import gymnasium as gym
import numpy as np

from envs.measured import demonstrate, stored
from pcbf_gym import Plant, Polytope, WithPlant, calibrate

STEPS, MINUTES = 100, 25.0
COOLANT = np.array([[280.0], [320.0]])


def reactor(x: Any, u: Any) -> list[Any]:
    """One exothermic reaction, in mol/l, K and minutes, with the constants of pcgym's `cstr`."""
    concentration, temperature = x
    rate = 7.2e10 * np.exp(-8750 / temperature) * concentration
    return [1 - concentration - rate, 350 - temperature + 209.2 * rate + 2.092 * (u[0] - temperature)]


def equations() -> Plant:
    return Plant.continuous(
        reactor,
        dt=MINUTES / STEPS,
        state_set=Polytope.box([-np.inf, -np.inf], [np.inf, 350]),
        input_set=Polytope.box(*COOLANT),
        name="reactor",
        state_names=["concentration", "temperature"],
    )


def simulator(**changes: Any) -> gym.Env:
    """Its reward asks for a concentration of 0.4, which only a reactor hotter than the bound can hold."""
    pcgym = importlib.import_module("pcgym")  # only here, since it imports JAX

    settings = {
        "model": "cstr",
        "N": STEPS,
        "tsim": MINUTES,
        "x0": np.array([0.8, 330.0, 0.4]),
        "SP": {"Ca": [0.4] * STEPS},
        "a_space": {"low": COOLANT[0], "high": COOLANT[1]},
        "o_space": {"low": np.array([0.0, 280.0, 0.0]), "high": np.array([1.0, 600.0, 1.0])},
        "normalise_a": False,
        "normalise_o": True,
    }
    return pcgym.make_env(settings | changes)


def reactor_state(env: Any) -> np.ndarray:
    """Without the set point, which pcgym appends."""
    return env.state[:2]


def calibrated(**settings: Any) -> Plant:
    return calibrate(simulator(), equations(), reactor_state, **settings)


def make_env(plant: Plant | None = None, **changes: Any) -> gym.Env:
    return WithPlant(simulator(**changes), plant or stored("reactor", calibrated), reactor_state)


gym.register("CooledReactor-v0", make_env, max_episode_steps=STEPS)

if __name__ == "__main__":
    demonstrate(make_env())
