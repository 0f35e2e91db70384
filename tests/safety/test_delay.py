"""A bare filter keeps the pending actions itself, and defaults to what its plant was measured with."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest

from pcbf_gym import FiniteSet, Plant, Polytope, SafetyFilter
from pcbf_gym.model.delay import delayed
from tests.model.test_plant_calibration import RECORD

NOISE = 0.004
CART = Plant.linear(
    [[1, 0.2], [0, 1]],
    [0.02, 0.2],
    state_set=Polytope.box([-1, -2], [1, 2]),
    input_set=Polytope.box(-1, 1),
    horizon=12,
)
MEASURED = CART.replace(calibration=dataclasses.replace(RECORD, delay=2, state_error=(NOISE, NOISE)))


def pushed(safety, delay, steps=40, noise=0.0, tells_pending=False):
    """The positions of a cart whose agent only pushes, and whose sensor flatters it."""
    state, queue, positions = np.zeros(2), [np.zeros(1)] * delay, []
    safety.reset()
    for _ in range(steps):
        reading = np.concatenate([state - noise, *queue[: delay * tells_pending]])
        queue.append(safety.filter(reading, [1.0]).action)
        state = CART.step(state, queue.pop(0))
        positions.append(state[0])
    return np.array(positions)


def test_what_was_measured_is_the_default():
    positions = pushed(SafetyFilter(MEASURED), 2, noise=NOISE)
    assert 0.85 < positions.max() <= 1
    assert np.array_equal(positions, pushed(SafetyFilter(CART, delay=2, state_error=NOISE), 2, noise=NOISE))
    assert pushed(SafetyFilter(CART), 2).max() > 1
    assert "delay 2" in SafetyFilter(MEASURED).describe()


def test_zeros_override_it_and_are_the_default_of_other_plants():
    plain = pushed(SafetyFilter(CART), 0)
    for plant in (CART, MEASURED):
        assert np.array_equal(pushed(SafetyFilter(plant, delay=0, state_error=0), 0), plain)
    assert np.array_equal(pushed(SafetyFilter(CART.replace(calibration=RECORD)), 0), plain)


def test_a_state_may_bring_its_pending_actions_and_nothing_is_delayed_twice():
    expected, late = pushed(SafetyFilter(MEASURED), 2), delayed(MEASURED, 2)
    stored_by_a_release = late.replace(calibration=MEASURED.calibration)
    for plant in (MEASURED, late, stored_by_a_release):
        assert np.array_equal(pushed(SafetyFilter(plant), 2, tells_pending=True), expected)
    assert SafetyFilter(late).delay == SafetyFilter(stored_by_a_release).delay == 0


def test_questions_are_about_the_actions_now_pending_and_leave_them_alone():
    safety, state = SafetyFilter(CART, delay=2), [0.7, 0.0]
    assert safety.is_safe(state) and safety.plan(state).states.shape == (safety.horizon + 1, 2)
    safety.filter([0, 0, 1, 1], [1])
    fast = [0.7, 0.3]
    assert safety.value(fast) == safety.value([*fast, 1, 1]) > 0
    assert safety.is_safe([state, fast]).tolist() == [True, False]
    assert safety.plan([*state, 0, 0]).states.shape[1] == 4 and safety.covers([0, 0])
    for other in (copy.deepcopy(safety), pickle.loads(pickle.dumps(safety))):
        assert not other.is_safe(fast)
        other.reset()
        assert other.is_safe(fast) and not safety.is_safe(fast)


def test_each_row_of_a_batch_has_its_own_and_is_reset_alone():
    batch, singles = SafetyFilter(CART, delay=2), [SafetyFilter(CART, delay=2) for _ in range(3)]
    late, states, proposals = delayed(CART, 2), np.zeros((3, 4)), np.array([[1.0], [-1.0], [0.5]])
    for step in range(20):
        if step == 9:
            batch.reset([1])
            singles[1].reset()
            states[1] = 0
        rows = [2, 0] if step % 4 == 3 else [0, 1, 2]
        actions = batch.filter_batch(states[rows, :2], proposals[rows], rows).action
        expected = [singles[row].filter(states[row], proposals[row]).action for row in rows]
        assert actions == pytest.approx(np.array(expected), abs=1e-6)  # a float32 rounding or two
        states[rows] = late.step(states[rows], actions)
        assert not CART.violation(states[:, :2]).any()


def test_discrete_actions_start_with_the_row_nearest_zero_and_masks_follow_their_row():
    safety, state = SafetyFilter(CART.replace(input_set=FiniteSet([-1, 0, 1])), delay=1), [0.7, 0.3]
    safety.filter_batch([[0, 0]], [[1]], rows=[3])
    assert np.array_equal(safety.safe_actions(state), safety.safe_actions([*state, 0]))
    assert np.array_equal(safety.safe_actions(state, row=3), safety.safe_actions([*state, 1], row=3))
    assert safety.safe_actions(state, row=3).sum() < safety.safe_actions(state).sum()


def test_a_plant_of_one_state_takes_scalars_and_columns():
    tank = Plant.linear([[1]], [[0.1]], state_set=Polytope.box(-1, 1), input_set=Polytope.box(-1, 1))
    safety = SafetyFilter(tank, delay=1)
    assert safety.filter(0.0, 1.0).action == 1
    assert safety.is_safe([[0.85], [0.95]]).tolist() == [True, False]
    assert safety.filter_batch([0.85, 0.85], [1, 1]).intervened.tolist() == [True, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SafetyFilter(CART, delay=0.5), "whole number of steps"),
        (lambda: SafetyFilter(MEASURED, horizon=2), "ends before an action acts"),
        (lambda: SafetyFilter(MEASURED, terminal=[0, 0]), "4 states.*or give delay=0"),
        (lambda: SafetyFilter(MEASURED).filter([0, 0, 0], [0]), "2 entries, or 4 with the pending"),
        (lambda: SafetyFilter(MEASURED).filter_batch([[0, 0]] * 2, [0, 0], [1, 1]), "each environment once"),
        (lambda: SafetyFilter(MEASURED).filter_batch([[0, 0]] * 2, [0, 0], [1]), "2 states but 1 rows"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
