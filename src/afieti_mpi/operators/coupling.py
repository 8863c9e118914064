"""The blocks of B = −∫ q·div u dx and C = ∫ q·p/λ₁ dx on like pieces, in three forms.

Small pieces are assembled, since array operations on each would cost more than their entries. Large
ones are applied one axis at a time. All take the quadrature rules of the stiffness.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from math import prod

import numpy as np
from scipy.sparse import csr_array

from ..base.arrays import Array, Indices
from ..fem.basis import CellBasis
from ..fem.batch import PieceBatch
from ..fem.grid import GridBasis
from ..fem.pressure import pressure_on
from ..fem.tiles import TILE_POINTS, cut, slabs
from ..kernels.arguments import Rules
from ..kernels.stiffness import pressure_coupling
from ..mesh.piece import Piece
from ..mesh.regions import rows
from ..physics.incompressible import Mixed
from ..splines.banded import MOST_DENSE_COLUMNS, BandedInverse, Matrix
from ..splines.basis import Basis
from ..splines.gauss import gauss
from ..splines.kronecker import kron_apply, outer
from .forms import curved_pieces
from .rules import choose_rules

# The Schur complement B·K⁻¹·Bᵀ is taken for the pressure's mass times this over the shear modulus.
_SCHUR = 0.5


def entries_of(piece: Piece) -> int:
    """Return the number of entries of B on one piece."""
    pairs = zip(pressure_on(piece).bases, piece.bases, strict=True)
    counts = [_pair_products(*pair, _middles(pair[1]))[0].shape[0] for pair in pairs]
    return len(counts) * prod(counts)


def rules_of(pieces: Sequence[Piece], alone: bool = False) -> list[Rules]:
    """Return the rules of like pieces that have one law.

    A cutout's share of its block's rule is right only in the sum over the block. So it takes
    element Gauss if it is to stand `alone`, or if its block's integrals are exact by any means.
    """
    first = pieces[0]
    is_exact = first.whole.geometry.jacobian is not None and first.law.uniform
    if first.cutout and (alone or is_exact):
        return choose_rules(pieces, agreement=-1)
    return choose_rules(pieces)


def ruled(batch: PieceBatch, alone: bool = False) -> Iterator[tuple[PieceBatch, Rules]]:
    """Yield like pieces in turn with their rules: one large piece, or some that fill a tile."""
    every, start = rules_of(batch.pieces, alone), 0
    for _, group in groupby(every, id):
        rules, stop = every[start], start + len(list(group))
        count = max(1, TILE_POINTS // prod(len(rule.points) for rule in rules))
        yield from ((some, rules) for some in batch[start:stop].runs(count))
        start = stop


def mass_matrices(batch: PieceBatch, rules: Rules) -> list[csr_array]:
    """Return C, and the mass that stands for C + B·K⁻¹·Bᵀ, on pieces that have one law."""
    bases = (GridBasis(batch, tile) for tile in cut(batch.bases, rules))
    return pressure_on(batch.pieces[0]).masses(bases, _weights_at)


def divergence_matrix(batch: PieceBatch, rules: Rules) -> csr_array:
    """Return B."""
    basis, space, d = GridBasis(batch, rules), pressure_on(batch.pieces[0]), len(rules)
    grid = (points.tobytes() for points in basis.grid)
    tables = map(_pair_products, space.bases, batch.bases, grid)
    values, slopes, firsts, seconds = zip(*tables, strict=True)
    entries = sum(
        kron_apply([slopes[k] if k == axis else values[k] for k in range(d)], factor)
        for axis, factor in enumerate(basis.by_axis(-basis.dx * basis.gradient_factors()))
    )
    shapes = space.shape, batch.pieces[0].shape
    matrix = _block_diagonal(np.asarray(entries), firsts, seconds, *shapes)
    if batch.weights is not None:
        matrix.data *= np.repeat(batch.weights[:, None], d, axis=1).take(matrix.indices)
    return space.restricted(matrix)


class AffineCoupling:
    """The products on an affine piece with a uniform law, as sums of Kronecker products."""

    def __init__(self, piece: Piece) -> None:
        law, jacobian, space = piece.law, piece.geometry.jacobian, pressure_on(piece)
        assert isinstance(law, Mixed)
        assert jacobian is not None
        volume = abs(np.linalg.det(jacobian))
        self._factors = -volume * np.linalg.inv(jacobian)
        self._compliance, weight = (volume * float(w[0]) for w in _weights(law, None))
        self._masses = [_integrals(basis, basis)[0] for basis in space.bases]
        pairs = list(map(_integrals, space.bases, piece.bases))
        axes = range(len(pairs))
        self._terms = [[pair[k == axis] for k, pair in enumerate(pairs)] for axis in axes]
        self._transposed = [[matrix.T for matrix in term] for term in self._terms]
        self.inverse = KroneckerInverse(space.bases, np.full(space.shape, weight))

    def add(self, u: Array, p: Array, forces: Array, volumes: Array) -> None:
        """Add Bᵀ·p to the forces (d, n₁, …, n_d), and B·u − C·p to the volumes."""
        volumes -= kron_apply(self._masses, self._compliance * p)
        for term, component in zip(self._terms, np.tensordot(self._factors, u, 1), strict=True):
            volumes += kron_apply(term, component)
        forces += np.tensordot(self._factors.T, [kron_apply(t, p) for t in self._transposed], 1)


class CurvedCoupling:
    """The products on any piece, by sum factorisation. They store d² + d + 1 numbers per point."""

    def __init__(self, piece: Piece, rules: Rules) -> None:
        bases, parts = pressure_on(piece).bases, []
        for slab in slabs(PieceBatch.of([piece]), [rules]):
            parts.append(slab.by_axis(np.array([w * slab.dx for w in (1, *_weights_at(slab))])))
        dx, compliance, schur = np.concatenate(parts, axis=2)[:, 0]
        scales = -piece.handedness * np.sqrt(dx)
        self._map = pressure_coupling(curved_pieces([piece], [rules]), bases, scales, compliance)
        squares = [
            b.collocation(rule.points)[0].T ** 2 for b, rule in zip(bases, rules, strict=True)
        ]
        plain = outer([square @ rule.weights for square, rule in zip(squares, rules, strict=True)])
        self.inverse = KroneckerInverse(bases, kron_apply(squares, schur) / plain)

    def add(self, u: Array, p: Array, forces: Array, volumes: Array) -> None:
        """Add Bᵀ·p to the forces (d, n₁, …, n_d), and B·u − C·p to the volumes."""
        image = np.empty(u.size + p.size)
        self._map(np.concatenate([u, p], axis=None), image)
        forces += image[: u.size].reshape(u.shape)
        volumes += image[u.size :].reshape(p.shape)


class KroneckerInverse:
    """The inverse of a weighted mass, as that of the parameters' mass between two scalings.

    `weights` has the mean weight under each function.
    """

    def __init__(self, bases: Sequence[Basis], weights: Array) -> None:
        self._scale, self._masses = weights**-0.5, [_integrals(b, b)[0] for b in bases]
        self._inverses = list(map(_inverse, self._masses, (basis.degree for basis in bases)))

    def __call__(self, volumes: Array) -> Array:
        return self._scale * kron_apply(self._inverses, self._scale * volumes)

    def energy(self, p: Array) -> float:
        """Return the square of a pressure in the mass that this inverts."""
        return float(np.vdot(p / self._scale, kron_apply(self._masses, p / self._scale)))


def _weights(law: Mixed, points: Array | None) -> tuple[Array, Array]:
    """Return the coefficients of the two `mass_matrices`."""
    compliance = law.compliance(points)
    return compliance, compliance + _SCHUR / law.moduli(points)[1]


def _weights_at(basis: CellBasis) -> list[Array]:
    law = basis.batch.pieces[0].law
    assert isinstance(law, Mixed)
    if law.uniform:
        return [np.broadcast_to(weight, basis.shape) for weight in _weights(law, None)]
    return [np.resize(weight, basis.shape) for weight in _weights(law, rows(basis.x))]


def _block_diagonal(
    entries: Array,
    firsts: Sequence[Indices],
    seconds: Sequence[Indices],
    height: tuple[int, ...],
    width: tuple[int, ...],
) -> csr_array:
    """Return the matrix of entries (c, m, pairs₁, …), given the pairs' functions on each axis."""
    c, m = entries.shape[:2]
    row = np.tile(np.ravel_multi_index(np.ix_(*firsts), height).ravel(), c)
    column = np.ravel_multi_index(np.ix_(*seconds), width).ravel()
    column = np.add.outer(prod(width) * np.arange(c), column).ravel()
    order = np.argsort(row, kind="stable")
    columns = np.add.outer(c * prod(width) * np.arange(m), column[order]).astype(np.int32)
    starts = np.r_[0, np.cumsum(np.tile(np.bincount(row), m))].astype(np.int32)
    data = entries.swapaxes(0, 1).reshape(m, -1)[:, order]
    shape = m * prod(height), m * c * prod(width)
    return csr_array((data.ravel(), columns.ravel(), starts), shape)


