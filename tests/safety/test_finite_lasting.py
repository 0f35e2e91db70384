"""With a finite set of actions, no violation follows `safe`, and the filter does no harm."""

import numpy as np
import pytest
from scipy.linalg import expm

from pcbf_gym import FiniteSet, Plant, Polytope, SafetyFilter, Terminal
from tests.safety.random_carts import WALL, hostile_run, random_cart, shield
from tests.safety.test_finite import CART, GLIDER, INF, make


def run(safety, start, proposal, steps, parameters=None, push=lambda state: 0.0):
    """The states under a held proposal, and the share of steps that were corrected. All must be safe."""
    plant, states, corrected = safety.plant, [np.array(start, float)], 0
    for _ in range(steps):
        result = safety.filter(states[-1], proposal, parameters)
        assert result.status == "safe"
        states.append(plant.step(states[-1], result.action, parameters) + push(states[-1]))
        corrected += result.intervened
    assert not plant.violation(np.array(states), parameters).any()
    return np.array(states), corrected / steps


def slow_cart(strength, top_speed=1.0):
    def step(x, u):
        return [x[0] + 0.01 * x[1], x[1] + 0.01 * strength * u[0]]

    return make(step, [-8, -top_speed], [8, top_speed], [-1, 0, 1])


def oscillator(push):
    both = expm(0.1 * np.array([[0, 1, 0], [-4, -0.05, 0.3], [0, 0, 0]]))
    return Plant.linear(
        both[:2, :2],
        both[:2, 2:],
        state_set=Polytope.box([-1, -3], [1, 3]),
        input_set=FiniteSet([-1, 0, 1]),
        disturbance_set=Polytope.box([0, -push], [0, push]),
    )


def quickest_to_the_middle(x):
    return [np.where(x[0] + x[1] * np.abs(x[1]) / 0.18 > 0, -1, 1)]


@pytest.mark.parametrize(
    ("strength", "start", "steps", "terminal"),
    [
        (1.0, [6, 0], 320, None),
        (0.1, [2.4, 0.95], 1000, None),
        (0.1, [2.4, 0.95], 1000, Terminal(backup=quickest_to_the_middle)),
    ],
    ids=["100 steps", "1,000 steps", "1,000 steps under a backup"],
)
def test_a_cart_that_stops_slowly_reaches_its_top_speed_and_its_wall(strength, start, steps, terminal):
    safety = SafetyFilter(slow_cart(strength), terminal=terminal)
    states, _ = run(safety, start, [1], steps)
    assert states[:, 1].max() > 0.99 and states[:, 0].max() > 0.99 * 8
    assert "until it has settled" in safety.describe() and "sampled" in safety.describe()


def test_brakes_that_are_far_weaker_than_usual_are_allowed_for():
    def step(x, u, p):
        return [x[0] + 0.1 * x[1], x[1] + 0.1 * p[0] * u[0]]

    safety = SafetyFilter(make(step, [-5, -INF], [5, INF], [-1, 0, 1], parameters=[2.0]))
    assert run(safety, [-4, 0], [1], 500, [0.02])[0][:, 0].max() > 4.9


def test_a_disturbance_at_resonance_is_withstood():
    def pumping(state):
        return [0, np.copysign(0.02, state[1])]

    assert run(SafetyFilter(oscillator(0.02)), [0, 0], [0], 600, push=pumping)[0][:, 0].max() > 0.7


def test_a_resonance_that_outdoes_the_actions_is_refused_with_the_run_that_shows_it():
    with pytest.raises(
        ValueError, match=r"errors that switch.*breaks a constraint at step \d+, in the state"
    ):
        SafetyFilter(oscillator(0.04))


def test_a_slow_decay_to_just_beyond_the_bound_is_not_safe():
    room = make(
        lambda x, u, p: [x[0] + 0.002 * (p[0] + 10 * u[0] - x[0])], [19], [23], [0, 1], parameters=[15]
    )
    safety = SafetyFilter(room)
    assert safety.is_safe([22.0], [9.1]) and not safety.is_safe([22.0], [8.9])
    assert safety.filter([22.0], [1], [8.9]).action == [1]


@pytest.mark.parametrize(
    "features",
    [["disturbance", "delay"], ["weak brakes", "noise"], ["obstacle", "delay"], ["spring", "disturbance"]],
    ids=" and ".join,
)
def test_random_carts_stay_safe_under_a_hostile_agent(features):
    cart = random_cart(0, features)
    states, statuses = hostile_run(cart, shield(cart), seed=0)
    assert set(statuses) == {"safe"} and not cart.plant.violation(states, cart.grip).any()
    assert np.abs(states[:, 0]).max() > 0.9 * WALL


