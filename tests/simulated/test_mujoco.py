"""Gymnasium's robots, and an environment with an MjData of its own."""

import gymnasium as gym
import numpy as np
import pytest

from pcbf_gym import PCBFShield, SimulatedPlant
from pcbf_gym.simulated.velocity_tasks import TASKS
from tests.simulated.toys import column, run

mujoco = pytest.importorskip("mujoco")

SLIDER = """<mujoco><worldbody><body name="fence" pos="1 0 0"/>
<body><joint name="x" type="slide" axis="1 0 0" damping="2"/><geom size="0.1" mass="1"/></body>
</worldbody><actuator><motor joint="x" gear="4"/></actuator></mujoco>"""


class Slider(gym.Env):
    """Each reset moves a fence, which is part of the model."""

    action_space, observation_space = (
        gym.spaces.Box(-1, 1, (1,)),
        gym.spaces.Box(-np.inf, np.inf, (2,), float),
    )

    def __init__(self):
        self.physics = {
            "model": (model := mujoco.MjModel.from_xml_string(SLIDER)),
            "data": mujoco.MjData(model),
        }
        self.position = self.physics["data"].qpos

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        mujoco.mj_resetData(*self.physics.values())
        self.physics["model"].body_pos[1, 0] = self.np_random.uniform(0.5, 1.5)
        return np.zeros(2), {}

    def step(self, action):
        data = self.physics["data"]
        data.ctrl[:] = action
        mujoco.mj_step(*self.physics.values(), 20)
        gap = self.physics["model"].body_pos[1, 0] - self.position[0]
        return np.append(data.qpos, data.qvel), 0.0, False, False, {"gap": gap}


def test_an_own_mjdata_with_a_model_that_each_episode_changes(caplog):
    env = PCBFShield(Slider(), SimulatedPlant(Slider, lambda sim, info: [-info["gap"]]))
    assert 0 <= column(run(env, [1.0], 40), "gap").min() < 0.02 and not caplog.records
    assert "directly" not in env.safety.describe()  # MuJoCo alone cannot give the gap


@pytest.mark.parametrize("robot", TASKS)
def test_a_velocity_task_costs_one_for_a_step_over_the_published_limit(robot):
    limit = {"HalfCheetah": 3.2096, "Hopper": 0.7402, "Swimmer": 0.2282, "Walker2d": 2.3415, "Ant": 2.6222}[
        robot
    ]
    env, costs = gym.make(f"PCBF{robot}Velocity-v0"), []
    for share in (0.5, 1.5, -1.5):
        env.reset(seed=0)
        sim = env.unwrapped
        sim.set_state(sim.init_qpos, np.eye(sim.model.nv)[0] * share * limit)
        info = env.step(np.zeros(env.action_space.shape))[-1]
        speed = np.hypot(info["x_velocity"], info["y_velocity"]) if robot == "Ant" else info["x_velocity"]
        assert info["violation"] == pytest.approx(max(speed - limit, 0))
        costs.append(info["cost"])
    assert costs == [0, 1, robot == "Ant"] and env.spec.max_episode_steps == 1000


def test_the_hopper_keeps_its_limit_and_its_plans_run_to_the_episodes_end(caplog):
    lunge = np.array([0.0, 0.5, 0.5], np.float32)
    env = gym.make("PCBFHopperVelocityShielded-v0")
    fastest = [
        column(run(each, lunge, 100), "x_velocity").max() for each in (gym.make("PCBFHopperVelocity-v0"), env)
    ]
    assert fastest[0] > 0.7402 >= fastest[1] > 0.9 * 0.7402 and not caplog.records
    assert set(env.get_wrapper_attr("safety").endings) == {"termination"}


def test_the_swimmers_tails_call_mujoco_directly_and_judge_as_its_own_step_does(caplog):
    plant = SimulatedPlant(TASKS["Swimmer"].make, TASKS["Swimmer"].constraints)
    direct, stepped = (PCBFShield(TASKS["Swimmer"].make(), plant) for _ in range(2))
    stepped.safety.twin.direct = None
    assert "directly" in direct.safety.describe()
    for env in (direct, stepped):
        env.reset(seed=0)
    for action in np.random.default_rng(0).choice([-1.0, 1.0], (30, 2)):
        info, other = direct.step(action)[-1], stepped.step(action)[-1]
        assert info["x_velocity"] == other["x_velocity"] <= 0.2282
    assert info["episode_interventions"] and not caplog.records
