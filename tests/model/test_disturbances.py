import itertools
import pickle

import numpy as np
import pytest
from scipy.optimize import linprog

from pcbf_gym import Plant, Polytope, plants
from pcbf_gym.environments.episode.disturbances import as_disturbance_set, make_disturbance
from pcbf_gym.sets.disturbances import corner_points, is_within


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def gauge(samples, point, allowance=0.0):
    """How far the widened hull must be stretched about the samples' mean to reach `point`."""
    (count, dim), mean = samples.shape, samples.mean(axis=0)
    moves = np.hstack([np.full((2 * dim, count), -allowance), np.vstack([np.eye(dim), -np.eye(dim)])])
    result = linprog(
        [1] * count + [0] * dim,
        A_ub=moves,
        b_ub=np.zeros(2 * dim),
        A_eq=np.hstack([(samples - mean).T, np.eye(dim)]),
        b_eq=point - mean,
        bounds=[(0, None)] * count + [(None, None)] * dim,
    )
    return result.fun if result.success else np.inf


def as_set(points):
    return set(map(tuple, np.round(points, 7)))


def cut_cube(dim):
    """The unit cube where the coordinates sum to at most 2."""
    return Polytope(np.vstack([np.eye(dim), -np.eye(dim), np.ones(dim)]), [1] * dim + [0] * dim + [2])


def simplex_face(dim):
    """Coordinates >= 0 that sum to 1, with the two sides of the equation rounded differently."""
    return Polytope(np.vstack([-np.eye(dim), [0.1] * dim, [-0.3] * dim]), [0] * dim + [0.1, -(0.1 + 0.2)])


SAMPLES = {
    "one point": normal(1, 3),
    "one dimension": normal(9, 1),
    "segment": normal(20, 1) @ normal(1, 3),
    "plane": normal(300, 2),
    "flat": normal(200, 2) @ normal(2, 4),
    "constant column": normal(50, 3) * [1, 0, 1],
    "thousands": normal(3000, 4),
    "six": normal(400, 6),
    "twenty": normal(1000, 20),
    "flat in twenty": normal(200, 8) @ normal(8, 20),
    "fewer points than dimensions": normal(7, 12),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("awkward_units", [False, True])
@pytest.mark.parametrize("name", SAMPLES)
def test_a_hull_holds_what_its_samples_span_and_no_more(name, awkward_units):
    plain = SAMPLES[name]
    dim, mean = plain.shape[1], plain.mean(axis=0)
    scale = np.logspace(-9, 9, dim) if awkward_units else np.ones(dim)
    offset = 1e6 * scale * awkward_units
    samples = plain * scale + offset
    hull = pickle.loads(pickle.dumps(Polytope.hull(samples)))
    directions = normal(5, dim) / scale
    np.testing.assert_allclose(hull.support(directions), (directions @ samples.T).max(axis=1), rtol=1e-13)
    np.testing.assert_array_equal(hull.bounding_box, [samples.min(axis=0), samples.max(axis=0)])
    assert hull.contains(samples[:20]).all() and hull.contains(samples[0]) is True
    assert not hull.contains(np.full(dim, np.nan))
    if len(plain) > 1:
        ray = plain[0] + plain[1] - 2 * mean
        edge = ray / gauge(plain, mean + ray)
        assert hull.contains((mean + np.outer([0.999, 1.001], edge)) * scale + offset).tolist() == [
            True,
            False,
        ]
    beside = mean + 1e-3 * normal(dim)
    assert hull.contains(beside * scale + offset) == (gauge(plain, beside) <= 1)


@pytest.mark.parametrize("dim", [2, 3, 6])
def test_the_rows_and_vertices_of_a_hull_of_a_cube(dim):
    corners = np.array(list(itertools.product([1.0, 3.0], repeat=dim)))
    hull = Polytope.hull(np.vstack([corners, 2 + np.tanh(normal(30, dim))]))
    cube = Polytope.box([1] * dim, [3] * dim)
    assert as_set(np.column_stack([hull.H, hull.h])) == as_set(np.column_stack([cube.H, cube.h]))
    assert as_set(hull.vertices()) == as_set(corners)
    assert hull.volume() == pytest.approx(2**dim)


def test_too_many_faces_are_refused_with_what_works():
    with pytest.raises(ValueError, match=r"too many faces.*bounding_box"):
        Polytope.hull(SAMPLES["twenty"]).violation(np.zeros(20))


@pytest.mark.parametrize("dim", [3, 10])
def test_corner_points_of_solid_and_flat_polytopes(dim):
    expected = [corner for corner in itertools.product([0, 1], repeat=dim) if sum(corner) <= 2]
    assert as_set(corner_points(cut_cube(dim))) == set(expected)
    assert len(corner_points(cut_cube(dim))) == len(expected)
    assert as_set(corner_points(simplex_face(dim))) == as_set(np.eye(dim))


def test_corner_points_of_a_flat_polygon_with_many_rows_in_awkward_units():
    angles, scale = np.arange(60) * np.pi / 30, np.array([1e-8, 1e5, 1.0])
    sides = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    disc = Polytope(np.vstack([sides, [1, 1, -1], [-1, -1, 1]]) / scale, [np.cos(np.pi / 60)] * 60 + [-5, 5])
    x, y = np.cos(angles + np.pi / 60), np.sin(angles + np.pi / 60)
    assert as_set(corner_points(disc) / scale) == as_set(np.column_stack([x, y, x + y + 5]))


def test_corner_points_drop_inner_samples_of_a_flat_hull():
    triangle = np.eye(7)[:3] + 4
    inner = np.random.default_rng(0).dirichlet(np.ones(3), 100) @ triangle
    assert as_set(corner_points(Polytope.hull(np.vstack([inner, triangle])))) == as_set(triangle)


@pytest.mark.parametrize(
    ("polytope", "points"),
    [
        (Polytope.box([1, 0], [2, 0]), np.array([[1, 0], [2, 0]])),
        (Polytope([[-1, 0], [0, -1], [1, 20]], [0, 0, 1]), np.array([[0, 0], [1, 0], [0, 0.05]])),
        (simplex_face(2), np.eye(2)),
        *((Polytope.hull(SAMPLES[name]), SAMPLES[name]) for name in ("plane", "six", "flat in twenty")),
    ],
)
def test_is_within_widens_the_set_by_the_allowance(polytope, points):
    mean, rays = points.mean(axis=0), normal(6, points.shape[1])
    edges = np.array([ray / gauge(points, mean + ray, 0.1) for ray in rays])
    allowance = np.full(len(mean), 0.1)
    assert is_within(polytope, mean + 0.999 * edges, allowance).all()
    assert not is_within(polytope, mean + 1.001 * edges, allowance).any()
    assert is_within(polytope, points[0], 0 * allowance)
    assert not is_within(polytope, np.outer([np.nan, np.inf], 1 + allowance), allowance).any()


def test_any_plant_takes_samples_that_miss_zero():
    samples = [[0.01, 0.02], [0.02, 0.02], [0.01, 0.03]]
    plant = pickle.loads(pickle.dumps(plants.nonlinear().replace(disturbance_set=samples)))
    assert as_set(plant.replace(horizon=3).disturbance_set.vertices()) == as_set(samples)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (Polytope.box([0, 0], [1, np.inf]), "bounded"),
        (Polytope.box(0, 1), "has 1 dimensions"),
        (np.zeros((2, 5)), r"shape \(count, 2\)"),
        ([0.1, 0.1], "Polytope.box"),
        (np.zeros((0, 2)), "at least one point"),
        ([[0, np.nan]], "finite"),
        ("gusts", "real numbers"),
    ],
)
def test_bad_disturbance_sets_are_refused_with_the_cause(given, message):
    sets = {"state_set": Polytope.box([-1, -1], [1, 1]), "input_set": Polytope.box(-1, 1)}
    with pytest.raises(ValueError, match=message):
        Plant.discrete(lambda x, u: np.sin(x) + u, **sets, disturbance_set=given)


