"""The filter's answers, against known ones and against problems solved here from scratch."""

import copy
import json
import pickle
from functools import cache
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

from pcbf_gym import Plant, Polytope, SafetyFilter, plants
from pcbf_gym.analysis.trials import AGENTS
from pcbf_gym.safety import closed_form
from pcbf_gym.safety.search.sqp import condensing

BACKENDS = ["fast", "reference"]


@cache
def shared_filter(name, backend="fast"):
    return SafetyFilter(getattr(plants, name)(), backend=backend)


def fresh(safety, state, proposal):
    safety.reset()
    return safety.filter(state, proposal)


def drive(safety, state, steps, seed=0):
    agent = AGENTS["bang-bang"](safety.plant, np.random.default_rng(seed))
    for _ in range(steps):
        proposal = agent(state)
        result = safety.filter(state, proposal)
        yield state, proposal, result
        state = safety.plant.step(state, result.action)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["linear", "nonlinear"])
def test_known_answers(name, backend):
    safety = shared_filter(name, backend)
    for case in json.loads((Path(__file__).parents[1] / "cases" / f"{name}.json").read_text()):
        value = np.inf if case["value"] is None else case["value"]
        result = fresh(safety, case["state"], -10)
        assert result.status == case["status"] and not result.fallback
        for found in (result.value, safety.value(case["state"])):
            assert found == pytest.approx(value, abs=1e-4 * (1 + min(value, 1e9)))
        assert safety.is_safe(case["state"]) == (value == 0)
        if value == 0:
            actions = [result.action[0], fresh(safety, case["state"], 10).action[0]]
            expected = [case["lowest_action"], case["highest_action"]]
            assert actions == pytest.approx(expected, abs=1e-3 * safety.plant.input_scale[0])


def test_values_on_new_states_match_the_papers_problem_written_out():
    plant, start = plants.linear(), cp.Parameter(2)
    x, u, xi = cp.Variable((11, 2)), cp.Variable((10, 1)), cp.Variable(10, nonneg=True)
    constraints = [x[0] == start, cp.abs(u) <= 1.5, cp.quad_form(x[10], plant.terminal.set.P) <= 0.6]
    for i in range(10):
        constraints += [x[i + 1] == plant.A @ x[i] + plant.B @ u[i], cp.abs(x[i]) <= 1 + xi[i]]
    problem = cp.Problem(cp.Minimize(cp.sum(xi)), constraints)
    states, expected = np.random.default_rng(1).uniform([-6, -4], [6, 4], (150, 2)), []
    for start.value in states:
        expected.append(problem.solve(cp.CLARABEL))
    assert 30 < np.isfinite(expected).sum() < 120
    np.testing.assert_allclose(shared_filter("linear").value(states), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ["linear", "nonlinear"])
def test_backends_agree_on_new_states(name):
    fast, reference = (shared_filter(name, backend) for backend in BACKENDS)
    rng, seen = np.random.default_rng(2), set()
    for _ in range(25):
        offset = rng.uniform(-0.3, 0.3)
        state = np.array([offset, -3.5 * offset + rng.uniform(-0.4, 0.4)]) * (4 if name == "linear" else 1)
        proposal = rng.uniform(-1, 1) * fast.plant.input_scale
        ours, theirs = fresh(fast, state, proposal), fresh(reference, state, proposal)
        assert ours.status == theirs.status
        assert ours.value == pytest.approx(theirs.value, rel=1e-4, abs=1e-4)
        if ours.status == "safe":
            assert ours.action == pytest.approx(theirs.action, abs=1e-3 * fast.plant.input_scale[0])
        seen.add(ours.status)
    assert {"safe", "recovering"} <= seen


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["linear", "nonlinear"])
def test_a_safe_proposal_passes_bit_for_bit_even_near_the_edge(name, backend):
    safety, state = shared_filter(name, backend), np.array([0.01, 0.2])
    lowest, highest = (fresh(safety, state, far).action[0] for far in (-10, 10))
    for share in (1e-3, 0.3, 1 - 1e-3):
        proposal = np.array([lowest + share * (highest - lowest)])
        result = fresh(safety, state, proposal)
        assert not result.intervened
        assert result.action.tobytes() == proposal.tobytes() and result.action is not proposal


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("start", [(1, -0.5), (1, 0.25), (-0.5, -1), (1, -1), (1.0000001, -0.5)])
def test_the_boundary_is_left_inwards(start, backend):
    safety = SafetyFilter(plants.linear(), backend=backend)
    state = np.array(start, float)
    assert (safety.value(state) == 0) == (start[0] <= 1)
    for _ in range(8):
        state = safety.plant.step(state, safety.filter(state, 1.5).action)
        assert safety.plant.state_set.contains(state)


