"""The compiled shortcut against the rungs that it stands for, and with its solver spoilt."""

import numpy as np
import pytest

from pcbf_gym import Plant, Polytope, SafetyFilter, plants
from pcbf_gym.safety import usual_step
from pcbf_gym.safety.search.sqp_filter import SqpSolver
from pcbf_gym.safety.usual_step import UsualStep
from tests.safety.awkward_plants import AWKWARD
from tests.safety.worlds import always_safe, around, drive


def in_a_wind():
    return Plant.discrete(
        lambda x, u, p: [x[0] + 0.2 * x[1], x[1] + 0.2 * (u[0] + p[0] * np.cos(x[0]))],
        state_set=around(1, 1),
        input_set=Polytope.box(-1, 1),
        parameters=[0.1],
    )


PLANTS = {
    "nonlinear": plants.nonlinear,
    "two inputs": AWKWARD["quadratic drag"],
    "linear": plants.quadrotor_linear,
    "forecast": in_a_wind,
}


def restless_agent(plant):
    """It holds a corner of the inputs for a while, then dithers. Some proposals are out of range."""
    rng, (low, high), steps = np.random.default_rng(0), plant.input_bounds_float32, iter(range(10_000))
    corners = np.where(rng.random((10, len(low))) < 0.5, low, high).astype(float)

    def agent(state):
        step = next(steps)
        return corners[step // 25] * (1.5 if step % 25 == 9 else 1.0 if step % 25 < 15 else rng.random())

    return agent


def run(plant, steps=100):
    forecast = None if plant.parameters is None else np.array([[0.1], [0.2], [0.15], [0.1]])
    return drive(
        SafetyFilter(plant),
        plant.equilibrium[0],
        restless_agent(plant),
        steps,
        lambda k: None if forecast is None else forecast[min(k, 3) :],
    )


@pytest.mark.parametrize("name", PLANTS)
def test_it_gives_the_ladders_own_answers_bit_for_bit(name, monkeypatch, fresh_solvers):
    plant, answered, answer = PLANTS[name](), [], UsualStep.answer

    def noting(usual, step):
        answered.append(answer(usual, step))
        return answered[-1]

    monkeypatch.setattr(UsualStep, "answer", noting)
    states, results = run(plant)
    monkeypatch.setattr(SqpSolver, "begins_plainly", False)
    fresh_solvers()
    expected_states, expected = run(plant)
    assert len(answered) == len(results) and np.array_equal(states, expected_states)
    assert [each.intervened for each in results] == [each.intervened for each in expected]
    assert {each.intervened for each in answered if each} == {True, False}
    assert sum(each is not None for each in answered) > len(results) / 2


@pytest.mark.parametrize("error", [np.nan, 0.1])
@pytest.mark.parametrize("name", ["nonlinear", "linear"])
def test_a_wrong_step_of_its_solver_is_never_applied(name, error, monkeypatch):
    class Spoilt(usual_step.PlainSqp):
        def __init__(self, solver):
            super().__init__(solver)
            self._room = np.full_like(self._room, error)  # so the programme has nothing to do with the plan

    monkeypatch.setattr(usual_step, "PlainSqp", Spoilt)
    plant = PLANTS[name]()
    states, results = run(plant, 40)
    assert always_safe(results) and not plant.violation(states).any()
    assert sum(each.intervened for each in results) > 10
