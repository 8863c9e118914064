"""Checks of a local solver's four maps against sparse matrices."""

from functools import reduce

import numpy as np
from pieces import image, mismatch
from scipy.sparse import block_diag as sparse_blocks
from scipy.sparse import csr_array, diags_array, kron
from scipy.sparse.linalg import splu

from afieti_mpi.solvers.local.diagonalization import diagonalize
from afieti_mpi.solvers.local.kronecker_sum import Direction, KroneckerSum
from afieti_mpi.splines.basis import Basis
from afieti_mpi.splines.gauss import gauss


def assert_solves(solver, shape, stiffness, shifted):
    """Check all four maps against sparse LU, with NaN in the dofs that a map must not read."""
    stiffness, shifted = csr_array(stiffness), csr_array(shifted)
    inside = np.zeros((stiffness.shape[0] // np.prod(shape), *shape), dtype=bool)
    inside[:, *[slice(1, -1)] * len(shape)] = True
    inside = inside.ravel()
    x = np.random.default_rng(3).standard_normal(len(inside))
    assert mismatch(shifted @ image(solver.neumann, x), x) < 1e-9

    extension, load = np.zeros_like(x), np.zeros_like(x)
    if inside.any():
        interior = splu(stiffness[inside][:, inside].tocsc())
        extension[inside] = -interior.solve((stiffness @ (x * ~inside))[inside])
        load[inside] = -interior.solve(x[inside])
    for routine, reads, writes, expected in [
        (solver.schur, ~inside, ~inside, stiffness @ (x * ~inside + extension)),
        (solver.extend, ~inside, inside, extension),
        (solver.extend_transposed, inside, ~inside, stiffness @ load),
    ]:
        result = image(routine, np.where(reads, x, np.nan))
        assert not result[~writes].any()
        assert np.abs(result - expected * writes).max() <= 1e-10 * np.abs(expected).max()


def random_kronecker_sum(shape, components, degree=2, inertia=0.0):
    """Return one piece's Kronecker sum, and its stiffness and mass as sparse matrices."""
    random, d, directions, pairs = np.random.default_rng(4), len(shape), [], []
    moduli = random.uniform(0.5, 2, (1, components, d))
    for n in shape:
        basis = Basis(min(n - 1, degree))
        basis = basis.subdivided(n - basis.degree, basis.degree - 1)
        points, weights = gauss(basis.edges, degree + 1)
        weights = weights * random.uniform(0.5, 2, (2, 1, components, len(points)))
        directions.append(Direction(basis, points, *weights))
        tables = basis.table(points)[::-1, None]
        pairs.append((tables.mT * weights[:, 0, :, None]) @ tables)

    def product(c, axis):
        return reduce(kron, [csr_array(pair[int(a != axis), c]) for a, pair in enumerate(pairs)])

    blocks = [sum(moduli[0, c, a] * product(c, a) for a in range(d)) for c in range(components)]
    mass = sparse_blocks([product(c, None) for c in range(components)])
    return (
        KroneckerSum(directions, moduli, np.array([inertia])),
        sparse_blocks(blocks) + inertia * mass,
        mass,
    )


def assert_inverts_a_kronecker_sum(kind, shape, components, scaled, degree=2):
    matrix, stiffness, mass = random_kronecker_sum(shape, components, degree, 30.0 * scaled)
    np.testing.assert_allclose(matrix.diagonals()[0].ravel(), stiffness.diagonal())
    scaling = np.random.default_rng(5).uniform(0.5, 2, mass.shape[0]) if scaled else None
    s = diags_array(scaling if scaled else np.ones(mass.shape[0]))
    (solver,) = diagonalize(matrix, np.array([1.5]), scaling[None] if scaled else None)
    assert isinstance(solver, kind)
    assert_solves(solver, shape, s @ stiffness @ s, s @ (stiffness + 1.5 * mass) @ s)
