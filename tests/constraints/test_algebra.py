"""The numbering, and the identities of Z, L, B and B_D that both methods rest on."""

from itertools import product

import numpy as np
import pytest
from cases import on_any_ranks, part_of
from constrained import WORLD, Diffusion, constraints_of, copies_of, problem_of, vanishes
from shapes import box, sector, shuffled

import afieti_mpi as af
from afieti_mpi.parallel.petsc import Keeper, multiply
from afieti_mpi.solvers.afieti import jumps


@on_any_ranks
@pytest.mark.parametrize(("law", "components"), [(None, 3), (Diffusion(), 1)])
def test_the_numbering_of_a_box(law, components, launch):
    """Each of the six patches has 4³ functions, and neighbours have one layer in common."""
    copies = copies_of(problem_of(box([3, 2, 1], [3, 2, 1])), law)
    space = copies.space
    assert WORLD.allreduce(space.size) == components * 6 * 4**3
    assert WORLD.allreduce(copies.size) == components * 10 * 7 * 4
    assert np.array_equal(np.sort(space.dofs, axis=None), np.arange(space.size))
    assert np.array_equal(np.sort(np.r_[copies.masters, copies.others]), np.arange(space.nodes))
    assert (space.owner_of(space.first + np.arange(space.nodes)) == WORLD.rank).all()
    torn = space.scatter(space.points[:, :components])
    for piece, dofs in zip(space.mesh.pieces, space.by_piece(torn), strict=True):
        assert vanishes(dofs - piece.control_points()[:components])
    points = np.concatenate(WORLD.allgather(space.points[copies.masters]))
    assert len(np.unique(points.round(9) + 0.0, axis=0)) == len(points)


@pytest.fixture(params=product([1.0, 0.0], [True, False]), ids=str)
def problem(request):
    """Turned NURBS patches with rollers, on three levels or one. Radius 0 collapses faces."""
    radius, nested = request.param
    patches = [
        sector(radius, 2, start, start + 60, (z, z + 1)) for start in (0, 60) for z in (0, 1)
    ]
    refine = [{"patches": [0], "factor": 4}, {"patches": [1, 3], "factor": 2}]
    supports = [
        af.Support(where="z == 0 or x**2 + y**2 == 4", normal=0),
        af.Support(where="y == 0", x=0, y=0),
    ]
    patches = shuffled(patches, np.random.default_rng(3))
    return problem_of(patches, supports, subdivisions=1, refine=refine * nested)


@pytest.fixture
def constraints(problem):
    with constraints_of(problem) as constraints:
        yield constraints


@on_any_ranks
def test_the_identities(constraints, launch):
    space, copies, random = constraints.space, constraints.copies, np.random.default_rng(WORLD.rank)
    glued, multipliers = random.random(copies.size), random.random(constraints.multipliers)
    weights = 10 ** random.uniform(-1, 1, space.nodes)
    continuous = multiply(constraints.set_up_prolongation(), glued)
    assert vanishes(continuous[space.dofs[copies.masters]].ravel() - glued)

    # The geometry lies in the glued space, and so do the constants.
    points = multiply(constraints.set_up_prolongation(), space.points[copies.masters])
    assert vanishes(points[space.dofs] - space.points)
    assert vanishes(multiply(constraints.set_up_prolongation(), np.ones(copies.size)) - 1)

    with Keeper(WORLD) as keep:
        averaging = keep.matrix(copies.averaging(weights))
        assert vanishes(multiply(averaging, continuous, transposed=True) - glued)  # L·Z = I

        rows = keep.matrix(constraints.dirichlet_rows())
        values = random.random(len(constraints.dirichlet.rows[0]))
        nodal = keep.matrix(constraints.nodal_rows())
        assert vanishes(multiply(rows, multiply(nodal, values, True)) - values)  # N·N₀ᵀ = I

        jump, scaled = map(
            keep.matrix, (jumps.jump(constraints), jumps.scaled_jump(constraints, weights))
        )
        gaps, constrained = np.split(multiply(jump, continuous), [3 * len(copies.others)])
        assert vanishes(gaps)
        assert vanishes(constrained - multiply(rows, glued))  # B·Z = [0; N]
        free = keep.matrix(constraints.free(copies.prolongation()))
        assert vanishes(multiply(jump, multiply(free, glued)))  # B·Z·F = 0
        assert vanishes(multiply(jump, multiply(scaled, multipliers, True)) - multipliers)


def test_the_scaled_jump_is_the_weighted_pseudoinverse_on_conforming_interfaces():
    """B_Dᵀ = D⁻¹·Bᵀ·(B·D⁻¹·Bᵀ)⁻¹, and L takes the mean with the weights D."""
    supports = [af.Support(boundary="x0", x=0), af.Support(boundary="y1", normal=0)]
    with constraints_of(problem_of(box([1, 1], [2, 2]), supports)) as constraints:
        space, copies = constraints.space, constraints.copies
        weights = 10 ** np.random.default_rng(0).uniform(-1, 1, space.nodes)
        diagonal = space.scatter(weights[:, None])
        jump, scaled, prolongation, averaging = (
            rows.matrix.toarray()
            for rows in (
                jumps.jump(constraints),
                jumps.scaled_jump(constraints, weights),
                copies.prolongation(),
                copies.averaging(weights),
            )
        )
    assert vanishes(scaled - np.linalg.solve(jump / diagonal @ jump.T, jump / diagonal))
    assert vanishes(averaging - diagonal[:, None] * prolongation / (diagonal @ prolongation))


@on_any_ranks
def test_the_coarse_problem_of_afieti_is_weighted_by_the_scaled_jump(problem, launch):
    """Q·G = B_D·D·B_Dᵀ·G, although the set-up takes a shorter way on conforming interfaces."""
    with af.Solver(problem, method="afieti") as solver, Keeper(WORLD) as keep:
        system = part_of(solver).system
        method = part_of(solver).solver.method
        projection, weights = method.projection, method.approximation.weights
        scaled = keep.matrix(jumps.scaled_jump(system.constraints, weights))
        amplitudes = np.random.default_rng(WORLD.rank).random(projection.null_basis.shape[1])
        moves = multiply(scaled, multiply(projection.g, amplitudes), transposed=True)
        moves[system.space.dofs] *= weights[:, None]
        difference = multiply(scaled, moves) - multiply(projection.qg, amplitudes)
        assert vanishes(difference / WORLD.allreduce(weights.max(initial=0), max), 1e-13)
