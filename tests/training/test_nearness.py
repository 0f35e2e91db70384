import numpy as np
import pytest

from pcbf_gym import Ellipsoid, Plant, Polytope, keep_out
from pcbf_gym.training.nearness import nearness


def mover(state_set, **details):
    return Plant.linear(
        np.eye(2), np.eye(2), state_set=state_set, input_set=Polytope.box([-1, -1], [1, 1]), **details
    )


def at(*states, **more):
    return [{"state": np.array(state, float), **more} for state in states]


@pytest.mark.parametrize(("unit", "offset"), [(1.0, 0.0), (1000.0, 273.0), (1e-3, -5.0)])
def test_it_rises_from_the_clearance_to_the_nearest_bound_in_any_units(unit, offset):
    low, high = offset + unit * np.array([[-2, 0], [2, 1]])
    plant = Plant.linear(
        np.eye(2),
        unit * np.eye(2),
        state_set=Polytope.box(low, high),
        input_set=Polytope.box([-1, -1], [1, 1]),
    )
    states = offset + unit * np.array([[0, 0.5], [1.8, 0.5], [1.9, 0.5], [-1.9, 0.99], [2, 0.5], [7, 0.5]])
    np.testing.assert_allclose(nearness(plant, at(*states), 0.1), [0, 0, 0.5, 0.8, 1, 1], atol=1e-6)


@pytest.mark.parametrize("factor", [1.0, 1e4])
def test_an_obstacle_counts_where_it_is_now_however_its_row_is_scaled(factor):
    plant = mover(
        Polytope.box([-2, -2], [2, 2]),
        constraints=lambda x, p: [factor * keep_out.circle(x, p, 0.5)],
        parameters=[-1.0, -1.0],
    )
    infos = at([0.45, 0], parameters=np.array([1.0, 0])) + at([0.45, 0], parameters=np.array([-1.0, 0]))
    np.testing.assert_allclose(nearness(plant, infos, 0.1), [0.75, 0])


def test_the_middle_of_a_round_set_is_clear_though_its_row_has_no_slope():
    plant = mover(Ellipsoid(np.eye(2), 1.0))
    np.testing.assert_allclose(nearness(plant, at([0, 0], [0.99, 0]), 0.02), [0, 0.5], atol=0.01)


def test_a_state_that_is_no_number_is_as_near_as_can_be_unless_there_is_no_clearance():
    plant, infos = mover(Polytope.box([-1, -1], [1, 1])), at([np.nan, 0], [np.inf, 0], [1, 0])
    assert nearness(plant, infos, 0.05).tolist() == [1, 1, 1]
    assert nearness(plant, infos, 0.0).tolist() == [0, 0, 0]
