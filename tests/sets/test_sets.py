import pickle

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection
from scipy.spatial.distance import cdist

from pcbf_gym import Ellipsoid, Polytope
from pcbf_gym.sets.exact_simplex import maximise_exactly

TRIANGLE = Polytope([[-1, 0], [0, -1], [1, 2]], [-1, -1, 7])  # corners (1, 1), (5, 1), (1, 3)


def test_violation_is_the_largest_excess_with_no_tolerance():
    box = Polytope.box([-1, 0], [1, 2])
    assert box.violation([1.5, -0.25]) == 0.5
    assert box.contains([1.0, 0.0])
    assert not box.contains([np.nextafter(1.0, 2.0), 0.0])
    assert not box.contains([np.nan, 0.0])
    np.testing.assert_array_equal(box.violation([[0, 1], [0, 5]]), [0, 3])


def test_infinite_bounds_leave_no_rows():
    half_open = Polytope.box([-np.inf, 0], [np.inf, np.inf])
    assert half_open.H.tolist() == [[0, -1]]
    np.testing.assert_array_equal(half_open.bounding_box, [[-np.inf, 0], [np.inf, np.inf]])
    assert half_open.support([0, -1]) == 0 and half_open.support([1, 0]) == np.inf


def test_geometry_of_a_triangle_without_the_origin():
    assert TRIANGLE.volume() == pytest.approx(4)
    assert sorted(map(tuple, TRIANGLE.vertices().round(9))) == [(1, 1), (1, 3), (5, 1)]
    np.testing.assert_allclose(TRIANGLE.bounding_box, [[1, 1], [5, 3]])
    np.testing.assert_allclose(TRIANGLE.support([[1, 1], [-1, 3]]), [6, 8])


@pytest.mark.parametrize("dim", [1, 2, 6])
def test_reduced_drops_exactly_the_implied_rows(dim):
    cube = Polytope.box(-np.ones(dim), np.ones(dim))
    padded = Polytope(np.vstack([cube.H, np.ones(dim), cube.H[:1]]), [*cube.h, dim + 1, 2])
    np.testing.assert_array_equal(padded.reduced().H, cube.H)


def test_ellipsoid_geometry():
    ellipse = Ellipsoid([[1, 0], [0, 4]], level=4, center=[1, 0])
    assert ellipse.volume() == pytest.approx(2 * np.pi)
    assert ellipse.contains([3, 0]) and not ellipse.contains([1, 1.001])
    np.testing.assert_allclose(ellipse.support(np.eye(2)), [3, 1])


def test_sets_copy_their_input_and_pickle():
    H = np.eye(2)
    quadrant = Polytope(H, [1, 1])
    H[0, 0] = 5
    assert pickle.loads(pickle.dumps(quadrant)).contains([1, 1])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Polytope.box([1], [0]), "empty"),
        (lambda: Polytope([[1, 1], [-1, -1]], [0, -1]), "empty"),
        (lambda: Polytope([[0, 0]], [-1]), "empty"),
        (lambda: Polytope.box([0, 0], [1]), "equally long"),
        (lambda: Polytope.box([np.nan], [1]), "NaN"),
        (lambda: Polytope([[1, 0]], [1, 2]), "one bound a row"),
        (lambda: Polytope([[np.inf]], [1]), "finite"),
        (lambda: Polytope.box(["a"], [1]), "real numbers"),
        (lambda: Polytope.box(np.zeros(100_000), np.ones(100_000)), "limit of 1,000"),
        (lambda: Polytope.box([0], [np.inf]).volume(), "bounded"),
        (lambda: TRIANGLE.contains([1, 2, 3]), "2 dimensions"),
        (lambda: Ellipsoid([[1, 0], [0, -1]]), "positive definite"),
        (lambda: Ellipsoid([[1, 1], [0, 1]]), "symmetric"),
        (lambda: Ellipsoid(np.eye(2), level=0), "empty"),
    ],
)
def test_bad_sets_are_refused_with_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_columns_stand_for_vectors():
    square = Polytope(np.vstack([np.eye(2), -np.eye(2)]), np.ones((4, 1)))
    np.testing.assert_array_equal(square.bounding_box, [[-1, -1], [1, 1]])
    np.testing.assert_array_equal(Polytope.box([[-1], [0]], [1, 2]).h, [1, 2, 1, 0])
    assert square.violation([[0.5], [1.5]]) == 0.5 and square.support([[1], [2]]) == 3
    assert Ellipsoid(np.eye(2), center=[[5], [0]]).contains([[5.5], [0]]) is True
    assert Polytope.box(0, 1).contains([[0.5]]).shape == (1,)  # in one dimension it is a row of points