@lru_cache(maxsize=256)
def _pair_products(
    first: Basis, second: Basis, grid: bytes
) -> tuple[Matrix, Matrix, Indices, Indices]:
    """Return Qᵢ·Nⱼ and Qᵢ·Nⱼ′, (pairs, points), with the i and the j of the pairs that overlap."""
    points = np.frombuffer(grid)
    left = csr_array(first.collocation(points)[0].T)
    values, slopes = (csr_array(matrix.T) for matrix in second.collocation(points))
    i, j = (left @ values.T).nonzero()
    return _compact(left[i] * values[j]), _compact(left[i] * slopes[j]), i, j


def _middles(basis: Basis) -> bytes:
    return gauss(basis.edges, 1).points.tobytes()


def _integrals(first: Basis, second: Basis) -> tuple[Matrix, Matrix]:
    """Return ∫ Qᵢ·Nⱼ and ∫ Qᵢ·Nⱼ′, where the second basis has all the knots of the first."""
    points, weights = gauss(second.edges, second.degree + 1)
    left = csr_array(first.collocation(points)[0].T) * weights
    values, slopes = (_compact(left @ csr_array(m)) for m in second.collocation(points))
    return values, slopes


def _compact(matrix: csr_array) -> Matrix:
    return matrix.toarray() if matrix.shape[1] <= MOST_DENSE_COLUMNS else csr_array(matrix)


def _inverse(mass: Matrix, degree: int) -> Array | BandedInverse:
    if isinstance(mass, np.ndarray):
        return np.linalg.inv(mass)
    offsets = range(degree, -degree - 1, -1)
    padded = [np.pad(mass.diagonal(k), (max(k, 0), max(-k, 0))) for k in offsets]
    return BandedInverse(np.array(padded))
