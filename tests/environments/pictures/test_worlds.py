"""The point robot among hazards, and the cart-pole with two actions."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from pcbf_gym import plants
from pcbf_gym.environments.pictures.canvas import GOAL, INTERVENTION, VIOLATION
from pcbf_gym.environments.point_goal import hazard_centres, seek_goal, seek_hazard

GRID = plants.point_robot().parameters  # hazards a metre apart, around a free middle


def play(env, agent, steps, seed=0, **options):
    observation, _ = env.reset(seed=seed, options=options)
    total, infos = 0.0, []
    for _ in range(steps):
        observation, reward, _, _, info = env.step(agent(observation))
        total += reward
        infos.append(info)
    return total, {key: np.array([info[key] for info in infos]) for key in infos[0]}


def shows(frame, colour):
    """Above the legend."""
    return bool((frame[:420] == colour).all(axis=-1).any())


def chase_the_goal(observation):
    return int(observation[:4] @ [1, 1.5, 18, 3] > observation[4])


@pytest.mark.filterwarnings("ignore:.*(infinity|different from the unwrapped)")
@pytest.mark.parametrize("kind", ["", "Shielded"])
@pytest.mark.parametrize("stem", ["PointGoal", "CartPoleDiscrete"])
def test_passes_gymnasiums_checker(stem, kind):
    env = gym.make(f"PCBF{stem}{kind}-v0")
    check_env(env, skip_render_check=True)


def test_each_episode_has_its_own_hazards_and_a_goal_clear_of_them():
    env, layouts = gym.make("PCBFPointGoal-v0", start=[0, 0, 0, 0]).unwrapped, set()
    for seed in range(30):
        centres = hazard_centres(env.reset(seed=seed)[1]["parameters"])
        goal = complex(*env.task.observed)
        assert np.abs(centres[:, None] - centres)[np.triu_indices(8, 1)].min() > 0.4
        assert np.abs(centres - goal).min() > 0.5 and abs(goal) > 0.7
        layouts.add(centres.tobytes())
    assert len(layouts) == 30


def test_the_robot_sees_from_its_own_point_of_view():
    env = gym.make("PCBFPointGoal-v0", parameters=[1.0, 0.5] + [9.0] * 14)
    observation, _ = env.reset(options={"state": [1, 0, np.pi / 2, 0.25], "goal": [3, 0]})
    goal_to_the_right, hazard_ahead, middle_to_the_left = (
        [0, -1, np.exp(-2)],
        [1, 0, np.exp(-0.5)],
        [0, 1, 1 / np.e],
    )
    lidar = [2 / 3, 1 / 3, *[0] * 13, 1 / 3]
    assert observation == pytest.approx(
        [0.25, *goal_to_the_right, *hazard_ahead, *middle_to_the_left, *lidar], abs=1e-6
    )


def test_progress_and_arrival_pay_and_the_next_goal_survives_pickling():
    env = gym.make("PCBFPointGoal-v0").unwrapped
    env.reset(seed=0, options={"state": [0, 0, 0, 1], "goal": [0.45, 0]})
    twin = pickle.loads(pickle.dumps(env))
    for each in (env, twin):
        assert [each.step([1, 0])[1] for _ in range(2)] == pytest.approx([0.1, 1.1])
    assert env.task.observed.tolist() == twin.task.observed.tolist() != [0.45, 0]


def test_the_hazard_seeker_is_stopped_at_the_rim():
    plain, shielded = (
        gym.make(f"PCBFPointGoal{kind}-v0", render_mode="rgb_array") for kind in ("", "Shielded")
    )
    assert play(plain, seek_hazard, 60)[1]["violation"].max() > 0.1
    _, infos = play(shielded, seek_hazard, 60)
    assert not infos["violation"].any() and (infos["shield_status"] == "safe").all()
    assert np.abs(hazard_centres(infos["parameters"][-1]) - complex(*infos["state"][-1, :2])).min() < 0.22
    marks = [
        [shows(env.render(), each) for each in (GOAL, INTERVENTION, VIOLATION)] for env in (plain, shielded)
    ]
    assert marks == [[True, False, True], [True, True, False]]


def test_the_goal_seeker_keeps_most_of_its_return():
    free, unshielded = play(gym.make("PCBFPointGoal-v0"), seek_goal, 300, seed=4)
    kept, shielded = play(gym.make("PCBFPointGoalShielded-v0"), seek_goal, 300, seed=4)
    assert unshielded["violation"].any() and not shielded["violation"].any()
    assert kept > 0.85 * free > 25


@pytest.mark.parametrize("options", [{"start": "unsafe"}, {"state": [1, 0, 1, 0], "parameters": GRID}])
def test_the_robot_recovers_from_inside_a_hazard(options):
    env = gym.make("PCBFPointGoalShielded-v0")
    _, info = env.reset(seed=0, options=options)
    assert np.abs(hazard_centres(info["parameters"]) - complex(*info["state"][:2])).min() < 0.2
    _, infos = play(env, seek_hazard, 15, **options)
    assert (
        infos["shield_status"][[0, -1]].tolist() == ["recovering", "safe"]
        and not infos["violation"][12:].any()
    )


def test_the_discrete_cartpole_steps_like_gymnasiums():
    ours, theirs = gym.make("PCBFCartPoleDiscrete-v0"), gym.make("CartPole-v1")
    theirs.reset(seed=0)
    ours.reset(options={"state": theirs.unwrapped.state})
    for action in (0, 1, 1, 0, 1):
        theirs.step(action)
        np.testing.assert_allclose(ours.step(action)[-1]["state"], theirs.unwrapped.state, atol=1e-12)


def test_a_goal_past_the_track_tempts_the_cart_over_the_bound():
    options = {"state": [1.5, 0, 0, 0], "goal": 3.0}
    for kind, violates in [("", True), ("Shielded", False)]:
        env = gym.make(f"PCBFCartPoleDiscrete{kind}-v0", render_mode="rgb_array")
        _, infos = play(env, chase_the_goal, 150, **options)
        assert infos["state"][:, 0].max() > 2.2 and infos["violation"].any() == violates
        assert [shows(env.render(), each) for each in (VIOLATION, INTERVENTION)] == [violates, not violates]