def test_a_gap_may_open_for_ever(caplog):
    def step(x, u):
        return [x[0] + 0.1 * (10 - x[1]), np.maximum(x[1] + 0.1 * u[0], 0)]

    plant = make(step, [5, 0], [INF, 30], [-3, 0, 2], terminal=Terminal(backup=lambda x: [-3]))
    assert run(SafetyFilter(plant), [40, 10], [2], 150)[0][:, 0].min() < 5.5 and not caplog.text


def test_a_speed_may_decay_towards_its_bound():
    plant = make(lambda x, u: [x[0] + 0.1 * x[1], 0.9 * x[1] + 0.1 * u[0]], [-INF, 0], [5, 3], [-1, 0, 1])
    assert run(SafetyFilter(plant), [0, 0.3], [1], 100)[0][:, 0].max() > 4.8


def test_a_backup_that_creeps_for_ever_keeps_a_finite_check_and_warns_once(caplog):
    plant = slow_cart(1.0).replace(terminal=Terminal(backup=lambda x: [-np.sign(x[1])]))
    safety, _ = SafetyFilter(plant), SafetyFilter(plant)
    assert caplog.text.count("is an assumption") == 1 and "assumed" in safety.describe()
    assert run(safety, [6, 0.003], [1], 400)[0][:, 0].max() > 0.95 * 8


def test_a_backup_is_judged_from_states_that_can_occur():
    def house(x, u):  # the temperature, whether the pump is on, and the steps since it switched
        return [
            x[0] + 0.3 * u[0] - 0.01 * (x[0] - 8),
            u[0],
            np.where(u[0] == x[1], np.minimum(x[2] + 1, 5), 1),
        ]

    def thermostat(x):
        return [np.where(x[2] < 5, x[1], np.where(x[0] < 21.5, 1, 0))]

    def too_soon(x, u):
        return [np.abs(u[0] - x[1]) * (5 - x[2])]

    plant = make(house, [20, 0, 0], [23, 1, 5], [0, 1], input_constraints=too_soon)
    states, _ = run(SafetyFilter(plant, terminal=Terminal(backup=thermostat)), [21.5, 0, 5], [0], 100)
    switches = np.flatnonzero(np.diff(states[:, 1]))
    assert states[:, 0].min() < 20.2 and np.diff(switches).min() == 5


def test_a_proposal_that_is_safe_when_held_passes_where_the_backup_fails():
    def step(x, u, p):
        return [x[0] + 0.05 * (p[0] + 10 * u[0] - x[0])]

    always_heat = Terminal(backup=lambda x: [1])
    safety = SafetyFilter(make(step, [19], [23], [0, 1], parameters=[11], terminal=always_heat))
    assert run(safety, [20.0], [0], 50, [22.0])[1] == 0
    assert safety.filter([22.5], [0], [30.0]).action == [0]  # a best effort


@pytest.mark.parametrize(
    ("state", "allowed", "expected"),
    [([0, 0], [1, 1, 0], 0), ([0, 0], [1, 0, 0], -1), ([0, 0], [0, 0, 0], 1), ([4.4, 1.0], [0, 1, 1], -1)],
)
def test_the_step_takes_an_allowed_action_unless_none_is_safe(state, allowed, expected):
    step = SafetyFilter(CART)._engine.step
    step.request.state[:], step.request.proposal[:], step.request.allowed[:] = state, 1, allowed
    step.run()
    assert step.answer.action == [expected] and step.answer.intervened == (expected != 1)


def test_the_whole_step_is_machine_code():
    assert "machine code" in SafetyFilter(CART).describe()
    assert "as Python" in SafetyFilter(CART, backend="reference").describe()


def test_a_circling_vehicle_that_errors_can_shift_warns_and_stays_inside(caplog):
    def towards_the_wall(state):
        return [0, 0, np.copysign(0.004, -np.sin(state[2]))]

    safety = SafetyFilter(GLIDER.replace(disturbance_set=Polytope.box([0, 0, -0.004], [0, 0, 0.004])))
    assert "under the errors" in caplog.text and "is an assumption" in caplog.text
    assert run(safety, [0, 0, 0], [0], 400, push=towards_the_wall)[0][:, 0].max() > 2.5


def test_an_agent_that_has_parked_at_the_wall_can_leave():
    cart = random_cart(36)  # its uneven actions chatter wider than the gap that is left
    positions = hostile_run(cart, shield(cart), seed=0)[0][:, 0]
    assert positions.max() > 0.999 * WALL and positions[-1] < 0
