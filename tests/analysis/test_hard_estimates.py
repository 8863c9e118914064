"""The estimate where a smooth solution hides its error: graded, slender and locked meshes."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from cases import UNIT, on_any_ranks, report
from shapes import block, box, extruded

import afieti_mpi as af

CORNER = {"where": "x == 1 and y == 1"}


def ell(d, **mesh):
    """An L on rollers. In 3D it is in plane strain too, so it has the energy of the plane one."""
    patches = [block([0, 0], [1, 1]), block([1, 0], [2, 1]), block([0, 1], [1, 2])]
    supports = [af.Support(where="y == 2", y=0), af.Support(where="x == 0", x=0)]
    if d == 3:
        patches = list(map(extruded, patches))
        supports.append(af.Support(where="z == 0 or z == 1", z=0))
    load = af.Traction([0, -1, 0][:d], where="x == 2")
    return af.Problem(af.Geometry(patches), af.Mesh(**mesh), [UNIT], supports, [load])


def cantilever(size, degree, subdivisions, poisson=0.0, grade=()):
    d = len(size)
    return af.Problem(
        box(size, [1] * d),
        af.Mesh(degree, subdivisions, grade=grade),
        [af.Material(1, poisson, density=1)],
        [af.Support(boundary="x0", displacement=[0] * d)],
        [af.BodyForce([0, -1e-12, 0][:d])],
    )


def over_truth(found, energy):
    """By Galerkin's orthogonality, the error's energy is what the solution's lacks."""
    return found["estimated_error"] / (1 - found["strain_energy"] / energy) ** 0.5


@pytest.fixture(scope="module")
def ell_energy():
    fine = ell(2, degree=5, subdivisions=6, grade=[af.Grade(17, 0.55, **CORNER)])
    return report(fine, method="direct")["strain_energy"]


@pytest.mark.parametrize("degree", [2, 3, 5])
@pytest.mark.parametrize("parts", [2, 18])
@pytest.mark.parametrize(
    "grade",
    [af.Grade(4, 0.15, **CORNER), af.Grade(4, 0.3, faces=["1:v1", "2:u1"])],
    ids=["steep", "one-sided"],
)
def test_a_graded_mesh_does_not_hide_a_corner(ell_energy, grade, parts, degree):
    found = report(ell(2, degree=degree, subdivisions=parts, grade=[grade]), method="direct")
    assert 0.75 < over_truth(found, ell_energy) < 2


@on_any_ranks
def test_a_graded_mesh_does_not_hide_an_edge(ell_energy, launch):
    graded = ell(3, degree=4, subdivisions=[5, 5, 1], grade=[af.Grade(3, 0.15, **CORNER)])
    assert 0.75 < over_truth(report(graded), ell_energy) < 2


@on_any_ranks
@pytest.mark.parametrize(
    ("size", "degree", "parts"),
    [([300, 1], 2, [6, 1]), ([100, 1], 2, [4, 3]), ([200, 1, 100], 2, [8, 1, 6])],
)
def test_a_locked_beam_has_its_whole_error(size, degree, parts, launch):
    energy = 1e-24 * np.prod(size) * size[0] ** 4 * 12 / 40  # q²·L⁵ / (40·E·I)
    found = report(cantilever(size, degree, parts))
    assert found["estimated_error"] > 0.2
    assert over_truth(found, energy) == pytest.approx(1, abs=0.1)


def test_a_boundary_layer_within_an_element_is_found():
    """The degree holds a beam's deflection exactly, so all of the error is at its ends."""
    fine = cantilever([60, 1], 5, [8, 8], 0.05, [af.Grade(14, 0.55, boundary=["x0", "y0", "y1"])])
    energy = report(fine, method="direct")["strain_energy"]
    assert 0.75 < over_truth(report(cantilever([60, 1], 5, [2, 1], 0.05)), energy) < 2


@on_any_ranks
def test_a_locked_frequency_and_factor_have_their_whole_errors(launch):
    column = replace(cantilever([300, 1], 2, [4, 1]), loads=[af.Force([-1, 0], boundary="x1")])
    (mode,) = af.modes(column, 1).report()["modes"]
    (buckled,) = af.buckling(column, 1).report()["buckling"]
    frequency, factor = 1.8751**2 / (2 * np.pi * 12**0.5 * 300**2), np.pi**2 / (48 * 300**2)
    assert mode["estimated_error"] == pytest.approx(mode["frequency"] / frequency - 1, rel=0.1)
    assert buckled["estimated_error"] == pytest.approx(buckled["factor"] / factor - 1, rel=0.1)
    assert mode["estimated_error"] > 0.1


def test_a_smooth_mesh_has_an_estimate_without_its_loads():
    problem = cantilever([3, 1], 2, [4, 4], 0.3)
    level = [1e-6]
    solution = af.solve(replace(problem, loads=[af.BodyForce(lambda x: 0 * x + [0, level[0]])]))
    level[0] = 0.0
    known = report(problem)["estimated_error"]
    assert solution.report()["estimated_error"] == pytest.approx(known, rel=0.5)


@pytest.mark.parametrize("seed", [7, 12, 15, 30, 43, 60, 88, 96, 105, 150])
def test_a_random_problem_is_estimated_within_its_bounds(seed, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    assert (
        import_module("random_accuracy").main([f"--seeds={seed}", "--runs", "given", "bare"]) == 0
    )


def on_a_pin(subdivisions):
    """A strip under its weight, on rollers at one end and on a point at the other."""
    return af.Problem(
        box([2, 1], [2, 1]),
        af.Mesh(3, subdivisions),
        [af.Material(1e6, 0.3)],
        [af.Support(boundary="x0", x=0), af.Support(where="x == 2 and y == 0", y=0)],
        [af.BodyForce([0, -1])],
    )


@on_any_ranks
def test_an_error_that_no_mesh_lowers_is_put_down_to_its_cause(launch):
    for subdivisions in (16, 32):
        solution = af.solve(on_a_pin(subdivisions))
        for found in (solution.report(), (2 * solution).report()):
            assert found["estimated_error"] > 0.1
            (text,) = (t for t in found["warnings"] + found.get("notes", []) if "estimated" in t)
            assert "a support has no area" in text
    (warning,) = report(on_a_pin(1))["warnings"]
    assert warning.startswith("the mesh is too coarse")
