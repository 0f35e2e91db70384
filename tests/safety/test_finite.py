"""The filter for a finite set of actions, on plants that are not built in."""

import itertools
import pickle
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from pcbf_gym import FiniteSet, Plant, Polytope, SafetyFilter, Terminal, keep_out, plants
from pcbf_gym.model.delay import delayed

INF = np.inf


def make(step, low, high, actions, **more):
    return Plant.discrete(step, state_set=Polytope.box(low, high), input_set=FiniteSet(actions), **more)


def cart(unit=1.0, actions=(-1, 0, 1), **more):
    def step(x, u):
        return [x[0] + 0.1 * unit * x[1], x[1] + 0.1 * u[0]]

    return make(step, [-5 * unit, -INF], [5 * unit, INF], actions, **more)


def room(x, u, outdoors=10.0):
    return [x[0] + 0.02 * (outdoors - x[0] + x[1]), x[1] + 0.1 * (25 * u[0] - x[1])]


def puck(x, u):
    return [x[0] + 0.1 * x[2], x[1] + 0.1 * x[3], x[2] + 0.1 * u[0], x[3] + 0.1 * u[1]]


def glider(x, u):
    return [x[0] + 0.1 * np.cos(x[2]), x[1] + 0.1 * np.sin(x[2]), x[2] + 0.1 * u[0]]


CART = cart()
GLIDER = make(glider, [-3, -3, -INF], [3, 3, INF], [-1, 0, 1])


def drive(safety, start, actions, push=0.0, misreading=0.0, forecast=None):
    """The true states. The filter reads them in float32, and each step must be safe and match its mask."""
    plant, states = safety.plant, [np.array(start, float)]
    points, rng = plant.input_set.points, np.random.default_rng(0)
    for step, action in enumerate(actions):
        ahead, signs = forecast and forecast(step), rng.choice([-1, 1, 1], len(start))
        reading = (states[-1] - signs * misreading).astype(np.float32)
        allowed = points[safety.safe_actions(reading, ahead)]
        result = safety.filter(reading, points[action], ahead)
        assert result.status == "safe" and not plant.violation(states[-1], ahead and ahead[0])
        distances = np.square((allowed - points[action]) / np.ptp(points, axis=0)).sum(axis=1)
        assert (result.action == allowed[distances.argmin()]).all()
        assert result.intervened == (result.action != points[action]).any()
        states.append(plant.step(states[-1], result.action, ahead and ahead[0]) + signs * push)
    return np.array(states)


def held(*actions, steps=100):
    return np.repeat(actions, steps)


def test_gymnasiums_cart_pole_stays_up_and_uses_its_bounds():
    env, safety = gym.make("CartPole-v1").unwrapped, SafetyFilter(plants.cartpole_discrete())
    env.reset(seed=0)
    rng, farthest = np.random.default_rng(0), np.zeros(4)
    for action in np.repeat(rng.integers(2, size=60), rng.choice([1, 5, 150], 60)):
        result = safety.filter(np.float32(env.state), [20.0 * action - 10])
        assert result.status == "safe" and not env.step(int(result.action[0] > 0))[2]
        farthest = np.maximum(farthest, np.abs(env.state))
    assert farthest[0] > 0.95 * 2.4 and farthest[2] > 0.95 * np.radians(12)


@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_a_cart_at_full_speed_stops_at_either_wall_in_any_unit(unit):
    positions = drive(SafetyFilter(CART if unit == 1 else cart(unit)), [0, 0.03], held(0, 2, 0))[:, 0] / unit
    assert positions.min() < -4.9 and positions.max() > 4.9


def test_a_thermostat_with_lag_uses_its_whole_band():
    states = drive(SafetyFilter(make(room, [19, -INF], [23, INF], [0, 1])), [21, 11], held(0, 1))
    assert states[:, 0].min() < 19.1 and states[:, 0].max() > 22.9


def test_whole_numbers_may_lie_on_their_bounds():
    stock = make(lambda x, u: [x[0] + u[0] - 2], [0], [10], range(5))
    states = drive(SafetyFilter(stock), [5], held(0, 4, steps=10))
    assert (states.min(), states.max()) == (0, 10)


