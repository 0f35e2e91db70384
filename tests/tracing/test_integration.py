import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from pcbf_gym import Plant, Polytope, plants

pytestmark = pytest.mark.filterwarnings("error")

FAR = [1e6, 1e20, float(np.finfo(np.float32).max), np.inf]


@pytest.fixture
def build(caplog):
    """A plant, and the substeps that its warning names: 1 if there is none."""

    def build(ode, dt, low, high, inputs=(-1, 1), **options):
        caplog.clear()
        options = {"state_set": Polytope.box(low, high), "input_set": Polytope.box(*inputs)} | options
        plant = Plant.continuous(ode, dt, **options)
        assert [(each.name, each.levelname) for each in caplog.records] in ([], [("pcbf_gym", "WARNING")])
        return plant, int(re.search(r"substeps=(\d+)", caplog.text)[1]) if caplog.records else 1

    return build


def exact(ode, dt, x, u):
    return solve_ivp(lambda _, x: ode(x, np.array(u)), (0, dt), x, "LSODA", rtol=1e-9, atol=1e-11).y[:, -1]


def motor(x, u):
    return [-0.1 * x[0] + 50 * x[1], -50 * x[0] - 1000 * x[1] + 1000 * u[0]]


def cubic(x, u):
    return u - x**3


def wall(x, u):
    return [x[1], u[0] - 1e4 * np.maximum(x[0] - 0.8, 0) - 300 * x[1] * (x[0] > 0.8)]


def drag(x, u):
    return [x[1], u[0] - 0.1 * x[1] * np.abs(x[1])]


@pytest.mark.parametrize(
    ("ode", "dt", "bound", "x", "method", "most"),
    [
        (motor, 0.004, [100, 5], [3, 1], "rk4", 8),
        (motor, 0.004, [100, 5], [3, 1], "euler", 8),
        (motor, 0.0025, [np.inf, 5], [0, 0], "rk4", 5),  # stable in one step, but far off
        (lambda x, u: [x[1], u[0] - 400 * x[0]], 0.2, [1, 20], [1, 0], "rk4", 16),
        (cubic, 0.1, [10], [10], "rk4", 32),
        (wall, 0.05, [1, 1], [0.99, 0], "rk4", 16),
        (lambda x, u: 20 * u - 20 * x * np.abs(x), 0.1, [1], [0.5], "euler", 16),
    ],
)
def test_a_stiff_ode_gets_enough_substeps_and_says_how_many(build, ode, dt, bound, x, method, most):
    bounds = -np.array(bound), bound
    plant, substeps = build(ode, dt, *bounds, method=method)
    assert 1 < substeps <= most
    np.testing.assert_allclose(plant.step(x, 1), exact(ode, dt, x, [1]), rtol=0.02, atol=0.01)
    named, warned = build(ode, dt, *bounds, method=method, substeps=substeps)
    assert warned == 1
    np.testing.assert_array_equal(named.step(x, 1), plant.step(x, 1))


@pytest.mark.parametrize("substeps", [1, np.int64(3)])
def test_given_substeps_are_taken_as_they_are(build, substeps):
    plant, warned = build(lambda x, u: u - 12 * x, 1.0, -1, 1, method="euler", substeps=substeps)
    assert warned == 1 and plant.step(1, 0) == pytest.approx((1 - 12 / substeps) ** substeps)


def test_a_sound_step_is_the_textbook_formula_bit_for_bit(build):
    def ode(x, u):
        return np.array([x[1], u[0] - 7 * x[0] * x[0] * x[0] - 3 * x[1]])

    x, u, dt = np.array([0.3, -0.7]), [0.6], 0.1
    k1 = ode(x, u)
    k2 = ode(x + dt / 2 * k1, u)
    k3 = ode(x + dt / 2 * k2, u)
    expected = x + dt * ((k1 + 2 * k2 + 2 * k3 + ode(x + dt * k3, u)) / 6)
    np.testing.assert_array_equal(build(ode, dt, [-1, -1], [1, 1])[0].step(x, u), expected)


def test_the_built_in_plants_take_one_step(caplog):
    for make in (plants.nonlinear, plants.cartpole, plants.car, plants.quadrotor_2d):
        make.__wrapped__()
    assert not caplog.records


