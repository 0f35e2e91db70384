"""Shapes as people have them, at a step and along one, against dense samples of their outlines."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from pcbf_gym import Plant, Polytope, keep_out
from pcbf_gym.model.comparison import all_alike, fingerprint
from pcbf_gym.model.obstacles.between_steps import rows_along_a_step
from pcbf_gym.model.plant import rules_of

VERSION_3 = Path(__file__).parents[1] / "fixtures" / "plant-v3.json"  # never regenerate it
SQUARE = np.array([[1.0, -1], [2, -1], [2, 1], [1, 1]])
GRID = SQUARE[[0, 3, 1, 2]]
TURNS = np.linspace(0, 2 * np.pi, 6)
PENTAGON = np.column_stack([np.cos(TURNS), np.sin(TURNS)])  # closed, but only to rounding
SETS = {"state_set": Polytope.box([-5, -5], [5, 5]), "input_set": Polytope.box([-1, -1], [1, 1])}


def walker(constraints, **details):
    return Plant.discrete(lambda x, u: x + 0.3 * u, constraints=constraints, **SETS, **details)


def slot(corners):
    return walker(lambda x, p: [keep_out.polygon(x, p.reshape(-1, 2))], parameters=np.ravel(corners))


def distance_between(points, corners):
    outline = np.linspace(corners, np.roll(corners, 1, axis=0), 400).reshape(-1, 1, 2)
    return np.linalg.norm(outline - points, axis=-1).min()


@pytest.mark.parametrize("winding", [1, -1])
@pytest.mark.parametrize(
    ("corners", "inside", "depth"),
    [
        (SQUARE[[0, 1, 2, 3, 0]], [1.25, 0], 0.25),
        (SQUARE[[0, 0, 1, 2, 2, 3]], [1.25, 0], 0.25),
        (np.insert(SQUARE, 2, [2, 0.3], axis=0), [1.25, 0], 0.25),
        (PENTAGON, [0, 0], np.cos(np.pi / 5)),
        (np.array([[0.0, 0], [1, 1], [2, 2]]), [1, 1], 0),
        (np.full((4, 2), 0.5), [0.5, 0.5], 0),
    ],
    ids=["closed", "repeats", "straight corner", "nearly closed", "segment", "point"],
)
def test_a_polygon_has_its_distance_and_a_unit_slope(corners, inside, depth, winding):
    corners = corners[::winding]
    points, rules = np.array([[3, 3], [-2, -2], [4, 0.2], [1.5, -3], inside]), rules_of(slot(corners))
    expected = [*(-distance_between(point, corners) for point in points[:-1]), depth]
    assert [keep_out.polygon(point, corners) for point in points] == pytest.approx(expected, abs=1e-4)
    assert rules.state_values(points)[:, -1] == pytest.approx(expected, abs=1e-4)
    assert np.linalg.norm(rules.state_jacobians(points)[:, -1], axis=1) == pytest.approx(1)


@pytest.mark.parametrize("corners", [GRID, PENTAGON[[0, 2, 4, 1, 3]], [[0, 0], [2, 0], [0.5, 0.5], [0, 2]]])
def test_corners_that_form_no_convex_polygon_are_refused_and_never_vanish(corners):
    with pytest.raises(ValueError, match="convex polygon, in order"):
        keep_out.polygon([0, 0], corners)
    with pytest.raises(ValueError, match="convex polygon, in order"):
        slot(corners)
    inside = np.random.default_rng(0).dirichlet(np.ones(len(corners)), 100) @ corners
    assert (slot(np.zeros_like(corners)).violation(inside, np.ravel(corners)) > 0).all()


@pytest.mark.parametrize("place", [0.0, 1e6, 1e20])
def test_shapes_of_no_size_are_points(place):
    def shapes(x, p):
        polygons = [keep_out.polygon(x, corners) for corners in p[2:].reshape(5, 4, 2)]
        return [keep_out.circle(x, p[2:4], p[0]), keep_out.ellipse(x, p[2:4], p[:2]), *polygons]

    rules, x = rules_of(walker(shapes, parameters=[0, 0] + [place] * 40)), np.array([3.0, 4.0])
    assert rules.state_values(x)[4:] == pytest.approx(-np.linalg.norm(x - place))
    assert np.linalg.norm(rules.state_jacobians(x)[4:], axis=1) == pytest.approx(1)


def test_a_shape_at_infinity_is_refused_with_a_place_to_park_it():
    with pytest.raises(ValueError, match=r"finite numbers in center.*Park"):
        keep_out.circle([0, 0], [np.inf, 0], 1)


MOVING = {
    "circle": lambda x, p: keep_out.circle(x, p, 0.4),
    "ellipse": lambda x, p: keep_out.ellipse(x, p, [0.8, 0.2], 0.5),
    "polygon": lambda x, p: keep_out.polygon(x, 0.5 * PENTAGON + p),
    "segment and clearance": lambda x, p: 3 * keep_out.polygon(x, [p, p + 1, p]) + 0.3,
}


@pytest.mark.parametrize("shape", MOVING.values(), ids=MOVING)
def test_a_call_is_judged_at_its_worst_instant_relative_to_the_shape(shape):
    plant = walker(lambda x, p: [x[0] - 4, shape(x, p)], parameters=[0, 0])
    numbers, along = rows_along_a_step(plant)
    assert numbers == [1]
    signs = set()
    for x, p, last_x, last_p in np.random.default_rng(0).uniform(-1.5, 1.5, (40, 4, 2)):
        path = np.linspace(last_x, x, 2_000), np.linspace(last_p, p, 2_000)
        worst, found = rules_of(plant).state_values(*path)[:, -1].max(), float(along(x, p, last_x, last_p))
        assert found >= worst - 1e-12 and (worst > 0 or found == pytest.approx(worst, abs=1e-4))
        signs.add(worst > 0)
    assert signs == {True, False}


def test_calls_are_found_whatever_is_made_of_them():
    def rows(x):
        a, b = (
            keep_out.circle(x, [0, 1], 0.5),
            keep_out.polygon(np.linalg.solve(np.diag([1, 2 + x[0]]), x), SQUARE),
        )
        nested = keep_out.circle(x, [a, 0], 1)
        return [-a, a / 7, x[1] * b, a - b, a * b, np.minimum(a, b), np.where(x[0] > 0, a, b), nested]

    plant, x = walker(rows), [0.3, 0.4]
    assert rows_along_a_step(plant)[1](x, [], x, []).full().ravel() == pytest.approx(
        np.array(rows(np.array(x)))
    )


def test_the_rest_of_a_row_counts_at_the_worse_end():
    along = rows_along_a_step(walker(lambda x: [keep_out.circle(x, [0, 1], 0.5) + 0.1 * x[0]]))[1]
    assert (
        float(along([-1, 0], [], [2, 0], [])) == float(along([2, 0], [], [-1, 0], [])) == pytest.approx(-0.3)
    )


def walled(**details):
    return walker(lambda x: [keep_out.polygon(x, SQUARE), keep_out.circle(x, [-2, 0], 0.5)], **details)


def assert_is_walled(plant):
    assert plant.between_steps
    along = rows_along_a_step(plant)[1]([3, 0], [], [0, 0], []).full().ravel()
    assert along == pytest.approx([1, -1.5])  # the step is a metre from clearing the square


def test_between_steps_lasts_through_files_pickles_and_changes(tmp_path):
    path, plant = tmp_path / "plant.json", walled(between_steps=True)
    plant.save(path)
    assert json.loads(path.read_text())["format_version"] == 3
    for other in (Plant.load(path), pickle.loads(pickle.dumps(plant)), plant.replace(horizon=5)):
        assert_is_walled(other)
    walled().save(path)
    assert json.loads(path.read_text())["format_version"] == 2 and "between_steps" not in path.read_text()
    assert_is_walled(Plant.load(path).replace(between_steps=True))
    assert fingerprint(plant) != fingerprint(walled()) and not all_alike([plant, walled()])


def test_a_version_3_file_gives_the_right_numbers(tmp_path):
    assert_is_walled(Plant.load(VERSION_3))
    edited = tmp_path / "plant.json"
    edited.write_text(VERSION_3.read_text().replace('"between_steps": true', '"between_steps": "no"'))
    with pytest.raises(ValueError, match="between_steps must be true or false"):
        Plant.load(edited)


def test_every_constructor_takes_it_and_a_fit_inherits_it():
    details = {"constraints": walled().constraints, "between_steps": True, **SETS}
    assert_is_walled(Plant.linear(np.eye(2), np.eye(2), **details))
    assert_is_walled(prior := Plant.continuous(lambda x, u: u, 0.3, **details))
    x, u = np.random.default_rng(0).uniform(-1, 1, (2, 600, 2))
    assert_is_walled(Plant.fit(5 * x, u, 5 * x + 0.31 * u, prior=prior, **SETS))


def test_it_says_when_it_has_nothing_to_judge(caplog):
    walker(lambda x: [1 - x @ x], between_steps=True)
    assert "between_steps=True has no effect" in caplog.text
    with pytest.raises(TypeError, match="between_steps must be True or False"):
        walled(between_steps="no")
