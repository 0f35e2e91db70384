import numpy as np
import pytest

from pcbf_gym.analysis.outlines import trace

REGIONS = {
    "disc": (lambda z: z @ z <= 0.81, 0.81 * np.pi, 1),
    "ring": (lambda z: 0.25 <= z @ z <= 0.81, 0.56 * np.pi, 2),
    "triangle": (lambda z: z.min() >= -0.53 and z.sum() <= 0.31, 1.37**2 / 2, 1),
    "two pieces": (lambda z: 0.33 <= abs(z[0]) <= 0.77 and abs(z[1]) <= 0.55, 2 * 0.44 * 1.1, 2),
    "cut by the window": (lambda z: z[0] + z[1] <= 0.37, 4 - 1.63**2 / 2, 1),
    "everything": (lambda z: True, 4, 1),
    "one point": (lambda z: not z.any(), 0, 1),
    "nothing": (lambda z: False, 0, 0),
}


@pytest.mark.parametrize("name", REGIONS)
def test_areas_of_known_shapes(name):
    is_inside, area, loops = REGIONS[name]
    units = np.array([1024.0, 0.125])
    found = trace(lambda z: is_inside(z / units), -units, units, points=17, tolerance=1e-4)
    assert found.area / units.prod() == pytest.approx(area, rel=1e-3)
    assert len(found.loops) == loops
    for loop in found.loops:
        assert (loop[0] == loop[-1]).all()
        assert all(is_inside(point / units) for point in loop)
