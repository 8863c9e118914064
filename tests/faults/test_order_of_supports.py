"""Supports that share nodes with a curved roller, and agree with it, may come in any order."""

import numpy as np
import pytest
from cases import UNIT, close, on_any_ranks
from meshes import inp, voxels
from mpi4py import MPI
from shapes import sector

import afieti_mpi as af

WIDENING, BORE = 0.01, "hypot(x, y) == 1"


def lame(points):
    """The plane strain of a tube between the radii 1 and 2, whose bore is widened."""
    outer = 4 / (1 - 2 * UNIT.poisson)
    flat = points * [1, 1, 0][: points.shape[1]]
    return WIDENING * flat * (1 + outer / (flat**2).sum(axis=1, keepdims=True)) / (1 + outer)


def quarter_tube(kind, d, folder):
    if kind == "nurbs":
        return af.Geometry([sector(1, 2, *ends, *[1][: d - 2]) for ends in [(0, 35), (35, 90)]])

    def warp(x):
        around = (1 + x[:, 0] / 2) * np.exp(1j * np.pi / 16 * x[:, 1])
        return np.c_[around.real, around.imag, x[:, 2:]]

    path = folder / f"tube{MPI.COMM_WORLD.rank}.inp"
    path.write_text(inp(voxels(kind, np.ones([2, 8, 1][:d], int), warp)))
    return af.Geometry.read(path)


@on_any_ranks
@pytest.mark.parametrize(
    ("kind", "d", "method", "error"),
    [
        ("nurbs", 2, "afieti", 2e-3),
        ("nurbs", 3, "balancing", 2e-3),
        ("quad", 2, "direct", 2e-2),
        ("hexahedron", 3, "direct", 1e-2),
    ],
)
def test_a_widened_bore_does_not_depend_on_the_order(kind, d, method, error, launch, tmp_path):
    rng, tube = np.random.default_rng(d), quarter_tube(kind, d, tmp_path)
    roller = af.Support(where=BORE, normal=-WIDENING)
    others = [af.Support(where="x == 0", x=0), af.Support(where="y == 0", y=0)]
    if d == 2:
        others.append(af.Support(where=f"{BORE} and y < 0.6", y=f"{WIDENING} * y"))
        others.append(af.Support(where=f"{BORE} and y > 0.4", normal=-WIDENING))
    else:
        others += [af.Support(where=place, z=0) for place in (BORE, "z == 0", "z == 1")]
        others.append(af.Support(where=f"{BORE} and z == 1", y=f"{WIDENING} * y"))
    around = rng.uniform(1.01, 1.9, 20) * np.exp(1j * rng.uniform(0, np.pi / 2, 20))
    points = np.c_[around.real, around.imag, rng.random(20)][:, :d]

    mesh, found = af.Mesh(degree=2, subdivisions=4 if kind == "nurbs" else 1), []
    supports = [roller, *(others[k] for k in rng.permutation(len(others)))]
    for order in (supports, supports[::-1]):
        solution = af.solve(af.Problem(tube, mesh, [UNIT], order), method=method, rtol=1e-10)
        found.append(solution.displacement(points))
        assert not any("disagrees" in text for text in solution.report()["warnings"])
    assert close(found[0], found[1], 1e-7)
    assert close(found[0], lame(points), error)


@on_any_ranks
@pytest.mark.parametrize("d", [2, 3])
def test_a_roller_leaves_a_twist_alone_unless_it_disagrees(d, launch):
    """The components move the bore out, and unevenly along itself."""
    twist = {"x": "0.01 * (x - x * y^2)", "y": "0.01 * (y + x^2 * y)"} | ({}, {"z": 0})[d - 2]
    clamp, tube = af.Support(where=BORE, **twist), quarter_tube("nurbs", d, None)
    normals = np.array([[0.8, 0.6, 0], [0.28, 0.96, 0]])[:, :d]

    def on_bore(*supports):
        problem = af.Problem(tube, af.Mesh(degree=2, subdivisions=4), [UNIT], supports)
        return af.solve(problem, method="direct").displacement(normals)

    assert close(on_bore(clamp, af.Support(where=BORE, normal=-0.01)), on_bore(clamp), 1e-9)
    wider = on_bore(clamp, af.Support(where=BORE, normal=-0.0105))
    assert close((wider * normals).sum(axis=1), [0.0105] * 2, 2e-2)
