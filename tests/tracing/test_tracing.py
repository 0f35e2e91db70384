import dataclasses
import functools
import math
import threading
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from numpy.lib import NumpyVersion
from numpy.linalg import inv

from pcbf_gym import Plant, Polytope
from pcbf_gym.tracing.trace import trace

pytestmark = pytest.mark.filterwarnings("error")

DOMAINS = [Polytope.box([-2] * 3, [2] * 3), Polytope.box([-1] * 3, [1] * 3)]
A, C = np.array([[2, 1, 0], [0.5, 3, -1], [0, 1, 4]]), np.array([1.0, -2.0, 0.5])
OLD_STYLE = A.view(np.matrix)
TABLE = ca.interpolant("table", "linear", [[-2, 0, 2]], [1, 0, 3])
# Zeros, ties and knots, which random points miss.
POINTS = [([0, 1, -1], [0.5, 0, -0.5]), ([1, 1, 0.5], [1, -1, 0]), ([-1.7, 0.3, 1.9], [-0.2, 0.9, 0.4])]


def mass(x):
    return np.array([[x[0], 2 + np.cos(x[1])], [3, 0.1 * x[2]]])


def large_mass(x):
    return np.block([[np.diag(x[:2]), 3 * np.eye(2) + np.sin(x[2])], [5 * np.eye(2), mass(x) / 9]])


def filled_in(x, u):
    matrix, rates = np.eye(2), np.zeros(3)
    matrix[0, 1], rates[2] = x[0], u[0]
    rates[:2] += np.linalg.solve(matrix, u[:2])
    rates[rates < 0] = 0.25
    return rates


def made_like(x, u):
    rates = np.array([0.0, 1.0], like=x)
    rates[0] = np.linalg.norm(x[0]) + (x > 0).astype(int) @ u
    return rates


def local_import(x, u):
    import numpy.linalg as la

    return la.solve(mass(x), [u[0], 1.0])


class Body:
    def force(self, u):
        return u[:2]


@dataclasses.dataclass(frozen=True)
class Arm(Body):
    length: float

    @property
    def gain(self):
        return 2 * self.length

    @staticmethod
    def inverse(x):
        return inv(mass(x))

    def force(self, u):
        return self.gain * np.array(super().force(u), dtype=float)

    def __call__(self, x, u):
        return self.inverse(x) @ self.force(u) + Arm.inverse(x)[0]


ROBOTS = types.SimpleNamespace(arm=Arm(0.3))

