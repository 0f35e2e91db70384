"""Curved constraints and parameters."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

from pcbf_gym import Ellipsoid, Plant, SafetyFilter, keep_out, plants
from pcbf_gym.model.plant import rules_of
from tests.safety.worlds import TWO, always_safe, around, battery, drive, puck

BACKENDS = ["fast", "reference"]
OBSTACLE = [1.0, 0.0, 0.4]
LOADS = np.repeat([2.0, 9.0, 2.0], [20, 8, 1])[:, None]


def at_the_obstacle(x):
    return np.sign(OBSTACLE[:2] - x[:2])


@pytest.mark.parametrize(("backend", "steps"), [("fast", 40), ("reference", 12)])
def test_driving_straight_at_an_obstacle_stops_at_its_edge_within_the_thrust_circle(backend, steps):
    safety = SafetyFilter(puck(), backend=backend)
    states, results = drive(safety, [0.3, 0, 0.5, 0], at_the_obstacle, steps, lambda k: OBSTACLE)
    assert always_safe(results) and all(result.action @ result.action <= 1 for result in results)
    assert 0.4 <= np.linalg.norm(states[:, :2] - OBSTACLE[:2], axis=1).min() < 0.401


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_recovery_from_the_centre_of_an_obstacle_keeps_the_papers_budget(backend):
    safety = SafetyFilter(puck(), backend=backend)
    states, results = drive(safety, [1, 0, 0, 0], at_the_obstacle, 10, lambda k: OBSTACLE)
    assert results[0].status == "recovering" and results[-1].status == "safe"
    # The quickest way out that ends at rest is straight: full thrust for seven steps, and none for one.
    distances = [*(0.005 * np.arange(8) ** 2), 0.315, 0.38]
    assert results[0].value == pytest.approx(np.sum(0.4 - np.array(distances)), 1e-3)
    assert 0.4 + puck().violation(states, OBSTACLE).sum() <= results[0].value * (1 + 1e-4)


def test_on_convex_constraints_the_action_is_that_of_a_cone_programme():
    plant = Plant.linear(puck().A, puck().B, state_set=Ellipsoid(np.eye(4)), input_set=Ellipsoid(np.eye(2)))
    x, u, start, wanted = cp.Variable((16, 4)), cp.Variable((15, 2)), cp.Parameter(4), cp.Parameter(2)
    limits = [x[0] == start, x[1:] == x[:-1] @ plant.A.T + u @ plant.B.T, x[-1, 2:] == 0]
    limits += [cp.norm(x, axis=1) <= 1, cp.norm(u, axis=1) <= 1]
    programme = cp.Problem(cp.Minimize(cp.sum_squares(u[0] - wanted)), limits)
    safety, state, wanted.value = SafetyFilter(plant, 15, "steady_state"), np.zeros(4), np.array([1.0, 0.6])
    for _ in range(15):
        start.value, action = state, safety.filter(state, wanted.value).action
        programme.solve(cp.CLARABEL)
        assert action == pytest.approx(u.value[0], abs=5e-3)
        state = plant.step(state, action)
        assert plant.state_set.contains(state) and plant.input_set.contains(action)


def test_a_power_limit_holds_in_every_status():
    plant = Plant.linear(
        [[1, 0.1], [0, 1]],
        [0.005, 0.1],
        state_set=around(3, 2),
        input_set=around(2),
        input_constraints=lambda x, u: [u[0] * x[1] - 0.5, -u[0] * x[1] - 1],
    )
    states, results = drive(SafetyFilter(plant), [3.5, 1.5], lambda x: [-2], 50)
    power = np.append(1.5, states[:-1, 1]) * [result.action[0] for result in results]
    assert {str(result.status) for result in results} == {"unrecoverable", "recovering", "safe"}
    assert -1 <= power.min() < -0.999 and 0.499 < power.max() <= 0.5


def test_far_obstacles_change_neither_the_actions_nor_the_size_of_the_programme():
    def among(count):
        centres = [OBSTACLE[:2], *np.random.default_rng(0).uniform(-3, -1, (count - 1, 2))]
        plant = Plant.linear(
            puck().A,
            puck().B,
            state_set=puck().state_set,
            input_set=TWO,
            constraints=lambda x: [keep_out.circle(x[:2], centre, 0.4) for centre in centres[::-1]],
        )
        safety = SafetyFilter(plant, 15)
        sides = safety._engine.space.nearest._condenser.sides
        return sides.per_stage, drive(safety, [0, 0.1, 0, 0], lambda x: [1, 0], 25)[0]

    (few_rows, few), (many_rows, many) = among(3), among(12)
    assert few_rows == many_rows and many == pytest.approx(few, abs=1e-3)


def test_a_wheeled_robot_withstands_pushes_to_the_side():
    plant = plants.point_robot().replace(disturbance_set=around(*[0.002] * 4))
    rules = rules_of(plant)

    def pushed(x):
        return x + 0.002 * np.sign(rules.state_jacobians(x)[rules.state_values(x).argmax()])

    def parked_along_the_wall(x):
        return np.clip([-9 * x[3], 5 * (np.pi / 2 - x[2])], -1, 1)

    start, safety = [1.9, 0, np.pi / 2, 0], SafetyFilter(plant)
    states, results = drive(safety, start, parked_along_the_wall, 100, lambda k: plant.parameters, pushed)
    assert always_safe(results) and not plant.violation(states).any() and states[:, 0].max() > 1.95


def test_a_margin_is_kept_from_a_curved_constraint():
    safety = SafetyFilter(puck(), margin=[0.05, 0.05, 0, 0])
    states, _ = drive(safety, [0, 0, 0, 0], at_the_obstacle, 30, lambda k: OBSTACLE)
    assert 0.45 <= np.linalg.norm(states[:, :2] - OBSTACLE[:2], axis=1).min() < 0.46


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_battery_charges_just_enough_ahead_of_a_peak_beyond_the_horizon(backend):
    safety = SafetyFilter(battery(), 5, backend=backend)
    states, results = drive(safety, [2], lambda x: [0], 28, lambda k: LOADS[k:])
    assert always_safe(results) and states.min() >= 1
    assert states.max() == states[19] == pytest.approx(1 + 8 * 0.25 * (9 - 5), abs=1e-3)


def test_a_change_that_breaks_the_forecast_is_a_push():
    def jumping(k):
        return [-2, 0, 0.4] if k < 3 else [0.1, 0, 0.4]

    states, results = drive(SafetyFilter(puck()), [0, 0, 0, 0], lambda x: [0, 0], 15, jumping)
    statuses = [str(result.status) for result in results]
    assert statuses[2:4] == ["safe", "recovering"] and statuses[-1] == "safe"
    assert puck().violation(states[-1], jumping(15)) == 0


def test_an_obstacle_that_pursues_the_plant_meets_it_only_at_a_crawl():
    def clear_or_crawling(x, p):
        return np.minimum(x[2:] @ x[2:] - 0.05**2, keep_out.circle(x[:2], p[:2], p[2]))

    plant = puck().replace(constraints=clear_or_crawling, input_constraints=None)
    safety, state, centre, contacts = SafetyFilter(plant), np.zeros(4), np.array([2.0, 0.3]), 0
    for step in range(60):
        proposal = [1, 0] if step % 40 < 5 else np.clip(-10 * state[2:], -1, 1)
        result = safety.filter(state, proposal, [[*centre, 0.3 + 0.05 * k] for k in range(16)])
        centre += 0.05 * (state[:2] - centre) / np.linalg.norm(state[:2] - centre)
        state = plant.step(state, result.action)
        touches = np.linalg.norm(state[:2] - centre) < 0.3
        assert result.status == "safe" and not (touches and np.linalg.norm(state[2:]) > 0.05)
        contacts += touches
    assert contacts


def test_each_row_of_a_batch_has_its_own_forecast_and_a_copy_goes_on_alike():
    safety, states = SafetyFilter(battery(), 5), [[9.01], [9.01]]
    actions = safety.filter_batch(states, [0, 0], parameters=[LOADS[19:], [2]]).action
    assert actions.ravel() == pytest.approx([1.96, 0], abs=1e-3)
    copy = pickle.loads(pickle.dumps(safety))
    assert copy.filter([9.001], [0], LOADS[20:]) == safety.filter([9.001], [0], LOADS[20:])
    assert safety.is_safe([[9.01], [8.9]], LOADS[20:]).tolist() == [True, False]
    assert safety.value([8.9], LOADS[20:]) == pytest.approx(0.1, abs=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda safety: safety.filter([5], [0]), "has 1 parameter.*parameters="),
        (lambda safety: safety.filter([5], [0], [1, 2]), r"shape \(2,\).*values\[:, None\]"),
        (lambda safety: safety.value([5], [[1], [np.nan]]), "parameters must be finite"),
        (lambda safety: safety.filter_batch([5, 5], [0, 0], None, [[1]] * 3), "3 entries for 2 states"),
        (lambda safety: safety.filter([5], [0], np.arange(2e4)[:, None]), "limited to 10,000 steps"),
        (lambda safety: safety.safe_actions([5], [1]), "FiniteSet"),
        (lambda _: SafetyFilter(battery(), terminal="point"), "only for one value of the plant's parameters"),
        (lambda _: SafetyFilter(plants.linear()).filter([0, 0], [0], [1]), "has no parameters"),
    ],
)
def test_bad_parameters_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(SafetyFilter(battery(), 5))
