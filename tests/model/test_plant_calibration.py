"""A plant carries the record of how its model error was measured."""

import pickle

import pytest

from pcbf_gym import Plant, Polytope, plants
from pcbf_gym.learning.calibration import Calibration

RECORD = Calibration("calibrate", 3000, 7, 1000, 1, 0.005, (0.1, 0.1, 0.2, 0.2))
ERRORS = Polytope.box([-0.01, -0.01], [0.01, 0.01])


def test_it_lasts_as_long_as_the_disturbance_set():
    plant = plants.linear().replace(disturbance_set=ERRORS, calibration=RECORD)
    assert pickle.loads(pickle.dumps(plant)).calibration == RECORD
    assert plant.replace(horizon=7, disturbance_set=ERRORS).calibration == RECORD
    assert plant.replace(disturbance_set=None).calibration is None
    assert plant.replace(disturbance_set=[[0, 0], [0.1, 0.1]]).calibration is None


def test_a_pickle_from_before_calibrations_loads():
    state = plants.linear().__getstate__()
    del state["calibration"]
    plant = Plant.__new__(Plant)
    plant.__setstate__(state)
    assert plant.calibration is None


def test_something_else_is_refused():
    with pytest.raises(TypeError, match="calibrate"):
        plants.linear().replace(calibration={"steps": 1})