NUMPY_MODELS = [
    lambda x, u: [x[0] * u, u * x[0], x[0] * C, C * x[0], x[0] + C, x[0] - u, C / (3 + x[0]), 2.0 ** x[0]],
    lambda x, u: np.concatenate([[-x[1:] @ u[1:]], x[0] * u + np.cross(x, u), np.sin(x[0]) * u, -x[0] * C]),
    lambda x, u: [A @ x, x @ A, A.dot(x), x.dot(u), np.dot(x, A), (x[0] * A) @ u, np.dot(x[0], u)],
    lambda x, u: [np.outer(x, u), np.cross(C, x), np.sum(x), x.prod(), np.mean(x), np.cumsum(x), np.diff(x)],
    lambda x, u: [np.trace(np.outer(x, u)), np.diag(x) @ u, np.kron(x, C)],
    pytest.param(
        lambda x, u: np.einsum("ij,j->i", A, x),
        marks=pytest.mark.skipif(NumpyVersion(np.__version__) < "1.25.0", reason="needs NumPy 1.25's einsum"),
    ),
    lambda x, u: [np.stack([x, C]), np.hstack([x[0], 1, u]), np.vstack([x, u]).T, np.stack([x[0], u[0]])],
    lambda x, u: [np.sum(x[:0]), np.outer(x, u).sum(axis=0), np.roll(x, 1), np.append(x, u[0]), np.r_[x, 1]],
    lambda x, u: [np.sin(np.array([x[0], 1.0])), np.abs(np.array([x[0], u[0]])), x[0] * mass(x)],
    lambda x, u: [np.linalg.solve(mass(x), u[:2]), np.linalg.inv(mass(x)), np.linalg.det(mass(x))],
    lambda x, u: [np.linalg.solve(large_mass(x), np.append(u, 1)), np.linalg.det(large_mass(x))],
    lambda x, u: [inv(large_mass(x)), inv(np.array([[3 + x[0]]])), inv(np.diag(x) + 3 * A[::-1])],
    lambda x, u: [
        np.linalg.solve(A, x),
        np.linalg.solve(mass(x), np.ones((2, 3))),
        np.linalg.pinv(np.eye(3)) @ u,
    ],
    lambda x, u: [np.linalg.norm(x, order) for order in (None, 1, 2, 3, np.inf, -np.inf)],
    lambda x, u: [np.linalg.norm(mass(x), order) for order in (None, "fro", 1, np.inf)],
    lambda x, u: [np.linalg.norm(np.stack([x, u]), axis=1), np.linalg.norm([x[0], 1], 1)],
    lambda x, u: [np.where(x > 0, x, u), np.where(x[0] >= u[0], 1, C), np.where(C > 0, x, 0), (x > 0) * u],
    lambda x, u: [np.where((x > 0) & ~(u > 0) | (x == u), 1, 2), np.where((x[0] < 0) | ~(u[0] > 0), x[1], 7)],
    lambda x, u: [np.where(x > 0, np.sqrt(x), 0), np.where(np.asarray(x) != 0, 1 / x, 0)],
    lambda x, u: [
        np.where(np.any(x > 1), 1, 0),
        np.where(np.all(x > 0), 1, 0),
        np.select([x > 1, x > 0], [u, x], 5),
    ],
    lambda x, u: [np.interp(x, [-1, 0, 1], [3, 0, 2]), np.interp(x[0], [-1, 1], u[:2], left=9, right=8)],
    lambda x, u: np.interp(x, [0.2, 0.9, 0.5], [3, 0, 2], period=1.25),
    lambda x, u: [
        np.clip(x, -1, C + 2),
        np.clip(x[0], None, u[0]),
        x.clip(0),
        np.maximum(x[0], u),
        np.minimum(0, x[0]),
    ],
    lambda x, u: [np.max(x), x.min(), np.max([x[0], 0]), np.outer(x, u).max(), np.min(mass(x), axis=0)],
    lambda x, u: [abs(x), abs(x[0]), np.sign(x), np.copysign(0.3, x), np.hypot(x, u[0]), np.arctan2(x[0], u)],
    lambda x, u: [np.square(x), np.power(x, 3), x**2, np.heaviside(x, 0.5), np.deg2rad(x), np.cbrt(x)],
    lambda x, u: [np.polyval(C, x), np.polyval(C, x[0]), np.polyval(u, 2.0), np.logaddexp(x, 0), np.round(x)],
    lambda x, u: [np.mod(x, 0.75), x[0] % -0.75, (x + np.pi) % (2 * np.pi), x // 0.75],
    lambda x, u: A @ x.reshape(-1, 1) + x[0] * u[:, None],
    lambda x, u: [
        OLD_STYLE @ x + OLD_STYLE @ u,
        (OLD_STYLE @ x)[0, 1],
        np.tanh(OLD_STYLE @ x[:, None]),
        x * OLD_STYLE,
    ],
    lambda x, u: [np.asarray(x) * x[0], np.asarray(x, dtype=float), x.astype(float), np.ones_like(x) * u[0]],
    lambda x, u: [np.atleast_1d(x[0]), np.full(2, x[0]), np.sin(np.zeros_like(x)), np.full_like(x, u[0])],
    lambda x, u: np.divide(u, x, out=np.zeros_like(x), where=x != 0),
    filled_in,
    made_like,
    local_import,
    Arm(0.5),
    lambda x, u: ROBOTS.arm(x, u),
    functools.partial(lambda x, u, solve: solve(mass(x), C[:2]), solve=np.linalg.solve),
]
CASADI_MODELS = [
    lambda x, u: [ca.if_else(x[0] > 0, x[1], 0), np.sin(ca.fabs(x[0])), ca.sin(x[0]) * u, TABLE(x[0]) * u[0]],
    lambda x, u: ca.DM(A) @ x + x[0] * ca.vertcat(u[1], u[0], 1) + ca.sumsqr(x) + ca.cross(x, u),
    lambda x, u: [
        np.tanh(ca.mtimes(A, x)),
        x + ca.fmax(u, 0),
        ca.solve(ca.DM(A), x),
        ca.if_else(x > 0, x, u),
    ],
    lambda x, u: ca.vertcat(*ca.vertsplit(np.cos(x)), x.size1(), x[1, 0], (x.T @ u)[0, 0]),
]


def flat(value):
    return np.concatenate(
        [np.ravel(np.array(each, float)) for each in (value if isinstance(value, list) else [value])]
    )


@pytest.mark.parametrize("f", NUMPY_MODELS, ids=range(len(NUMPY_MODELS)))
def test_ordinary_numpy_traces(f):
    traced = trace(f, DOMAINS, "The model")
    for x, u in np.array(POINTS):
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(traced(x, u).full().ravel(), flat(f(x, u)), rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("f", CASADI_MODELS, ids=range(len(CASADI_MODELS)))
def test_casadi_functions_trace_alone_or_among_numpy(f):
    traced = trace(f, DOMAINS, "The model")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for x, u in POINTS:
            np.testing.assert_allclose(traced(x, u).full().ravel(), flat(f(ca.DM(x), ca.DM(u))), atol=1e-14)


def test_the_slope_of_a_solve_is_right_where_the_leading_entry_is_zero():
    def f(x, u):
        return np.linalg.solve(large_mass(x), np.append(u, 1))

    x, u = np.array(POINTS[0], float)
    differences = [(f(x + step, u) - f(x - step, u)) / 2e-6 for step in 1e-6 * np.eye(3)]
    slope = trace(f, DOMAINS, "The model").jacobian()(x, u, 0)[0]
    np.testing.assert_allclose(slope.full().T, differences, atol=1e-8)


def test_solving_with_a_constant_matrix_keeps_a_plant_linear():
    plant = Plant.discrete(lambda x, u: np.linalg.solve(A, x + u), state_set=DOMAINS[0], input_set=DOMAINS[1])
    np.testing.assert_allclose(plant.A, inv(A))


def test_like_reaches_code_that_cannot_be_redirected():
    helpers = iter([lambda x: np.linalg.inv(np.array([[x[0], 1], [2, 0]], like=x))] * 99)
    traced = trace(lambda x, u: next(helpers)(x), DOMAINS, "The model")
    np.testing.assert_allclose(traced([4, 0, 0], 0).full().ravel(), [0, 0.5, 1, -2])


@pytest.mark.parametrize("bound", [1e6, 1e14, 1e20, float(np.finfo(np.float32).max), np.inf])
def test_far_bounds_neither_fail_a_right_trace_nor_hide_a_wrong_one(bound):
    domains = [Polytope.box([-bound, 5, -bound], [bound, bound, -7]), DOMAINS[1]]
    traced = trace(lambda x, u: [np.sin(A @ x), np.exp(x[1]), np.log(x[1] - 5)], domains, "The model")
    assert float(traced([0, 6, -8], 0)[3]) == pytest.approx(math.exp(6))
    with pytest.raises(ValueError, match="its trace gives"):
        trace(lambda x, u: x + 1e-3 * np.random.default_rng().normal(size=3), domains, "The model")


def test_a_model_that_is_nowhere_finite_is_refused():
    with pytest.raises(ValueError, match="NaN or infinity at every point"):
        trace(lambda x, u: np.sqrt(x - 5), DOMAINS, "The model")


def casadi_solvers():
    z, p = ca.SX.sym("z"), ca.SX.sym("p")
    flow = ca.integrator("flow", "cvodes", {"x": z, "p": p, "ode": p - z}, 0, 0.05)
    root = ca.rootfinder("root", "newton", {"x": z, "p": p, "g": z**3 + z - p})
    start = ca.MX.sym("start")
    wrapped = ca.Function("wrapped", [start], [flow(x0=start, p=1)["xf"]])
    return [lambda x, u: flow(x0=x, p=u)["xf"], lambda x, u: root(0, x[0] + u[0]), lambda x, u: wrapped(x)]


@pytest.mark.parametrize("f", casadi_solvers())
def test_a_solver_inside_a_model_is_refused(f):
    with pytest.raises(ValueError, match=r"Plant\.continuous"):
        Plant.discrete(f, state_set=Polytope.box(-1, 1), input_set=Polytope.box(-1, 1))


def global_state():
    return list(warnings.filters), np.geterr(), np.array, np.linalg.solve, globals()["np"], globals()["inv"]


def test_overlapping_traces_leave_the_process_as_it_was():
    before, mode, meeting = global_state(), ca.GlobalOptions.getNumpyMode(), threading.Barrier(3, timeout=60)

    def work(gain):
        waits = iter([meeting.wait])

        def f(x, u):
            next(waits, int)()  # every thread is inside its first call at once
            return gain * inv(mass(x))[0] * np.cos(ca.fabs(x[0]))

        return trace(f, DOMAINS, "The model")([0, 0, 0], 0).full().ravel(), global_state()

    with ThreadPoolExecutor(3) as pool:
        values, states = zip(*pool.map(work, [3, 6, 9]), strict=True)
    np.testing.assert_allclose(values, [[0, 1], [0, 2], [0, 3]])
    assert all(state == before for state in (*states, global_state()))
    assert ca.GlobalOptions.getNumpyMode() == mode
