import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from pcbf_gym.environments import ENV_IDS, SHIELDED_ENV_IDS
from tests.needs import without_plugin_notices


def test_the_ids():
    stems = ["Linear", "Nonlinear", "CartPole", "Quadrotor2D", "Car", "QuadrotorLinear"]
    stems += ["PointGoal", "CartPoleDiscrete"]
    stems += [f"{robot}Velocity" for robot in ("Ant", "HalfCheetah", "Hopper", "Swimmer", "Walker2d")]
    expected = {f"PCBF{stem}{kind}-v0" for stem in stems for kind in ("", "Shielded")}
    assert {env_id for env_id in gym.registry if env_id.startswith("PCBF")} == expected


# Actions are in the plant's units and states are unbounded, both on purpose.
@pytest.mark.filterwarnings("ignore:.*(symmetric and normalized|infinity|different from the unwrapped)")
@pytest.mark.parametrize("env_id", ENV_IDS[:6] + SHIELDED_ENV_IDS[:6])
def test_passes_gymnasiums_checker(env_id):
    env = gym.make(env_id)
    check_env(env, skip_render_check=env_id in SHIELDED_ENV_IDS[2:])
    assert env.action_space.dtype == np.float32 and env.unwrapped.state.dtype == np.float64


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
@pytest.mark.parametrize("env_id", ENV_IDS + SHIELDED_ENV_IDS)
def test_passes_the_checker_of_stable_baselines(env_id):
    from stable_baselines3.common import env_checker

    env_checker.check_env(gym.make(env_id))


@pytest.mark.parametrize("env_id", ENV_IDS[:6])
def test_some_goals_cannot_be_held_safely(env_id):
    env = gym.make(env_id).unwrapped
    goals = []
    for seed in range(60):
        env.reset(seed=seed, options={"state": env.plant.equilibrium[0]})
        goals.append(env.task.target()[0])
    holdable = env.plant.state_set.contains(goals)
    if env_id == "PCBFNonlinear-v0":
        holdable &= np.abs(20 * np.sin(2 * np.array(goals)[:, 0])) <= 3
    assert 0.4 < holdable.mean() < 0.92


def test_make_hands_each_option_to_its_owner():
    env = gym.make("PCBFLinearShielded-v0", task="regulate", start="unsafe", horizon=7, max_episode_steps=150)
    observation, info = env.reset(seed=0)
    assert (observation.shape, info["cost"], env.get_wrapper_attr("safety").horizon) == ((2,), 1.0, 7)
    assert [env.step([0.0])[3] for _ in range(150)] == [False] * 149 + [True]
    with pytest.raises((TypeError, ValueError), match="horizn"):
        gym.make("PCBFLinearShielded-v0", horizn=7)


def test_importing_is_light_and_changes_no_global_setting():
    script = """
import logging, os, random, signal, sys, warnings
import casadi, gymnasium, numpy as np, scipy.optimize, scipy.spatial

def settings():
    return repr([np.geterr(), np.get_printoptions(), np.random.get_state(), random.getstate(),
                 warnings.filters, logging.root.level, logging.root.handlers, dict(os.environ),
                 signal.getsignal(signal.SIGINT), casadi.GlobalOptions.getNumpyMode()])

before = settings()
env = gymnasium.make("pcbf_gym:PCBFLinearShielded-v0")
assert settings() == before
import pcbf_gym.analysis  # only its plots import matplotlib
print([name for name in ("torch", "matplotlib", "cvxpy") if name in sys.modules])
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.stdout, without_plugin_notices(result.stderr)) == ("[]\n", "")


def test_nothing_is_imported_in_mid_episode():
    script = """
import sys, gymnasium as gym, numpy as np, pcbf_gym

plain = gym.make("PCBFNonlinear-v0", start=[0.1, 0.0], render_mode="rgb_array")
shielded = gym.make("PCBFLinearShielded-v0", start="unsafe", render_mode="rgb_array", disturbance_set=0.01)
envs = [plain, shielded]
if pcbf_gym.environments.versions.HAS_VECTOR_API:
    envs.append(pcbf_gym.VectorPCBFShield(gym.make_vec("PCBFLinear-v0", 2, max_episode_steps=5)))
for env in envs:
    env.reset(seed=0)
before = set(sys.modules)
plain.unwrapped.state = np.array([50.0, 0.0])
assert plain.step(plain.action_space.high)[2]
for env in envs[1:] * 12:
    env.step(env.action_space.high)
assert plain.render().shape == shielded.render().shape
print(sorted(set(sys.modules) - before))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout == "[]\n", result.stderr
