"""Each solver of dense programmes against the conditions of optimality, and against HiGHS on feasibility."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

from pcbf_gym import SafetyFilter, plants
from pcbf_gym.compile.lanes import padded
from pcbf_gym.compile.record import interpret
from pcbf_gym.safety import planning
from pcbf_gym.safety.deadline import Deadline
from pcbf_gym.safety.search.qp import dense_qp
from pcbf_gym.safety.search.qp.active_set import ActiveSetSolver
from pcbf_gym.safety.search.qp.daqp_qp import DaqpSolver
from pcbf_gym.safety.search.qp.programme import BROKEN, SOLVED, UNBOUNDED, UNFINISHED, Programme


def in_python(programme):
    """Here NumPy checks every index, which machine code does not."""
    interpret(solver := ActiveSetSolver(programme, Deadline()))
    return solver


SOLVERS = {
    "compiled": lambda each: ActiveSetSolver(each, Deadline()),
    "python": in_python,
    "daqp": DaqpSolver,
}


@pytest.fixture(params=SOLVERS)
def make_solver(request):
    return SOLVERS[request.param]


def padded_rows(rows):
    (result := padded(*rows.shape))[:, : rows.shape[1]] = rows
    return result


def with_rows(rows, prices=1.0):
    programme = Programme(rows.shape[1], padded_rows(rows))
    programme.prices[: programme.size] = prices
    return programme


def solved(solver, programme, start, has_new_matrices=True):
    programme.sides[:] = start
    return solver.solve(has_new_matrices)


def feasible_programme(rng, kind):
    """With sparse, repeated, empty and one-sided rows and some equalities, at sizes on and off the lanes."""
    size = rng.choice([1, 3, 8, 9, 17, 24])
    rows = rng.normal(size=(3 * size + 2, size)) * (rng.random((3 * size + 2, size)) < 0.6)
    rows[-1], rows[-2] = 2 * rows[0], 0.0
    root, boxed = rng.normal(size=(size, size)), rng.integers(size + 1)
    rows, prices = (
        np.vstack([np.eye(boxed, size), rows]),
        {"diagonal": rng.uniform(0.5, 2, size), "dense": 1.0},
    )
    programme = with_rows(rows, prices.get(kind, 1e-4))
    programme.is_dense, programme.dense[:, :size] = kind == "dense", root @ root.T
    values = rows @ rng.normal(size=size)
    below, above = rng.choice([0.1, 1.0, 2 * UNBOUNDED], (2, len(values)))
    equalities = slice(boxed + 1, boxed + 1 + size // 4)
    below[equalities] = above[equalities] = 0.0
    programme.lower[:], programme.upper[:] = np.clip([values - below, values + above], -UNBOUNDED, UNBOUNDED)
    programme.cost[:size] = 5 * rng.normal(size=size)
    return programme


def assert_optimal(programme):
    size, multipliers = programme.size, programme.multipliers
    point, rows = programme.point[:size], programme.rows[:, :size]
    hessian = np.diag(programme.prices[:size]) + programme.is_dense * programme.dense[:, :size]
    tolerance = 1e-8 * (1 + np.abs(point).max())
    values = rows @ point
    assert (programme.lower - tolerance <= values).all() and (values <= programme.upper + tolerance).all()
    gradient = hessian @ point + programme.cost[:size] + multipliers @ rows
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
            assert solved(solver, programme, start, new_rows) == SOLVED
            assert_optimal(programme)
            start = np.sign(programme.multipliers)
            programme.cost[: programme.size] += rng.normal(size=programme.size)


@pytest.mark.parametrize("name", ["compiled", "python"])
def test_a_wrong_guess_and_earlier_programmes_change_no_answer(name):
    rng = np.random.default_rng(1)
    for kind in ["diagonal", "dense", "nearly linear"] * 3:
        programme = feasible_programme(rng, kind)
        solver, count = SOLVERS[name](programme), len(programme.lower)
        assert solved(solver, programme, 0.0) == SOLVED
        first = programme.point.tolist()
        assert solved(solver, programme, rng.choice([-1.0, 0.0, 1.0], count), False) == SOLVED
        assert_optimal(programme)
        assert solved(solver, programme, 0.0) == SOLVED and programme.point.tolist() == first


def test_a_programme_has_a_solution_where_highs_finds_a_point(make_solver):
    rng, outcomes = np.random.default_rng(2), set()
    for _ in range(30):
        programme = with_rows(rng.normal(size=(14, 5)))
        programme.upper[:] = rng.normal(0.3, 1.0, 14)
        has_point = linprog(np.zeros(5), programme.rows[:, :5], programme.upper, bounds=(None, None)).success
        assert (solved(make_solver(programme), programme, 0.0) == SOLVED) == has_point
        outcomes.add(has_point)
    assert outcomes == {True, False}


@pytest.mark.parametrize("part", ["cost", "rows", "upper"])
@pytest.mark.parametrize("name", ["compiled", "python"])
def test_nan_is_an_error_and_leaves_nothing_behind(name, part):
    programme = feasible_programme(np.random.default_rng(3), "dense")
    solver, start = SOLVERS[name](programme), 0.0
    entries = getattr(programme, part).reshape(-1)
    kept, entries[0] = entries[0], np.nan
    assert solved(solver, programme, start) == BROKEN
    entries[0] = kept
    assert solved(solver, programme, start) == SOLVED
    assert_optimal(programme)


def test_a_long_solve_stops_at_the_deadline():
    deadline, programme = Deadline(-1.0), with_rows(np.eye(100))
    programme.upper[:] = -np.random.default_rng(4).uniform(1, 2, 100)
    solver = ActiveSetSolver(programme, deadline)
    deadline.start()
    deadline.has_fallback = True
    assert solved(solver, programme, 0.0) == UNFINISHED and deadline.was_met
    deadline.lift()
    assert solved(solver, programme, 0.0) == SOLVED and programme.point[:100] == pytest.approx(
        programme.upper
    )


@pytest.mark.parametrize("price", [1.0, 1e-5])
def test_a_ball_gives_clarabels_answers(price):
    rng, on_the_ball = np.random.default_rng(5), 0
    for _ in range(12):
        rows, centre, cost = rng.normal(size=(9, 6)), rng.normal(size=3), rng.normal(size=6)
        qp = dense_qp.DenseQp(6, padded_rows(rows), 3, Deadline())
        programme, qp.has_new_matrices = qp.programme, True
        programme.prices[:], programme.cost[:6] = price, cost
        programme.lower[:], programme.upper[:] = (
            np.append([-2] * 6, centre - 1),
            np.append([2] * 6, centre + 1),
        )
        z = cp.Variable(6)
        limits = [cp.abs(rows[:6] @ z) <= 2, cp.norm(rows[6:] @ z - centre) <= 1]
        least = cp.Problem(cp.Minimize(price * cp.sum_squares(z) / 2 + cost @ z), limits).solve(cp.CLARABEL)
        assert qp.solve(qp.no_active_set) == (least < np.inf)
        if least < np.inf:
            point = programme.point[:6]
            distance = np.linalg.norm(rows[6:] @ point - centre)
            assert distance <= 1 and price * point @ point / 2 + cost @ point == pytest.approx(
                least, abs=1e-6
            )
            on_the_ball += distance > 1 - 1e-6
    assert on_the_ball > 5


@pytest.mark.parametrize("plant", [plants.nonlinear, plants.quadrotor_linear])
def test_where_compiling_is_forbidden_daqp_gives_the_same_actions(plant, monkeypatch, fresh_solvers, caplog):
    plant, usual = plant(), SafetyFilter(plant())
    assert "DAQP" not in usual.describe()
    for module in (dense_qp, planning):
        monkeypatch.setattr(module, "can_compile", lambda: False)
    fresh_solvers()
    other = SafetyFilter(plant)
    assert "DAQP" in other.describe() and "interpreter" in caplog.text
    state, proposal, corrected = np.zeros(plant.state_dim), plant.input_set.vertices()[1], 0
    for _ in range(20):
        wanted, found = usual.filter(state, proposal), other.filter(state, proposal)
        assert found.status == "safe" and not found.fallback
        assert found.action == pytest.approx(wanted.action, abs=1e-3)
        state, corrected = plant.step(state, wanted.action), corrected + wanted.intervened
    assert corrected > 5
