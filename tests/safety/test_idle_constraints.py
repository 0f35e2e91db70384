"""A constraint that never binds changes nothing."""

import numpy as np
import pytest

from pcbf_gym import Ellipsoid, Plant, SafetyFilter, keep_out
from pcbf_gym.model.plant import model_of
from pcbf_gym.model.rows.idle import idle_rows
from tests.safety.worlds import always_safe, around, box, drive


def growth(x):
    return 0.2 * x[1] / (1 + x[1]) * x[0]


def reactor():
    def rates(x, u):
        dilution = u[0] / x[2]
        return [growth(x) - dilution * x[0], dilution * (100 - x[1]) - 2 * growth(x), u[0]]

    return Plant.continuous(rates, 0.1, state_set=box([0, 0, 0.5], [40, 10, 2]), input_set=box(0, 0.1))


def cart(**details):
    sets = {"state_set": around(1, 1), "input_set": around(1)}
    return Plant.linear([[1, 0.1], [0, 1]], [0.005, 0.1], **(sets | details))


@pytest.mark.parametrize(
    ("plant", "start", "idle"),
    [
        (reactor(), [1, 5, 1], {"constraints": lambda x: [growth(x) - 100]}),
        (reactor(), [1, 5, 1], {"input_constraints": lambda x, u: [u[0] * growth(x) - 1]}),
        (cart(), [0, 0], {"constraints": lambda x: [x[0] + x[1] - 3]}),
        (cart(), [0, 0], {"constraints": lambda x: [x @ x - 2.1]}),
        (cart(disturbance_set=around(0.003, 0.003)), [0, 0], {"input_constraints": lambda x, u: u * x - 2}),
        (cart(parameters=[9]), [0, 0], {"constraints": lambda x, p: [x[0] / (2 + x[1]) - p[0]]}),
    ],
)
def test_the_design_and_the_actions_stay_the_same(plant, start, idle):
    plain, limited = SafetyFilter(plant), SafetyFilter(plant.replace(**idle))
    assert (limited.horizon, str(limited.terminal)) == (plain.horizon, str(plain.terminal))
    assert (limited.plant.state_scale == plant.state_scale).all()
    assert (np.hstack(limited.plant.equilibrium) == np.hstack(plant.equilibrium)).all()
    states, expected = drive(
        plain, start, lambda x: plant.input_set.bounding_box[1], 25, lambda k: plant.parameters
    )
    results = [
        limited.filter(x, plant.input_set.bounding_box[1], plant.parameters) for x in [start, *states[:-1]]
    ]
    assert always_safe(results) and always_safe(expected)
    assert np.array([each.action for each in results]) == pytest.approx(
        np.array([each.action for each in expected]), abs=1e-3
    )


def test_only_what_is_proved_counts_as_idle():
    def rows(x):
        speck, in_a_corner = keep_out.circle(x, [0.3, 0.4], 1e-4), keep_out.circle(x, [0.9, 0.9], 0.1)
        return [speck, in_a_corner, x[0] + x[1] - 1.5, x[0] - 1]

    model = model_of(cart(state_set=Ellipsoid(np.eye(2)), constraints=rows))
    assert idle_rows(model).tolist() == [False, False, True, True, False, False, False]


def test_an_idle_row_keeps_its_number_and_binds_outside_the_sets():
    plant = cart(constraints=lambda x: [10 * (x[0] - 1.2)])
    assert plant.violation([1.3, 0]) == pytest.approx(1.0)
    assert SafetyFilter(plant).filter([1.1, 0.6], [0]).status == "recovering"
    assert SafetyFilter(plant, hard_rows=[4]).filter([1.1, 0.6], [0]).status == "unrecoverable"


def test_a_row_that_is_idle_for_the_typical_parameters_binds_for_others():
    safety = SafetyFilter(cart(constraints=lambda x, p: [x[0] ** 2 - p[0]], parameters=[9]))
    states, results = drive(safety, [0, 0], lambda x: [1], 30, lambda k: [0.25])
    assert always_safe(results) and 0.499 < states[:, 0].max() <= 0.5
