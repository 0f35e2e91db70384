"""Environments of plants with open, far or huge bounds, and of plants that rest on a bound."""

from functools import cache

import numpy as np
import pytest

from pcbf_gym import Plant, PlantEnv, Polytope, SafetyFilter
from pcbf_gym.environments.window import state_window

HUGE = [np.inf, 1e20, float(np.finfo(np.float32).max)]


def cart(low, high):
    sets = {"state_set": Polytope.box(low, high), "input_set": Polytope.box(-1, 1)}
    return Plant.linear([[1, 0.2], [0, 1]], [0.02, 0.2], **sets)


def stated(plant, **properties):
    """Fixes properties that the plant would otherwise work out, to test the environment alone."""
    vars(plant).update(properties)
    return plant


@cache
def open_filter():
    return SafetyFilter(cart([-np.inf, -np.inf], [np.inf, 1]))


@pytest.mark.parametrize("big", [1e5, *HUGE])
@pytest.mark.parametrize("task", ["goal", "regulate"])
def test_bounds_out_of_reach_give_the_episodes_of_open_ones(big, task):
    def episodes(big):
        plant = cart([-big, -big], [big, 1])
        env = PlantEnv(stated(plant, equilibrium=(np.zeros(2), np.zeros(1)), state_scale=np.ones(2)), task)
        env.judge_starts_by(open_filter())
        kinds = ("safe", "unsafe")
        starts = [env.reset(seed=seed, options={"start": kind})[0] for seed in range(3) for kind in kinds]
        return [*np.ravel(starts), env.step([1.0])[1]]

    found = episodes(big)
    assert found == episodes(np.inf)
    assert np.abs(found).max() < 2


@pytest.mark.parametrize("big", HUGE)
def test_a_huge_bound_leaves_observations_rewards_and_divergence_ordinary(big):
    env = PlantEnv(cart([-1, -big], [1, big]), "regulate", start=[0.0, 0.0], episode_steps=None)
    assert np.abs(state_window(env.plant)).max() < 100
    env.reset()
    assert env.step([1.0])[1] < 0.999
    env.state = np.array([1e6, 1e5])
    observation, _, terminated, _, _ = env.step([1.0])
    assert terminated and observation in env.observation_space


def test_a_plant_that_rests_on_a_bound_of_its_states_has_varied_starts():
    plant = cart([0, -1], [2, 1])
    safety = SafetyFilter(plant)
    env = PlantEnv(stated(plant.replace(), equilibrium=(np.zeros(2), np.zeros(1))))
    env.judge_starts_by(safety)
    starts = np.array([env.reset(seed=seed)[1]["state"] for seed in range(10)])
    assert safety.is_safe(starts).all() and np.ptp(starts, axis=0).min() > 0.5
    assert env.reset(options={"start": "unsafe"})[1]["violation"] > 0


@pytest.mark.filterwarnings("error")
def test_saturation_does_not_collapse_to_a_resting_input_on_a_bound():
    wedge = Polytope([[-1, 1], [-1, -1], [1, 0]], [0, 0, 1])  # it can turn only as fast as it drives
    plant = Plant.linear(np.eye(2) / 2, np.eye(2), state_set=Polytope.box([-5, -5], [5, 5]), input_set=wedge)
    env = PlantEnv(stated(plant.replace(), equilibrium=(np.zeros(2), np.zeros(2))), start=[0.0, 0.0])
    env.judge_starts_by(SafetyFilter(plant))
    env.reset()
    applied = env.step([0.5, 0.51])[-1]["state"]
    assert wedge.violation(applied) < 1e-12 and applied == pytest.approx([0.5, 0.5], abs=0.02)


def test_a_plant_without_a_filter_still_runs_from_a_given_start():
    plant = cart([-1, -1], [1, 1]).replace(disturbance_set=Polytope.box([-2, -2], [2, 2]))
    env = PlantEnv(plant, start=[20.0, 0.0], disturbance=None)
    env.reset()
    assert env.step([0.0])[2]
    with pytest.raises(ValueError, match="disturbance"):
        env.reset(options={"start": "safe"})
