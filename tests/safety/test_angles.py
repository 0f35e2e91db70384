"""Bounds on a heading that wraps."""

import re

import numpy as np
import pytest

from pcbf_gym import Plant, Polytope, SafetyFilter


def wrapped(angle):
    return np.arctan2(np.sin(angle), np.cos(angle))


def boat(low, high, heading=lambda angle: angle, **details):
    """Its place across a channel, and its heading."""
    return Plant.discrete(
        lambda x, u: [x[0] + 0.1 * np.sin(x[1]), heading(x[1] + 0.2 * u[0])],
        state_set=Polytope.box([-2, low], [2, high]),
        input_set=Polytope.box(-1, 1),
        **details,
    )


def test_a_wrapped_reading_is_refused_and_the_fix_that_is_named_works():
    safety = SafetyFilter(boat(np.pi - 0.5, np.pi + 0.5))
    assert safety.filter([0, 3.13], [0]).status == "safe"
    with pytest.raises(ValueError, match=r"same angle as 3.153.*wraps") as refusal:
        safety.filter([0, -3.13], [0])
    with pytest.raises(ValueError, match="wraps"):
        safety.filter_batch([[0, 3.0], [0, -3.0]], [[0], [0]])
    fix = eval(re.search(r"constraints=(lambda.*\])", str(refusal.value))[1])
    plant = boat(-np.inf, np.inf, wrapped, constraints=fix)
    safety, x, offsets = SafetyFilter(plant), np.array([0, 3.0]), []
    for push in np.repeat([1, -1], 10):
        result = safety.filter(x, [push])
        x = plant.step(x, result.action)
        offsets.append(wrapped(x[1] - np.pi))
        assert result.status == "safe"
    assert (min(offsets), max(offsets)) == pytest.approx((-0.5, 0.5), abs=1e-3)


def test_an_angle_that_swings_right_round_is_not_taken_for_a_wrapped_one():
    safety = SafetyFilter(boat(np.pi - 0.5, np.pi + 0.5))
    assert [safety.filter([0, angle], [0]).status == "safe" for angle in (3, 0, -3)] == [True, False, False]


@pytest.mark.parametrize("bounds", [(-np.pi, np.pi), (-3.14, 3.14), (2.6, 3.6), (-3.6, -2.6)])
def test_a_model_that_wraps_within_its_bounds_is_refused(bounds):
    with pytest.raises(ValueError, match=r"x\[1\] is an angle.*the model wraps it. Leave it open"):
        SafetyFilter(boat(*bounds, wrapped))


def test_bounds_of_a_whole_turn_are_a_stop_and_a_warning_says_so(caplog):
    assert SafetyFilter(boat(-np.pi, np.pi)).filter([0, 3.1], [1]).intervened
    assert "stops it there, even if it wraps" in caplog.text
