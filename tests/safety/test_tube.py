"""Disturbances and state errors, carried along plans."""

import functools
import itertools

import numpy as np
import pytest

from pcbf_gym import Plant, Polytope, SafetyFilter, plants
from pcbf_gym.analysis.trials import AGENTS
from pcbf_gym.safety.certify.linearisation import Linearisation
from pcbf_gym.safety.certify.tube import Tube

BOUNDS = {
    "cartpole": [0.001, 0.01, 0.0005, 0.01],
    "quadrotor_2d": [0.001, 0.01, 0.001, 0.01, 0.0005, 0.01],
    "car": [0.003, 0.001, 0.001, 0.02],
}
SETS = {"state_set": Polytope.box([-1, -1], [1, 1]), "input_set": Polytope.box(-1, 1)}


def hostile_run(safety, errors, steps, noise=0.0, agent="bang-bang"):
    """The true states, and the statuses. Each disturbance is a row of `errors`, held for a few steps."""
    plant, rng = safety.plant, np.random.default_rng(0)
    act, states, statuses = AGENTS[agent](plant, rng), [plant.equilibrium[0]], set()
    for error in np.repeat(rng.choice(errors, steps // 5), 5, axis=0):
        reading = states[-1] + noise * rng.choice([-1, 1], plant.state_dim)
        result = safety.filter(reading, act(reading))
        states.append(plant.step(states[-1], result.action) + error)
        statuses.add(result.status)
    return np.array(states), statuses


def corners(bound):
    return np.array(list(itertools.product((-1, 1), repeat=len(bound)))) * bound


def pendulum(**details):
    return Plant.continuous(lambda x, u: [x[1], np.sin(x[0]) + 2 * u[0]], 0.1, **SETS, **details)


@functools.cache
def disturbed_pendulum():
    return pendulum(disturbance_set=Polytope.box([-0.001, -0.005], [0.001, 0.005]))


@pytest.mark.parametrize("name", BOUNDS)
def test_a_nonlinear_plant_withstands_what_the_nominal_filter_does_not(name):
    bound, nominal = np.array(BOUNDS[name]), getattr(plants, name)()
    safety = SafetyFilter(nominal.replace(disturbance_set=Polytope.box(-bound, bound)))
    assert safety.terminal.kind == "steady_state" and "first order" in safety.describe()
    states, statuses = hostile_run(safety, corners(bound), 150, agent="edge-seeking")
    assert statuses == {"safe"} and nominal.state_set.contains(states).all()
    assert (states @ nominal.state_set.H.T - nominal.state_set.h).max() > -0.01
    assert hostile_run(SafetyFilter(nominal), corners(bound), 50, agent="edge-seeking")[1] != {"safe"}


SAMPLES = np.random.default_rng(1).normal(size=(300, 2)) @ [[0.001, 0.004], [0.0, 0.001]] + [0.0, 0.03]
SHAPES = {
    "box beside zero": (
        Polytope.box([0.001, 0.02], [0.003, 0.05]),
        corners([0.001, 0.015]) + np.array([0.002, 0.035]),
    ),
    "triangle": (Polytope([[-1, 0], [0, -1], [4, 1]], [0, 0, 0.02]), [[0, 0], [0.005, 0], [0, 0.02]]),
    "skewed box": (
        Polytope([[5, 1], [5, -1], [-5, -1], [-5, 1]], [0.02] * 4),
        [[0.004, 0], [0, 0.02], [-0.004, 0], [0, -0.02]],
    ),
    "samples": (SAMPLES, SAMPLES),
    "many corners": (
        circle := 0.005 * np.column_stack([np.cos(np.arange(50)), np.sin(np.arange(50))]),
        circle,
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("is_linear", [True, False])
def test_every_shape_of_set_is_withstood_at_a_steady_state_terminal(shape, is_linear):
    disturbances, errors = SHAPES[shape]
    plant = Plant.linear([[1, 0.1], [0.1, 1]], [0.01, 0.2], **SETS) if is_linear else pendulum()
    safety = SafetyFilter(plant.replace(disturbance_set=disturbances), horizon=20, terminal="steady_state")
    states, statuses = hostile_run(safety, errors, 150)
    assert statuses == {"safe"} and np.abs(states[:, 0]).max() > 0.9 and np.abs(states).max() <= 1
    assert safety.covers(errors).all() and safety.covers([0, 0]) == (
        shape not in ("box beside zero", "samples")
    )
    assert ("(proved)" in safety.describe()) == is_linear


@pytest.mark.parametrize("terminal", ["steady_state", "point", "lqr_polytope"])
def test_the_backends_agree_under_disturbances(terminal):
    plant = disturbed_pendulum()
    fast, reference = (SafetyFilter(plant, 20, terminal, backend) for backend in ("fast", "reference"))
    for state in ([0.3, 0.5], [0.0, 0.9], [-0.4, 0.95]):
        ours, theirs = fast.filter(state, 1), reference.filter(state, 1)
        assert ours.status == theirs.status == "safe"
        assert ours.action == pytest.approx(theirs.action, abs=1e-2)


def test_a_lag_gets_exactly_the_room_that_one_disturbance_needs():
    plant = Plant.linear(0.5, 2, state_set=Polytope.box(-1, 1), input_set=Polytope.box(-1, 1))
    safety = SafetyFilter(plant.replace(disturbance_set=Polytope.box(0.05, 0.15)))
    assert safety.filter(0.0, 1).action == pytest.approx((1 - 0.15) / 2, abs=1e-5)
    assert safety.filter(0.0, -1).action == pytest.approx((-1 - 0.05) / 2, abs=1e-5)


def test_at_rest_the_tube_along_a_plan_is_that_of_the_linearised_plant():
    """A linear plant's margins are a sum over the age of an error; these are one over pairs of stages."""
    plant = disturbed_pendulum()
    problem = SafetyFilter(plant, 20, "steady_state")._engine.problem
    tube = Tube(linearisation := Linearisation(problem))
    linearisation.update(), tube.update()
    np.testing.assert_allclose(tube.margins.exact, problem.margins.exact, rtol=1e-6, atol=1e-12)
    more_for_rounding = tube.margins.aimed - problem.margins.aimed  # a bound stands in for that sum
    assert more_for_rounding.min() > -1e-9 and more_for_rounding.max() < 1e-5
    linearisation.plan[:, 0], linearisation.plan[:, 2] = 0.9, -np.sin(0.9) / 2
    linearisation.update(), tube.update()
    assert np.abs(tube.margins.exact - problem.margins.exact).max() > 1e-3


@pytest.mark.parametrize("plant", [plants.linear(), pendulum()])
def test_the_true_state_is_kept_safe_from_noisy_readings(plant):
    safety = SafetyFilter(plant, state_error=0.005)
    states, statuses = hostile_run(safety, np.zeros((1, 2)), 200, noise=0.005)
    assert statuses == {"safe"} and 0.9 < np.abs(states).max() <= 1
    assert np.abs(hostile_run(SafetyFilter(plant), np.zeros((1, 2)), 200, noise=0.005)[0]).max() > 1


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (pendulum(disturbance_set=Polytope.box([-0.1, -0.3], [0.1, 0.3])), "past a state or input bound"),
        (
            Plant.discrete(
                lambda x, u: [x[0] + 0.1 * np.sin(u[0]), x[1]],
                **SETS,
                disturbance_set=Polytope.box([0, -1e-3], [0, 1e-3]),
            ),
            "cannot undo",
        ),
    ],
)
def test_disturbances_that_cannot_be_withstood_are_refused_with_the_reason(plant, message):
    with pytest.raises(ValueError, match=f"too large.*{message}"):
        SafetyFilter(plant)
