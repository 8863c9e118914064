"""The space of the pressure on a block, which follows from the bases of its displacement.

It is a tensor product of B-splines, and jumps between blocks. For the pair to be inf-sup stable,
each direction has no more functions than the displacement has inner ones:

- The degree is one less, unless all smooth stretches are long.
- A knot at which the displacement is less than fully smooth stays, as in Taylor and Hood's element.
- Of the other knots, every second one stays, as in the subgrid element.
- A direction with one element still has one function too many, its last Legendre polynomial. That
  is controlled by the displacement along the direction itself, unless it is multiplied by another
  such. So those products are left out, which turns Q₂–Q₁ into Q₂–P₁.

A cutout has its part of the block's space, whose knots need not include the cuts.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from itertools import pairwise
from math import prod
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array, eye_array, kron
from scipy.sparse.linalg import lsqr

from ..base.arrays import Array, Indices
from ..mesh.piece import Piece
from ..physics.incompressible import Mixed
from ..splines.basis import Basis
from ..splines.nurbs import Nurbs
from .basis import CellBasis
from .batch import PieceBatch

# Smooth stretches of this many elements leave room for the displacement's own degree.
_LONG = 6

# Gives some coefficients, (m, q) each, at the points of a basis.
Weights: TypeAlias = Callable[[CellBasis], Sequence[Array]]


@dataclass(frozen=True, eq=False)
class PressureSpace:
    """The pressures on like pieces. Their unknowns are the B-splines' coefficients, or fewer."""

    bases: tuple[Basis, ...]
    embedding: csr_array | None  # from the unknowns to the coefficients, unless they are the same
    kept: Indices | None = None  # with that, the products that stay

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(basis.size for basis in self.bases)

    @property
    def size(self) -> int:
        """The number of one piece's unknowns."""
        return prod(self.shape) if self.embedding is None else self.embedding.shape[1]

    @property
    def functions(self) -> Indices:
        """The place of each unknown in the whole tensor product."""
        return np.arange(self.size) if self.kept is None else self.kept

    @property
    def one(self) -> Array:
        """The unknowns of the pressure 1."""
        if self.embedding is None:
            return np.ones(self.size)
        # Every Legendre polynomial but the first has a coefficient of −1 or less.
        return 1.0 * (self.embedding.min(axis=0).toarray().ravel() > -0.5)

    def fields(self, unknowns: Array) -> Nurbs:
        """Return the batch of pressures that have these unknowns, (m, size)."""
        net = unknowns if self.embedding is None else unknowns @ self.embedding.T
        return Nurbs(self.bases, net.reshape(1, -1, *self.shape), centred=False)

    def nearest(self, coefficients: Array) -> Array:
        """Return the unknowns that best fit the B-splines' coefficients on one piece."""
        if self.embedding is None:
            return coefficients
        return np.asarray(lsqr(self.embedding, coefficients, atol=0, btol=0)[0])

    def moments(self, basis: CellBasis, source: Array) -> Array:
        """Return ∫ q·source, (m, size), for each member and each q. The source is (m, q)."""
        sums = np.zeros((1, len(basis.batch) * prod(self.shape)))
        self._at(basis).integrate(sums, source[None])
        sums = sums.reshape(len(basis.batch), -1)
        return sums if self.embedding is None else np.asarray(sums @ self.embedding)

    def masses(self, bases: Iterable[CellBasis], weights: Weights) -> list[csr_array]:
        """Return ∫ q·w·p for each of the weights, over bases that make up the rule of one batch."""
        parts, size = [], 0
        for basis in bases:
            parts.append(list(self._at(basis).matrices(weights(basis))))
            size = len(basis.batch) * prod(self.shape)
        masses = []
        for entries in zip(*parts, strict=True):
            rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
            mass = csr_array((values, (rows, columns)), (size, size))
            masses.append(self.restricted(csr_array(self.restricted(mass).T)))
        return masses

    def restricted(self, matrix: csr_array) -> csr_array:
        """Turn rows for the B-splines of some members into those for their unknowns."""
        if self.embedding is None:
            return matrix
        members = eye_array(matrix.shape[0] // prod(self.shape))
        return csr_array(kron(members, self.embedding.T, "csr") @ matrix)

    def _at(self, basis: CellBasis) -> CellBasis:
        """Return the B-splines at another basis's points, with its measure but not its map."""
        first, count = basis.batch.pieces[0], len(basis.batch)
        own = Piece(replace(first.geometry, weights=None), self.bases, first.law)
        firsts = prod(self.shape) * np.arange(count)
        return basis.of(replace(basis.batch, pieces=[own] * count, firsts=firsts))


@lru_cache(maxsize=1024)
def pressure_space(bases: tuple[Basis, ...]) -> PressureSpace:
    """Return the space that suits a block's displacement, whose degrees are at least 2."""
    return _space(tuple(map(_coarser, bases)), tuple(not basis.breaks for basis in bases))


def pressure_on(piece: Piece) -> PressureSpace:
    """Return a piece's part of its block's space."""
    space = pressure_space(piece.whole.bases)
    if piece.cutout is None:
        return space
    own = tuple(segment.basis for segment in piece.cutout.segments_of(space.bases))
    return _space(own, tuple(not basis.breaks for basis in piece.whole.bases))


@lru_cache(maxsize=1024)
def _space(own: tuple[Basis, ...], lone: tuple[bool, ...]) -> PressureSpace:
    """Return the space of some B-splines, given the axes on which the block has one element."""
    if sum(lone) < 2:
        return PressureSpace(own, None)
    factors, lasts = [], []
    for basis, is_lone in zip(own, lone, strict=True):
        factors.append(csr_array(_legendre(basis) if is_lone else eye_array(basis.size)))
        lasts.append(1 * (is_lone & (np.arange(basis.size) == basis.size - 1)))
    kept = np.flatnonzero(reduce(np.add.outer, lasts) < 2)
    whole = reduce(lambda left, right: csr_array(kron(left, right)), factors)
    return PressureSpace(own, whole[:, kept], kept)


def pressure_bounds(pieces: Sequence[Piece]) -> Indices:
    """Return where each piece's unknowns start, and where the last one's end. Some have none."""
    sizes = [pressure_on(p).size if isinstance(p.law, Mixed) else 0 for p in pieces]
    return np.cumsum([0, *sizes])


def unknowns_of(batch: PieceBatch, bounds: Indices) -> Indices:
    """Return the numbers (m, size) of the unknowns on a batch of mixed pieces."""
    return bounds[batch.indices, None] + np.arange(pressure_on(batch.pieces[0]).size)


def _coarser(basis: Basis) -> Basis:
    pairs = basis.pairs
    rough = [k for k, smoothness in enumerate(basis.smoothness) if smoothness < basis.degree - 1]
    kept, stretches = [pairs[k] for k in rough], list(pairwise([-1, *rough, len(pairs)]))
    is_long = all(end - start >= _LONG for start, end in stretches)
    degree = basis.degree if is_long else basis.degree - 1
    for start, end in stretches:
        # Elements are paired from both ends of a stretch, so that a symmetric mesh stays so.
        inner = (k for k in range(start + 1, end) if min(k - start, end - k) % 2 == 0)
        kept += [(basis.breaks[k], degree - 1) for k in inner]
    return Basis.of(degree, kept)


def _legendre(basis: Basis) -> Array:
    """Return the coefficients of the Legendre polynomials, in a basis of one element."""
    values = np.polynomial.legendre.legvander(2 * basis.greville - 1, basis.degree)
    return np.asarray(basis.interpolator @ values)
