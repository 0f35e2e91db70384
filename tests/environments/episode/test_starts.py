import gymnasium as gym
import numpy as np
import pytest

from pcbf_gym import Plant, PlantEnv, Polytope, SafetyFilter, plants
from pcbf_gym.environments import ENV_IDS


def starts(env, count, **options):
    return np.array([env.reset(seed=seed, options=options)[1]["state"] for seed in range(count)])


def test_safe_starts_fill_the_known_invariant_set():
    states = starts(gym.make("PCBFLinear-v0"), 300)
    # The maximal invariant set is the unit box less two corners, cut along 1.5 x1 + x2 = ±1.75.
    assert np.abs(states).max() <= 1 and np.abs(states @ [1.5, 1.0]).max() <= 1.75
    assert (states.min(axis=0) < -0.9).all() and (states.max(axis=0) > 0.9).all()


@pytest.mark.parametrize("env_id", ENV_IDS[:6])
def test_starts_have_the_status_asked_for(env_id):
    env = gym.make(env_id)
    plant = env.unwrapped.plant
    safety = SafetyFilter(plant)
    for kind, status in [("safe", "safe"), ("unsafe", "recovering")]:
        states = starts(env, 3, start=kind)
        assert len(np.unique(states, axis=0)) == 3
        for state in states:
            safety.reset()
            assert plant.state_set.contains(state) == (kind == "safe")
            assert safety.filter(state, plant.equilibrium[1]).status == status


def test_starts_are_found_where_almost_none_of_the_box_is_safe():
    # Twelve unstable states, each held only within ±0.2 of ±1: a share of 4e-9.
    box = Polytope.box(-np.ones(12), np.ones(12))
    plant = Plant.linear(2 * np.eye(12), 0.2 * np.eye(12), state_set=box, input_set=box, horizon=3)
    env = PlantEnv(plant)
    assert 0.05 < np.abs(starts(env, 3)).max() < 0.2


def test_a_plant_with_no_recoverable_unsafe_state_says_so():
    unit = Polytope.box([-1], [1])
    env = PlantEnv(Plant.linear([[2.0]], [[0.2]], state_set=unit, input_set=unit, horizon=2), start="unsafe")
    with pytest.raises(ValueError, match="can be recovered"):
        env.reset(seed=0)


def test_a_start_option_holds_for_one_episode():
    env = PlantEnv(plants.linear(), start=[0.5, 0.25])
    assert env.reset(seed=0, options={"start": "unsafe"})[1]["cost"] == 1.0
    np.testing.assert_array_equal(env.reset()[1]["state"], [0.5, 0.25])


def test_starts_are_safe_for_the_shield_in_use():
    states = starts(gym.make("PCBFLinearShielded-v0", margin=0.2), 40)
    assert SafetyFilter(plants.linear(), margin=0.2).is_safe(states).all()
    assert not SafetyFilter(plants.linear(), margin=0.2).is_safe(starts(gym.make("PCBFLinear-v0"), 40)).all()
