"""Input limits that close to a point or a plane."""

import pickle

import numpy as np
import pytest

from pcbf_gym import Plant, Polytope, SafetyFilter, Terminal
from pcbf_gym.model.plant import rules_of
from tests.safety.worlds import TWO, always_safe, around, box, drive

SHUT_FOR_A_WHILE = np.repeat([1.0, 0.0, 1.0], [2, 3, 20])[:, None]


def tank(limits, parameters=None, input_set=None, **details):
    """One input fills it, and the other drains it."""
    return Plant.discrete(
        lambda x, u: [x[0] + 0.2 * (u[0] - u[1])],
        state_set=box(0, 10),
        input_set=input_set or box([0, 0], [1, 1]),
        input_constraints=limits,
        parameters=parameters,
        **details,
    )


def valve(x, u, p):
    return [u[0] - p[0]]


def actions_of(safety, start, proposal, steps, forecast=None):
    """They are all safe, and meet the limits exactly as float32 numbers."""
    rows = [None if forecast is None else forecast[min(k, len(forecast) - 1) :] for k in range(steps)]
    states, results = drive(safety, start, lambda x: proposal, steps, rows.__getitem__)
    assert always_safe(results) and not safety.plant.violation(states).any()
    for x, result, p in zip([np.array(start, float), *states], results, rows, strict=False):
        assert (rules_of(safety.plant).input_values(x, result.action, None if p is None else p[0]) <= 0).all()
        assert (result.action == np.float32(result.action)).all()
    return np.array([result.action for result in results])


@pytest.mark.parametrize("typical", [1.0, 0.0])
@pytest.mark.parametrize(
    "details",
    [{}, {"disturbance_set": around(0.01), "input_set": box([0, -1], [1, 1])}],
    ids=["exact", "disturbed"],
)
def test_a_valve_that_a_forecast_shuts_leaves_the_other_input_to_the_agent(typical, details):
    safety = SafetyFilter(tank(valve, [typical], **details))
    actions = actions_of(safety, [5], [0.5, 0.25], 7, SHUT_FOR_A_WHILE)
    assert actions == pytest.approx(np.hstack([0.5 * SHUT_FOR_A_WHILE[:7], np.full((7, 1), 0.25)]), abs=1e-5)
    assert "Horizon" in safety.describe() and safety.is_safe([[1], [9]], [0]).all()
    for opening in (0.0, 1e-7):
        copy = pickle.loads(pickle.dumps(safety))
        assert actions_of(copy, [0.5], [1, 1], 4, [[opening]])[:2].tolist() == [[0, 1]] * 2


@pytest.mark.parametrize(
    ("limits", "backend"),
    [
        (lambda x, u, p: [u[0] - p[0], -u[0] - p[0], u[1] - p[0], -u[1] - p[0]], "fast"),
        (lambda x, u, p: np.abs(u) - p[0], "fast"),
        (lambda x, u, p: [u @ u - p[0] ** 2], "fast"),
        (lambda x, u, p: [u @ u - p[0] ** 2], "reference"),
    ],
)
def test_limits_of_any_shape_close_around_zero(limits, backend):
    safety = SafetyFilter(tank(limits, [1], TWO), backend=backend)
    actions = actions_of(safety, [5], [0.5, -0.5], 6, SHUT_FOR_A_WHILE)
    assert actions == pytest.approx(SHUT_FOR_A_WHILE[:6] * [0.5, -0.5], abs=1e-5)


def test_an_emptied_tank_stays_safe_behind_its_shut_inlet():
    actions = actions_of(SafetyFilter(tank(valve, [1])), [0.3], [1, 1], 200, [[0.0]])
    assert 0.2 * actions[:, 1].sum() == pytest.approx(0.3, abs=1e-3)


