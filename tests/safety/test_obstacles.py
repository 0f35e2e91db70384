"""Filters among obstacles: between steps, through gaps, and out from inside."""

import pickle

import numpy as np
import pytest

from pcbf_gym import FiniteSet, Plant, Polytope, SafetyFilter, Terminal, keep_out

WALL = np.array([[1, -1], [1.02, -1], [1.02, 1], [1, 1]])
SQUARE = Polytope.box([-1, -1], [1, 1])
COMPASS = FiniteSet([[east, north] for east in (-1, 0, 1) for north in (-1, 0, 1)])
WALKER = Plant.discrete(
    lambda x, u: x + 0.3 * u,
    state_set=Polytope.box([-3, -3], [3, 3]),
    input_set=SQUARE,
    constraints=lambda x: [keep_out.polygon(x, WALL)],
    between_steps=True,
)


def clearance(path):
    """From the wall, of straight lines through these points."""
    points = np.linspace(path[:-1], path[1:], 400)
    return np.maximum(WALL[0] - points, points - WALL[2]).max(axis=-1).min()


def walk(plant, push=0.0, delay=0):
    """At goals behind the wall and behind its ends."""
    safety, path, pending = SafetyFilter(plant, delay=delay), [np.array([0.05, 0])], [np.zeros(2)] * delay
    for goal in np.repeat([[2, 0], [1.1, 1.0], [0.9, 1.4], [1.3, 0.6], [0, 0.8]], 12, axis=0):
        action = (goal - path[-1]) / max(np.abs(goal - path[-1]).max(), 0.3)
        result = safety.filter(path[-1], action.round() if plant.input_set is COMPASS else action)
        assert result.status == "safe"
        pending.append(result.action)
        path.append(plant.step(path[-1], pending.pop(0)) + push * np.sign([1.01, 0] - path[-1]))
    return np.array(path)


def test_without_the_option_a_step_goes_through_the_wall_and_is_no_violation():
    path = np.array([[0.9, 0], [1.2, 0]])
    assert not SafetyFilter(WALKER.replace(between_steps=False)).filter(path[0], [1, 0]).intervened
    assert clearance(path) < 0 and not WALKER.violation(path).any()


@pytest.mark.parametrize(
    ("changes", "options", "most"),
    [
        ({}, {}, 1e-3),
        ({}, {"delay": 1}, 1e-3),
        ({"disturbance_set": Polytope.box([-0.01] * 2, [0.01] * 2)}, {"push": 0.01}, 0.05),
        ({"input_set": COMPASS}, {}, 0.3),
    ],
    ids=["plain", "delay", "disturbed", "discrete"],
)
def test_no_step_crosses_a_thin_wall_or_its_corner(changes, options, most):
    assert 0 <= clearance(walk(WALKER.replace(**changes), **options)) < most


def test_a_filter_pickles_and_answers_in_the_plants_own_states():
    safety = pickle.loads(pickle.dumps(SafetyFilter(WALKER)))
    assert safety.filter_batch([[0.9, 0], [0, 0]], [[1, 0]] * 2).action[:, 0] == pytest.approx(
        [1 / 3, 1], 1e-3
    )
    assert safety.plan([0, 0]).states.shape == (safety.horizon + 1, 2) and safety.value([0.9, 0]) == 0
    assert "between steps" in safety.describe()
    with pytest.raises(ValueError, match="between_steps=True, a terminal set"):
        SafetyFilter(WALKER, terminal=Terminal(Polytope.box([-0.1] * 2, [0.1] * 2)))


def test_a_wall_that_would_sweep_past_is_dodged_and_bad_corners_lose_nothing():
    plant = WALKER.replace(
        constraints=lambda x, p: [keep_out.polygon(x, p.reshape(4, 2))], parameters=WALL.ravel()
    )
    shifts = np.outer(-0.4 * np.arange(6), [1, 0])
    walls, safety, path = (WALL + shifts[:, None]).reshape(6, 8), SafetyFilter(plant), [np.array([0, 0.7])]
    for step in range(5):
        with pytest.raises(ValueError, match=r"row 1 of the forecast are refused.*in order"):
            safety.filter(path[-1], [0, 0], [walls[step], WALL[[0, 2, 1, 3]].ravel()])
        result = safety.filter(path[-1], [0, 0], walls[step:])
        assert result.status == "safe"
        path.append(plant.step(path[-1], result.action))
    assert clearance(np.array([[0, 0.7]]) - shifts) < 0 <= clearance(path - shifts)


def test_a_car_of_two_discs_drives_through_a_gap_that_it_fits():
    walls = [[[2, side * 0.17], [4, side * 0.17], [4, side * 3], [2, side * 3]] for side in (1, -1)]

    def body(x):
        discs = [x[:2] + ahead * np.array([np.cos(x[2]), np.sin(x[2])]) for ahead in (0.4, -0.1)]
        return [keep_out.polygon(disc, wall) + 0.15 for disc in discs for wall in walls]

    car = Plant.continuous(
        lambda x, u: [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), x[3] * np.tan(u[1]) / 0.3, u[0]],
        dt=0.1,
        state_set=Polytope.box([-1, -3, -np.inf, -0.5], [8, 3, np.inf, 1]),
        input_set=Polytope.box([-1, -0.5], [1, 0.5]),
        constraints=body,
    )
    assert car.state_scale == pytest.approx([4.5, 3, 1, 0.75])
    safety, x = SafetyFilter(car), np.array([0, 0.02, 0, 0])
    for _ in range(55):
        x = car.step(x, safety.filter(x, [1, -x[1] - x[2]]).action)
        assert car.violation(x) == 0
    assert x[0] > 4.5


ROBOT = Plant.continuous(
    lambda x, u: [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]],
    dt=0.1,
    state_set=Polytope.box([-5, -5, -np.inf], [5, 5, np.inf]),
    input_set=Polytope.box([0, -1], [0.5, 1]),
    constraints=lambda x: [keep_out.circle(x[:2], [0, 0], 1)],
)


@pytest.mark.parametrize(
    ("start", "seconds"),
    [([-0.95, 0, 0.3], 2), ([-0.95, 0, 0], 2.3), ([0, 0, 1], 2.2), ([5.5, 5.2, 0.7], 4)],
    ids=["just inside", "facing the centre", "at the centre", "beyond two walls"],
)
def test_a_robot_that_cannot_reverse_turns_and_drives_out_as_promised(start, seconds):
    safety, x = SafetyFilter(ROBOT), np.array(start, float)
    to_come = safety.value(x)
    assert seconds > 0.1 * safety.horizon and to_come < np.inf
    for _ in range(round(10 * seconds)):
        result = safety.filter(x, [0.5, 0])
        assert result.status == ("recovering" if ROBOT.violation(x) else "safe")
        assert result.value <= to_come + 1e-4
        to_come, x = result.value - ROBOT.violation(x), ROBOT.step(x, result.action)
    assert ROBOT.violation(x) == 0


def test_a_robot_that_is_shut_in_is_unrecoverable():
    plant = ROBOT.replace(input_constraints=lambda x, u: [np.where(x[:2] @ x[:2] < 1, u[0] + 1, -1)])
    assert SafetyFilter(plant, horizon=10).filter([0, 0, 0], [0.5, 0]).status == "unrecoverable"
