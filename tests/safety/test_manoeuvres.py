"""A vehicle that disturbances push sideways ends its plans on the move, and so stays safe."""

import itertools
import pickle
from functools import cache

import numpy as np
import pytest

from experiments import vehicles
from pcbf_gym import FiniteSet, Plant, SafetyFilter
from tests.safety.worlds import always_safe, around, box, drive, inf

WIND = np.array([0, 1e-3, 0, 0])


@cache
def car(errors=(1e-3, 1e-3, 4e-3, 4e-3), slowest=-1.5, wall=2.0):
    return Plant.discrete(
        vehicles.bicycle,
        state_set=box([-wall, -wall, -inf, slowest], [wall, wall, inf, 1.5]),
        input_set=around(1, 1),
        disturbance_set=around(*errors),
    )


def test_a_parked_car_is_not_blown_through_a_wall():
    safety = SafetyFilter(car())
    assert "back and forth" in safety.describe() and "first order" in safety.describe()
    states, results = drive(safety, [0, 1.85, 0, 0], lambda x: [0, 0], 350, world=lambda x: x + WIND)
    assert always_safe(results) and 1.9 < states[:, 1].max() <= 2
    assert not any(result.intervened for result in results[:30])


def test_one_reset_gives_one_trajectory_and_a_copy_goes_on_alike():
    safety, runs = SafetyFilter(car()), []
    for _ in range(2):
        safety.reset()
        runs.append(drive(safety, [1, 0, 0, 1], lambda x: [0, 1], 12, world=lambda x: x + WIND)[0])
    assert np.array_equal(*runs)
    copy = pickle.loads(pickle.dumps(safety))
    assert np.array_equal(*(each.filter(runs[0][-1], [0, 1]).action for each in (safety, copy)))


def test_among_obstacles_a_hostile_driver_is_held_and_a_seeker_arrives():
    vehicle = vehicles.VEHICLES["differential_drive"]
    safety = SafetyFilter(vehicle.plant())
    hostile, seeker = (vehicles.drive(vehicle, safety, 1200, is_hostile) for is_hostile in (True, False))
    assert not any(map(vehicle.violates, hostile.states + seeker.states)) and not hostile.not_safe
    from_centres = np.linalg.norm(np.array(hostile.states)[:, None, :2] - vehicles.CIRCLES[:, :2], axis=2)
    assert (from_centres.min(axis=0) < vehicles.CIRCLES[:, 2] + 0.01).all()
    assert seeker.reached >= 0.7 * seeker.targets > 5


def test_a_forward_only_robot_is_kept_from_facing_a_wall_in_a_tail_wind():
    """The wind never drops, so there is no steady state either."""
    robot = Plant.discrete(
        lambda x, u, p: [
            x[0] + 0.1 * u[0] * np.cos(x[2]),
            x[1] + 0.1 * u[0] * np.sin(x[2]),
            x[2] + p[0] * u[1],
        ],
        state_set=around(2, 2, inf),
        input_set=box([0, -1], [0.5, 1]),
        disturbance_set=box([5e-4, -1e-4, -1e-3], [1e-3, 1e-4, 1e-3]),
        parameters=[0.15],
    )
    safety, wind = SafetyFilter(robot), np.array([1e-3, 0, 0])
    assert "in a circle" in safety.describe() and not safety.is_safe([1.995, 0, 0], [0.15])
    steer = lambda x: [0.5, np.clip(-np.sin(x[2]), -1, 1)]  # noqa: E731
    states, results = drive(safety, [1, 0, 0], steer, 300, lambda k: [0.15], world=lambda x: x + wind)
    assert always_safe(results) and 1.9 < states[:, 0].max() <= 2


def test_a_car_that_can_neither_reverse_nor_turn_round_is_refused():
    with pytest.raises(ValueError, match=r"sideways.*Let it reverse"):
        SafetyFilter(car(errors=(1e-3, 1e-3, 0, 0), slowest=0.0, wall=0.8))


def test_errors_that_a_vehicle_can_undo_at_rest_need_no_manoeuvre():
    assert SafetyFilter(car(errors=(0, 0, 0, 4e-3)), horizon=20).terminal.kind == "steady_state"


def test_a_robot_with_discrete_actions_is_not_blown_through_a_wall():
    robot = Plant.discrete(
        vehicles.differential_drive,
        state_set=around(2, 2, inf),
        input_set=FiniteSet(list(itertools.product([-1, 0, 1], repeat=2))),
        disturbance_set=around(1e-3, 1e-3, 4e-3),
    )
    states, results = drive(
        SafetyFilter(robot), [0, 1.8, 0], lambda x: [0, 0], 260, world=lambda x: x + WIND[:3]
    )
    assert always_safe(results) and 1.85 < states[:, 1].max() <= 2


def test_a_car_with_a_misread_heading_and_a_delay_is_shielded():
    plant, noise = car().replace(disturbance_set=None), np.array([0, 0, 2e-3, 0])
    safety, pending = SafetyFilter(plant, state_error=noise, delay=1), np.zeros(2)
    states = [np.array([0.5, 0, 0.3, 0.5])]
    for step in range(25):
        result = safety.filter(states[-1] + (-1) ** step * noise, [0, 1])
        states, pending = [*states, plant.step(states[-1], pending)], result.action
        assert result.status == "safe"
    assert not plant.violation(states).any() and np.max(states, axis=0)[0] > 1.8
