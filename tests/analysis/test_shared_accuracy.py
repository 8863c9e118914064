"""The estimate and the refinement see a patch that ranks share as they see it on one rank."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from shapes import box, sector

import afieti_mpi as af

pytestmark = pytest.mark.mpi

SOLID = af.Material(1e3, 0.3, density=1, conductivity=1, expansion=1e-3)
AT_MIDDLE = [af.Force([0, 1], where="(x == 1) & (y == 1)")]


def cantilever(size, mesh=None, patches=1, **tables):
    """A block that is clamped at x = 0, with singular corners there, and sheared at its end."""
    d = len(size)
    geometry = box(size, [patches] + [1] * (d - 1))
    tables = {
        "materials": [SOLID],
        "supports": [af.Support(where="x == 0", displacement=[0] * d)],
        "loads": [af.Traction([0, 1, 0][:d], where=f"x == {size[0]}")],
    } | tables
    return af.Problem(replace(geometry, plane="stress") if d == 2 else geometry, mesh, **tables)


def arch(mesh):
    return af.Problem(
        af.Geometry([sector(0.7, 1.3)], plane="stress"),
        mesh,
        materials=[SOLID],
        supports=[af.Support(faces=["0:v0"], displacement=[0, 0])],
        loads=[af.Force([0, 1], faces=["0:v1"])],
    )


def shared_and_alone(analyse, problem, *arguments, method="direct"):
    """The reports on all ranks and on one. Neither method keeps the patches whole."""
    comms = None, MPI.COMM_SELF
    return [analyse(problem, *arguments, comm, method=method).report() for comm in comms]


def assert_same_steps(found, alone, tolerance=1e-6):
    for name, rel in (("dofs", 0), ("degree", 0), ("estimated_error", tolerance)):
        steps = ([step[name] for step in each["refinements"]] for each in (found, alone))
        assert next(steps) == pytest.approx(next(steps), rel=rel)
    assert len(alone["refinements"]) > 1
    assert found["accuracy_met"] == alone["accuracy_met"]
    assert found["warnings"] == alone["warnings"]
    points = (np.ravel(each.get("singular_points") or []) for each in (found, alone))
    assert next(points) == pytest.approx(next(points), abs=1e-9)


GRADED = af.Mesh(3, 9, grade=[af.Grade(4, 0.3, faces=["0:u0"])])
GIVEN = {
    "singular corners": cantilever([2, 1], af.Mesh(2, 12)),
    "a long basis": cantilever([12, 1], af.Mesh(2, [300, 6])),
    "layers": cantilever([2, 1], GRADED),
    "kinks": cantilever([2, 1], af.Mesh(2, 6, continuity=0)),
    "a point force": cantilever([2, 1], af.Mesh(2, 6), loads=AT_MIDDLE),
    "weights": arch(af.Mesh(3, 12)),
    "a solid": cantilever([2, 1, 1], af.Mesh(2, [12, 8, 8])),
}


@pytest.mark.parametrize("name", GIVEN)
def test_the_estimate_is_that_of_one_rank(name):
    method = "balancing" if name == "a solid" else "direct"
    found, alone = shared_and_alone(af.solve, GIVEN[name], method=method)
    assert found["estimated_error"] == pytest.approx(alone["estimated_error"], rel=1e-6)
    assert found["warnings"] == alone["warnings"]


def test_a_few_steps_with_the_pieces_solvers_find_nearly_the_same_error():
    problem = cantilever([2, 1, 1], af.Mesh(2, [3, 4, 2]), patches=2)
    found, alone = shared_and_alone(af.solve, problem)
    assert found["estimated_error"] == pytest.approx(alone["estimated_error"], rel=0.01)


HEATED = [af.Heat(where="x == 0", temperature=0), af.Heat(where="y == 1", flux=1)]
REFINED = {
    "probes": cantilever([2, 1], af.Mesh(accuracy=0.01), probes=[[1, 0.5], [0, 0]]),
    "two patches": cantilever([2, 1], af.Mesh(accuracy=0.01), patches=2),
    "a point force": cantilever([2, 1], loads=AT_MIDDLE),
    "weights": arch(af.Mesh(accuracy=0.01)),
    "heat and stress": cantilever([2, 1], heat=HEATED),
}


@pytest.mark.parametrize("name", REFINED)
def test_the_refinement_is_that_of_one_rank(name):
    found, alone = shared_and_alone(af.solve, REFINED[name])
    assert_same_steps(found, alone)
    assert found["strain_energy"] == pytest.approx(alone["strain_energy"], rel=1e-8)
    assert found["imbalance"] < 1.4


@pytest.mark.parametrize("patches", [1, 2])
def test_a_solid_is_refined_alike_though_its_steps_are_solved_loosely(patches):
    problem = cantilever([3, 1, 0.5], af.Mesh(accuracy=0.04), patches)
    found, alone = shared_and_alone(af.solve, problem, method="balancing")
    assert_same_steps(found, alone, tolerance=1e-3)
    assert found["strain_energy"] == pytest.approx(alone["strain_energy"], rel=1e-7)
    assert found["imbalance"] < 1.4


def test_guesses_and_evidence_pass_between_whole_and_shared_patches():
    """By default the first tiny meshes take AF-IETI, which keeps the patch whole."""
    problem = cantilever([2, 1], af.Mesh(accuracy=0.0005))
    assert_same_steps(*shared_and_alone(af.solve, problem, method="auto"), tolerance=1e-4)


def test_load_cases_are_refined_alike():
    loads = [af.Traction(t, where="x == 2", case=k) for k, t in (("a", [0, 1]), ("b", [1, 0]))]
    problem = cantilever([2, 1], loads=loads)
    found, alone = shared_and_alone(af.solve, problem)
    assert_same_steps(found, alone)


def test_frequencies_are_refined_alike():
    problem = cantilever([2, 1], af.Mesh(accuracy=0.0003), loads=[])
    found, alone = shared_and_alone(af.modes, problem, 2)
    assert_same_steps(found, alone, tolerance=1e-3)
    for mode, same in zip(found["modes"], alone["modes"], strict=True):
        assert mode["frequency"] == pytest.approx(same["frequency"], rel=1e-8)


def test_a_buckling_factor_is_refined_alike():
    loads = [af.Traction([-1, 0], where="x == 6")]
    problem = cantilever([6, 1], af.Mesh(accuracy=0.0005), loads=loads)
    found, alone = shared_and_alone(af.buckling, problem, 1)
    assert_same_steps(found, alone, tolerance=1e-3)
    factors = [each["buckling"][0]["factor"] for each in (found, alone)]
    assert factors[0] == pytest.approx(factors[1], rel=1e-8)
