"""Models that divide by zero somewhere."""

import numpy as np
import pytest

from pcbf_gym import Plant, Polytope

STEERING = Polytope.box([-3, -0.4], [3, 0.4])


def tyres(x, u, slowest=None):
    """Speed, sideways speed and rate of yaw, with linear tyres."""
    speed = x[0] if slowest is None else np.maximum(x[0], slowest)
    front, rear = 8e4 * (u[1] - (x[1] + 1.2 * x[2]) / speed), -9e4 * (x[1] - 1.4 * x[2]) / speed
    return np.array([u[0], (front + rear) / 1500 - x[2] * x[0], (1.2 * front - 1.4 * rear) / 2500])


def sets(lowest):
    return {"state_set": Polytope.box([lowest, -3, -1], [20, 3, 1]), "input_set": STEERING}


@pytest.mark.parametrize("lowest", [0, -2.3, -np.inf])
def test_a_tyre_model_that_may_stop_is_refused_with_the_place(lowest):
    with pytest.raises(ValueError, match=r"divides by zero at x\[0\] = 0\. .*np.maximum"):
        Plant.continuous(tyres, 0.05, **sets(lowest))


@pytest.mark.parametrize("limit", [np.pi / 2, 3, np.inf])
def test_euler_angles_that_reach_the_vertical_are_refused_with_the_place(limit):
    def attitude(x, u):
        turning = np.sin(x[0]) * u[1] + np.cos(x[0]) * u[2]
        return [u[0] + np.tan(x[1]) * turning, np.cos(x[0]) * u[1] - np.sin(x[0]) * u[2]]

    bounds = {
        "state_set": Polytope.box([-3, -limit], [3, limit]),
        "input_set": Polytope.box([-9] * 3, [9] * 3),
    }
    with pytest.raises(ValueError, match=r"x\[1\] = -?1.571"):
        Plant.continuous(attitude, 0.2, **bounds)


def test_a_model_whose_steps_are_given_is_only_warned_of(caplog):
    Plant.continuous(tyres, 0.05, substeps=2, **sets(0))
    Plant.discrete(lambda x, u: x + 0.01 * tyres(x, u), **sets(-1))
    assert caplog.text.count("divides by zero at x[0] = 0.") == 2


def test_a_pole_that_is_out_of_bounds_or_harmless_is_not_mentioned(caplog):
    Plant.continuous(tyres, 0.05, **sets(2))
    Plant.continuous(tyres, 0.05, constraints=lambda x: [2 - x[0]], **sets(0))
    Plant.continuous(lambda x, u: tyres(x, u, slowest=2.0), 0.05, **sets(0))
    Plant.discrete(lambda x, u: [np.sin(x[0]) / x[0], np.arctan(x[1] / x[0]), u[0]], **sets(-1))
    assert "singular" not in caplog.text
