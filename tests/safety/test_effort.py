"""Time limits, on a clock that ticks once for each look at it, and the batch's one call."""

import itertools

import casadi as ca
import numpy as np
import pytest

from pcbf_gym import FiniteSet, Plant, Polytope, SafetyFilter, plants
from pcbf_gym.compile.record import interpret
from pcbf_gym.safety import deadline, effort
from tests.safety.worlds import drive


@pytest.fixture
def ticking(monkeypatch):
    """Makes filters whose step runs as Python, where the clock can be replaced."""
    monkeypatch.setattr(deadline, "perf_counter", itertools.count().__next__)

    def timed(plant, time_limit):
        safety = SafetyFilter(plant, time_limit=time_limit)
        interpret(safety._engine.step)
        safety._engine._run = safety._engine.step.run
        return safety

    return timed


@pytest.mark.parametrize("ticks", [0, 3])
def test_a_search_that_is_cut_short_stays_safe_and_says_so(ticking, ticks):
    safety = ticking(plants.cartpole(), ticks)
    states, results = drive(safety, [0, 0, 0, 0], lambda x: [10], 25)
    assert not safety.plant.violation(states).any()
    assert all(result.status == "safe" and not result.fallback for result in results)
    assert not results[0].cut_short and any(result.cut_short for result in results)
    assert safety.is_safe([0, 0, 0.1, 0]) and safety.value([0, 0, 0.2, 0]) == pytest.approx(0.02)


def test_a_limit_that_is_never_reached_changes_nothing():
    limited, free = (SafetyFilter(plants.cartpole(), time_limit=limit) for limit in (1e6, None))
    (states, results), (expected, _) = (drive(each, [0] * 4, lambda x: [10], 30) for each in (limited, free))
    assert np.array_equal(states, expected) and not any(result.cut_short for result in results)


def test_after_a_push_the_search_overruns_and_the_recovery_keeps_its_budget():
    safety = SafetyFilter(plants.cartpole(), time_limit=0)
    drive(safety, [0, 0, 0, 0], lambda x: [10], 3)
    states, results = drive(safety, [0, 0, 0.25, 0], lambda x: [-10], 10)
    assert results[0].status == "recovering" and results[-1].status == "safe"
    assert 0.07 + safety.plant.violation(states).sum() <= results[0].value * (1 + 1e-4)
    assert safety.filter_batch(states[-1:], [-10]).cut_short.tolist() == [True]


def test_a_bad_limit_is_refused():
    with pytest.raises(ValueError, match="time_limit, in seconds, must be a finite number"):
        SafetyFilter(plants.linear(), time_limit=-1)
    with pytest.raises(ValueError, match="time_limit"):
        SafetyFilter(plants.linear().replace(input_set=FiniteSet([-1, 1]), terminal=None), time_limit=1)


def with_a_table():
    table = ca.interpolant("push", "linear", [[-2, 0, 2]], [-1, 0, 3])
    box = Polytope.box(-1, 1)
    return Plant.discrete(lambda x, u: [x[0] + 0.1 * table(u[0])], state_set=box, input_set=box, horizon=3)


@pytest.mark.parametrize(
    ("build", "words"),
    [(plants.cartpole, "machine code"), (plants.car, "machine code"), (with_a_table, "interpreter")],
)
def test_a_batch_gives_each_rows_own_answers_compiled_or_not(build, words):
    plant, rng = build(), np.random.default_rng(0)
    together, apart, states = SafetyFilter(plant), SafetyFilter(plant), np.zeros((35, plant.state_dim))
    assert words in together.describe()
    for _ in range(4):
        proposals = rng.normal(0, 0.5, (35, 1)) * plant.input_scale
        batch = together.filter_batch(states, proposals)
        rows = [apart.filter_batch(states[[k]], proposals[[k]], rows=[k]) for k in range(35)]
        assert np.array_equal(batch.action, np.vstack([row.action for row in rows]))
        assert batch.intervened.tolist() == [row.intervened[0] for row in rows]
        states = plant.step(states, batch.action)
    assert 0 < batch.intervened.sum() < 35


def test_work_is_capped_by_a_count_so_that_runs_repeat_and_stay_safe(monkeypatch):
    def run(allowance):
        monkeypatch.setattr(effort, "_ALLOWANCE", allowance)
        safety, x, results = SafetyFilter(plants.cartpole(), time_limit=1e6), np.zeros(4), []  # not shared
        for push in np.repeat([10.0, -10.0], 20):
            results.append(safety.filter(x, [push]))
            x = safety.plant.step(x, results[-1].action)
            assert (
                results[-1].status == "safe" and not results[-1].fallback and safety.plant.violation(x) == 0
            )
        return sum(result.cut_short for result in results), x.tolist()

    assert run(effort._ALLOWANCE)[0] == 0
    monkeypatch.setattr(effort, "_LEAST_PIVOTS_A_VARIABLE", 0)
    monkeypatch.setattr(effort, "_LEAST_ROUNDS", 1)
    assert run(0.0) == run(0.0) and run(0.0)[0] > 0


def test_the_second_try_stops_when_its_iterations_are_spent():
    space = SafetyFilter(plants.nonlinear())._engine.space
    space.request.state[:] = 0.1
    space.starts.resting()

    def finds_a_plan():
        space.reference.soften(space.starts.plan, 1.0)
        return space.reference.has_next_iterate()

    with space.reference.at_most(1):
        assert [finds_a_plan(), finds_a_plan()] == [True, False]
    assert finds_a_plan()
