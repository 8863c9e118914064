"""Small geometries for the readers' tests, and their text in every layout of every format."""

from itertools import permutations, product

import numpy as np
import writers

from afieti_mpi import Geometry, Patch

LAYOUTS = {
    "geopdes-2.1.txt": {},
    "geopdes-0.7.txt": {"version": "0.7"},
    "geopdes-0.6.txt": {"version": "0.6"},
    "gismo.xml": {},
    "gismo-base64.xml": {"form": "B64Float64"},
    "mfem-homogeneous.mesh": {},
    "mfem-cartesian.mesh": {"form": "controlpoints_cartesian"},
    "mfem-by-point.mesh": {"layout": "knotvectors"},
    "mfem-by-coordinate.mesh": {"layout": "knotvectors", "ordering": 0},
}


def orientations(dimension):
    return list(product(permutations(range(dimension)), product((1, -1), repeat=dimension)))


def pair(dimension, orientation=None):
    """Two bent, rational blocks with unsymmetric knots, and the faces in which they meet.

    The second block's parameters are permuted and reversed as `orientation` says.
    """
    rng = np.random.default_rng(dimension)
    knots = [[0, 0, 0, 7, 7, 7], [-1, -1, -1, 0.5, 1, 1, 1], [0, 0, 0.25, 0.375, 0.75, 1, 1]]
    knots = [np.array(k, float) for k in knots[:dimension]]
    axes = [np.linspace(0, 2, 5), np.linspace(0, 1, 4), np.linspace(0, 1, 5)][:dimension]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    points = (points + rng.uniform(-0.02, 0.02, points.shape)).round(3)
    weights = rng.uniform(0.9, 1.1, points.shape[:-1]).round(2)
    order, steps = orientation or orientations(dimension)[0]
    flips = tuple(slice(None, None, step) for step in steps)
    second = Patch(
        [(step * knots[axis])[::step] + 0.0 for axis, step in zip(order, steps, strict=True)],
        points[2:].transpose(*order, dimension)[flips],
        weights[2:].transpose(order)[flips],
    )
    axis = order.index(0)
    near = 2 * axis + (steps[axis] < 0)
    geometry = Geometry(
        [Patch(knots, points[:3], weights[:3]), second],
        {"clamp": ["0:u0"], "far end": [f"1:{'uvw'[axis]}{1 - near % 2}", "0:v1"]},
        {"soft": [1], "hard": [0]},
    )
    return geometry, [((0, 1), (1, near))]


def save(folder, name, geometry, joined):
    """Write the file of one of the LAYOUTS."""
    records = {} if name.endswith(".mesh") else {"joined": joined}
    return writers.write(geometry, folder / name, **LAYOUTS[name], **records)


def assert_same_shape(first, second, tolerance=1e-14):
    for a, b in zip(first.patches, second.patches, strict=True):
        np.testing.assert_allclose(a.control_points, b.control_points, rtol=0, atol=tolerance)
        np.testing.assert_allclose(writers.parts(a)[3], writers.parts(b)[3], rtol=tolerance)
        for ours, theirs in zip(a._nurbs.bases, b._nurbs.bases, strict=True):
            np.testing.assert_allclose(ours.knots, theirs.knots, rtol=0, atol=tolerance)
