"""Interval arithmetic encloses what a function gives."""

import casadi as ca
import numpy as np
import pytest

from pcbf_gym.tracing.intervals import bounds_over

FUNCTIONS = [
    lambda a, b: a * b - a / (b + 7) + 2 * a - 1 / (a - 9),
    lambda a, b: a**2 - b**3 + (a + 6) ** -1.5 + 2**b + (b + 6) ** a - ca.constpow(a, 4),
    lambda a, b: ca.sin(3 * a) * ca.cos(b) + ca.atan2(a, b) - ca.tanh(a) * ca.cosh(b) + ca.sinh(-a),
    lambda a, b: ca.fabs(a) - ca.hypot(a, b) + ca.fmin(a, b) - ca.fmax(a, 0) + ca.sign(a) - ca.floor(b),
    lambda a, b: ca.sqrt(a + 6) - ca.log(b + 6) + ca.exp(a) + ca.acos(a / 6) - ca.asin(b / 6),
    lambda a, b: ca.if_else(ca.logic_and(a < b, a >= 0), a, -b) + ca.logic_or(a < 1, b < 0),
]


def traced(function):
    z = ca.SX.sym("z", 2)
    return ca.Function("f", [z], [ca.vertcat(function(z[0], z[1]), 3.0)])


@pytest.mark.parametrize("function", [traced(each) for each in FUNCTIONS])
def test_the_bounds_hold_and_close_in_on_a_point(function):
    rng = np.random.default_rng(0)
    low = rng.uniform(-3, 2, (200, 2))
    high = low + rng.uniform(0, 3, (200, 2))
    least, most = bounds_over(function, low, high)
    for share in rng.random((20, 200, 2)):
        values = function((low + share * (high - low)).T).full().T
        assert (least <= values).all() and (values <= most).all()
    assert np.ptp(bounds_over(function, low, low), axis=0).max() <= 2 * np.pi + 1e-9  # all of atan2


@pytest.mark.parametrize("function", [lambda a, b: 1 / a, lambda a, b: ca.sqrt(a), lambda a, b: ca.tan(a)])
def test_nothing_is_claimed_across_a_pole_or_a_gap(function):
    assert np.isnan(bounds_over(traced(function), -np.full((1, 2), 2.0), np.ones((1, 2)))[1][0, 0])
