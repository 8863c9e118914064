"""Random bodies against a direct solve that glues and holds them by collocation."""

import itertools

import numpy as np
import pytest
from cases import METHODS, close
from pieces import make_operator
from resolving import loads_of
from scipy.linalg import null_space
from scipy.sparse import block_diag
from shapes import bent_box, shuffled

import afieti_mpi as af
from afieti_mpi.geometry.topology import face_name
from afieti_mpi.mesh.planning.plan import make_plan
from afieti_mpi.physics.solid import rigid_motions as motions
from afieti_mpi.splines.gauss import gauss
from afieti_mpi.splines.kronecker import outer
from afieti_mpi.splines.nurbs import cofactors


def random_problem(seed):
    random = np.random.default_rng(seed)
    d = 2 + (seed % 3 == 0)
    counts = random.permutation([2, 2, 1] if d == 3 else random.integers(1, 4, 2))
    geometry = af.Geometry(shuffled(bent_box(counts.tolist()).patches, random))
    numbers = range(len(geometry.patches))
    mesh = af.Mesh(
        degree=2 if d == 3 else random.integers(2, 5),
        subdivisions=1 if d == 3 else random.integers(1, 3, 2),
        refine=[{"patches": [k], "factor": random.integers(1, 4)} for k in numbers],
    )
    materials = [
        af.Material(young=10 ** random.uniform(0, 3), poisson=random.uniform(0, 0.45), patches=[k])
        for k in numbers
    ]
    outer = np.argwhere(make_plan(af.Problem(geometry, mesh, materials, [])).topology.outer)
    held = [
        (face, random.permutation(d)[: random.integers(1, d + 1)])
        for face in random.permutation(outer)[: random.integers(1, 4)]
    ]
    supports = [af.Support(faces=[face_name(f)], **{"xyz"[a]: 0 for a in axes}) for f, axes in held]
    load = af.BodyForce(["1 + y", "x * x", "z - x"][:d])
    return af.Problem(geometry, mesh, materials, supports, [load]), held


def on_face(piece, side):
    """Points of a side, and every function's values at them."""
    count = 48 if len(piece.bases) == 2 else 12
    grid = [np.linspace(0, 1, count)] * len(piece.bases)
    grid[side // 2] = np.array([side % 2], float)
    functions = piece.field(np.eye(np.prod(piece.shape))).values(grid)
    points = piece.geometry.values(grid)
    return points.reshape(len(points), -1).T, functions.reshape(len(functions), -1).T


def nodal_forces(piece, load):
    """A body force times every function, summed over a fine Gauss rule."""
    grid, weights = zip(*(gauss(b.edges, b.degree + 2) for b in piece.bases), strict=True)
    functions = piece.field(np.eye(np.prod(piece.shape))).values(grid)
    points, jacobians = piece.geometry.jet(grid)
    volumes = (np.abs(cofactors(jacobians)[0]) * outer(weights)).ravel()
    values = load.density(points.reshape(len(points), -1).T).T
    return (values * volumes) @ functions.reshape(len(functions), -1).T


def direct_solution(problem, held):
    """The coefficients of each patch, or None if a motion is free."""
    plan = make_plan(problem)
    d, pieces = plan.dimension, [plan.piece(k) for k in range(len(plan.patch))]
    starts = np.r_[0, np.cumsum(plan.shapes.prod(axis=1))]

    def rows(patch, side):
        points, values = on_face(pieces[patch], side)
        order = np.lexsort(np.round(points, 7).T)
        wide = np.zeros((len(points), starts[-1]))
        wide[:, starts[patch] : starts[patch + 1]] = values[order]
        return points[order], wide

    faces = [rows(patch, side) for patch in range(len(pieces)) for side in range(2 * d)]
    jumps = [a - b for i, (x, a) in enumerate(faces) for y, b in faces[:i] if np.allclose(x, y)]
    spaces, resisted = [], []
    for axis in range(d):
        fixed = [rows(*face) for face, axes in held if axis in axes]
        constraints = np.vstack([np.zeros((1, starts[-1])), *jumps, *(a for _, a in fixed)])
        spaces.append(null_space(constraints.T @ constraints, rcond=1e-12))
        resisted += [motions(x)[:, axis] for x, _ in fixed]
    if np.linalg.matrix_rank(np.vstack(resisted), tol=1e-9) < 3 * (d - 1):
        return None
    basis = block_diag(spaces).toarray().reshape(d, starts[-1], -1)
    parts = [basis[:, a:b].reshape(-1, basis.shape[2]) for a, b in itertools.pairwise(starts)]
    (load,) = loads_of(problem)
    matrix = sum(
        z.T @ (make_operator(piece).assemble() @ z) for z, piece in zip(parts, pieces, strict=True)
    )
    forces = sum(
        z.T @ nodal_forces(piece, load).ravel() for z, piece in zip(parts, pieces, strict=True)
    )
    x = np.linalg.solve(matrix, forces)
    return [
        np.moveaxis((z @ x).reshape(d, *p.shape), 0, -1) for z, p in zip(parts, pieces, strict=True)
    ]


@pytest.mark.parametrize("seed", range(24))
def test_a_random_body_agrees_with_a_direct_solve_or_is_refused(seed):
    problem, held = random_problem(seed)
    expected = direct_solution(problem, held)
    for method in METHODS:
        if expected is None:
            with pytest.raises(af.InputError, match=r"can (slide|spin)"):
                af.solve(problem, method=method)
        else:
            found = af.solve(problem, method=method, rtol=1e-9).coefficients
            flat = [np.concatenate([c[k] for k in range(len(c))], None) for c in (found, expected)]
            assert close(*flat, 1e-6)
