"""The certifier names the row and the stage with the least room, and each source's margin there."""

import numpy as np
import pytest

from pcbf_gym import Plant, SafetyFilter, Terminal
from pcbf_gym.safety.certify.tightest import tightest
from tests.safety.worlds import around


def after_holding_still(safety, state):
    engine = safety._engine
    space = engine.space
    space.request.state[:] = state
    plan = np.zeros_like(space.starts.plan)
    for stage in plan:
        stage[: len(state)], state = state, safety.plant.step(state, [0.0])
    space.certifier.check(np.zeros(1), plan, space.certifier.no_margins, np.inf)
    return tightest(engine.problem, space.certifier)


def test_in_a_tail_it_finds_the_peak_and_the_sum_of_the_disturbances():
    plant = Plant.linear(1.0, 0.1, state_set=around(10), input_set=around(1), disturbance_set=around(0.01))
    safety = SafetyFilter(plant, horizon=3, terminal=Terminal(backup=lambda x: [0], steps=20), margin=0.5)
    found = after_holding_still(safety, np.array([9.0]))
    assert (found.row, found.stage) == (0, 23)
    assert (found.value, found.for_options, found.for_errors) == pytest.approx((-1, 0.5, 0.23))


def test_a_plan_that_breaks_a_bound_is_named_where_it_is_furthest_out():
    turn = [[0, 1], [-1, 0]]  # the first state is at its highest after one step, and again after five
    plant = Plant.linear(0.9 * np.array(turn), [0, 1], state_set=around(1, 5), input_set=around(9))
    found = after_holding_still(
        SafetyFilter(plant, horizon=4, terminal=Terminal(backup=lambda x: [0], steps=4)), np.array([0, 2.0])
    )
    assert (found.row, found.stage, found.value) == (0, 1, pytest.approx(0.8))