def tanks(level, pump):
    out = np.array([3.5e-3, 3e-3, 2e-3, 2.5e-3]) * np.sqrt(19.62 * level)
    return np.array([out[2], out[3], 0, 0]) - out + [1.7e-4, 1.9e-4, 7.6e-4, 6.8e-4] * pump[[0, 1, 1, 0]]


def joined_tanks(x, u):
    flow = 0.1 * np.sign(x[0] - x[1]) * np.sqrt(np.abs(x[0] - x[1]))
    return [0.1 * u[0] - flow, flow - 0.1 * np.sqrt(x[1])]


def spinning(x, u):
    return [x[1], u[0] + x[2] ** 2 * np.sin(x[0]), u[0] - 2 * x[1] * x[2] * np.sin(x[0])]


@pytest.mark.parametrize(
    ("ode", "dt", "low", "high", "options"),
    [
        (tanks, 1000 / 60, [0] * 4, [0.6] * 4, {"inputs": ([0.1] * 2, [10] * 2)}),
        (tanks, 1000 / 60, [0] * 4, [np.inf] * 4, {"inputs": ([0.1] * 2, [10] * 2)}),
        (joined_tanks, 1.0, [0, 0], [1, 1], {}),
        (lambda x, u: u - 5 * np.sign(x), 0.1, -1, 1, {}),
        (lambda x, u: u + 40 * x, 0.1, -1, 1, {}),
        (lambda x, u: [x[1], u[0] - 100 * x[0] - x[1]], 0.2, [-1, -9], [1, 9], {"method": "euler"}),
        (lambda x, u: u - 19 * x, 0.1, -1, 1, {"method": "euler"}),
        *((drag, 0.1, [-1, -far], [1, far], {}) for far in FAR),
        *((drag, 0.1, [-far, 0], [1, far], {}) for far in FAR),
        *((spinning, 0.05, [-1, -far, -far], [1, far, far], {}) for far in FAR),
        (lambda x, u: drag(x - [0, 1e4], u), 0.1, [-1, -np.inf], [1, np.inf], {}),
    ],
)
def test_edges_kinks_growth_and_far_bounds_are_not_stiffness(build, ode, dt, low, high, options):
    assert build(ode, dt, low, high, **options)[1] == 1


def test_only_states_within_a_slanted_set_count(build):
    def ode(x, u):
        return u - 100 * (x[0] - x[1]) ** 3 * np.array([1, -1])

    band = Polytope([[1, -1], [-1, 1], [1, 0], [-1, 0]], [0.01, 0.01, 1, 1])
    assert build(ode, 0.1, 0, 1, state_set=band)[1] == 1 < build(ode, 0.1, [-1, -1], [1, 1])[1]


@pytest.mark.parametrize("far", FAR)
def test_stiffness_that_the_inputs_reach_is_found_along_an_open_state(build, far):
    def ode(x, u):
        return [x[1], 50 * u[0] - 50 * x[1] ** 3]

    plant, substeps = build(ode, 0.1, [-1, -far], [1, far])
    assert 5 < substeps < 20
    np.testing.assert_allclose(plant.step([0, 1], -1), exact(ode, 0.1, [0, 1], [-1]), atol=0.01)


@pytest.mark.parametrize(
    ("ode", "dt", "bound"), [(motor, 0.004, [100, 5]), (wall, 0.05, [1, 1]), (drag, 1, [9, 20])]
)
def test_the_count_is_the_same_in_any_units(build, ode, dt, bound):
    scale, offset, bound = np.array([1e-7, 1e6]), np.array([1e-3, -3e9]), np.array(bound)

    def converted(x, u):
        return np.array(ode((x - offset) / scale, u / 1e3 - 5)) * scale / 60

    count = build(converted, 60 * dt, offset - bound * scale, offset + bound * scale, (4e3, 6e3))[1]
    assert count == build(ode, dt, -bound, bound)[1] > 1


@pytest.mark.parametrize("ode", [lambda x, u: u - 1e7 * x, lambda x, u: 1e90 * (u - np.sinh(x))])
def test_an_absurd_count_is_refused_and_names_dt(build, ode):
    with pytest.raises(ValueError, match=r"more than 1,000 rk4 substeps\. Shorten dt"):
        build(ode, 0.1, -1, 1)


@pytest.mark.parametrize("substeps", [0, -1, 2.5, True, "4", 10**9])
def test_bad_substeps_are_refused(build, substeps):
    with pytest.raises(ValueError, match="substeps must be a whole number"):
        build(cubic, 0.1, -1, 1, substeps=substeps)
