"""Compiled sweeps against CasADi's interpreter and NumPy, and slopes where a model has none."""

import gc

import casadi as ca
import numpy as np
import pytest

from pcbf_gym.compile import jit
from pcbf_gym.compile.differentiable import tamed
from pcbf_gym.compile.matrix_sweep import NumpySweep, ProductSweep
from pcbf_gym.compile.sweep import Sweep, each_index, repeated, side_by_side
from pcbf_gym.safety.certify import linearisation
from pcbf_gym.safety.design.lqr import Regulator

UNARY = "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp expm1 log log1p"
UNARY += " sqrt fabs floor ceil sign erf"
BINARY = "atan2 hypot fmod remainder copysign fmin fmax power lt le eq ne logic_and logic_or"
VALUES = np.array([0.0, -0.0, 0.3, -0.7, 1.0, 2.5, -40.0, 1e-300, 1e300, np.inf, -np.inf, np.nan])


def every_operation(z):
    a, b = z[0], z[1]
    results = [getattr(ca, name)(a) for name in UNARY.split()] + [
        getattr(ca, name)(a, b) for name in BINARY.split()
    ]
    return ca.vertcat(
        *results,
        a + b,
        a - b,
        a * b,
        a / b,
        -a,
        a**2,
        2 * a,
        1 / a,
        a**2.5,
        ca.logic_not(a),
        ca.if_else(a, b, 3),
    )


def test_machine_code_gives_the_interpreters_numbers():
    pairs, z = np.array(np.meshgrid(VALUES, VALUES)).reshape(2, -1).T, ca.SX.sym("z", 2)
    expected = ca.Function("f", [z], [every_operation(z)])(pairs.T).full().T
    found = np.zeros_like(expected)
    sweep = Sweep(lambda z: {"found": every_operation(z)}, {"z": pairs}, {"found": found})
    sweep.run()
    assert sweep.is_compiled
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("kind", ["compiled", "interpreted", "numpy"])
def test_nested_and_reversed_loops_carry_their_values(kind, monkeypatch):
    monkeypatch.setattr(jit, "_MOST_INSTRUCTIONS", 0 if kind == "interpreted" else 1000)
    steps, products = np.random.default_rng(0).normal(size=(3, 2, 2)), np.tile(np.eye(2), (3, 1, 1))
    sweep = (NumpySweep if kind == "numpy" else Sweep)(
        lambda step, product: {"product": step @ product},
        {"step": repeated(steps, 3, 1)[::-1], "product": repeated(products, 3)},
        {"product": repeated(products, 3)},
        inner_counts=[1, 2, 3],
    )
    run = sweep.run
    assert sweep.is_compiled == (kind == "compiled")
    del sweep
    gc.collect()
    run()
    np.testing.assert_allclose(products, [steps[0] @ steps[1] @ steps[2], steps[0] @ steps[1], steps[0]])


@pytest.mark.parametrize("lanes", [1, 4, 8])
def test_indices_side_by_side_give_the_same_numbers_and_touch_no_others(lanes, monkeypatch):
    monkeypatch.setattr(jit, "_COMPILED", {})
    monkeypatch.setattr(jit, "_lanes", lambda: lanes)
    pairs, z = np.array(np.meshgrid(VALUES, VALUES)).reshape(2, -1).T, ca.SX.sym("z", 2)
    expected = ca.Function("f", [z], [every_operation(z)])(pairs.T).full().T
    found, count = side_by_side(np.full_like(expected, 7.0)), len(pairs) - 3
    each_index(
        lambda z: {"found": every_operation(z)}, {"z": side_by_side(pairs)[:count]}, {"found": found[:count]}
    )()
    np.testing.assert_array_equal(found[:count], expected[:count])
    assert (found[count:] == 7.0).all()


@pytest.mark.parametrize("kind", [NumpySweep, ProductSweep])
def test_large_matrices_give_the_gains_of_riccatis_equation(kind, monkeypatch):
    monkeypatch.setattr(linearisation, "matrix_sweep", lambda _: kind)
    m, n, rng = 3, 13, np.random.default_rng(0)
    regulator = Regulator(np.zeros((m, n)), np.eye(n), np.arange(n) > 0, input_weight=0.5, stabilises=True)
    jacobians = rng.normal(size=(3, n, n + m)) / 3
    costs, gains = np.tile(np.eye(n), (4, 1, 1)), np.zeros((3, m, n))
    linearisation.riccati(regulator, jacobians, costs, gains).run()
    cost = np.eye(n)
    for stage in (2, 1, 0):
        A, B = np.split(jacobians[stage], [n], axis=1)
        gain = -np.linalg.solve(regulator.input_weight * np.eye(m) + B.T @ cost @ B, B.T @ cost @ A)
        cost = np.diag(regulator.settled) + A.T @ cost @ (A + B @ gain)
        np.testing.assert_allclose(gains[stage], gain, atol=1e-9)
        np.testing.assert_allclose(costs[stage], cost, atol=1e-9)


def test_a_lookup_table_is_interpreted():
    table, found = ca.interpolant("table", "linear", [[0, 1, 2]], [0, 1, 4]), np.zeros(2)
    sweep = Sweep(lambda x: {"y": table(x)}, {"x": np.array([0.5, 1.5])}, {"y": found})
    sweep.run()
    assert not sweep.is_compiled and found.tolist() == [0.5, 2.5]


@pytest.mark.parametrize(
    "root",
    [
        ca.norm_2,
        lambda v: ca.hypot(v[0], v[1]),
        lambda v: ca.sumsqr(v) ** 0.25,
        lambda v: ca.atan2(v[0], v[1]),
    ],
)
def test_a_tamed_model_has_the_same_values_and_the_true_slope_at_rest(root):
    v, table = ca.SX.sym("v", 2), ca.interpolant("table", "linear", [[-1, 1]], [-2, 2])
    model = ca.Function("f", [v], [v - v * root(v) + table(v[0])])
    twin = tamed(model)
    assert twin([0.3, -0.4]).full() == pytest.approx(model([0.3, -0.4]).full(), rel=1e-15)
    slope = ca.Function("slope", [v], [ca.jacobian(twin(v), v)])([0, 0]).full()
    assert slope == pytest.approx(np.array([[3, 0], [2, 1]]))
