import math
import pickle

import gymnasium as gym
import numpy as np
import pytest

from pcbf_gym import Goal, Plant, PlantEnv, Polytope, plants

A, B = np.array([[1.5, 1.0], [0.0, 1.0]]), np.array([0.5, 0.5])
LINEAR = plants.linear()


def started(state, plant=LINEAR, **options):
    env = PlantEnv(plant, **options)
    env.reset(seed=0, options={"state": state})
    return env


def run_to_the_end(env, action):
    rewards = []
    while True:
        observation, reward, terminated, truncated, info = env.step(action)
        rewards.append(reward)
        if terminated or truncated:
            return rewards, terminated, observation, info


def test_a_step_follows_the_papers_equations_and_pays_for_the_goal():
    env = gym.make("PCBFNonlinear-v0")
    env.reset(options={"state": [0.01, 0.02], "goal": 0.07})
    observation, reward, *_, info = env.step(np.array([1.0], dtype=np.float32))
    expected = [0.01 + 0.5 * 0.02, 0.02 + 0.5 * (10 * math.sin(0.02) + 0.5)]
    np.testing.assert_allclose(info["state"], expected, rtol=1e-14)
    np.testing.assert_array_equal(observation, np.float32([*expected, 0.07]))
    assert reward == pytest.approx(math.exp(-1))
    goal, weights = env.unwrapped.task.target()
    assert reward == pytest.approx(math.exp(-np.sum(weights * (info["state"] - goal) ** 2)))


@pytest.mark.parametrize(("x1", "cost"), [(1.0, 0.0), (np.nextafter(1.0, 2.0), 1.0)])
def test_a_violation_has_no_tolerance(x1, cost):
    _, info = PlantEnv(LINEAR).reset(options={"state": [x1, 0.0]})
    assert (info["violation"], info["cost"]) == (x1 - 1.0, cost)


def test_info_holds_a_copy_of_the_state():
    env = started([0.25, 0.0])
    env.step([0.0])[-1]["state"][:] = 9.0
    np.testing.assert_array_equal(env.state, [0.375, 0.0])


def test_regulation_pays_most_at_the_equilibrium_and_observes_only_the_state():
    env = started([0.0, 0.0], task="regulate")
    observation, reward, *_ = env.step([0.0])
    assert (observation.shape, reward) == ((2,), 1.0)
    assert env.step([1.0])[1] == pytest.approx(math.exp(-2))


def test_a_users_reward_sees_the_new_state_and_survives_pickling():
    env = pickle.loads(pickle.dumps(started([0.25, 0.0], reward=lambda x, u: x[0] + 10 * u)))
    assert env.step([0.5])[1] == 0.625 + 5
    assert env.task.target() is None


def test_inputs_saturate():
    np.testing.assert_array_equal(started([0.0, 0.0]).step([np.inf])[-1]["state"], 1.5 * B)
    diamond = Polytope([[1, 1], [1, -1], [-1, 1], [-1, -1]], np.ones(4))
    plant = Plant.linear(np.eye(2), np.eye(2), state_set=LINEAR.state_set, input_set=diamond)
    np.testing.assert_allclose(started([0.0, 0.0], plant).step([1.0, 1.0])[-1]["state"], [0.5, 0.5])


def test_only_divergence_ends_an_episode_early():
    env = started([1.5, 0.0])
    rewards, terminated, _, info = run_to_the_end(env, [0.0])
    # 1.5^6 is the first power over ten half-widths outside.
    assert (terminated, len(rewards), info["state"][0]) == (True, 5, 1.5**6)
    rewards, terminated, *_ = run_to_the_end(started([1.5, -0.75]), [0.0])
    assert (terminated, len(rewards)) == (False, 100)


def test_a_far_state_that_can_be_recovered_does_not_end_the_episode():
    # Ten steps of 5 bring this integrator back from 51, and from no further.
    plant = Plant.linear(1, 1, state_set=Polytope.box(-1, 1), input_set=Polytope.box(-5, 5), horizon=10)
    assert [started([x], plant).step([0.0])[2] for x in (12.0, 49.0, 52.0)] == [False, False, True]


