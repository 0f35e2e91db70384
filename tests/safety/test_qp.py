"""Each solver of dense programmes against the conditions of optimality, and against HiGHS on feasibility."""

import numpy as np
import pytest
from scipy.optimize import linprog

from pcbf_gym import SafetyFilter, plants
from pcbf_gym.safety.deadline import Deadline
from pcbf_gym.safety.search.base import SolverError
from pcbf_gym.safety.search.qp.compiled_qp import CompiledQp
from pcbf_gym.safety.search.qp.daqp_qp import DaqpQp
from pcbf_gym.safety.search.qp.pivoting import Pivoting
from pcbf_gym.safety.search.qp.programme import UNBOUNDED, Programme


def in_python(programme, deadline):
    """Here NumPy checks every index, which machine code does not."""
    work = Pivoting(len(programme.cost), programme.lower, programme.upper)
    return CompiledQp(programme, deadline, work, np.errstate(all="ignore")(work.solve))


SOLVERS = {"compiled": CompiledQp.if_possible, "python": in_python, "daqp": DaqpQp}


@pytest.fixture(params=SOLVERS)
def make_solver(request):
    return lambda programme: SOLVERS[request.param](programme, Deadline())


def all_rows(programme):
    return np.vstack([np.eye(programme.boxed, len(programme.cost)), programme.rows])


def feasible_programme(rng, kind):
    """With sparse, repeated, empty and one-sided rows and some equalities, at sizes on and off the lanes."""
    size = rng.choice([1, 3, 8, 9, 17, 24])
    rows = rng.normal(size=(3 * size + 2, size)) * (rng.random((3 * size + 2, size)) < 0.6)
    rows[-1], rows[-2] = 2 * rows[0], 0.0
    root = rng.normal(size=(size, size))
    hessian = {
        "diagonal": np.diag(rng.uniform(0.5, 2, size)),
        "dense": root @ root.T + np.eye(size),
        "nearly linear": 1e-4 * np.eye(size),
    }[kind]
    programme = Programme(hessian, rows, boxed=rng.integers(size + 1))
    values = all_rows(programme) @ rng.normal(size=size)
    below, above = rng.choice([0.1, 1.0, 2 * UNBOUNDED], (2, len(values)))
    equalities = slice(programme.boxed + 1, programme.boxed + 1 + size // 4)
    below[equalities] = above[equalities] = 0.0
    programme.lower[:], programme.upper[:] = np.clip([values - below, values + above], -UNBOUNDED, UNBOUNDED)
    programme.cost[:] = 5 * rng.normal(size=size)
    return programme


def assert_optimal(programme, solution):
    point, multipliers = solution
    rows, tolerance = all_rows(programme), 1e-8 * (1 + np.abs(point).max())
    values = rows @ point
    assert (programme.lower - tolerance <= values).all() and (values <= programme.upper + tolerance).all()
    gradient = programme.hessian @ point + programme.cost + multipliers @ rows
    assert np.abs(gradient).max() < 1e-6 * (1 + np.abs(multipliers).max())
    assert (values > programme.upper - tolerance)[multipliers > 1e-7].all()
    assert (values < programme.lower + tolerance)[multipliers < -1e-7].all()


@pytest.mark.parametrize("kind", ["diagonal", "dense", "nearly linear"])
def test_answers_are_optimal_cold_and_warm(make_solver, kind):
    rng = np.random.default_rng(0)
    for _ in range(10):
        programme = feasible_programme(rng, kind)
        solver, start = make_solver(programme), np.zeros(len(programme.lower))
        for new_rows in (True, False):
            solution = solver.solve(start, new_rows)
            assert_optimal(programme, solution)
            start = np.sign(solution.multipliers)
            programme.cost += rng.normal(size=len(programme.cost))


@pytest.mark.parametrize("name", ["compiled", "python"])
def test_a_wrong_guess_and_earlier_programmes_change_no_answer(name):
    rng = np.random.default_rng(1)
    for kind in ["diagonal", "dense", "nearly linear"] * 3:
        programme = feasible_programme(rng, kind)
        solver, count = SOLVERS[name](programme, Deadline()), len(programme.lower)
        first = solver.solve(np.zeros(count), True)
        assert_optimal(programme, solver.solve(rng.choice([-1.0, 0.0, 1.0], count), False))
        assert solver.solve(np.zeros(count), True).point.tolist() == first.point.tolist()


def test_a_programme_has_a_solution_where_highs_finds_a_point(make_solver):
    rng, outcomes = np.random.default_rng(2), set()
    for _ in range(30):
        programme = Programme(np.eye(5), rng.normal(size=(14, 5)), boxed=0)
        programme.upper[:] = rng.normal(0.3, 1.0, 14)
        has_point = linprog(np.zeros(5), programme.rows, programme.upper, bounds=(None, None)).success
        assert (make_solver(programme).solve(np.zeros(14), True) is not None) == has_point
        outcomes.add(has_point)
    assert outcomes == {True, False}


@pytest.mark.parametrize("part", ["cost", "rows", "upper"])
@pytest.mark.parametrize("name", ["compiled", "python"])
def test_nan_is_an_error_and_leaves_nothing_behind(name, part):
    programme = feasible_programme(np.random.default_rng(3), "dense")
    solver, start = SOLVERS[name](programme, Deadline()), np.zeros(len(programme.lower))
    entries = getattr(programme, part).reshape(-1)
    kept, entries[0] = entries[0], np.nan
    with pytest.raises(SolverError, match="not finite"):
        solver.solve(start, True)
    entries[0] = kept
    assert_optimal(programme, solver.solve(start, True))


def test_a_long_solve_stops_at_the_deadline():
    rng, deadline = np.random.default_rng(4), Deadline()
    programme = Programme(np.eye(100), np.eye(100), boxed=0)
    programme.upper[:] = -rng.uniform(1, 2, 100)
    solver = CompiledQp.if_possible(programme, deadline)
    deadline.start(-1.0, has_fallback=lambda: True)
    assert solver.solve(np.zeros(100), True) is None and deadline.was_met
    deadline.lift()
    assert solver.solve(np.zeros(100), True).point == pytest.approx(programme.upper)


@pytest.mark.parametrize("plant", [plants.nonlinear, plants.quadrotor_linear])
def test_where_compiling_is_forbidden_daqp_gives_the_same_actions(plant, monkeypatch, fresh_solvers):
    plant, usual = plant(), SafetyFilter(plant())
    monkeypatch.setattr(CompiledQp, "if_possible", lambda *_: None)
    fresh_solvers()
    other = SafetyFilter(plant)
    assert "DAQP" in other.describe() and "DAQP" not in usual.describe()
    state, proposal, corrected = np.zeros(plant.state_dim), plant.input_set.vertices()[1], 0
    for _ in range(20):
        wanted, found = usual.filter(state, proposal), other.filter(state, proposal)
        assert found.status == "safe" and not found.fallback
        assert found.action == pytest.approx(wanted.action, abs=1e-3)
        state, corrected = plant.step(state, wanted.action), corrected + wanted.intervened
    assert corrected > 5