def draws(given, dim, mode, count):
    disturbance, rng = make_disturbance(as_disturbance_set(given, dim), mode), np.random.default_rng(0)
    return np.array([disturbance.draw(rng) for _ in range(count)])


@pytest.mark.parametrize("name", ["one point", "segment", "flat", "six", "flat in twenty"])
def test_environments_draw_from_samples(name):
    samples = SAMPLES[name]
    for corner in draws(samples, samples.shape[1], "corners", 3):
        others = samples[(samples != corner).any(axis=1)]
        assert len(others) == len(samples) - 1 and (not len(others) or gauge(others, corner) > 1)
    assert all(gauge(samples, each) <= 1 + 1e-9 for each in draws(samples, samples.shape[1], "uniform", 3))


def test_draws_from_a_flat_set_are_uniform():
    # A trapezium, with its centroid at (14/9, 4/9) where the mean of its corners is (3/2, 1/2).
    flat = np.array([[0, 0], [4, 0], [2, 1], [0, 1]]) @ np.array([[1, 0, 1], [0, 1, 1]])
    np.testing.assert_allclose(draws(flat, 3, "uniform", 4000).mean(axis=0), [14 / 9, 4 / 9, 2], atol=0.03)
    face = draws(simplex_face(3), 3, "uniform", 1000)
    np.testing.assert_allclose(face.sum(axis=1), 1)
    assert (face[:, 0] > 0.5).mean() == pytest.approx(0.25, abs=0.04)


def test_environments_draw_from_a_polytope_with_too_many_corners_to_list():
    with pytest.raises(ValueError, match="too many corners"):
        corner_points(cut_cube(16))
    corners = draws(cut_cube(16), 16, "corners", 20)
    assert set(corners.round(9).flat) == {0, 1} and corners.sum(axis=1).max() == pytest.approx(2)
