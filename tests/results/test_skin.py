"""On a mesh whose facets stand for a curved surface, results are those of the smooth shape."""

from dataclasses import replace

import numpy as np
import pytest
from cases import on_any_ranks
from meshes import msh2, voxels
from mpi4py import MPI
from vtk_files import read

import afieti_mpi as af

MATERIAL = af.Material(young=1, poisson=0.3, conductivity=1)
FAR = "x^2 + y^2 > 1600"


@pytest.fixture
def meshed(tmp_path):
    def meshed(kind, cells, warp, seed=None, **keywords):
        path = tmp_path / f"{MPI.COMM_WORLD.rank}.msh"
        path.write_text(msh2(voxels(kind, cells, warp, seed)))
        return af.Geometry.read(path, **keywords)

    return meshed


def around_hole(facets, phase=0.0):
    """Return the number of rings of square cells from the radius 1 to over 40, and their map."""
    step = 2 * np.pi / facets

    def warp(x):
        radius, angle = np.exp(step * x[:, 0]), step * (x[:, 1] + phase)
        return np.c_[radius * np.cos(angle), radius * np.sin(angle), x[:, 2:]].round(12)

    return int(np.log(70) / step) + 1, warp


def pulled(geometry, mesh, supports=(), probes=()):
    """Kirsch's plate: its stress is 1 along x far away, and 1 − 2·cos 2θ around the hole."""
    far = af.Support(where=FAR, displacement=["x", "-0.3 * y", "-0.3 * z"][: geometry.dimension])
    problem = af.Problem(geometry, mesh, [MATERIAL], [*supports, far], probes=probes)
    return af.solve(problem, method="direct")


def peak(solution, name="von_mises"):
    return solution.report()["maximum"][name]["value"]


@pytest.mark.parametrize(
    ("kind", "facets", "phase", "mesh"),
    [
        ("quad", 16, 0.0, af.Mesh(2)),
        ("quad", 16, 0.0, af.Mesh(6)),
        ("quad", 16, 0.5, af.Mesh(4)),
        ("quad", 24, 0.3, af.Mesh(2, 3)),
        ("quad9", 8, 0.0, af.Mesh(5, 2)),
    ],
)
def test_a_hole_triples_the_stress_at_any_degree(meshed, kind, facets, phase, mesh):
    rings, warp = around_hole(facets, phase)
    geometry = meshed(kind, np.ones((rings, facets)), warp, seed=1, plane="stress")
    assert peak(pulled(geometry, mesh)) == pytest.approx(3, rel=0.02)


@on_any_ranks
def test_probes_and_points_show_the_hoop_stress_however_the_facets_are_split(meshed, launch):
    rings, warp = around_hole(24)
    geometry = meshed("quad", np.ones((rings, 6)), warp, plane="stress")
    mirrors = [af.Support(where="x == 0", x=0), af.Support(where="y == 0", y=0)]
    nodes = warp(np.c_[np.zeros(7), np.arange(7)])
    points = np.r_[nodes, (nodes[1:] + nodes[:-1]) / 2]
    angles = np.arctan2(points[:, 1], points[:, 0])
    tangents = np.c_[-np.sin(angles), np.cos(angles)]
    found = []
    for split in (1, 4):
        solution = pulled(geometry, af.Mesh(4, 2, split=split), mirrors, points)
        found.append(np.array([probe["stress"] for probe in solution.report()["probes"]]))
        hoop = np.einsum("ni,nij,nj->n", tangents, found[-1][:, :2, :2], tangents)
        assert hoop == pytest.approx(1 - 2 * np.cos(2 * angles), abs=0.05)
        assert solution.stress(points) == pytest.approx(found[-1], abs=1e-6)
        assert peak(solution) == pytest.approx(3, rel=0.015)
    assert found[0] == pytest.approx(found[1], abs=0.02)


def test_the_stress_below_the_surface_is_kirschs(meshed):
    rings, warp = around_hole(24)
    geometry = meshed("quad", np.ones((rings, 24)), warp, plane="stress")
    r = 1 + np.linspace(0, 0.3, 31)
    found = pulled(geometry, af.Mesh(5)).stress(np.c_[0 * r, r])[:, 0, 0]
    assert found == pytest.approx(1 + 0.5 / r**2 + 1.5 / r**4, abs=0.09)


