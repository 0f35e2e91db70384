import math
import pickle

import casadi as ca
import control
import numpy as np
import pytest
from scipy import signal
from scipy.integrate import solve_ivp

from pcbf_gym import Plant, Polytope, SafetyFilter

SETS = {"state_set": Polytope.box([-1, -1], [1, 1]), "input_set": Polytope.box(-1, 1)}
A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0], [0.1]])
X, U = np.array([0.3, -0.7]), np.array([0.6])


def unpacking(x, u):
    angle, rate = x
    return angle + 0.1 * rate, rate + np.sin(angle) + u[0]


def filling(x, u):
    successor = np.zeros_like(x)
    successor[0] = x[1]
    successor += u[0] * x
    return successor


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "f",
    [
        unpacking,
        filling,
        lambda x, u: A @ x + B @ u,
        lambda x, u: np.array([x[1], np.cos(x[0]) * u[0]]),
        lambda x, u: np.tanh(x) + np.clip(u, -0.5, 0.5),
        lambda x, u: [np.abs(x[1]) * x[1], np.maximum(x[0], 0) + u[0]],
        lambda x, u: np.concatenate([x[1:], u]) * np.linalg.norm(x),
        lambda x, u: ca.vertcat(x[1], ca.sin(x[0]) + u),
        lambda x, u: ca.mtimes(A, x) + ca.mtimes(B, u),
        lambda x, u: [ca.if_else(x[0] > 0, x[0], 0), u[0]],
    ],
)
def test_a_model_written_in_any_usual_way_is_traced(f):
    expected = np.array(ca.DM(f(X.copy(), U)) if isinstance(f(X, U), ca.DM) else list(map(float, f(X, U))))
    np.testing.assert_allclose(Plant.discrete(f, **SETS).step(X, U), expected.ravel(), atol=1e-15)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x, u: [math.sin(x[0]), u[0]], "np.sin for math.sin"),
        (lambda x, u: [x[0] if x[0] > 0 else 0, u[0]], "casadi.if_else"),
        (lambda x, u: [max(x[0], 0), u[0]], "casadi.fmax"),
        (lambda x, u: x + np.random.default_rng().normal(size=2), "random"),
        (lambda x, u: [x[0]], "returns 1 values"),
        (lambda x, u: [x[2], u[0]], "vectors of 2 and 1 entries"),
    ],
)
def test_an_untraceable_model_is_told_what_to_write(f, message):
    with pytest.raises(ValueError, match=message):
        Plant.discrete(f, **SETS)


def test_linearity_is_read_off_the_model():
    affine = Plant.discrete(lambda x, u: A @ x + B @ u + 0.01, **SETS)
    assert affine.is_linear
    np.testing.assert_array_equal(affine.A, A)
    assert not Plant.discrete(lambda x, u: A @ x + B @ u - 0.01 * np.sign(x), **SETS).is_linear


@pytest.mark.parametrize(("method", "tolerance"), [("euler", 2e-3), ("rk4", 1e-7)])
def test_continuous_models_follow_the_ode(method, tolerance):
    def ode(x, u):
        return [x[1], np.sin(x[0]) + u[0]]

    exact = solve_ivp(lambda _, x: ode(x, U), (0, 0.05), X, rtol=1e-12, atol=1e-12).y[:, -1]
    error = np.abs(Plant.continuous(ode, dt=0.05, method=method, **SETS).step(X, U) - exact).max()
    assert tolerance / 100 < error < tolerance


@pytest.mark.parametrize("build", [control.ss, signal.StateSpace])
def test_state_space_objects(build):
    outputs = np.eye(2), np.zeros((2, 1))
    continuous = build([[0, 1], [0, 0]], [[0], [1]], *outputs)
    plant = Plant.from_state_space(continuous, dt=0.2, **SETS)
    np.testing.assert_allclose(np.hstack([plant.A, plant.B]), [[1, 0.2, 0.02], [0, 1, 0.2]])
    np.testing.assert_array_equal(Plant.linear(build(A, B, *outputs, dt=0.1), **SETS).B, B)
    with pytest.raises(ValueError, match="continuous"):
        Plant.linear(continuous, **SETS)
    with pytest.raises(ValueError, match="already discrete"):
        Plant.from_state_space(build(A, B, *outputs, dt=0.1), dt=0.2, **SETS)


def test_a_plant_made_from_a_lambda_pickles():
    plant = Plant.discrete(lambda x, u: np.sin(x) + u, horizon=7, **SETS)
    twin = pickle.loads(pickle.dumps(plant))
    assert twin.horizon == 7
    np.testing.assert_array_equal(twin.step([X, -X], [U, U]), [plant.step(X, U), plant.step(-X, U)])


def test_the_equilibrium_is_found_away_from_the_origin():
    tank = Plant.discrete(
        lambda x, u: x + 0.1 * (u - np.sqrt(x)),
        state_set=Polytope.box(100, 900),
        input_set=Polytope.box(0, 15),
    )
    level, inflow = tank.equilibrium
    assert 100 < level[0] < 225
    assert inflow[0] == pytest.approx(np.sqrt(level[0]), abs=1e-7)


def test_columns_stand_for_states_actions_margins_and_terminal_points():
    plant = Plant.linear(A, B, **SETS)
    np.testing.assert_allclose(plant.step(X[:, None], U[:, None]), A @ X + B @ U)
    columns = SafetyFilter(plant, horizon=20, margin=[[0.1], [0.2]], terminal=[[0.3], [0]])
    flat = SafetyFilter(plant, horizon=20, margin=[0.1, 0.2], terminal=[0.3, 0])
    action = columns.filter([[0.85], [0.25]], [[1.0]]).action
    assert action.tolist() == flat.filter([0.85, 0.25], [1.0]).action.tolist() != [1.0]


def test_float32_bounds_lie_inside_the_input_set():
    plant = Plant.linear(A, B, state_set=SETS["state_set"], input_set=Polytope.box(-0.3, 0.1))
    low, high = (float(bound[0]) for bound in plant.input_bounds_float32)
    assert -0.3 <= low < -0.3 + 1e-7 and 0.1 - 1e-8 < high <= 0.1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Plant.linear(np.eye(3), np.ones((3, 1)), **SETS), "3 states"),
        (lambda: Plant.linear(A, np.ones((3, 1)), **SETS), "as many rows"),
        (lambda: Plant.linear(A * np.nan, B, **SETS), "finite"),
        (lambda: Plant.linear(A, B, **SETS | {"input_set": Polytope.box(0, np.inf)}), "bounded"),
        (lambda: Plant.linear(A, B, **SETS | {"input_set": Polytope.box(0, 0)}), "no interior"),
        (lambda: Plant.linear(A, B, **SETS | {"state_set": [-1, 1]}), "Polytope.box"),
        (lambda: Plant.continuous(unpacking, dt=0, **SETS), "positive"),
        (lambda: Plant.continuous(unpacking, dt=0.1, method="rk45", **SETS), "'euler' or 'rk4'"),
        (lambda: Plant.linear(control.tf(1, [1, 1]), **SETS), "control.ss"),
    ],
)
def test_bad_plants_are_refused_with_the_cause(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