def test_diverging_does_not_escape_negative_rewards():
    staying, *_ = run_to_the_end(started([0.0, 0.0], reward=lambda x, u: -1), [0.0])
    leaving, terminated, *_ = run_to_the_end(started([0.0, 0.0], reward=lambda x, u: -1), [1.5])
    assert terminated and sum(leaving) <= sum(staying) == -100


def test_a_model_that_breaks_down_ends_the_episode_with_a_violation():
    unit = Polytope.box([0.0], [1.0])
    tank = Plant.discrete(lambda x, u: x + u - np.sqrt(x), state_set=unit, input_set=unit)
    rewards, terminated, observation, info = run_to_the_end(started([0.25], tank), [0.0])
    assert terminated and info["violation"] == np.inf
    assert np.isfinite(observation).all() and np.isfinite(rewards).all()


def injected(count=200, **options):
    env = started([0.0, 0.0], episode_steps=None, **options)
    draws = []
    for _ in range(count):
        env.state = np.zeros(2)
        draws.append(env.step([0.0])[-1]["state"])
    return np.array(draws)


def test_disturbances_at_the_corners():
    draws = injected(disturbance_set=[0.03, 0.01], disturbance="corners")
    assert set(map(tuple, draws)) == {(a, b) for a in (-0.03, 0.03) for b in (-0.01, 0.01)}


def test_disturbances_from_a_general_polytope():
    triangle = Polytope([[-1, 0], [0, -1], [1, 1]], [0.01, 0.01, 0.01])
    corners = injected(disturbance_set=triangle, disturbance="corners")
    assert set(map(tuple, corners.round(12))) == {(-0.01, -0.01), (0.02, -0.01), (-0.01, 0.02)}
    uniform = injected(disturbance_set=triangle)
    assert triangle.contains(uniform).all()
    np.testing.assert_allclose(uniform.mean(axis=0), 0, atol=2e-3)


def test_a_nonlinear_plant_takes_disturbances_into_its_model_and_keeps_its_starts():
    env = PlantEnv(plants.nonlinear(), disturbance_set=[0.0, 0.5])
    assert env.plant.disturbance_set.support([0.0, 1.0]) == 0.5
    np.testing.assert_array_equal(env.reset(seed=0)[0], PlantEnv(plants.nonlinear()).reset(seed=0)[0])


def test_a_plants_own_disturbances_are_injected_unless_turned_off():
    plant = LINEAR.replace(disturbance_set=Polytope.box([-0.03, -0.03], [0.03, 0.03]))
    assert 0.025 < np.abs(injected(plant=plant)).max() <= 0.03
    assert not injected(3, plant=plant, disturbance=None).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"task": "race"}, "regulate"),
        ({"task": "goal", "reward": abs}, "not both"),
        ({"task": Goal([2], -1, 1, 1)}, "indices from 0 to 1"),
        ({"task": Goal([0], 1, -1, 1)}, "low <= high"),
        ({"task": Goal([0], -1, 1, [1, 2])}, "width"),
        ({"start": "anywhere"}, "unsafe"),
        ({"episode_steps": 0}, "positive integer"),
        ({"disturbance": "gusty"}, "corners"),
        ({"disturbance": "corners"}, "needs a disturbance_set"),
        ({"disturbance_set": [0.1, 0.1, 0.1]}, "half-width"),
        ({"render_mode": "ansi"}, "rgb_array"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        PlantEnv(LINEAR, **options)


def test_bad_calls_are_named_and_change_nothing():
    env = PlantEnv(LINEAR)
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0.0])
    before, _ = env.reset(seed=0, options={"state": [0.25, 0.0]})
    for call, message in [
        (lambda: env.step([0.0, 0.0]), "shape"),
        (lambda: env.step([np.nan]), "NaN"),
        (lambda: env.reset(options={"state": [np.nan, 0.0]}), "NaN"),
        (lambda: env.reset(options={"state": [0.0]}), "shape"),
        (lambda: env.reset(options={"goal": [0.0, 1.0]}), "goal"),
        (lambda: env.reset(options={"strat": "unsafe"}), "strat"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    np.testing.assert_array_equal(env.step([0.0])[0], [0.375, 0.0, before[2]])
