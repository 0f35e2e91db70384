import numpy as np
import pytest

from pcbf_gym import Plant, Polytope, SafetyFilter
from pcbf_gym.learning.calibration import confidence_bound
from tests.identification.toys import BOX, INPUTS, Toy, attacked, cart, plant_of, spring


def logs(f=spring, count=2000, size=1.0):
    points = np.random.default_rng(0).uniform(-1, 1, (count, 3)) * [size, size, 1]
    return points[:, :2], points[:, 2:], np.array([f(point[:2], point[2:]) for point in points])


def run(policy, f=cart, count=2000):
    """One long episode, with a random force that is not logged."""
    rng, states, actions = np.random.default_rng(0), [np.zeros(2)], []
    for _ in range(count):
        actions.append(np.clip(policy(states[-1], rng), -1, 1))
        states.append(f(states[-1], actions[-1]) + np.array([0, rng.uniform(-0.002, 0.002)]))
    return np.array(states[:-1]), np.array(actions), np.array(states[1:])


def feedback(x, rng):
    return np.array([-x[0] - x[1]])


def dithered(x, rng):
    return feedback(x, rng) + rng.uniform(-0.8, 0.8)


def fit(*arrays, state_set=BOX, **keywords):
    return Plant.fit(*arrays, state_set=state_set, input_set=INPUTS, **keywords)


def test_logs_that_fill_the_bounds_keep_them_and_give_a_safe_shield(caplog):
    plant = fit(*logs(), name="logged")
    record = plant.calibration
    assert plant.state_set is BOX and plant.input_set is INPUTS and plant.name == "logged"
    assert (record.method, record.steps, record.held_out_beyond, record.notes) == ("fit", 0, 0, ())
    assert record.confidence_bound == pytest.approx(1 - 0.05 ** (1 / record.held_out_steps))
    trial = attacked(Toy(spring), plant)
    assert (trial.violations, trial.not_safe, trial.uncovered) == (0, 0, 0) and not caplog.records


def test_no_state_far_from_the_logs_is_safe():
    plant = fit(*logs(size=0.3), state_set=Polytope.box([-1, -np.inf], [1, np.inf]))
    safety = SafetyFilter(plant)
    assert safety.is_safe([0.2, 0]) and not safety.is_safe([[0.4, 0], [-0.2, 0.4]]).any()
    assert "state_set is cut down" in str(plant.calibration)


def test_the_empty_corners_and_gaps_of_the_logs_are_left_out():
    states, actions, next_states = logs(cart, 8000)
    for kept, far in [
        (np.abs(states.sum(axis=1)) < 0.3, [0.5, 0.5]),
        (np.abs(states[:, 0] - 0.5) > 0.3, [0.5, 0.0]),
    ]:
        covered = fit(states[kept], actions[kept], next_states[kept]).state_set
        assert covered.contains([0, 0]) and not covered.contains(far)


def test_logs_of_a_controller_serve_only_if_its_actions_were_varied():
    plant = fit(*run(dithered))
    assert np.allclose(plant.step([0.1, 0.1], 0.2), cart([0.1, 0.1], [0.2]), atol=1e-3)
    assert plant.is_linear and 0.002 < plant.calibration.error[1] < 0.01
    with pytest.raises(ValueError, match=r"one fixed controller.*random actions"):
        fit(*run(feedback))


def test_a_prior_supplies_what_no_term_can():
    def sticky(x, u):
        return [x[0] + 0.2 * x[1], x[1] + 0.2 * u[0] - 0.05 * np.tanh(30 * x[1])]

    arrays = logs(lambda x, u: np.add(sticky(x, u), [0, 0.01 * u[0]]))
    assert max(fit(*arrays, prior=plant_of(sticky)).calibration.error) < 1e-5
    assert max(fit(*arrays).calibration.error) > 1e-2


def test_an_angle_in_degrees_may_wrap():
    def turning(x, u):
        return [(x[0] + 20 * x[1]) % 360, x[1] + 0.2 * u[0] - 0.05 * np.sin(np.radians(x[0]))]

    states, actions, _ = logs()
    states[:, 0] = 180 + 180 * states[:, 0]
    next_states = [turning(*each) for each in zip(states, actions, strict=True)]
    speeds = Polytope.box([-np.inf, -1], [np.inf, 1])
    plant = fit(states, actions, next_states, state_set=speeds)
    assert plant.state_set is speeds and plant.calibration.periods == (360, 0)
    assert np.allclose(plant.step([359, 0.5], 0), np.add(turning([359, 0.5], [0]), [360, 0]), atol=1e-5)


def spoiled(index, rows, change):
    arrays = [array.copy() for array in logs()]
    arrays[index][rows] = change(arrays[index][rows])
    return arrays


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (spoiled(1, [7, 9], lambda old: np.nan), r"actions holds NaN.* 2 of its rows, first in \[7, 9\]"),
        (logs(count=100), "too little data.*at least 240"),
        (logs(size=50), "too little data.*order and units"),
        ([array[: 1000 + k] for k, array in enumerate(logs())], "1,000 states, 1,001 actions"),
        (logs(lambda x, u: 0.9 * x), "no measurable effect"),
        (spoiled(2, slice(0, None, 100), np.zeros_like), "jumps in.*keep resets out"),
        (logs(lambda x, u: [x[0] + 0.05, x[1] + 0.2 * u[0]]), "no state in which the fitted model can rest"),
        (spoiled(0, (slice(None), 1), np.zeros_like), "State 1 hardly ever changes"),
    ],
)
def test_bad_logs_are_refused_with_the_fix(arrays, message):
    with pytest.raises(ValueError, match=message):
        fit(*arrays)


def test_logs_that_miss_a_state_are_found_out():
    states, actions, next_states = run(dithered)
    with pytest.raises(ValueError, match="state seems incomplete"):
        fit(states[:, 0], actions, next_states[:, 0], state_set=Polytope.box(-1, 1))


def test_the_confidence_bound_is_clopper_and_pearsons():
    from scipy.stats import binom

    assert binom.cdf(3, 500, confidence_bound(3, 500)) == pytest.approx(0.05)
    assert confidence_bound(5, 5) == confidence_bound(0, 0) == 1