def test_a_hole_doubles_the_heat_flux(meshed):
    rings, warp = around_hole(16)
    geometry = meshed("quad", np.ones((rings, 16)), warp)
    heat = [af.Heat(where=FAR, temperature="x")]
    problem = af.Problem(geometry, af.Mesh(5), [MATERIAL], heat=heat, analysis={"kind": "heat"})
    assert peak(af.solve(problem, method="direct"), "heat_flux") == pytest.approx(2, rel=0.02)


@on_any_ranks
def test_a_bore_in_three_dimensions(meshed, launch):
    """In plane strain, von Mises's stress is √(1 − ν + ν²) times the hoop stress."""
    rings, warp = around_hole(16)
    geometry = meshed("hexahedron", np.ones((rings, 4, 1)), warp, seed=2)
    supports = [af.Support(where=f"{plane} == 0", normal=0) for plane in ("x", "y", "z", "z - 1")]
    supports.append(af.Support(where=FAR, x="0.91 * x", y="-0.39 * y"))
    problem = af.Problem(geometry, af.Mesh(4, split=2), [MATERIAL], supports)
    assert peak(af.solve(problem, method="direct")) == pytest.approx(3 * 0.79**0.5, rel=0.03)


def test_a_spherical_cavity_under_pressure(meshed):
    """In a thick sphere, von Mises's stress at the bore is 3/2·p/(1 − a³/b³)."""
    cells = np.ones((7, 7, 7), int)
    cells[:4, :4, :4] = 0

    def warp(x):
        level = x.max(axis=1, keepdims=True)
        rays = np.tan(np.pi / 4 * x / level)
        return 1.2 ** (level - 4) * rays / np.linalg.norm(rays, axis=1, keepdims=True)

    geometry = meshed("hexahedron", cells, warp)
    supports = [af.Support(where=f"{axis} == 0", normal=0) for axis in "xyz"]
    load = af.Pressure(1, where="x^2 + y^2 + z^2 == 1")
    problem = af.Problem(geometry, af.Mesh(3), [MATERIAL], supports, [load])
    expected = 1.5 / (1 - 1.2**-9)
    assert peak(af.solve(problem, method="direct")) == pytest.approx(expected, rel=0.03)


def window(facets):
    """Return the cells and the map of a quarter plate, whose opening has fillets of radius 1."""
    layers = 2 * facets

    def warp(x):
        along = x[:, 1] / facets - 1
        on_arc = along.clip(0, 1)
        c, s, beyond = np.cos(np.pi / 2 * on_arc), np.sin(np.pi / 2 * on_arc), 2 * (along - on_arc)
        shift = np.c_[-beyond * s, beyond * c]
        inner, outer = np.c_[c, s], 8 * np.c_[2 * on_arc, 2 - 2 * on_arc].clip(0, 1)[:, ::-1]
        share = (8 ** (x[:, :1] / layers) - 1) / 7
        return (2 + shift + inner + share * (outer - inner)).round(12)

    return np.ones((layers, 3 * facets)), warp


def test_a_fillet_has_the_peak_of_a_fine_quadratic_mesh(meshed):
    def solved(kind, facets, degree):
        mirrors = [af.Support(where="x == 0", x=0), af.Support(where="y == 0", y=0)]
        geometry, load = meshed(kind, *window(facets)), af.Traction([1, 0], where="x == 10")
        problem = af.Problem(geometry, af.Mesh(degree), [MATERIAL], mirrors, [load])
        return peak(af.solve(problem, method="direct"))

    smooth = solved("quad9", 8, 4)
    assert [solved("quad", 6, degree) for degree in (2, 6)] == pytest.approx([smooth] * 2, rel=0.03)


def test_a_true_corner_beside_facets_stays_singular(meshed):
    """A keyway is cut into the hole. Converted to plain patches, the mesh is read as it is."""
    rings, warp = around_hole(24)
    cells = np.ones((rings, 24))
    cells[0, 5:7] = 0
    geometry = meshed("quad", cells, warp, plane="stress")
    plain = af.Geometry(geometry.patches, plane="stress")
    peaks = [peak(pulled(geometry, af.Mesh(degree))) for degree in (2, 5)]
    assert peaks[1] > 1.5 * peaks[0]
    assert peaks[1] == pytest.approx(peak(pulled(plain, af.Mesh(5, 1))), rel=1e-6)