def test_the_closed_form_gives_the_solvers_answers(monkeypatch, fresh_solvers):
    with_interval = SafetyFilter(plants.linear())
    monkeypatch.setattr(closed_form, "MOST_STATES", 0)
    fresh_solvers()
    without = SafetyFilter(plants.linear())
    assert with_interval._engine.interval is not None and without._engine.interval is None
    for state, proposal, result in drive(without, np.array([0.2, 0.1]), 300):
        assert with_interval.filter(state, proposal).action == pytest.approx(result.action, abs=1e-5)


def test_no_closed_form_where_the_terminal_ellipsoid_shapes_the_safe_set():
    fast, reference = (SafetyFilter(plants.linear(), horizon=1, backend=backend) for backend in BACKENDS)
    assert fast._engine.interval is None
    for state, proposal, result in drive(fast, np.zeros(2), 20):
        assert reference.filter(state, proposal).action == pytest.approx(result.action, abs=1e-4)


def test_long_horizons_go_to_the_sparse_solver(monkeypatch):
    monkeypatch.setattr(condensing, "MOST_CONDENSED_INPUTS", 5)
    safety = SafetyFilter(plants.nonlinear())
    assert safety._engine.space.nearest is None
    assert safety.filter([0.0959, -0.4892], 3).action == pytest.approx([0.544276], abs=1e-3)


@pytest.mark.parametrize("name", ["linear", "nonlinear", "quadrotor_linear"])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda safety: pickle.loads(pickle.dumps(safety))])
def test_copies_and_used_filters_go_on_alike(name, duplicate):
    safety = SafetyFilter(getattr(plants, name)())

    def actions(safety, start, seed):
        return [result.action.tobytes() for _, _, result in drive(safety, start, 30, seed)]

    first = actions(safety, safety.plant.equilibrium[0], 1)
    safety.reset()
    *_, (state, _, result) = drive(safety, safety.plant.equilibrium[0], 30, 2)
    state, twin = safety.plant.step(state, result.action), duplicate(safety)
    assert actions(safety, state, 3) == actions(twin, state, 3)
    safety.reset()
    assert actions(safety, safety.plant.equilibrium[0], 1) == first


@pytest.mark.parametrize("name", ["linear", "nonlinear"])
def test_a_batch_gives_the_answers_of_separate_filters(name):
    plant, rng = getattr(plants, name)(), np.random.default_rng(0)
    states = np.array([[0, 0], [0.02, 0.1], [-0.2, 0.8]]) * (5 if name == "linear" else 1)
    batched, singles = SafetyFilter(plant), [SafetyFilter(plant) for _ in states]
    for step in range(30):
        rows = [0, 1, 2] if step % 3 else [2, 0]
        proposals = rng.uniform(-4, 4, (len(rows), 1)) * (np.nan if step == 7 else 1)
        batch = batched.filter_batch(states[rows], proposals, rows)
        for index, row in enumerate(rows):
            one = singles[row].filter(states[row], proposals[index])
            for field in ("action", "status", "value", "intervened", "fallback"):
                assert getattr(batch, field)[index] == getattr(one, field)
        states[rows] = plant.step(states[rows], batch.action)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_slanted_input_set_is_met_exactly_and_by_projection(backend):
    diamond = Polytope([[1, 1], [1, -1], [-1, 1], [-1, -1]], [0.3] * 4)
    plant = Plant.linear(np.eye(2), np.eye(2), state_set=Polytope.box([-1, -1], [1, 1]), input_set=diamond)
    safety = SafetyFilter(plant, backend=backend)
    assert safety.filter([0, 0], [0.3, 0.2]).action == pytest.approx([0.2, 0.1], abs=1e-5)
    for state, _, result in drive(safety, np.zeros(2), 40):
        assert diamond.contains(result.action) and plant.state_set.contains(state)
        assert result.status == "safe" and not result.fallback


def test_is_safe_has_no_holes_where_least_squares_is_degenerate():
    states = np.zeros((2, 12))
    states[:, [5, 11]] = [[1.4, 6.4], [1.5, 7.4]]
    assert shared_filter("quadrotor_linear").is_safe(states).all()
