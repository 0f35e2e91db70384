import pickle

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from pcbf_gym import Ellipsoid, FiniteSet, Plant, Polytope, Terminal, keep_out
from pcbf_gym.model.plant import model_of, rules_of
from tests.safety.worlds import TWO, around, puck, unicycle

OPEN = Polytope.box([-np.inf] * 2, [np.inf] * 2)
SQUARE = [[1, 1], [-1, 1], [-1, -1], [1, -1]]
SHAPES = {
    "circle": lambda x: keep_out.circle(x, [0, 0], 1),
    "ellipse": lambda x: keep_out.ellipse(x, [0, 0], [2, 1], 0.5),
    "polygon": lambda x: keep_out.polygon(x, SQUARE),
}


def walker(**details):
    return Plant.discrete(lambda x, u: x + 0.1 * u, **({"state_set": OPEN, "input_set": TWO} | details))


@pytest.mark.parametrize("winding", [1, -1])
def test_outside_a_polygon_the_value_is_minus_the_distance(winding):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(9, 2))
    corners = points[ConvexHull(points).vertices][::winding]
    outline = np.linspace(corners, np.roll(corners, 1, axis=0), 2_000).reshape(-1, 2)
    for point in rng.normal(0, 1.5, (20, 2)):
        side = 1 if Polytope.hull(points).contains(point) else -1
        distance = np.linalg.norm(outline - point, axis=1).min()
        assert keep_out.polygon(point, corners) == pytest.approx(side * distance, abs=1e-3)


def test_an_ellipse_is_zero_at_the_ends_of_its_turned_radii():
    along, across = np.array([[np.cos(0.5), np.sin(0.5)], [-np.sin(0.5), np.cos(0.5)]])
    values = [SHAPES["ellipse"](point) for point in (2 * along, across, 3 * across)]
    assert values == pytest.approx([0, 0, -2])


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_each_shape_has_a_slope_of_about_one_at_its_centre_and_far_away(shape):
    slopes = rules_of(walker(constraints=shape)).state_jacobians(np.array([[0.0, 0.0], [1e6, -3e5]]))
    assert (np.abs(np.linalg.norm(slopes, axis=-1) - 0.75) <= 0.25 + 1e-9).all()


def test_a_violation_counts_the_set_and_the_constraints_at_the_parameters_given():
    states = [[0, 0, 0, 0], [2, 2, 0, 0], [0, 0, 1.5, 0], [np.nan, 0, 0, 0]]
    plant = pickle.loads(pickle.dumps(puck()))
    assert plant.violation(states).tolist() == [0, 0.3, 0.5, np.inf]
    assert [plant.violation(state, [0, 0, 0.7]) for state in states] == [0.7, 0, 0.7, np.inf]
    assert walker(state_set=Ellipsoid(np.eye(2), 4, [1, 0])).violation([4, 0]) == 5
    assert walker(constraints=lambda x: [np.sqrt(x[0]) - 1]).violation([-1, 0]) == np.inf


def test_parameters_are_held_through_a_step_and_a_default_argument_is_not_taken_for_them():
    plant = Plant.continuous(
        lambda x, u, p: -p[0] * x,
        0.1,
        state_set=around(1),
        input_set=around(1),
        constraints=lambda x, limit=0.5: x - limit,
        parameters=[1],
    )
    assert plant.step([[1], [1]], [0, 0], [[1], [2]]).ravel() == pytest.approx(np.exp([-0.1, -0.2]), 1e-5)
    assert plant.violation([0.75], [9]) == 0.25


def test_an_open_angle_is_found_in_radians_and_in_degrees():
    for unit, turn in ((1, 2 * np.pi), (np.pi / 180, 360)):
        plant = Plant.continuous(
            lambda x, u: unicycle(x * [1, 1, unit, 1], u),  # noqa: B023
            0.1,
            state_set=around(1, np.inf, np.inf, 1),
            input_set=TWO,
        )
        assert model_of(plant).periods.tolist() == [0, 0, turn, 0]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: walker(), "nothing to keep.*give constraints"),
        (lambda: walker(constraints=lambda x: [1 if x[0] > 0 else 0]), "constraints could not be traced"),
        (lambda: walker(constraints=[1, 2]), "constraints must be a function"),
        (lambda: walker(constraints=lambda x, p: x - p), "the plant has none.*parameters="),
        (lambda: walker(constraints=lambda x, p: x[0] - p[2], parameters=[1]), "vectors of 2 and 1 entries"),
        (lambda: walker(state_set=TWO, parameters=[np.nan]), "parameters must be finite"),
        (lambda: walker(state_set=TWO, parameters=np.eye(2)), "one flat vector"),
        (lambda: walker(state_set=TWO, terminal=Terminal(backup=lambda x: -3 * x)), "breaks the input set"),
        (lambda: walker(state_set=TWO, terminal=Terminal(backup=lambda x: [0])), "1 values for 2 inputs"),
        (lambda: puck().replace(terminal=Terminal(backup=lambda x: [1, 1])), "breaks the input set"),
        (lambda: Terminal(TWO, backup=lambda x: x), "not both"),
        (lambda: Terminal(backup=lambda x: x, steps=0), "steps must be a whole number"),
        (lambda: Terminal(), r"Terminal\(backup=policy\)"),
        (lambda: FiniteSet(np.arange(257)), "past the limit of 256"),
        (lambda: keep_out.circle([0, 0], [0, 0], -1), "positive radius"),
        (lambda: keep_out.circle([0, 0], [0, 0, 0], 1), "2 entries in center"),
        (lambda: keep_out.polygon([0, 0], [[0, 0], [2, 0], [0.5, 0.5], [0, 2]]), "convex polygon"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
