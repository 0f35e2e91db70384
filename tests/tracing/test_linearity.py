import casadi as ca
import numpy as np
import pytest

from pcbf_gym import Plant, Polytope, plants
from pcbf_gym.tracing.linearity import is_affine

TABLE = ca.interpolant("table", "linear", [[-1, 0, 1]], [1, 0, 1])


def function_of(expression, kind=ca.SX):
    x, u = kind.sym("x", 2), kind.sym("u")
    return ca.Function("f", [x, u], [expression(x, u)])


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize(
    "expression",
    [
        lambda x, u: ca.DM([[1, 2], [3, 4]]) @ x + u + 7,
        lambda x, u: -(2 * x[0] - u) / 3 + (x[1] + x[1]),
        lambda x, u: ca.sin(type(u)(0.3)) * x + TABLE(type(u)(0.5)) * u,
        lambda x, u: type(u)(1.0),
    ],
)
def test_sums_and_constant_factors_are_affine(expression, kind):
    assert is_affine(function_of(expression, kind))


@pytest.mark.parametrize(
    "term",
    [
        lambda x, u: ca.copysign(0.03, x[1]),
        lambda x, u: ca.if_else(x[0], 1, 0),
        lambda x, u: ca.logic_not(u),
        lambda x, u: ca.logic_and(x[0], u),
        lambda x, u: ca.fmin(x[0], 5),
        lambda x, u: ca.floor(u),
        lambda x, u: ca.sign(u),
        lambda x, u: ca.fmod(u, 2),
        lambda x, u: x[0] > 0,
        lambda x, u: x[0] * u,
        lambda x, u: u * u,
        lambda x, u: 3 / u,
        lambda x, u: TABLE(u),
    ],
)
def test_any_other_operation_on_an_input_is_not(term):
    assert not is_affine(function_of(lambda x, u: x + term(x, u)))


def test_coulomb_friction_makes_a_plant_nonlinear():
    plant = Plant.discrete(
        lambda x, u: [x[0] + 0.1 * x[1], x[1] + 0.1 * u[0] - np.copysign(0.03, x[1])],
        state_set=Polytope.box([-1, -1], [1, 1]),
        input_set=Polytope.box(-1, 1),
    )
    assert not plant.is_linear and plant.A is None
    assert plants.quadrotor_linear().is_linear
