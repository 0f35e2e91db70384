"""Plants that never rest."""

import pickle

import numpy as np
import pytest

from pcbf_gym import Plant, SafetyFilter, Terminal
from tests.safety.worlds import always_safe, around, box, drive, glider, inf


def at_the_wall(x):
    return [np.clip(-5 * np.sin(x[2]), -1, 1), 1]


def wrapped(x):
    return np.concatenate([x[:2], [(x[2] + np.pi) % (2 * np.pi) - np.pi], x[3:]])


@pytest.mark.parametrize(("backend", "steps"), [("fast", 300), ("reference", 10)])
def test_a_glider_turns_just_short_of_the_wall_though_its_heading_wraps(backend, steps):
    safety = SafetyFilter(glider(), backend=backend)
    states, results = drive(safety, [2.5, 0, 0, 1.5], at_the_wall, steps, world=wrapped)
    assert always_safe(results) and not glider().violation(states).any() and states[:, 0].max() > 4.75


def test_the_check_covers_a_lap_and_says_that_it_is_no_proof():
    safety = pickle.loads(pickle.dumps(SafetyFilter(glider())))
    assert 2 * np.pi / 0.2 <= safety.terminal.steps < 4 * np.pi / 0.2 and not safety.terminal.proved
    assert f"checked for {safety.terminal.steps} steps" in safety.describe()
    assert len(safety.plan([0, 0, 0, 1.5]).inputs) == safety.horizon
    # At its least speed it turns on a radius of one.
    assert safety.is_safe([[3.9, 0, 0, 1.001], [4.1, 0, 0, 1.001]]).tolist() == [True, False]


def test_a_glider_recovers_from_beyond_the_wall_within_its_budget():
    states, results = drive(SafetyFilter(glider()), [5.2, 0, 0, 1.5], at_the_wall, 20)
    assert results[0].status == "recovering" and results[-1].status == "safe"
    assert 0.2 + glider().violation(states).sum() <= results[0].value * (1 + 1e-4)


def test_a_glider_withstands_a_wind_towards_the_wall_but_a_gale_is_refused():
    windy = glider().replace(disturbance_set=around(0.004, 0.004, 0, 0))
    states, results = drive(
        SafetyFilter(windy), [0, 0, 0, 1.5], at_the_wall, 80, world=lambda x: x + np.eye(4)[0] * 0.004
    )
    assert always_safe(results) and not windy.violation(states).any() and states[:, 0].max() > 4.75
    with pytest.raises(ValueError, match="give the backup feedback"):
        SafetyFilter(glider().replace(disturbance_set=around(0.3, 0.3, 0, 0)))


def test_braking_to_a_stop_keeps_a_bound_of_zero_through_a_simulators_float32():
    def car(x, u):
        return [x[0] + 0.1 * x[1], x[1] + 0.5 * u[0]]

    plant = Plant.discrete(
        car,
        state_set=box([-inf, 0], [20, 10]),
        input_set=around(1),
        terminal=Terminal(backup=lambda x: np.clip(-2 * x[1], -1, 1)),
    )
    safety, state, one = SafetyFilter(plant), np.array([0.0, 3.0]), np.float32(1)
    for k in range(150):
        result = safety.filter(state, [1 if k % 75 > 20 else -1])
        state = np.array(car(state, ((result.action.astype(np.float32) + one) * 5 - 5).astype(float) / 5))
        assert result.status == "safe" and plant.violation(state) == 0
    assert state[0] > 19.9


def test_a_turning_rotor_needs_no_backup_and_a_distance_may_grow_past_float32():
    def motor(x, u):
        cos, sin = np.cos(x[2]), np.sin(x[2])
        return [cos * u[0] + sin * u[1] - 0.1 * x[0], cos * u[1] - sin * u[0] - 0.1 * x[1] - 0.3, 3, 1]

    plant = Plant.continuous(
        motor,
        0.1,
        state_set=around(inf, inf, inf, inf),
        input_set=around(1, 1),
        constraints=lambda x: [x[0] ** 2 + x[1] ** 2 - 0.25],
    )
    safety = SafetyFilter(plant)
    states, results = drive(safety, [0, 0, 0, 1e9], lambda x: [1, 1], 100, world=wrapped)
    assert always_safe(results) and 0.499 < np.hypot(*states.T[:2]).max() <= 0.5
    assert safety.covers([[0, 0, 0, 64], [1e-3, 0, 0, 0]]).tolist() == [True, False]


@pytest.mark.parametrize(
    ("terminal", "message"),
    [("auto", r"Terminal\(backup=policy\)"), (Terminal(backup=lambda x: [1]), "go on for ever")],
)
def test_a_plant_with_no_way_to_go_on_is_refused(terminal, message):
    with pytest.raises(ValueError, match=message):
        SafetyFilter(Plant.linear(1, 1, state_set=box(0, 10), input_set=box(1, 2)), terminal=terminal)
