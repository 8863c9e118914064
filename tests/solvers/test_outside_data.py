"""Real geometry files, and answers that GeoPDEs computed on them."""

import json
from unittest import mock

import numpy as np
import pytest
from cases import LINEAR, METHODS, close, gallery, hanging, manufactured, part_of, report
from mpi4py import MPI

import afieti_mpi as af
from afieti_mpi.geometry.gluing import find_topology
from afieti_mpi.geometry.topology import face_name
from afieti_mpi.physics.solid import rigid_motions

pytestmark = pytest.mark.slow


def expected(data, folder):
    return json.loads((data / folder / "expected.json").read_text())


def solve_in_balance(problem, tolerance, **options):
    with af.Solver(problem, **options) as solver:
        found, space = solver.solve().report(), part_of(solver).system.space
        forces = part_of(solver).cases.case(None).loading.forces[space.dofs]
        load = space.comm.allreduce(np.tensordot(forces, rigid_motions(space.points), 2))
    d, size = found["dimension"], np.abs(space.mesh.summary.part_boxes).max()
    force, moment = (np.sum([r[key] for r in found["reactions"]], 0) for key in ("force", "moment"))
    assert np.abs(force + load[:d]).max() <= tolerance * np.linalg.norm(load[:d])
    assert (
        np.abs(moment + load[-len(moment) :]).max() <= tolerance * np.linalg.norm(load[:d]) * size
    )
    return found


@mock.patch("afieti_mpi.problem.materials.MIXED_FROM", 1e9)
def check_references(data, method):
    """GeoPDEs has only the displacement form, so ν = 0.49 is compared in that form too."""
    for name, known in expected(data, "reference").items():
        problem = af.read_problem(data / "reference" / f"{name}.toml")
        found = solve_in_balance(problem, 1e-6, method=method)
        assert found["glued_dofs"] == known["glued_dofs"], name
        for key in ("volume", "strain_energy", "l2_norm"):
            assert found[key] == pytest.approx(known[key], rel=known["tolerance"]), name
        for key, bound in [("displacement", "tolerance"), ("von_mises", "stress_tolerance")]:
            values = ([probe[key] for probe in source["probes"]] for source in (found, known))
            assert close(*values, known[bound]), name


def check_parts(data):
    for name, known in expected(data, "parts").items():
        found = solve_in_balance(af.read_problem(data / "parts" / f"{name}.toml"), 1e-5)
        assert found["dofs"] == known["dofs"], name
        assert found["strain_energy"] == pytest.approx(known["strain_energy"], rel=1e-4), name
        assert found["iterations"] <= known.get(f"most_iterations_{found['method']}", 300), name


@pytest.mark.parametrize("method", METHODS)
def test_references(data, method):
    check_references(data, method)


def test_the_mixed_form_is_nearer_the_truth_than_a_reference_that_locks(data):
    name = "bifurcation-nearly-incompressible"
    path, locked = data / "reference" / f"{name}.toml", expected(data, "reference")[name]
    mixed, fine = (report(gallery(path, subdivisions=n))["strain_energy"] for n in (4, 16))
    assert abs(mixed - fine) < abs(locked["strain_energy"] - fine) / 2


def test_parts_converge_by_default(data):
    check_parts(data)


@pytest.mark.mpi
def test_references_and_parts_on_two_ranks(data):
    if MPI.COMM_WORLD.size != 2:
        pytest.skip("these are long runs, for ranks that have a core each")
    for method in METHODS:
        check_references(data, method)
    check_parts(data)


@pytest.mark.parametrize("name", ["twisted-fichera", "pipe", "horseshoe", "spring"])
def test_parts_keep_the_bounds_of_both_cures(data, name):
    known, path = expected(data, "parts")[name], data / "parts" / f"{name}.toml"
    cut = report(gallery(path, split="auto"), method="afieti")
    assert cut["iterations"] <= known["most_iterations_afieti_split"]
    assert cut["strain_energy"] == pytest.approx(known["strain_energy"], rel=0.01)
    whole = report(gallery(path), method="balancing")
    assert whole["iterations"] <= known["most_iterations_balancing"]


def solvable(data):
    for name, known in expected(data, "corpus").items():
        if known["outcome"] == "solve":
            yield name, af.Geometry.read(data / "corpus" / name)


def test_every_solvable_file_reproduces_a_linear_field(data):
    for name, geometry in solvable(data):
        affine = all(patch._nurbs.jacobian is not None for patch in geometry.patches)
        error = report(manufactured(geometry, LINEAR, subdivisions=2))["error"]["relative_h1"]
        assert error < (1e-7 if affine else 1e-3), name


def test_every_solvable_file_hangs_from_one_face(data):
    for name, geometry in solvable(data):
        face = face_name(np.argwhere(find_topology(geometry).outer)[0])
        assert report(hanging(geometry, clamp={"faces": [face]}))["converged"], name
