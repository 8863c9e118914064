"""Ranks that share a nearly incompressible patch find the answers of one rank."""

from dataclasses import replace

import numpy as np
import pytest
from cases import close, hanging, part_of
from mpi4py import MPI
from petsc4py import PETSc
from scipy.linalg import eigvals
from shapes import bent_box, box, sector

import afieti_mpi as af
from afieti_mpi.operators import pressure
from afieti_mpi.results.norms import strain_energy
from afieti_mpi.splines.basis import Basis
from afieti_mpi.splines.gauss import gauss
from afieti_mpi.splines.local_projection import local_projection
from afieti_mpi.splines.segment import segment_of

RUBBER = af.Material(young=3.0, poisson=0.5, density=1.0, expansion=1e-2)
FIRM = af.Material(shear=1, bulk=500, density=1.0)
GRADED = af.Material(shear="1 + y", bulk="40 * (1 + x)", expansion=1e-2)
STEEL = af.Material(young=300.0, poisson=0.3, density=8.0, expansion=1e-3, patches=[1])
RING, BEND = [sector(1, 2)], [sector(1, 2, height=1)]
PARTS = {
    "NURBS": hanging(RING, [RUBBER], degree=3, subdivisions=[6, 11]),
    "NURBS in 3D": hanging(BEND, [RUBBER], degree=2, subdivisions=[3, 5, 3]),
    "affine": hanging(box([2, 1], [1, 1]), [RUBBER], degree=2, subdivisions=[11, 7]),
    "graded and C0": hanging(
        bent_box([1, 1]), [GRADED], {"boundary": 1}, degree=2, subdivisions=5, continuity=0
    ),
    "bonded": hanging(box([2, 1], [2, 1]), [RUBBER, STEEL], degree=3, subdivisions=[7, 5]),
    "beam": hanging(box([4, 1, 1], [1] * 3), [RUBBER], degree=2, subdivisions=[9, 1, 1]),
}


def opened(problem, comm, method):
    solver = af.Solver(problem, comm, method=method, rtol=1e-10)
    assert part_of(solver).system.pressure.gluing.is_cut == (comm.size > 1)
    return solver


def on_one_and_all(problem, method, ask):
    """The first rank alone finds what all should."""
    wanted = None
    if MPI.COMM_WORLD.rank == 0:
        with opened(problem, MPI.COMM_SELF, method) as solver:
            wanted = ask(solver)
    with opened(problem, MPI.COMM_WORLD, method) as solver:
        return MPI.COMM_WORLD.bcast(wanted), ask(solver)


def points_in(problem):
    d = problem.geometry.dimension
    points = np.random.default_rng(0).uniform(0.1, 0.9, (20, d))
    if problem.geometry.patches[0].weights is not None:
        points[:, :2] = (
            (1 + points[:, 0]) * [np.cos(1.5 * points[:, 1]), np.sin(1.5 * points[:, 1])]
        ).T
    return points


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "method", "most_entries"),
    [
        *((name, "direct", 10**9) for name in PARTS),
        *((name, "balancing", 10**9) for name in ("bonded", "beam")),
        *((name, "balancing", 0) for name in ("NURBS in 3D", "affine")),
    ],
)
def test_a_heated_part_under_its_weight(name, method, most_entries, monkeypatch):
    """B is assembled, or else matrix-free."""
    monkeypatch.setattr(pressure, "_MOST_ENTRIES", most_entries)
    problem = replace(PARTS[name], loads=[*PARTS[name].loads, af.Temperature("20 * x * y")])

    def ask(solver):
        solution = solver.solve()
        run, again = solution._frame.run, solver.solve(guess=solution)._frame.run
        assert again.convergence.iterations <= 3
        energy = strain_energy(solution._frame)
        return energy, solution.stress(points_in(problem)), run.convergence.iterations

    (energy, stress, iterations), shared = on_one_and_all(problem, method, ask)
    assert shared[0] == pytest.approx(energy, rel=1e-8)
    assert close(shared[1], stress, 1e-7)
    assert shared[2] <= 1.3 * iterations


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("analysis", "material", "subdivisions"),
    [("modes", RUBBER, [21, 2]), ("buckling", FIRM, [3, 1])],
)
def test_frequencies_and_buckling_factors(analysis, material, subdivisions):
    strip = hanging(box([6, 1], [1, 1]), [material], degree=2, subdivisions=subdivisions)
    problem = replace(strip, loads=[af.Traction([-0.01, 0], where="x == 6")])

    def ask(solver):
        modes = getattr(solver, analysis)(1)
        stress = np.abs(modes[0].stress([[1, 0.9], [4, 0.2]]))
        return [*(modes.frequencies if analysis == "modes" else modes.factors)], stress

    (values, stress), shared = on_one_and_all(problem, "direct", ask)
    assert shared[0] == pytest.approx(values, rel=1e-8)
    assert close(shared[1], stress, 1e-5)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["NURBS", "bonded", "beam"])
