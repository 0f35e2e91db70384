"""A fitted car stands exactly still at rest and behaves alike everywhere, as a filter needs it to."""

import numpy as np

from pcbf_gym import Polytope
from pcbf_gym.learning.dynamics import Learner, standing_still
from pcbf_gym.learning.transitions import Transitions
from pcbf_gym.sets.rules import Rules


def car(x, u):
    slip = np.arctan(np.tan(0.7 * u[1]) / 2)
    for _ in range(2):
        x = x + 0.1 * np.array(
            [x[3] * np.cos(x[2] + slip), x[3] * np.sin(x[2] + slip), x[3] * np.sin(slip) / 2, 3 * u[0]]
        )
    return x


def test_a_car_is_learned_as_a_vehicle():
    rng, limits = np.random.default_rng(0), np.array([20, 10, np.inf, 4])
    states, actions = (
        rng.uniform(-1, 1, (600, 4)) * np.minimum(limits, [20, 10, 5, 4]),
        rng.uniform(-1, 1, (600, 2)),
    )
    data = Transitions(states, actions, car(states.T, actions.T).T, np.zeros((600, 0)))
    rules, base = Rules(Polytope.box(-limits, limits), Polytope.box([-1, -1], [1, 1])), standing_still(4, 2)
    learner = Learner.of(rules, base, np.zeros(4), np.zeros(4), False).with_free_states(data, base)
    model = learner.dynamics(data, base)
    parked, far_away = np.array([3.0, -2.0, 1.0, 0.0]), np.array([500.0, -900.0, 100.0, 3.0])
    assert np.array_equal(model(parked, [0, 0.8]).full().ravel(), parked)
    assert np.allclose(model(far_away, [0.5, -0.8]).full().ravel(), car(far_away, [0.5, -0.8]), atol=0.01)
