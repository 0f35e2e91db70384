"""A plant with its pending actions as states."""

import numpy as np
import pytest

from pcbf_gym import Polytope, plants
from pcbf_gym.model.delay import delayed, padded
from pcbf_gym.sets.disturbances import as_skewed_box

SKEW = np.array([[1.0, 0.5], [-0.25, 1.0]])


def test_actions_act_late_and_in_order():
    plant, rng = plants.car(), np.random.default_rng(0)
    late, actions = delayed(plant, 2), rng.uniform(-0.1, 0.1, (6, plant.input_dim))
    state = plant.equilibrium[0]
    extended = np.concatenate([state, *actions[:2]])
    for acting, given in zip(actions, actions[2:], strict=False):
        state, extended = plant.step(state, acting), late.step(extended, given)
        assert np.array_equal(extended[: plant.state_dim], state)
    assert np.array_equal(late.state_set.h, plant.state_set.h)
    assert delayed(plant, 0) is plant


@pytest.mark.parametrize(
    "disturbances",
    [
        Polytope.box([-0.01, 0.01], [0.02, 0.03]),
        Polytope(np.vstack([SKEW, -SKEW]), [0.02, 0.01, -0.01, 0.01]),
        Polytope.hull([[0, 0], [0.02, 0], [0, 0.01]]),
        Polytope([[-1, 0], [0, -1], [1, 2]], [0, 0, 0.02]),
    ],
)
def test_disturbances_reach_the_real_states_alone(disturbances):
    late = delayed(plants.linear().replace(disturbance_set=disturbances), 2).disturbance_set
    directions = np.random.default_rng(0).normal(size=(8, 4))
    assert np.allclose(late.support(directions), disturbances.support(directions[:, :2]), rtol=0, atol=1e-14)
    assert not late.contains(padded(np.zeros(2), 2) + 1e-3)
    assert (as_skewed_box(late) is None) == (as_skewed_box(disturbances) is None)


@pytest.mark.parametrize("steps", [-1, 0.5, True, "1", None, 10**6])
def test_a_bad_delay_is_refused(steps):
    with pytest.raises(ValueError, match=r"delay .*time step"):
        delayed(plants.linear(), steps)