def test_a_hosts_matrices_have_the_blocks_pressure(name):
    problem = replace(PARTS[name], materials=[FIRM, *PARTS[name].materials[1:]])

    def ask(solver):
        moved, energies = solver.stiffness.createVecRight(), []
        moved.array[:] = np.sin(3 * solver.control_points.array_r) + 1
        for matrix in solver.stiffness, solver.assembled(), solver.shifted(2.0)[0]:
            forces = moved.duplicate()
            matrix.mult(moved, forces)
            energies += [forces.dot(moved), forces.norm(PETSc.NormType.NORM_1)]
        return energies

    wanted, shared = on_one_and_all(problem, "balancing", ask)
    assert shared == pytest.approx(wanted, rel=1e-10)
    assert shared[:2] == pytest.approx(shared[2:4], rel=1e-10)


@pytest.mark.mpi
def test_a_part_is_refined_as_on_one_rank():
    bore = af.Pressure("cos(4 * atan2(y, x))", faces=["0:u0"])
    rollers = [af.Support(where="x == 0", x=0), af.Support(where="y == 0", y=0)]
    problem = af.Problem(af.Geometry(RING), af.Mesh(accuracy=0.005), [RUBBER], rollers, [bore])

    def ask(comm):
        solution = af.solve(problem, comm, method="direct")
        found = solution.report()
        assert solution._frame.equations.mesh.summary.cutouts >= comm.size - 1
        return [found[key] for key in ("dofs", "strain_energy", "estimated_error")]

    wanted = MPI.COMM_WORLD.bcast(ask(MPI.COMM_SELF) if MPI.COMM_WORLD.rank == 0 else None)
    shared = ask(MPI.COMM_WORLD)
    assert shared[:2] == pytest.approx(wanted[:2], rel=1e-8)
    assert shared[2] == pytest.approx(wanted[2], rel=0.05)


@pytest.mark.mpi
def test_an_enclosed_patch_needs_a_bulk_modulus():
    walls, warmth = af.Support(boundary="all", normal=0), af.Temperature(1)
    problem = replace(PARTS["NURBS"], supports=[walls], loads=[warmth])
    with pytest.raises(af.InputError, match="nothing decides its pressure"):
        af.solve(problem, method="direct")
    problem = replace(problem, materials=[replace(FIRM, expansion=1e-3)])
    with opened(problem, MPI.COMM_WORLD, "direct") as solver:
        assert close(solver.solve().stress(points_in(problem)), -1.5 * np.eye(3), 1e-6)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("seed", range(3))
def test_the_fit_across_cuts_is_nearly_orthogonal(degree, seed):
    """So it turns the segments' inverse masses into about that of the whole, wherever they end."""

    def mass(basis):
        points, weights = gauss(basis.edges, degree + 1)
        values = basis.table(points)[0]
        return values.T @ (weights[:, None] * values)

    rng = np.random.default_rng(seed)
    edges = np.cumsum(rng.uniform(0.2, 1, 40))
    whole = Basis.of(degree, [(t, degree - 1) for t in edges[:-1] / edges[-1]])
    cuts = np.sort([*rng.uniform(0.1, 0.9, 3), whole.breaks[20]]).tolist()
    identity, inverse = np.zeros((2, whole.size, whole.size))
    for start, end in zip([0, *cuts], [*cuts, 1], strict=True):
        segment = segment_of(whole, start, end)
        reach, fit = local_projection(segment)
        fit = fit.toarray()
        identity[reach, segment.functions] += fit @ segment.clamping
        inverse[reach, reach] += fit @ np.linalg.solve((end - start) * mass(segment.basis), fit.T)
    assert close(identity, np.eye(whole.size), 1e-9)
    assert eigvals(inverse @ mass(whole)).real.max() < 1.3
