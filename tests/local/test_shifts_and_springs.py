"""The torn operator and its local solvers with a mass term or a surface term."""

from contextlib import ExitStack
from functools import reduce

import numpy as np
import pytest
from cases import hanging, part_of
from pieces import matrix_of, mismatch
from scipy.sparse import block_diag, csr_array, kron
from shapes import box, sector

import afieti_mpi as af
from afieti_mpi.geometry.shapes import ball
from afieti_mpi.mesh.distribution.shares import local_mesh
from afieti_mpi.mesh.planning.plan import make_plan
from afieti_mpi.operators.algebra import Operator
from afieti_mpi.operators.blocks import DiagonalBlocks
from afieti_mpi.operators.surface import SurfaceTerm
from afieti_mpi.operators.torn import TornOperator
from afieti_mpi.operators.volume import MassTerm, StiffnessTerm
from afieti_mpi.solvers.local.kronecker_sum import AxisPencil
from afieti_mpi.solvers.local.solver import LocalSolvers
from afieti_mpi.splines.gauss import gauss

HEAVY = [af.Material(young=1.0, poisson=0.3, density=1.0)]


def springs(stiffness, direction=None):
    """Return springs under the last parametric side of the patches there, per parametric area."""

    def surface(mesh):
        tensor = np.eye(mesh.components) if direction is None else np.outer(direction, direction)
        blocks = []
        for piece, outer in zip(mesh.pieces, mesh.outer, strict=True):
            factors = [stiffness * outer[-1] * tensor]
            for basis in piece.bases[:-1]:
                points, weights = gauss(basis.edges, basis.degree + 1)
                values = basis.table(points)[0]
                factors.append((values.T * weights) @ values)
            factors.append(np.diag(np.eye(piece.shape[-1])[-1]))
            blocks.append(reduce(kron, map(csr_array, factors)))
        return csr_array(block_diag(blocks))

    return surface


def iterations(solver, operator):
    """Return the iterations of the solver's method on another operator, for a random answer."""
    linear = part_of(solver).solver
    linear.set_operators(operator)
    x, load = linear.method.matrix.createVecs()
    x.array_w[:] = np.random.default_rng(0).standard_normal(x.getLocalSize())
    linear.method.glued.zero_constrained(x.array_w)
    linear.method.matrix.mult(x, load)
    linear.ksp.solve(load, x)
    assert linear.ksp.getConvergedReason() > 0
    return linear.ksp.getIterationNumber()


def mesh_of(problem):
    return local_mesh(make_plan(problem))


def stiffness_and_mass(mesh):
    blocks = DiagonalBlocks(mesh)
    return Operator.of(StiffnessTerm.of(blocks)), Operator.of(MassTerm(blocks))


def matrix(operator, mesh=None):
    return operator.unit * operator.assemble(mesh).toarray()


@pytest.mark.parametrize("factors", [(1, 0, 1), (1, 7, 1), (3, 7, 0.5), (-2, 7, 0), (0, 2, 0)])
def test_operators_add_and_scale_on_any_mesh(factors):
    mesh = mesh_of(hanging(box([2, 2], [2, 2]), HEAVY, degree=2, subdivisions=3))
    surface = springs(5.0, [0.6, 0.8])
    (k, m), s = stiffness_and_mass(mesh), Operator.of(SurfaceTerm(mesh, surface))
    a, b, c = factors
    operator = b * m + a * k + c * s
    assert (operator.definite, operator.floating) == (a >= 0, not (b or c))
    for other in mesh.coarsen(), mesh:
        own_k, own_m = map(matrix, stiffness_and_mass(other))
        expected = a * own_k + b * own_m + c * surface(other).toarray()
        assert mismatch(matrix(operator, other), expected) < 1e-14
    x = np.random.default_rng(0).standard_normal(len(expected))
    assert mismatch(operator.times(x), expected @ x) < 1e-13
    assert mismatch(operator.factored().times(x), expected @ x) < 1e-13
    assert mismatch(operator.unit * operator.diagonal(), expected.diagonal()) < 1e-14
    assert m.times(np.ones_like(x)).sum() == pytest.approx(2 * 4)


@pytest.mark.parametrize("sigma", [0.0, 7.0])
def test_only_pieces_without_springs_or_mass_float(sigma):
    mesh = mesh_of(hanging(box([2, 2], [2, 2]), HEAVY, degree=2, subdivisions=3))
    k, m = stiffness_and_mass(mesh)
    operator = TornOperator(k + sigma * m + Operator.of(SurfaceTerm(mesh, springs(5.0))))
    assert operator.weights.sum() == pytest.approx(operator.assemble().trace() / 2)
    operator.remove_null(ones := np.ones(2 * len(operator.weights)))
    assert ones.mean() == pytest.approx(1 if sigma else 0.5)
    with pytest.raises(ValueError, match="a preconditioner needs"):
        TornOperator(k + -1 * m)


@pytest.mark.parametrize("sigma", [1e-9, 1e3])
@pytest.mark.parametrize("surface", [None, springs(1e4, [0.6, 0.8])])
def test_the_neumann_solve_is_symmetric_and_the_schur_complement_exact(sigma, surface):
    mesh = mesh_of(hanging(box([1, 2], [1, 2]), HEAVY, degree=2, subdivisions=3))
    k, m = stiffness_and_mass(mesh)
    terms = k + Operator.of(SurfaceTerm(mesh, surface)) if surface else k
    operator = TornOperator(terms + sigma * m)
    matrix = operator.assemble().toarray()
    with ExitStack() as keep:
        local = LocalSolvers(keep, operator, "exact", np.ones(2))
        neumann, schur, extend = (
            matrix_of(routine, len(matrix))
            for routine in (local.neumann, local.schur, local.extend)
        )
    assert mismatch(neumann, neumann.T) < 1e-12
    assert np.linalg.eigvalsh(neumann)[0] > -1e-12
    harmonic = extend + np.diag(~extend.any(axis=1))
    assert mismatch(schur, harmonic.T @ matrix @ harmonic) < 1e-12


def test_neither_a_mass_nor_springs_add_iterations_and_a_new_shift_needs_no_eigenproblem(
    monkeypatch,
):
    problem = hanging(ball(), HEAVY, clamp={"faces": ["1:w1"]}, degree=4, subdivisions=2)
    with af.Solver(problem, method="balancing") as solver:
        system = part_of(solver).system
        plain, mass = system.operator, system.set_up_mass()
        count = iterations(solver, plain)
        for stiffness, direction in [(1.0, None), (30.0, [0.6, 0, 0.8]), (1e8, None)]:
            sprung = plain + Operator.of(SurfaceTerm(plain.mesh, springs(stiffness, direction)))
            assert iterations(solver, sprung) <= 1.15 * count
        monkeypatch.setattr(AxisPencil, "of", None)
        for sigma in (1e-6, 1e2, 1e8):
            assert iterations(solver, plain + sigma * mass) <= count


def test_a_curved_normal_spring_beyond_its_limit_adds_iterations_slowly():
    def iterations(**held):
        supports = [
            af.Support(faces="0:v0", displacement=[0] * 3),
            af.Support(faces="0:u1", **held),
        ]
        problem = af.Problem(
            af.Geometry([sector(1, 2, 0, 90, 1)]),
            af.Mesh(degree=2, subdivisions=4, split=2),
            [af.Material(young=1.0, poisson=0.3)],
            supports,
            [af.BodyForce([1, 2, 1])],
        )
        return af.solve(problem, method="balancing").report()["iterations"]

    assert iterations(normal_spring=1e4) < 4 * iterations(normal_spring=10.0)
