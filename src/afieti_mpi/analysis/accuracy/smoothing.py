"""The energy, by element and by direction, of what a coarser or smoother spline misses of a field.

Along one direction, the slope of the field is compared with its best fit by the slopes of the other
basis. The difference oscillates from element to element, so its energy is that of this one
derivative, under the law and the map at the element's middle.

A smoother spline follows a singular corner or edge as well as the field does, and so does not show
its error. That shows as a kink in two directions at once, at the first knots beside the corner,
which a smooth field has only to a far higher order.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import combinations
from math import prod
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.sparse import csc_array, csr_array, eye_array
from scipy.sparse.linalg import LinearOperator, splu

from ...base.arrays import Array, Indices
from ...fem.batch import PieceBatch
from ...fem.grid import GridBasis
from ...geometry.stacks import equal_keys
from ...mesh.piece import Piece, kind
from ...splines.banded import MOST_DENSE_COLUMNS, Matrix
from ...splines.basis import Basis
from ...splines.gauss import gauss
from ...splines.kronecker import along
from ...splines.nurbs import cofactors

# Like pieces are taken together up to this many nodes.
_NODES = 50_000
# Across a direction with this many elements, one point in each tells enough of the field.
_MANY_ELEMENTS = 8
_KINKS_AT_ONCE = 128


def middles_of(pieces: Sequence[Piece]) -> GridBasis:
    """Return the basis of like pieces at the middles of their elements."""
    return GridBasis(PieceBatch.of(pieces), [gauss(basis.edges, 1) for basis in pieces[0].bases])


def detail_energies(
    pieces: Sequence[Piece], dofs: Sequence[Array], targets: Sequence[tuple[Basis | None, ...]]
) -> list[Array]:
    """Return a(e, e) on each piece, of shape (d, e₁, …, e_d), for the detail e of each direction.

    `targets` has the other basis of each direction of each piece, or None for one to leave at 0.
    """
    found = [np.empty(0)] * len(pieces)
    for members in _batches(pieces, targets):
        some, wanted = [pieces[k] for k in members], targets[members[0]]
        first, middles = some[0], middles_of(some)
        field = np.array([dofs[k] for k in members]).swapaxes(0, 1)
        if middles.batch.weights is not None:
            field = field * middles.batch.weights
        energies = np.zeros((len(first.bases), len(some), *map(len, middles.grid)))
        moduli = _Moduli(middles)
        for axis, target in enumerate(wanted):
            if target is not None:
                energies[axis] = moduli.energy(axis, _squares(field, first.bases, axis, target))
        pairs = enumerate(zip(first.bases, wanted, strict=True))
        kinks = {a: _kinks(b, t) for a, (b, t) in pairs if t is not None and t.degree > b.degree}
        for axes in combinations(kinks, 2):
            index, corners = _corner_energies(field, first.bases, kinks, axes, moduli)
            for axis in axes:
                np.add.at(energies[axis], index, corners / 2)
        for k, member in enumerate(members):
            found[member] = energies[:, k]
    return found


def _batches(
    pieces: Sequence[Piece], targets: Sequence[tuple[Basis | None, ...]]
) -> Iterator[list[int]]:
    keys = ((kind(p), id(p.law), target) for p, target in zip(pieces, targets, strict=True))
    for group in equal_keys(keys):
        count = max(1, _NODES // prod(pieces[group[0]].shape))
        yield from (group[start : start + count] for start in range(0, len(group), count))


class _Moduli:
    """The law of some pieces at the middles of their elements, pulled back to the parameters."""

    def __init__(self, middles: GridBasis) -> None:
        law, self._middles = middles.batch.pieces[0].law, middles
        if law.uniform:
            self._tangent = law.tangent(np.zeros((1, len(middles.grid))))[0]
        else:
            tangents = np.moveaxis(law.tangent(*middles.frames()), 0, -1)
            self._tangent = tangents.reshape(*tangents.shape[:-1], *middles.shape)
        determinants, self._normals = cofactors(middles.jacobians)
        self._scale = 1 / (np.abs(determinants) * middles.denominator**2).clip(1e-300)
        self._acoustic: dict[int, Array] = {}

    def energy(self, axis: int, squares: Array, index: Any = ()) -> Array:
        """Return the energy of a slope along an axis, given its components' products (c, c, …).

        They are those of all elements, or of the ones that an index picks.
        """
        if axis not in self._acoustic:
            self._acoustic[axis] = self._middles.by_axis(self._along(axis))
        moduli = self._acoustic[axis]
        return np.asarray(np.einsum("ik...,ik...->...", moduli[:, :, *index], squares).clip(0))

    def _along(self, axis: int) -> Array:
        normal = self._normals[:, axis]
        dyads = normal[:, None] * normal * self._scale
        if self._tangent.ndim == 4:
            return np.tensordot(self._tangent, dyads, ([1, 3], [0, 1]))
        return np.asarray(np.einsum("ijkl...,jl...->ik...", self._tangent, dyads))


class _Kinks(NamedTuple):
    """The first and the last knot of each smooth stretch of a basis."""

    sizes: csr_array  # from coefficients to the norm of the slope that each knot alone makes
    elements: Indices  # at the ends of the stretches


def _corner_energies(
    field: Array,
    bases: Sequence[Basis],
    kinks: Mapping[int, _Kinks],
    axes: tuple[int, int],
    moduli: _Moduli,
) -> tuple[Any, Array]:
    """Return the elements along the edges between two axes, and the error of any singularity."""
    widths = [np.diff(basis.edges) for basis in bases]
    for axis in sorted(range(len(bases)), key=lambda axis: axis not in axes):
        matrix = kinks[axis].sizes if axis in axes else _values(bases[axis])
        field = along(matrix, field, 2 + axis)
    chosen = [kinks[a].elements if a in axes else np.arange(len(w)) for a, w in enumerate(widths)]
    index = np.ix_(np.arange(field.shape[1]), *chosen)
    squares = _products(field, [len(elements) for elements in chosen])
    both = [
        moduli.energy(a, squares, index) * widths[b][index[1 + b]] ** 2
        for a, b in (axes, axes[::-1])
    ]
    # On re-entrant and on clamped corners, this factor gives 0.9 to 1.3 times the true error.
    return index, np.minimum(both[0], both[1]) * 2 / (bases[axes[0]].degree + 1)


@lru_cache(maxsize=256)
def _kinks(basis: Basis, target: Basis) -> _Kinks:
    p, knots = basis.degree, basis.knots
    kept = np.flatnonzero(np.r_[True, np.equal(target.smoothness, basis.smoothness), True])
    firsts, lasts = kept[:-1], kept[1:] - 1
    # The p-th derivative is constant on each element, and follows by differences.
    top: Any = eye_array(basis.size, format="csr")
    for k in range(1, p + 1):
        spans = knots[p + 1 : len(knots) - k] - knots[k : basis.size]
        top = csr_array((top[1:] - top[:-1]) / np.where(spans > 0, spans, np.inf)[:, None])
    top = top[np.flatnonzero(np.diff(knots[p : basis.size + 1]))]
    jumps = top[np.r_[firsts + 1, lasts]] - top[np.r_[firsts, lasts - 1]]
    points, weights = gauss(basis.edges, p)
    slopes = csr_array(csr_array(basis.collocation(points)[1]) * np.sqrt(weights)[:, None])[:, 1:]
    factor, norms = splu(csc_array(slopes.T @ slopes)), []
    for start in range(0, jumps.shape[0], _KINKS_AT_ONCE):
        some = jumps[start : start + _KINKS_AT_ONCE, 1:].toarray().T
        norms.append((some * factor.solve(some)).sum(axis=0))
    shared = np.tile(np.where(lasts == firsts + 1, 2, 1), 2)  # one knot may serve both ends
    sizes = jumps / np.sqrt(np.concatenate(norms) * shared)[:, None]
    return _Kinks(csr_array(sizes), np.r_[firsts, lasts])


def _squares(field: Array, bases: Sequence[Basis], axis: int, target: Basis) -> Array:
    """Return ∫eᵢ′·eₖ′ dξ over each element, (c, c, m, e₁, …, e_d), for the detail along an axis."""
    for k, basis in enumerate(bases):
        field = field if k == axis else along(_values(basis), field, 2 + k)
    field = along(cast(Matrix, _missed_slopes(bases[axis], target)), field, 2 + axis)
    return _products(field, [len(basis.breaks) + 1 for basis in bases])


def _products(field: Array, counts: Sequence[int]) -> Array:
    """Sum the products of a field's components over the points in each of so many elements."""
    parts = []
    for count, size in zip(counts, field.shape[2:], strict=True):
        parts += [count, size // count]
    field = field.reshape(*field.shape[:2], *parts)
    # The points inside an element go to the front, where their sum is one long vector operation.
    inner, elements = range(3, field.ndim, 2), range(2, field.ndim, 2)
    c, size = len(field), field.shape[1] * prod(counts)
    field = field.transpose(0, *inner, 1, *elements).reshape(c, -1, size)
    return np.asarray(np.einsum("iqe,kqe->ike", field, field)).reshape(c, c, -1, *counts)


@lru_cache(maxsize=256)
def _values(basis: Basis) -> Matrix:
    """Return the map to the values at a few points per element, times the weights' roots."""
    points, weights = gauss(basis.edges, 1 if len(basis.edges) > _MANY_ELEMENTS else 2)
    values = basis.collocation(points)[0] * np.sqrt(weights)[:, None]
    return values if isinstance(values, np.ndarray) else csr_array(values)


@lru_cache(maxsize=256)
def _missed_slopes(basis: Basis, target: Basis) -> Array | LinearOperator:
    """Return the same kind of map for the slope, less its best fit by the slopes of the target."""
    points, weights = gauss(basis.edges, max(basis.degree, target.degree))
    # A smoother target has lost a function per knot, while the error has one per element.
    lost = basis.elevated(target.degree).size - target.size
    if target.degree > basis.degree:
        weights = weights * (len(basis.breaks) + 1) / lost
    own, other = (
        csr_array(csr_array(b.collocation(points)[1]) * np.sqrt(weights)[:, None])
        for b in (basis, target)
    )
    other = other[:, 1:]  # the slopes of all functions sum to zero
    factor = splu(csc_array(other.T @ other))

    def missed(coefficients: Array) -> Array:
        slopes = own @ coefficients
        for _ in range(2):  # the second pass removes what the normal equations' round-off leaves
            slopes -= other @ factor.solve(other.T @ slopes)
        return np.asarray(slopes)

    if basis.size <= MOST_DENSE_COLUMNS:
        return missed(np.eye(basis.size))
    return LinearOperator(own.shape, matvec=missed, matmat=missed, dtype=float)
