"""Each fault is named, with its fix, after few of the steps that were allowed."""

import gymnasium as gym
import numpy as np
import pytest

from pcbf_gym import PCBFShield, Polytope, calibrate, identify
from tests.identification.toys import BOX, Toy, cart, plant_of

NAMES = ["position", "speed"]


def bouncing(x, u):
    position, speed = cart(x, u)
    return np.array([position, -0.8 * speed if position > 0.6 and speed > 0 else speed])


def shaken(x, u):
    return cart(x, u) + np.array([0, np.random.default_rng(abs(hash(x[0]))).uniform(-0.25, 0.25)])


FAULTS = {
    "noise": (Toy(shaken), "too large to withstand. The error in speed.*Narrow the bounds"),
    "contact": (Toy(bouncing), "speed jumps in.*short of the contact"),
    "delay": (Toy(delay=2), "act 2 steps later.*Add 2 to delay"),
    "no input": (Toy(lambda x, u: 0.9 * cart(x, 0 * u)), "Entry 0 of the action has no measurable effect"),
    "nan": (
        Toy(lambda x, u: cart(x, u) * (np.nan if x[1] > 0.3 else 1)),
        r"became \[nan nan\].*Check state_fn",
    ),
    "far start": (
        Toy(lambda x, u: 1.05 * x + 0.01 * u, start=(5, 5)),
        "start outside the safe set.*nearer to rest",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_identify_names_the_fault(fault):
    env, message = FAULTS[fault]
    with pytest.raises(ValueError, match=message):
        identify(env, BOX, state_names=NAMES)
    assert env.steps <= 4000


def test_a_state_fn_that_misses_the_speed_is_found_out():
    env = Toy()
    with pytest.raises(ValueError, match=r"state seems incomplete.*error in position.*Add what is missing"):
        identify(env, Polytope.box(-1, 1), lambda env: env.state[:1], state_names=NAMES[:1])
    assert env.steps <= 1000


def test_equations_with_a_wrong_sign_are_refused_with_the_state_to_blame():
    env = Toy(lambda x, u: cart(x, -u))
    with pytest.raises(ValueError, match=r"too large.*error in speed.*prior=plant"):
        calibrate(env, plant_of(cart, state_names=NAMES))
    assert env.steps <= 1000


def test_one_idle_input_among_others_is_only_a_warning(caplog):
    plant = identify(Toy(actions=([-np.inf] * 2, [np.inf] * 2)), BOX, input_set=BOX, steps=700)
    assert "Entry 1 of the action has no measurable effect" in caplog.text
    assert len(plant.calibration.notes) == 1


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: identify(Toy(), BOX, steps=100), ValueError, "too little data.*at least 480"),
        (lambda: identify(Toy(), BOX, steps=1e4), ValueError, "whole number"),
        (lambda: identify(Toy(), BOX, seed=None), ValueError, "seed must be"),
        (lambda: identify(Toy(), ([-1, -1], [1, 1])), TypeError, "state_set must be a Polytope"),
        (lambda: identify(Toy(), BOX, prior=cart), TypeError, "prior must be a Plant"),
        (lambda: identify(Toy(), BOX, lambda env: [0.0]), ValueError, "plant has 2 states"),
        (lambda: identify(Toy(), BOX, state_error=-1), ValueError, "not negative"),
        (lambda: identify(Toy(actions=(-np.inf, np.inf)), BOX), ValueError, "no real limits.*input_set="),
        (lambda: identify("Pendulum-v1", BOX), TypeError, "gym.make"),
        (lambda: identify(gym.make("CartPole-v1"), BOX), ValueError, "but the plant has 2 states"),
        (lambda: calibrate(Toy(), BOX), TypeError, r"use identify\(env, state_set\)"),
        (
            lambda: calibrate(PCBFShield(Toy(), plant_of(cart)), plant_of(cart)),
            ValueError,
            "already shielded",
        ),
    ],
)
def test_bad_arguments_are_refused_with_the_fix(call, error, message):
    with pytest.raises(error, match=message):
        call()
