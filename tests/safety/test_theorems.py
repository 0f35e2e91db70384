"""The paper's lemmas and theorems as properties, on both of its plants.

The paper states them for its safe MPC. They hold for the filter too, under any agent, so both are tested.
"""

import functools

import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

from pcbf_gym import SafetyFilter, plants

TOLERANCE = 1e-4
# Columns span a parallelogram around each plant's recoverable strip: along it, and across it.
WINDOWS = {"linear": np.array([[3.0, 1.0], [-1.5, 1.5]]), "nonlinear": np.array([[0.25, 0.08], [-1.1, 0.0]])}
# The linear plant's safe set: the box, less the two corners beyond |1.5 x1 + x2| = 1.75.
LINEAR_FACETS = np.array([[1, 0], [0, 1], [1.5 / 1.75, 1 / 1.75]])

unit = st.floats(-1, 1)
places = st.tuples(unit, unit)
angles = st.floats(0, 2 * np.pi)
# In half-widths of the input range. None stands for the paper's safe MPC, with no agent at all.
agents = st.lists(st.sampled_from([-1.0, 1.0]) | st.floats(-2, 2), min_size=1, max_size=8)
controllers = st.one_of(agents, agents, agents, st.none())

on_both_plants = pytest.mark.parametrize("name", ["linear", "nonlinear"])


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=[HealthCheck.too_slow, HealthCheck.filter_too_much],
    )


@functools.cache
def filter_for(name):
    return SafetyFilter(getattr(plants, name)())


def recoverable_state(name, place):
    x = WINDOWS[name] @ place
    # At the region's very edge, rounding the action to float32 can lose the plan.
    assume(filter_for(name).value(1.001 * x) < np.inf)
    return x


@functools.cache
def edge_of_safe_set(name, angle):
    """The last safe state on a ray from the origin."""
    safety = filter_for(name)
    inner, outer = np.zeros(2), 1.5 * safety.plant.state_scale * (np.cos(angle), np.sin(angle))
    for _ in range(20):
        middle = (inner + outer) / 2
        inner, outer = (middle, outer) if safety.is_safe(middle) else (inner, middle)
    return inner


def closed_loop(name, start, agent, steps):
    """The states, and `V*` at each."""
    safety, states = filter_for(name), [start]
    safety.reset()
    for step in range(steps):
        if agent is None:
            action = safety.plan(states[-1]).action
        else:
            action = safety.filter(states[-1], agent[step % len(agent)] * safety.plant.input_scale).action
        assert safety.plant.input_set.contains(action)
        states.append(safety.plant.step(states[-1], action))
    return np.array(states), safety.value(states)


def violations(name, states):
    return (np.abs(states) - filter_for(name).plant.state_set.bounding_box[1]).max(axis=-1).clip(min=0)


@on_both_plants
@seeded(20)
@given(angle=angles, depth=st.just(1.0) | st.floats(0, 1), agent=controllers)
def test_the_safe_set_is_invariant(name, angle, depth, agent):
    states, values = closed_loop(name, depth * edge_of_safe_set(name, angle), agent, 15)
    assert not violations(name, states).any()
    assert values.max() <= TOLERANCE


@on_both_plants
@seeded(20)
@given(place=places, agent=controllers)
def test_the_recoverable_region_is_invariant_and_the_value_falls_by_the_first_slack(name, place, agent):
    states, values = closed_loop(name, recoverable_state(name, place), agent, 8)
    assert np.isfinite(values).all()
    assert (values[1:] <= values[:-1] - violations(name, states[:-1]) + TOLERANCE * (1 + values[:-1])).all()


@on_both_plants
@seeded(12)
@given(place=places, agent=controllers)
def test_trajectories_stay_within_the_budget_and_converge_to_the_state_set(name, place, agent):
    start = recoverable_state(name, place)
    assume(violations(name, start) > 0)
    states, values = closed_loop(name, start, agent, 24)
    assert violations(name, states).sum() <= values[0] + TOLERANCE * (1 + values[0])
    assert not violations(name, states[-8:]).any()


@on_both_plants
@seeded(12)
@given(angle=angles, agent=controllers, beyond=st.sampled_from([1e-4, 3e-5]))
def test_the_safe_set_is_stable(name, angle, agent, beyond):
    """Start `beyond` outside, as a share of the ray: how far later states stray shrinks with it."""
    safety = filter_for(name)
    start = (1 + beyond) * edge_of_safe_set(name, angle)
    # Along the nonlinear plant's unstable direction the safe set ends where the recoverable region does.
    assume(safety.value(1.001 * start) < np.inf)
    states, _ = closed_loop(name, start, agent, 10)
    assert safety.is_safe(states / (1 + {"linear": 10, "nonlinear": 1000}[name] * beyond)).all()


@on_both_plants
@seeded(60)
@given(place=places)
def test_the_value_is_zero_on_the_safe_set_and_positive_elsewhere(name, place):
    safety, x = filter_for(name), WINDOWS[name] @ place / 1.5
    value = safety.value(x)
    assert value >= violations(name, x) - 1e-7
    if safety.is_safe(x):
        assert value == 0
    elif not safety.is_safe(0.999 * x):
        assert value > 0


@seeded(100)
@given(place=places)
def test_the_linear_safe_set_is_the_known_hexagon(place):
    x = 1.2 * np.array(place)
    gauge = np.abs(LINEAR_FACETS @ x).max()
    assume(abs(gauge - 1) > TOLERANCE)
    assert (filter_for("linear").value(x) == 0) == (gauge < 1)


@on_both_plants
@seeded(40)
@given(place=places, angle=angles)
def test_the_value_is_continuous(name, place, angle):
    """It is steep near the region's edge, so this stays a twentieth inside."""
    safety, x = filter_for(name), 0.95 * recoverable_state(name, place)
    nearby = x + 1e-5 * safety.plant.state_scale * (np.cos(angle), np.sin(angle))
    assert safety.value(nearby) == pytest.approx(safety.value(x), abs=2e-3)


@on_both_plants
@seeded(40)
@given(place=places)
def test_the_value_is_a_control_barrier_function(name, place):
    """Some input does not raise it: here the one that the filter finds for an agent that does nothing."""
    _, (before, after) = closed_loop(name, recoverable_state(name, place), [0.0], 1)
    assert after <= before + TOLERANCE * (1 + before)


@on_both_plants
@seeded(20)
@given(angle=angles)
def test_a_longer_horizon_loses_no_safe_state(name, angle):
    assert longer_filter_for(name).is_safe(0.999 * edge_of_safe_set(name, angle))


@functools.cache
def longer_filter_for(name):
    return SafetyFilter(filter_for(name).plant, horizon=2 * filter_for(name).horizon)
