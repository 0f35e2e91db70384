import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from pcbf_gym import PlantEnv, plants
from pcbf_gym.environments.tasks import Goal
from pcbf_gym.training.study.mpc import TaskMPC, knows_the_task


def run_mpc(env, controller, start, goal):
    env.reset(options={"state": start, "goal": goal})
    policy = controller(env, 0)
    steps = [env.step(policy(None)) for _ in range(100)]
    assert not any(info["violation"] for *_, info in steps)
    return [step[1] for step in steps]


def optimal_return_on_a_grid(start, goal):
    """Dynamic programming on the paper's linear plant, which finds the global optimum."""
    axis = np.linspace(-1, 1, 41)
    x1, x2, u = np.meshgrid(axis, axis, np.linspace(-1.5, 1.5, 61), indexing="ij")
    after = np.stack([1.5 * x1 + x2 + u / 2, x2 + u / 2], axis=-1).round(12)
    value = np.zeros((41, 41))
    for _ in range(12):
        ahead = RegularGridInterpolator((axis, axis), value, bounds_error=False, fill_value=-1e3)(after)
        value = (np.exp(-(((after[..., 0] - goal) / 0.3) ** 2)) + ahead).max(axis=-1)
    return float(RegularGridInterpolator((axis, axis), value)(start)[0])


@pytest.mark.parametrize(("start", "goal"), [([-0.8, 0.0], 0.6), ([0.0, 0.5], -1.2)])
def test_the_mpc_earns_what_dynamic_programming_does(start, goal):
    env = PlantEnv(plants.linear(), Goal([0], -1.3, 1.3, 0.3))
    rewards = run_mpc(env, TaskMPC(env.plant), start, goal)
    assert sum(rewards[:12]) == pytest.approx(optimal_return_on_a_grid(start, goal), abs=0.1)


def test_the_mpc_holds_the_unstable_plant_at_its_last_equilibrium():
    env = PlantEnv(plants.nonlinear(), Goal([0], -0.1, 0.1, 0.05))
    rewards = run_mpc(env, TaskMPC(env.plant), [0.0, 0.0], 0.1)
    furthest = np.arcsin(3 / 20) / 2
    assert rewards[20:] == pytest.approx([np.exp(-(((0.1 - furthest) / 0.05) ** 2))] * 80, abs=1e-3)


def test_a_reward_of_the_users_own_has_no_ceiling():
    assert not knows_the_task(PlantEnv(plants.linear(), reward=lambda state, action: 0.0))