def test_a_backup_may_face_a_shut_valve():
    safety = SafetyFilter(tank(valve, [1], terminal=Terminal(backup=lambda x: [0, 0])))
    actions = actions_of(safety, [5], [0.5, 0.25], 6, SHUT_FOR_A_WHILE)
    assert actions[:, 0].tolist() == [0.5, 0.5, 0, 0, 0, 0.5]


@pytest.mark.parametrize("level", [2, 5])
def test_a_weir_that_the_state_shuts_is_passed_both_ways(level):
    safety = SafetyFilter(tank(lambda x, u: [u[1] - np.maximum(x[0] - level, 0)], None, box([-1, 0], [1, 1])))
    for side in (1, -1):
        safety.reset()
        actions = actions_of(safety, [level - side * 0.55], [side, 1], 7)
        assert actions[:, 0] == pytest.approx(side, abs=1e-4) and actions[::side, 1][0] == 0
        assert actions[:, 1].max() > 0.3


def test_a_plant_is_not_safe_behind_the_shut_valve_that_its_disturbances_need():
    limits = {"input_constraints": lambda x, u, p: [u[0] - p[0], -u[0] - p[0]], "parameters": [1]}
    sets = {"state_set": box(0, 10), "input_set": around(1), "disturbance_set": around(0.01)}
    safety = SafetyFilter(Plant.linear([[1]], [0.2], **sets, **limits))
    assert safety.is_safe([5], SHUT_FOR_A_WHILE) and not safety.is_safe([5], [0])


def test_an_input_that_is_held_at_a_float32_works():
    safety = SafetyFilter(tank(lambda x, u: [u[0] - 0.5, 0.5 - u[0]]))
    assert actions_of(safety, [5], [1, 1], 3).tolist() == [[0.5, 1]] * 3


@pytest.mark.parametrize(
    "details",
    [
        {"limits": None, "input_set": Polytope([*TWO.H, [1, 1], [-1, -1]], [*TWO.h, 0, 0])},
        {"limits": lambda x, u: [u.sum(), -u.sum()], "input_set": TWO, "disturbance_set": around(0.01)},
        {"limits": lambda x, u: [np.abs(u.sum())], "input_set": TWO},
        {"limits": lambda x, u: [u[0] - 0.3, 0.3 - u[0]]},
        {"limits": lambda x, u: [u[0] - x[0] / 10, x[0] / 10 - u[0]]},
        {"limits": lambda x, u, p: [u.sum() - p[0], p[0] - u.sum()], "parameters": [1]},
    ],
)
def test_an_equation_among_inputs_is_refused_with_the_fix(details):
    with pytest.raises(ValueError, match=r"amount to an equation.*Eliminate one input"):
        SafetyFilter(tank(**details))


def test_that_fix_gives_balanced_generators():
    plant = Plant.discrete(
        lambda x, u: [x[0] + u[0], x[1] + u[1], x[2] - u[0] - u[1]],
        state_set=box([0, 0, 0], [100, 60, 40]),
        input_set=around(5, 5),
        input_constraints=lambda x, u: [u.sum() - 5, -u.sum() - 5],
    )
    assert actions_of(SafetyFilter(plant), [50, 30, 20], [4, 4], 1)[0] == pytest.approx([2.5, 2.5], abs=1e-3)


def test_a_fixed_input_is_refused_with_the_fix():
    with pytest.raises(ValueError, match=r"entry 0 is fixed.*write its value into the model"):
        tank(None, input_set=box([1, 0], [1, 1]))


def test_a_backup_need_keep_the_input_constraints_only_where_plans_go():
    """Full braking at top speed would break the power limit, but plans slow down before they hand over."""
    plant = Plant.linear(
        [[1, 0.1], [0, 1]],
        [0.005, 0.1],
        state_set=around(3, 2),
        input_set=around(2),
        input_constraints=lambda x, u: [-u[0] * x[1] - 2],
        terminal=Terminal(backup=lambda x: [np.clip(-10 * x[1], -2, 2)]),
    )
    assert (actions_of(SafetyFilter(plant), [0, 0], [2], 30)[:5] == 2).all()
