"""`Plant.fit` with constraints, parameters, round and finite sets, and a backup."""

import numpy as np
import pytest

from pcbf_gym import Ellipsoid, FiniteSet, Plant, Polytope, Terminal, keep_out
from pcbf_gym.model.plant import rules_of

BOX, INPUT = Polytope.box([-1, -1], [1, 1]), Polytope.box(-1, 1)
_RNG = np.random.default_rng(0)
X, U, P = _RNG.uniform(-1, 1, (700, 2)), _RNG.uniform(-1, 1, (700, 1)), _RNG.uniform(0.5, 1, (700, 2))


def cart(x, u, gain=1.0):
    return np.column_stack([x[:, 0] + 0.05 * x[:, 1], x[:, 1] + 0.05 * gain * u[:, 0]])


def wall(x, p):
    return [x[0] - p[1]]


def test_the_effect_of_a_parameter_is_learned_unless_only_constraints_read_it():
    plant = Plant.fit(
        X, U, cart(X, U, P[:, 0]), state_set=BOX, input_set=INPUT, parameters=P, constraints=wall
    )
    assert plant.step([0, 0], 1, [0.6, 0.9]) == pytest.approx([0, 0.03], abs=1e-7)
    assert (plant.step([0, 0], 1, [0.6, 0.9]) == plant.step([0, 0], 1, [0.6, 50.0])).all()
    assert (plant.parameters == P).all(axis=1).any() and plant.violation([0.7, 0], [1, 0.5]) == pytest.approx(
        0.2
    )
    assert "p[0] from 0.5" in plant.calibration.notes[-1] and "p[1]" not in plant.calibration.notes[-1]
    assert len(plant.calibration.room_lost) == len(plant.state_set.h) + 1


def test_a_parameter_that_moves_the_plant_in_secret_is_named(caplog):
    reached = cart(X, U, 1 + 0.5 * (P[:, 1] - 0.75))
    plant = Plant.fit(X, U, reached, state_set=BOX, input_set=INPUT, parameters=P, constraints=wall)
    assert "p[1] explains 100% of the error in x2" in caplog.text and plant.calibration.error[1] > 0.005


def test_a_prior_hands_on_what_it_must_keep():
    prior = Plant.discrete(
        lambda x, u, p: [x[0] + 0.05 * x[1], x[1] + 0.04 * p[1] * u[0]],
        state_set=BOX,
        input_set=INPUT,
        parameters=[1, 1],
        constraints=wall,
        input_constraints=lambda x, u: [x[1] * u[0] - 0.9],
        terminal=Terminal(backup=lambda x: [-0.5 * x[1]], steps=30),
    )
    plant = Plant.fit(X, U, cart(X, U, P[:, 1]), state_set=BOX, input_set=INPUT, prior=prior, parameters=P)
    assert plant.step([0, 0], 1, [0.7, 0.6]) == pytest.approx([0, 0.03], abs=1e-7)
    assert plant.violation([0.7, 0], [1, 0.5]) > 0 and plant.terminal.steps == 30
    assert float(plant.input_constraints([0, 1], [1], [1, 1])) == pytest.approx(0.1)


def test_round_sets_and_obstacles_need_no_data_where_they_forbid_it():
    rules = {"state_set": Ellipsoid(np.eye(2)), "input_set": Ellipsoid([[1.0]])}
    plant = Plant.fit(X, U, cart(X, U), constraints=lambda x: [keep_out.circle(x, [0.5, 0], 0.2)], **rules)
    assert plant.violation([[0.9, 0], [0, -0.9], [0.5, 0], [0.8, 0.8]]).astype(bool).tolist() == [0, 0, 1, 1]

    x, u = X * [1, 0.5], 0.5 * U
    half = Plant.fit(x, u, cart(x, u), **rules)
    assert half.state_set is rules["state_set"] and half.violation([0, 0.3]) == 0 < half.violation([0, 0.7])
    assert rules_of(half).input_values(np.zeros((2, 2)), np.array([[0.3], [0.7]])).max(axis=1).round(
        1
    ).tolist() == [-0.2, 0.2]
    assert "state_set is cut down" in str(half.calibration)


def test_a_finite_set_keeps_all_its_actions_and_wants_each_logged():
    choices, numbers = FiniteSet([0.1, -1, 1]), np.arange(len(X)) % 3
    u = choices.points[numbers]
    plant = Plant.fit(X, u.astype(np.float32), cart(X, u), state_set=BOX, input_set=choices)
    assert plant.input_set is choices and plant.step([0, 0], 0.1) == pytest.approx([0, 0.005], abs=1e-8)
    with pytest.raises(ValueError, match=r"no row of the FiniteSet.*points\[numbers\]"):
        Plant.fit(X, numbers, cart(X, u), state_set=BOX, input_set=choices)
    with pytest.raises(ValueError, match="Action 3 occurs in 0"):
        Plant.fit(X, u, cart(X, u), state_set=BOX, input_set=FiniteSet([0.1, -1, 1, 0.5]))


def test_with_a_backup_nothing_need_rest_and_distance_runs_freely():
    x = X * [50, 0.5] + [50, 1.5]
    reached = cart(x, U) + np.random.default_rng(1).normal(0, 1e-4, x.shape)
    sets = {"state_set": Polytope.box([-np.inf, 1], [np.inf, 2]), "input_set": INPUT}
    plant = Plant.fit(x, U, reached, terminal=Terminal(backup=lambda x: [1.5 - x[1]]), **sets)
    assert plant.violation([1e6, 1.5]) == 0
    assert plant.step([1e6, 1.5], 0) - [1e6, 1.5] == pytest.approx([0.075, 0], abs=1e-4)
    with pytest.raises(ValueError, match=r"can rest.*backup"):
        Plant.fit(x, U, reached, **sets)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [(P[:, 0], "column"), (P[:5], "5 parameters"), (P * [1, np.nan], "parameters holds NaN")],
)
def test_bad_parameters_are_named(parameters, message):
    with pytest.raises(ValueError, match=message):
        Plant.fit(X, U, cart(X, U), state_set=BOX, input_set=INPUT, parameters=parameters)