def test_a_stop_in_the_model_does_not_take_the_choice_away():
    def step(x, u):
        return [x[0] + 0.1 * x[1], np.maximum(x[1] + 0.1 * u[0], 0)]

    safety = SafetyFilter(make(step, [-INF, 0], [20, 3], [-2, 0, 1]))
    assert safety.safe_actions([0.3, 0.0]).all()


def test_a_grid_of_many_actions_passes_close_to_an_obstacle():
    actions = list(itertools.product(np.linspace(-1, 1, 5), repeat=2))
    obstacle = {"constraints": lambda x: [keep_out.circle(x[:2], [0, 0], 1)]}
    plant = make(puck, [-4, -4, -2, -2], [4, 4, 2, 2], actions, **obstacle)
    states = drive(SafetyFilter(plant), [-2, -2, 0.03, 0.01], held(24, steps=40))
    assert np.linalg.norm(states[:, :2], axis=1).min() < 1.1


@pytest.mark.parametrize("terminal", [None, Terminal(backup=lambda x: [1])], ids=["found", "given"])
def test_a_vehicle_that_cannot_stop_circles_at_the_wall(terminal):
    safety = SafetyFilter(GLIDER, terminal=terminal)
    assert np.abs(drive(safety, [0, 0, 0], held(1, 1))[:, :2]).max() > 2.9
    assert "until it has settled" in safety.describe() and not safety.terminal.proved


def test_a_search_finds_the_way_back_that_the_backup_alone_does_not():
    plan = SafetyFilter(GLIDER, terminal=Terminal(backup=lambda x: [1])).plan([5, 0, 0])
    assert plan.value == pytest.approx(GLIDER.violation(plan.states).sum())


def test_a_backup_that_is_checked_too_briefly_gets_a_warning(caplog):
    safety = SafetyFilter(GLIDER, horizon=2, terminal=Terminal(backup=lambda x: [1], steps=3))
    assert "too short" in safety.describe() and "too short" in caplog.text


def test_a_battery_charges_ahead_of_a_peak_far_beyond_the_horizon():
    plant = make(lambda x, u, p: [x[0] + 0.1 * (u[0] - p[0])], [0], [10], [0, 1, 2], parameters=[0.5])
    safety, loads = SafetyFilter(plant), [[0.5]] * 100 + [[6.5]] * 20 + [[0.5]] * 10
    charges = drive(safety, [2], held(0, steps=125), forecast=lambda step: loads[step:])
    assert safety.horizon < 50 and charges[30] < 1 and charges[100] > 9
    assert safety.filter([1.0], [0], loads[95:]).status == "recovering"


def test_a_thermostat_moves_to_a_band_that_does_not_overlap_the_last():
    band = {"constraints": lambda x, p: [p[0] - x[0], x[0] - p[1]], "parameters": [19, 23, 10]}
    plant = make(lambda x, u, p: room(x, u, p[2]), [-INF, -INF], [INF, INF], [0, 1], **band)
    day = [[15, 18, 5]] * 30 + [[15, 23, 8]] * 35 + [[20, 22, 12]] * 30
    states = drive(SafetyFilter(plant), [17, 11], held(0, steps=90), forecast=lambda step: day[step:])
    assert states[:30, 0].min() < 16 and states[-1, 0] > 20


def test_input_constraints_rule_actions_out():
    safety = SafetyFilter(cart(actions=range(-2, 3), input_constraints=lambda x, u: [u[0] * x[1] - 1]))
    assert safety.safe_actions([0, 0.7]).tolist() == [True, True, True, True, False]
    speeds = drive(safety, [0, 0.03], held(4, 0, steps=60))[:, 1]
    assert (np.diff(speeds) / 0.1 * speeds[:-1]).max() <= 1


def test_disturbances_are_withstood():
    push = np.array([0.01, 0.03])
    safety = SafetyFilter(cart(disturbance_set=Polytope.box(-push, push)))
    assert drive(safety, [0, 0], held(2, steps=60), push=push)[:, 0].max() > 4.7
    assert safety.covers(push) and not safety.covers(2 * push) and "scenarios" in safety.describe()