def test_the_elements_of_the_file_and_the_displacements_are_left_as_they_are(meshed):
    rings, warp = around_hole(16)
    geometry = meshed("quad", np.ones((rings, 16)), warp, plane="stress")
    plain, points = af.Geometry(geometry.patches, plane="stress"), [[0.1, 1.0], [1.0, 0.1]]
    ours, theirs = (pulled(each, af.Mesh(1, 1)) for each in (geometry, plain))
    assert ours.stress(points) == pytest.approx(theirs.stress(points), abs=1e-9)
    ours, theirs = (pulled(each, af.Mesh(3, 1)) for each in (geometry, plain))
    assert ours.displacement(points) == pytest.approx(theirs.displacement(points), abs=1e-9)
    assert peak(theirs) > 1.2 * peak(ours)


@pytest.mark.parametrize("kind", ["quad", "quad9", "hexahedron"])
def test_a_uniform_stress_stays_exact(meshed, kind):
    d = 3 if kind == "hexahedron" else 2
    geometry = meshed(kind, np.ones((2, 12, 1)[:d]), around_hole(12)[1])
    held = af.Support(boundary="all", displacement=["x", "-0.3 * y", "-0.3 * z"][:d])
    geometry = replace(geometry, plane="stress") if d == 2 else geometry
    problem = af.Problem(geometry, af.Mesh(3), [MATERIAL], [held])
    assert peak(af.solve(problem, method="direct")) == pytest.approx(1, rel=1e-7)


def test_the_files_show_the_reported_peak(meshed, tmp_path):
    rings, warp = around_hole(16)
    solution = pulled(meshed("quad", np.ones((rings, 16)), warp, plane="stress"), af.Mesh(5))
    solution.write_vtk(tmp_path / "u.pvtu")
    assert read(tmp_path / "u.pvtu")["von_mises"].max() == pytest.approx(peak(solution), rel=1e-3)


def bent_ring(outer, r):
    """Golovin's hoop plus radial stress in a ring of inner radius 1, under a unit moment."""
    n = (outer**2 - 1) ** 2 - (2 * outer * np.log(outer)) ** 2
    return 4 / n * (2 * outer**2 * np.log(r / outer) - 2 * np.log(r) + outer**2 - 1)


@pytest.mark.parametrize(
    ("outer", "cells", "degree", "error"),
    [
        (1.05, (2, 4), 4, 0.03),
        (1.1, (2, 4), 7, 0.03),
        (1.1, (8, 4), 3, 0.03),
        (1.1, (2, 8), 5, 0.02),
        (1.5, (2, 4), 4, 0.05),
        (1.1, (2, 4, 2), 3, 0.03),
    ],
)
def test_a_curved_wall_in_bending_has_the_smooth_rings_stress(meshed, outer, cells, degree, error):
    def warp(x):
        radius, angle = 1 + (outer - 1) * x[:, 0] / cells[0], np.pi / 2 * x[:, 1] / cells[1]
        return np.c_[radius * np.cos(angle), radius * np.sin(angle), x[:, 2:] / 2].round(12)

    d = len(cells)
    geometry = meshed("quad" if d == 2 else "hexahedron", np.ones(cells), warp, seed=3)
    held = af.Support(where="y == 0", displacement=[0] * d)
    load = af.Moment(1 if d == 2 else [0, 0, 1], where="x == 0")
    problem = af.Problem(geometry, af.Mesh(degree), [replace(MATERIAL, poisson=0)], [held], [load])
    solution = af.solve(problem, method="direct")
    r = np.linspace(1, outer, 9)
    stress = solution.stress(np.c_[r / 2**0.5, r / 2**0.5, 0 * r + 0.3][:, :d])
    hoop, exact = stress[:, :2, :2] @ [1, -1] @ [1, -1] / 2, bent_ring(outer, r)
    assert stress[:, 0, 0] + stress[:, 1, 1] == pytest.approx(exact, abs=-error * exact[0])
    kink = np.pi / 2 / cells[1]  # on the faces, the error is of its second order
    assert hoop[[0, -1]] == pytest.approx(exact[[0, -1]], rel=kink**2 / 8)
