"""A plan under a backup is certified only if its tail arrives somewhere that lasts."""

import logging
from functools import cache

import numpy as np
import pytest

from pcbf_gym import Plant, SafetyFilter, Terminal
from pcbf_gym.safety.certify.settling import has_settled, rise_to_come
from tests.safety.worlds import always_safe, around, box, drive, glider, inf

BRAKE = Terminal(backup=lambda x: [-1])


@cache
def car():
    """At 100 Hz. From 30 m/s it stops in 1,000 steps at the typical braking, and in 150.15 m."""
    return Plant.discrete(
        lambda x, u, p: [x[0] + 0.01 * x[1], np.maximum(x[1] + 0.01 * p[0] * u[0], 0)],
        state_set=box([-1, -1], [500, 30]),
        input_set=around(1),
        parameters=[3.0],
        terminal=BRAKE,
    )


def cart(backup, push=0.0, dt=0.1, **more):
    return Plant.discrete(
        lambda x, u: [x[0] + dt * x[1], x[1] + dt * (u[0] + push)],
        state_set=around(10, 2),
        input_set=around(1),
        terminal=Terminal(backup=lambda x: [np.clip(backup(x), -1, 1)]),
        **more,
    )


@pytest.mark.parametrize("braking", [3.0, 1.0, 12.0])
def test_the_safe_states_end_at_the_stopping_distance_for_the_braking_of_now(braking):
    safety, distance = SafetyFilter(car()), 29.9**2 / (2 * braking)
    states = [[500 - 1.01 * distance - 2, 29.9], [500 - 0.999 * distance, 29.9]]
    assert safety.is_safe(states, [braking]).tolist() == [True, False]


@pytest.mark.parametrize("braking", [3.0, 1.5])
def test_a_car_that_needs_over_1000_steps_stops_just_short_of_the_wall(braking):
    start, steps = [470 - 450 / braking, 29.9], int(3300 / braking)
    states, results = drive(SafetyFilter(car()), start, lambda x: [1], steps, lambda k: [braking])
    assert always_safe(results) and 495 < states[-1, 0] <= 500 and states[-1, 1] < 1


def test_a_tail_that_has_not_arrived_by_the_cap_is_not_certified():
    safety = SafetyFilter(car())
    assert not safety.is_safe([0, 1.1], [0.01])  # it would stop within 61 m, but after 11,000 steps
    assert safety.is_safe([0, 0.5], [0.01])


def test_steps_that_the_user_gives_are_their_claim():
    safety = SafetyFilter(car(), horizon=10, terminal=Terminal(backup=BRAKE.backup, steps=50))
    assert safety.is_safe([450, 29.9], [3]) and "your claim" in safety.describe()


def test_what_is_left_of_a_slow_approach_to_rest_is_counted():
    """With `u = -v / 10` the cart rolls on for ten times its speed, and never quite stops."""
    safety = SafetyFilter(cart(lambda x: -0.1 * x[1]), horizon=1)
    assert "sampled along each tail" in safety.describe()
    # One step of full braking first leaves 0.1 m + 10 * 0.9 m to go.
    assert safety.is_safe([[0.75, 1.0], [0.902, 1.0]]).tolist() == [True, False]


def test_a_disturbance_at_resonance_is_covered_until_its_effect_has_stopped_growing():
    w, turn = np.array([0, 0.004]), 0.99 * np.array([[0.98, 0.199], [-0.199, 0.98]])
    sets = {"state_set": around(1, 3), "input_set": around(1), "disturbance_set": box(-w, w)}
    plant = Plant.linear(turn, [0, 0.002], terminal=Terminal(backup=lambda x: [0]), **sets)
    safety = SafetyFilter(plant, horizon=2)
    states, results = drive(
        safety, [0.5, 0], lambda x: [np.sign(x[1])], 120, world=lambda x: x + np.sign(x[1]) * w
    )
    assert always_safe(results) and not plant.violation(states).any()
    assert "first order" in safety.describe() and "assumption" not in safety.describe()
    with pytest.raises(ValueError, match="too large"):  # 0.02 * (2 / pi) / 0.01 is past the bound
        SafetyFilter(plant.replace(disturbance_set=box(-5 * w, 5 * w)))


@pytest.mark.parametrize(
    ("plant", "words"),
    [
        (lambda: cart(lambda x: -3 * x[1], disturbance_set=around(0, 0.003)), "errors add up in rows"),
        (lambda: cart(lambda x: -3 * x[1], push=0.003), "still creeps"),
    ],
    ids=["disturbed", "biased"],
)
def test_a_backup_with_no_lasting_set_still_shields_and_warns_of_the_assumption(plant, words, caplog):
    with caplog.at_level(logging.WARNING, "pcbf_gym"):
        safety = SafetyFilter(plant())
    assert words in safety.describe() and "assumption" in caplog.text
    push = 0.003 * np.array([0, safety.plant.disturbance_set is not None])
    states, results = drive(safety, [7, 0], lambda x: [1], 150, world=lambda x: x + push)
    assert always_safe(results) and 9.5 < states[:, 0].max() <= 10


def test_an_orbit_lasts_with_no_assumption():
    assert "sampled along each tail" in SafetyFilter(glider()).describe()


def test_a_backup_that_cannot_go_on_is_refused_with_a_counterexample():
    with pytest.raises(ValueError, match=r"From \[.*\] it lasted longest, and broke row 0 after \d+ steps"):
        SafetyFilter(
            Plant.linear(1, 0.1, state_set=box(0, 10), input_set=box(1, 2)),
            terminal=Terminal(backup=lambda x: [1]),
        )


STEPS = np.arange(400.0)


@pytest.mark.parametrize(
    ("signal", "limit"),
    [
        (1 - 0.97**STEPS, 1.0),
        (np.sin(0.3137 * STEPS), 1.0),
        (np.minimum(STEPS, 90), 90.0),
        (STEPS % 7, 6.0),
        (1e-7 * STEPS, inf),
        (np.log(1 + STEPS) / 1e3, inf),
        (1 - 0.9**STEPS + 1e-7 * STEPS, inf),
        (np.sin(0.3137 * STEPS) + 3e-4 * STEPS, inf),
        (np.sin(0.003 * STEPS), inf),
    ],
)
def test_a_signal_has_settled_only_if_its_peaks_have_a_limit(signal, limit):
    assert has_settled(signal[:, None], 0, 400, 0.0) == (limit < inf)
    found = signal[300:].max() + rise_to_come(signal[:, None], 0, 1.0, 400, 0.0)
    assert found == pytest.approx(limit, abs=1e-3) or (limit == 6 and 6 <= found < 7)


@pytest.mark.parametrize("phase", range(12))
def test_an_orbit_has_settled_wherever_its_path_is_cut_off(phase):
    assert has_settled(np.sin(np.pi / 6 * (STEPS + phase) + 0.1)[:, None], 0, 400, 0.0)