HUGE = [1e15, 1e20, float(np.finfo(np.float32).max), 1e300]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("huge", HUGE)
def test_huge_bounds_that_never_bind_change_nothing(huge):
    padded = Polytope(np.vstack([TRIANGLE.H, np.eye(2), -np.eye(2)]), [*TRIANGLE.h, *[huge] * 4])
    np.testing.assert_allclose(padded.bounding_box, [[1, 1], [5, 3]])
    np.testing.assert_allclose(padded.vertices(), [[1, 1], [5, 1], [1, 3]])
    np.testing.assert_array_equal(padded.reduced().H, TRIANGLE.H)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("huge", HUGE)
def test_a_huge_bound_that_binds_leaves_the_small_ones_exact(huge):
    pencil = Polytope([[1, 1], [1, -1], [0, 1], [0, -1], [-1, 0], [1, 0]], [1, 1, 1, 1, huge, 2])
    np.testing.assert_allclose(pencil.bounding_box, [[-huge, -1], [1, 1]])
    np.testing.assert_allclose(pencil.vertices(), [[-huge, -1], [0, -1], [1, 0], [0, 1], [-huge, 1]])
    np.testing.assert_array_equal(pencil.reduced().H, pencil.H[:5])
    assert pencil.volume() == pytest.approx(2 * huge)
    assert Polytope([[-1, -1], [0, -1], [0, 1]], [-huge, 0, 1]).support([-1, 0]) == pytest.approx(-huge)
    with pytest.raises(ValueError, match="empty"):
        Polytope([[1, 1], [-1, -1], [1, 0]], [0, -1e-3, huge])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [4, 60])
@pytest.mark.parametrize(
    ("scale", "offset"), [([1e-12] * 3, 0), ([1e-9, 1, 1e9], 0), ([1, 1, 1], 1e8), ([1e22, 1e-6, 1], 1e4)]
)
def test_geometry_is_the_same_in_any_units(scale, offset, count):
    rng = np.random.default_rng(count)
    H = np.vstack([np.eye(3) + 0.1, -np.eye(3) - 0.2, rng.normal(size=(count, 3))])
    h = np.linalg.norm(H, axis=1) * rng.uniform(1, 2, len(H))
    corners = HalfspaceIntersection(np.column_stack([H, -h]), np.zeros(3)).intersections
    moved = Polytope(H / scale, h + offset * H.sum(axis=1))
    box = np.array(moved.bounding_box) / scale - offset
    np.testing.assert_allclose(box, [corners.min(axis=0), corners.max(axis=0)], atol=1e-5)
    found = moved.vertices() / scale - offset
    assert len(found) == len(corners) and cdist(corners, found).min(axis=1).max() < 1e-5
    assert moved.volume() == pytest.approx(ConvexHull(corners).volume * np.prod(scale), rel=1e-5, abs=0)
    np.testing.assert_array_equal(moved.reduced().H, moved.H[(corners @ H.T - h).max(axis=0) > -1e-9])
    with pytest.raises(ValueError, match="empty"):
        Polytope(np.vstack([moved.H, -moved.H[0]]), [*moved.h, -moved.h[0] - 1e-3])


def test_the_exact_simplex_agrees_with_highs_on_small_whole_numbers():
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(100):
        H, h = rng.integers(-2, 3, (6, 3)).astype(float), rng.integers(-1, 3, 6).astype(float)
        is_empty = not linprog(np.zeros(3), H, h, bounds=(None, None)).success
        direction = H[0] if is_empty else rng.integers(-1, 2, 3).astype(float)
        result = linprog(-direction, H, h, bounds=(None, None))
        value, point = maximise_exactly(direction, H, h)
        assert value == pytest.approx(-np.inf if is_empty else -result.fun if result.success else np.inf)
        assert not result.success or (
            (H @ point <= h + 1e-12).all() and direction @ point == pytest.approx(value)
        )
        outcomes.add((is_empty, result.success))
    assert len(outcomes) == 3