def test_the_true_state_is_safe_under_a_state_error():
    states = drive(SafetyFilter(CART, state_error=0.03), [0, 0], held(2, steps=60), misreading=0.03)
    assert states[:, 0].max() > 4.7


def test_a_margin_is_kept_with_actions_pending():
    states = drive(SafetyFilter(delayed(CART, 2), margin=0.2), [0, 0.03, 0, 0], held(2))
    assert 4.7 < states[:, 0].max() <= 4.8


@pytest.mark.parametrize("start", [[4.5, 1.5], [15.0, 0.0]])
def test_recovery_pays_no_more_than_the_value(start):
    safety, state = SafetyFilter(CART), np.array(start)
    plan, bound = safety.plan(state), safety.value(state)
    assert not safety.is_safe(state) and plan.value == bound == pytest.approx(plan.slacks.sum())
    np.testing.assert_array_equal(plan.states[1:], CART.step(plan.states[:-1], plan.inputs))
    for _ in range(60):
        allowed, result = safety.safe_actions(state), safety.filter(state, [1])
        assert allowed[2] != result.intervened and result.value <= bound + 1e-6
        bound, state = result.value - CART.violation(state), CART.step(state, result.action)
    assert result.status == "safe"


def test_a_lost_state_still_gets_an_allowed_action():
    safety, lost = SafetyFilter(make(lambda x, u: [2 * x[0] + u[0]], [-1], [1], [-1, 0, 1])), [3.0]
    result = safety.filter(lost, [1])
    assert (result.status, result.value, result.action[0]) == ("unrecoverable", INF, -1)
    assert safety.safe_actions(lost).tolist() == [True, False, False] and safety.plan(lost) is None
    assert safety.safe_actions([1e308]).any()


@pytest.mark.parametrize(("proposal", "expected"), [(np.nan, 0), (INF, 1), (-1e300, -1), (0.6, 1)])
def test_a_proposal_outside_the_set_gets_the_nearest_safe_action(proposal, expected):
    result = SafetyFilter(CART).filter([0, 0], [proposal])
    assert result.action[0] == expected and result.intervened
    assert SafetyFilter(CART).filter([4.49, 1.05], [proposal]).action[0] == -1


def test_repeated_rows_and_rows_in_float32_pass():
    safety = SafetyFilter(cart(actions=[0.3, -0.3, 0.3]))
    result = safety.filter([0, 0], np.float32([0.3]))
    assert result.action[0] == 0.3 and not result.intervened
    assert safety.safe_actions([4.84, 0.3]).tolist() == [False, True, False]


def test_the_reference_a_copy_and_a_batch_take_the_same_steps():
    fast, reference, batch = SafetyFilter(CART), SafetyFilter(CART, backend="reference"), SafetyFilter(CART)
    state, interventions = np.array([4.0, 0.93]), 0
    for step in range(15):
        fast = pickle.loads(pickle.dumps(fast)) if step == 8 else fast
        result = fast.filter(state, [1])
        assert result.action == reference.filter(state, [1]).action
        assert result.action == batch.filter_batch([[0, 0], state], [[-1], [1]]).action[1]
        state, interventions = CART.step(state, result.action), interventions + result.intervened
    assert 0 < interventions < 15


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tightening": 0.01}, "tightening does not apply"),
        ({"slack_norm": 1}, "slack_norm does not apply"),
        ({"hard_rows": [0]}, "hard_rows does not apply"),
        ({"terminal_weight": 1.0}, "terminal_weight does not apply"),
        ({"lyapunov": np.eye(2)}, "lyapunov does not apply"),
        ({"terminal": "lqr_polytope"}, "does not suit a FiniteSet"),
        ({"terminal": Terminal(backup=lambda x: [-x[1]])}, "backup breaks the input set"),
        ({"terminal": Terminal(backup=lambda x: [1])}, "the backup left the bounds"),
        ({"margin": 6.0}, "cannot be made safe"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        SafetyFilter(CART, **options)


def test_the_code_on_the_page_runs():
    page = (Path(__file__).parents[2] / "docs/discrete-actions.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert blocks
    exec("\n".join(blocks), {"__name__": "guide"})
