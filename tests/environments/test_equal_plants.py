"""Plants that are equal share a default filter, and no others do."""

import pickle

import numpy as np
import pytest

from pcbf_gym import Plant, PlantEnv, Polytope, SafetyFilter, Terminal
from pcbf_gym.environments.episode import safe_states
from pcbf_gym.model.comparison import fingerprint
from pcbf_gym.shield.filtering import shield_filter


def cart(gain=0.2, **changes):
    sets = {"state_set": Polytope.box([-1, -1], [1, 1]), "input_set": Polytope.box(-1, 1)}
    return Plant.linear([[1, 0.2], [0, 1]], [0.02, gain], **(sets | {"horizon": 3} | changes))


@pytest.fixture
def built(monkeypatch):
    """The plants that filters are built for."""
    plants, construct = [], SafetyFilter.__init__
    safe_states._default_filter.cache_clear()
    monkeypatch.setattr(
        SafetyFilter,
        "__init__",
        lambda self, plant, **options: plants.append(plant) or construct(self, plant, **options),
    )
    return plants


def test_equal_plants_share_one_filter(built):
    envs = [PlantEnv(cart()), PlantEnv(cart(name="other")), PlantEnv(pickle.loads(pickle.dumps(cart())))]
    starts = [env.reset(seed=0)[0] for env in envs]
    pickle.loads(pickle.dumps(envs[0])).reset()
    assert len(built) == 1 and np.array_equal(starts[0], starts[2])


def test_an_environment_keeps_its_filter_however_many_others_there_are(built):
    env = PlantEnv(cart())
    env.reset(seed=0)
    safe_states._default_filter.cache_clear()
    env.reset()
    assert len(built) == 1


def test_whatever_changes_the_filter_changes_the_fingerprint():
    diamond = [[1, 1], [1, -1], [-1, 1], [-1, -1]]
    variants = [
        cart(),
        cart(gain=np.nextafter(0.2, 1)),
        cart(horizon=4),
        cart(terminal="point"),
        cart(terminal=[0.5, 0.0]),
        cart(state_set=Polytope.box([-1, -1], [1, 2])),
        cart(input_set=Polytope.box(-1, 2)),
        cart(disturbance_set=Polytope.box([-0.01, -0.01], [0.01, 0.01])),
        cart(disturbance_set=Polytope(diamond, [0.01] * 4)),
    ]
    assert len({fingerprint(plant) for plant in variants}) == len(variants)
    assert not any("equilibrium" in vars(plant) for plant in variants)


@pytest.mark.parametrize("delay", [0, 1])
def test_filters_of_equal_plants_share_one_problem(delay):
    first = shield_filter(cart(), delay)
    others = [
        shield_filter(cart(name="other"), delay),
        shield_filter(pickle.loads(pickle.dumps(cart())), delay),
        pickle.loads(pickle.dumps(first)),
    ]
    assert all(other._engine.problem is first._engine.problem for other in others)
    assert others[0].plant.name == "other"


def test_backends_share_a_design_but_keep_their_options():
    fast, reference = SafetyFilter(cart()), SafetyFilter(cart(), backend="reference")
    assert fast.terminal is reference.terminal
    assert fast._engine.space.nearest is not None and reference._engine.space.nearest is None


def test_whatever_changes_a_design_gets_its_own():
    def backup(gain):
        return Terminal(backup=lambda x: np.clip([-gain * x[1]], -1, 1), steps=5)

    filters = [
        SafetyFilter(cart(), terminal="steady_state", **options)
        for options in ({}, {"margin": 0.01}, {"state_error": 0.001}, {"tightening": 0.01}, {"horizon": 4})
    ]
    filters += [SafetyFilter(cart(gain=np.nextafter(0.2, 1)), terminal="steady_state")]
    filters += [SafetyFilter(cart(), terminal=each) for each in ([0, 0], [0.5, 0], backup(2.0), backup(3.0))]
    assert len({id(each._engine.problem) for each in filters}) == len(filters)
