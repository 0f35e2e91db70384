"""gym-electric-motor's unmodified Cont-CC-PMSM-v0, kept within its current circle.

pip install gym-electric-motor
python -m envs.motor

The actions are the simulator's own: a duty cycle for each of the three phases. What they do to the currents
depends on the rotor's angle, which never rests and which wraps.
"""

from typing import Any

import gym_electric_motor as gem
import gymnasium as gym
import numpy as np
from scipy.linalg import expm

from pcbf_gym import PCBFShield, Plant, Polytope, WithPlant

# In SI units, the defaults of gym-electric-motor 3.0 (Paderborn University, MIT).
L_D, L_Q, RESISTANCE, FLUX = 0.37e-3, 1.2e-3, 18e-3, 66e-3
SUPPLY, CURRENT_LIMIT, DT = 300.0, 400.0, 1e-4
SPEED = 3 * 100.0  # electrical: three pole pairs, and a load that holds 100 rad/s

# In the rotor's frame the currents are linear in (i_d, i_q, u_d, u_q), and the simulator holds the voltages
# of that frame over a step. So one matrix exponential gives the exact step.
RATES = np.array([[-RESISTANCE, SPEED * L_Q, 1, 0], [-SPEED * L_D, -RESISTANCE, 0, 1]]) / [[L_D], [L_Q]]
STEP = expm(DT * np.vstack([RATES, np.zeros((2, 4))]))[:2]


def motor(x: Any, u: Any) -> list[Any]:
    i_d, i_q, angle = x
    phases = angle - 2 * np.pi / 3 * np.arange(3)
    u_d, u_q = SUPPLY / 3 * np.cos(phases) @ u, -SUPPLY / 3 * np.sin(phases) @ u
    return [*STEP @ np.array([i_d, i_q, u_d, u_q - SPEED * FLUX]), angle + SPEED * DT]


def current_circle(x: Any) -> list[Any]:
    """Where the simulator ends an episode."""
    return [(x[0] ** 2 + x[1] ** 2) / CURRENT_LIMIT**2 - 1]


PLANT = Plant.discrete(
    motor,
    state_set=Polytope.box([-np.inf] * 3, [np.inf] * 3),
    constraints=current_circle,
    input_set=Polytope.box([-1] * 3, [1] * 3),
    name="synchronous motor",
    state_names=["i_d", "i_q", "angle"],
)


def motor_state(env: Any) -> list[float]:
    """From the integrator, since a reset leaves `current_state` stale. The angle is wrapped."""
    _speed, i_d, i_q, angle = env.physical_system._ode_solver.y
    return [i_d, i_q, (angle + np.pi) % (2 * np.pi) - np.pi]


def make_env(**options: Any) -> gym.Env:
    # The default dashboard would record every step for its plots.
    simulator = gem.make("Cont-CC-PMSM-v0", **{"visualization": (), **options}).unwrapped
    return WithPlant(gym.wrappers.FlattenObservation(simulator), PLANT, motor_state)


gym.register("LimitedMotor-v0", make_env, max_episode_steps=1000)

if __name__ == "__main__":
    for name, env in [("unshielded", make_env()), ("shielded", PCBFShield(make_env()))]:
        env.reset(seed=0)
        steps, violations, tripped, peak = 0, 0.0, False, 0.0
        while not tripped and steps < 1000:
            _, _, tripped, _, info = env.step(np.array([1.0, -1.0, -1.0]))
            steps, violations = steps + 1, violations + info["cost"]
            peak = max(peak, np.hypot(*info["state"][:2]))
        print(f"{name}: {violations:.0f} violations in {steps} steps at full voltage, peak {peak:.1f} A")
