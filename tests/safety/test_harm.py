"""The filter is never worse than none: holding the proposal is among the plans that it tries."""

from functools import cache

import numpy as np
import pytest

from pcbf_gym import Plant, SafetyFilter
from tests.safety.worlds import always_safe, box, drive


def room(x, u, p):
    """The inputs are the set-points for heating and cooling, and the parameter is the temperature outside."""
    heating, cooling = np.maximum(0.5 * (u[0] - x[0]), 0), np.maximum(0.5 * (x[0] - u[1]), 0)
    return [x[0] + heating - cooling + 0.03 * (p[0] - x[0])]


@cache
def thermostat(typical):
    return Plant.discrete(
        room, state_set=box(21, 25), input_set=box([15, 23], [23, 30]), parameters=[typical]
    )


@pytest.mark.parametrize(("typical", "outside"), [(17.0, 32.0), (32.0, 5.0), (23.0, 40.0), (23.0, 0.0)])
def test_set_points_that_are_safe_pass_in_any_season(typical, outside):
    safety = SafetyFilter(thermostat(typical))
    assert safety.is_safe([[22.0], [23.0], [24.0]], [outside]).all()
    _, results = drive(safety, [23.0], lambda x: [23, 23], 15, lambda k: [outside])
    assert always_safe(results) and not any(result.intervened for result in results)


@pytest.mark.parametrize(("typical", "outside"), [(17.0, 32.0), (32.0, 5.0)])
def test_a_thermostat_that_is_switched_off_is_overridden_only_at_the_bound(typical, outside):
    states, results = drive(
        SafetyFilter(thermostat(typical)), [23.0], lambda x: [15, 30], 30, lambda k: [outside]
    )
    assert always_safe(results) and 1.9 < np.abs(states - 23).max() <= 2


def test_a_best_effort_violates_no_more_than_the_proposal_would():
    """It is so hot that no set-point keeps the bound. The lowest one does least harm."""
    plant, alone = thermostat(17.0), [np.array([23.0])]
    states, results = drive(SafetyFilter(plant), [23.0], lambda x: [23, 23], 15, lambda k: [70.0])
    for _ in states:
        alone.append(plant.step(alone[-1], [23, 23], [70.0]))
    assert results[-1].status == "unrecoverable"
    assert plant.violation(states).sum() <= plant.violation(np.array(alone)).sum() * (1 + 1e-3)


@pytest.mark.parametrize("grip", [1.0, 4.0])
def test_the_automatic_horizon_suits_weaker_inputs_than_the_typical_ones(grip):
    plant = Plant.discrete(
        lambda x, u, p: [x[0] + 0.04 * x[1], x[1] + p[0] * u[0] / 25],
        state_set=box([-1, -1], [1, 1]),
        input_set=box(-1, 1),
        parameters=[4.0],
    )
    states, results = drive(SafetyFilter(plant), [-0.9, 0], lambda x: [1], 40, lambda k: [grip])
    assert always_safe(results) and states[:, 1].max() > 0.99


def test_the_automatic_horizon_suits_a_speed_that_stops_at_zero():
    plant = Plant.discrete(
        lambda x, u: [x[0] + 0.02 * x[1], np.maximum(x[1] + u[0] / 24, 0)],
        state_set=box([-0.1, -0.1], [1, 1]),
        input_set=box(-1, 1),
    )
    states, results = drive(SafetyFilter(plant), [0, 0], lambda x: [1], 40)
    assert always_safe(results) and states[:, 1].max() > 0.99
