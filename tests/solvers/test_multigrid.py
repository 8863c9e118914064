"""AF-IETI with one multigrid cycle in place of its coarse factorisation."""

import numpy as np
import pytest
from cases import LINEAR, UNIT, close, hanging, manufactured, on_any_ranks, options, part_of
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import diags_array
from shapes import box, sector, shuffled

import afieti_mpi as af
from afieti_mpi.constraints.space import Space
from afieti_mpi.operators.algebra import Operator
from afieti_mpi.operators.surface import SurfaceTerm
from afieti_mpi.parallel.petsc import multiply
from afieti_mpi.solvers.afieti import projected as afieti
from afieti_mpi.solvers.linear import RightHandSide


def both(problem, **settings):
    """The reports of the projected form on one rank, and of multigrid on all."""
    return (
        af.solve(problem, comm, method="afieti", coarse=coarse, **settings).report()
        for comm, coarse in ((MPI.COMM_SELF, "direct"), (MPI.COMM_WORLD, "multigrid"))
    )


def assert_agree(exact, cycled, factor):
    assert cycled["strain_energy"] == pytest.approx(exact["strain_energy"], rel=1e-7)
    assert close(*([r["force"] for r in run["reactions"]] for run in (cycled, exact)), 1e-6)
    assert cycled["iterations"] <= factor * exact["iterations"]


@on_any_ranks
@pytest.mark.parametrize("counts", [[6, 5, 5], [16, 14], [1, 1, 1]], ids=str)
def test_a_cycle_gives_the_same_answer_in_nearly_as_few_iterations(counts, launch):
    assert_agree(*both(hanging(box(counts, counts), degree=2, subdivisions=1)), 1.3)


@pytest.mark.parametrize("contrast", [1e-6, 1e6])
def test_a_checkerboard(contrast):
    colours = np.indices((4, 4, 4)).sum(axis=0).ravel() % 2
    other = af.Material(young=contrast, poisson=0.3, patches=np.flatnonzero(colours))
    problem = hanging(box([1] * 3, [4] * 3), [UNIT, other], degree=2, subdivisions=1)
    assert_agree(*both(problem), 1.3)


@pytest.mark.parametrize(
    "settings", [{}, {"dual": "nonredundant"}, {"dual": "plain"}, {"local": "exact"}], ids=str
)
def test_rollers_and_nested_interfaces_on_turned_patches(settings):
    patches = [sector(1, 2, start, start + 30, (z, z + 1)) for start in (0, 30) for z in (0, 1)]
    problem = af.Problem(
        af.Geometry(shuffled(patches, np.random.default_rng(3))),
        af.Mesh(degree=2, subdivisions=1, refine=[{"patches": [0], "factor": 2}]),
        [UNIT],
        [af.Support(where="z == 0", normal=0), af.Support(where="y == 0", x=0, y="z / 10")],
        [af.BodyForce([0, 1, -1])],
    )
    assert_agree(*both(problem, **settings), 1.7)


def test_a_good_guess_saves_iterations():
    problem = hanging(box([2, 1], [4, 2]), subdivisions=3)
    with af.Solver(problem, method="afieti", coarse="multigrid") as solver:
        cold = solver.solve()
        near = solver.solve(guess=(1 + 1e-5) * cold)
    assert near.report()["iterations"] < 0.75 * cold.report()["iterations"]


@on_any_ranks
def test_the_cycle_knows_the_blocks_and_the_motions_of_the_whole_body(launch):
    """Those motions open no interface, so the coarse matrix resists them only at the clamp."""
    problem = hanging(box([4, 2, 3], [4, 1, 2]), degree=1, subdivisions=1)
    with af.Solver(problem, method="afieti", coarse="multigrid") as solver:
        method = part_of(solver).solver.method
        matrix, away = method.projection.solver.getOperators()[0], method.operator.mesh.boxes
        modes = matrix.getNearNullSpace().getVecs()
        forces = np.array([multiply(matrix, mode.array_r).reshape(-1, 6) for mode in modes])
        assert (matrix.getBlockSize(), len(modes)) == (6, 6)
    assert np.abs(forces[:, away[:, 0, 0] > 0]).max(initial=0) < 1e-12
    assert MPI.COMM_WORLD.allreduce(np.abs(forces).sum(axis=(1, 2))).min() > 1e-3


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ([5, 5, 5], "multigrid"),
        ([3, 3, 3], "direct"),
        ([12, 12, 1], "direct"),
        ([16, 16], "direct"),
    ],
)
def test_auto_goes_by_the_cut_through_the_body(counts, expected, monkeypatch):
    monkeypatch.setattr(afieti, "_LARGEST_CUT", 80)
    problem = hanging(box(counts, counts), degree=1, subdivisions=1)
    with af.Solver(problem, method="afieti") as solver:
        assert part_of(solver).solver.method.coarse == expected


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="PETSc has no hypre")
def test_options_under_coarse_replace_the_cycle(capfd):
    problem = manufactured(box([1, 1], [6, 6]), LINEAR, degree=1, subdivisions=2)
    with (
        options("-coarse_pc_type hypre"),
        af.Solver(problem, method="afieti", coarse="multigrid") as solver,
    ):
        assert solver.solve().report()["error"]["relative_h1"] < 1e-6
        solver.ksp.view()
    view = capfd.readouterr().out
    assert "BoomerAMG" in view
    assert "local solver geometric" in view


@pytest.mark.parametrize(
    ("sigma", "spring", "coarse", "factor"),
    [
        (1e-6, 0, "direct", 1.3),
        (1, 0, "multigrid", 1.3),
        (1e4, 0, "direct", 1.3),
        (0, 1e-4, "multigrid", 1.3),
        (1, 0.03, "direct", 1.3),
        (0, 1e5, "multigrid", 3),
    ],
)
def test_pieces_with_mass_or_springs(sigma, spring, coarse, factor):
    """The loads are those of a known continuous field, which the clamp at x = 0 allows."""

    def bed(mesh):
        space = Space(MPI.COMM_WORLD, mesh)
        return diags_array(space.scatter(spring * (space.points[:, 2:] == 0))).tocsr()

    material = af.Material(young=1, poisson=0.3, density=1)
    problem = hanging(box([3, 2, 2], [3, 2, 2]), [material], degree=2, subdivisions=2)
    with af.Solver(problem, method="afieti", coarse=coarse, rtol=1e-11) as solver:
        system, usual = part_of(solver).system, solver.solve().report()["iterations"]
        operator = system.operator + sigma * system.set_up_mass()
        operator += Operator.of(SurfaceTerm(system.mesh, bed)) if spring else 0 * operator
        part_of(solver).solver.set_operators(operator)
        points = system.space.points
        field = system.space.scatter(points[:, :1] * np.cos(points))
        given = RightHandSide(operator.times(field), system.constraints.at_rest())
        answer = part_of(solver).solver.solve(given)
        assert close(answer.field, field, 1e-5)
        assert answer.outcome.iterations <= factor * usual
