"""The energy, by element and by direction, of what a coarser or smoother spline misses of a field.

Along one direction, the slope of the field is compared with its best fit by the slopes of the other
basis. The difference oscillates from element to element, so its energy is that of this one
derivative, under the law and the map at the element's middle.

A smoother spline follows a singular corner or edge as well as the field does, and so does not show
its error. That shows as a kink at the knots that are about as far from the corner as from each
other: the first of an even mesh, and every layer of a graded one. A smooth field has kinks too, but
they hardly change along the knot's line. So only that part counts which a straight line misses,
over about as long a way from the corner as the knot lies from it.
"""

from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from itertools import permutations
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
from ...mesh.planning.enrichment import stretches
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
# The detail's energy tends to the error's from below, as the mesh gets finer.
_ERROR_PER_DETAIL = 1.15
# A knot's kink counts by this power of its element's share of the way to the corner, or by p + 2,
# and not at all below the second number. So the second knot of an even mesh adds next to nothing.
_NEARNESS, _LEAST_WEIGHT = 6, 0.01
# A kink is followed for this many times its distance from the corner, over the degree.
_WAY = 3.0
# The error's energy is this many times the degree times that of the kinks. On re-entrant and on
# clamped corners, even and graded, that gives 0.7 to 2 times the true error.
_ERROR_PER_KINK = 3.3
# A kink is sampled at these shares of its way along the knot's line.
_ALONG = gauss(np.array([0.0, 1.0]), 5)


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
        for axis, other in permutations(range(len(wanted)), 2):
            basis, target = first.bases[axis], wanted[axis]
            if target is not None and target.degree > basis.degree:
                ends = _ends(first.bases[other], first.geometry.bases[other])
                kinks = _kinks(basis, first.geometry.bases[axis])
                corners = _corner_energies(field, first.bases, (axis, other), kinks, ends, moduli)
                np.add.at(energies[axis], *corners)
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
        moduli = self._along(axis)[:, :, *index]
        return np.asarray(np.einsum("ik...,ik...->...", moduli, squares).clip(0))

    def aspects(self, axis: int, other: int, index: Any) -> Array:
        """Return the step along the other axis that is as long as a unit step along the first."""
        first, second = (np.trace(self._along(a)[:, :, *index]).clip(1e-300) for a in (axis, other))
        return np.asarray(np.sqrt(second) / np.sqrt(first))

    def _along(self, axis: int) -> Array:
        if axis not in self._acoustic:
            self._acoustic[axis] = self._middles.by_axis(self._pulled_back(axis))
        return self._acoustic[axis]

    def _pulled_back(self, axis: int) -> Array:
        normal = self._normals[:, axis]
        dyads = normal[:, None] * normal * self._scale
        if self._tangent.ndim == 4:
            return np.tensordot(self._tangent, dyads, ([1, 3], [0, 1]))
        return np.asarray(np.einsum("ijkl...,jl...->ik...", self._tangent, dyads))


class _Ends(NamedTuple):
    """Both ends of each smooth stretch of a basis."""

    places: Array
    reaches: Array  # to the other end, with a sign
    elements: Indices


class _Kinks(NamedTuple):
    """The knots of a basis that tell of a singularity at an end of their smooth stretch."""

    sizes: csr_array  # from coefficients to the root of the squared slope that each stands for
    ways: Array  # how far each is followed, as a step along this basis
    elements: Indices  # next to each, towards that end


def _corner_energies(
    field: Array,
    bases: Sequence[Basis],
    axes: tuple[int, int],
    kinks: _Kinks,
    ends: _Ends,
    moduli: _Moduli,
) -> tuple[Any, Array]:
    """Return the elements where kinks along one axis meet the ends of another, and their errors."""
    axis, other = axes
    chosen = [np.arange(len(basis.edges) - 1) for basis in bases]
    chosen[axis], chosen[other] = kinks.elements, ends.elements
    index = np.ix_(np.arange(field.shape[1]), *chosen)

    def laid_along(values: Array, direction: int) -> Array:
        return values.reshape(-1, *[1] * (len(bases) - 1 - direction))

    reaches = laid_along(ends.reaches, other)
    ways = laid_along(kinks.ways, axis) * moduli.aspects(axis, other, index)
    ways = np.minimum(ways, np.abs(reaches))
    points = laid_along(ends.places, other) + np.multiply.outer(
        _ALONG.points, ways * np.sign(reaches)
    )
    passed = np.searchsorted(bases[other].breaks, points)  # the elements that share the error
    field = along(kinks.sizes, field, 2 + axis)
    for third in set(range(len(bases))) - set(axes):
        field = along(_values(bases[third]), field, 2 + third)
        points = points.repeat(field.shape[2 + third] // len(chosen[third]), axis=2 + third)
    bent = along(_missed_by_a_line(), _values_at(field, bases[other], points, 1 + other), 0)
    counts = list(map(len, chosen))
    energies = moduli.energy(axis, sum(_products(part, counts) for part in bent) * ways, index)
    elements = *index[: 1 + other], passed, *index[2 + other :]
    return elements, np.multiply.outer(_ALONG.weights, energies)


def _values_at(field: Array, basis: Basis, points: Array, axis: int) -> Array:
    """Evaluate each line of a field (c, …) along an axis of (…) at its own points (n, …).

    The result has the shape (n, c, …) of the points.
    """
    first, (functions, _) = basis.nonzero_functions(points.ravel())
    first, functions = first.reshape(points.shape), functions.T.reshape(-1, *points.shape)
    return np.asarray(
        sum(
            np.take_along_axis(field[None], first[:, None] + k, 2 + axis) * values[:, None]
            for k, values in enumerate(functions)
        )
    )


@cache
def _missed_by_a_line() -> Array:
    """Return the map from values at `_ALONG` to their Legendre coefficients of degree 2 on."""
    points, weights = _ALONG
    values = np.polynomial.legendre.legvander(2 * points - 1, len(points) - 1)
    return np.asarray((values * weights[:, None] * np.sqrt(2 * np.arange(len(points)) + 1)).T[2:])


@lru_cache(maxsize=256)
def _ends(basis: Basis, geometry: Basis) -> _Ends:
    bounds = stretches(basis, geometry)
    starts, stops = basis.edges[bounds[:-1]], basis.edges[bounds[1:]]
    reaches = np.r_[stops - starts, starts - stops]
    return _Ends(np.r_[starts, stops], reaches, np.r_[bounds[:-1], bounds[1:] - 1])


@lru_cache(maxsize=256)
def _kinks(basis: Basis, geometry: Basis) -> _Kinks:
    p, knots, edges, bounds = basis.degree, basis.knots, basis.edges, stretches(basis, geometry)
    inner = np.setdiff1d(np.arange(len(edges)), bounds)
    stretch = np.searchsorted(bounds, inner)
    distances = np.abs(edges[inner] - edges[bounds[[stretch - 1, stretch]]])  # to both ends
    elements = np.array([inner - 1, inner])
    shares = (np.diff(edges)[elements] / distances) ** max(_NEARNESS, p + 2)
    shares /= shares.sum(axis=0).clip(1)  # one knot may serve both ends
    kept = shares > _LEAST_WEIGHT
    inner = np.array([inner, inner])[kept]
    # The p-th derivative is constant on each element, and follows by differences.
    top: Any = eye_array(basis.size, format="csr")
    for k in range(1, p + 1):
        spans = knots[p + 1 : len(knots) - k] - knots[k : basis.size]
        top = csr_array((top[1:] - top[:-1]) / np.where(spans > 0, spans, np.inf)[:, None])
    top = top[np.flatnonzero(np.diff(knots[p : basis.size + 1]))]
    jumps = top[inner] - top[inner - 1]
    # Dividing by these norms gives the slope that the basis would miss without the knot.
    points, weights = gauss(edges, p)
    slopes = csr_array(csr_array(basis.collocation(points)[1]) * np.sqrt(weights)[:, None])[:, 1:]
    factor, norms = splu(csc_array(slopes.T @ slopes)), []
    for start in range(0, jumps.shape[0], _KINKS_AT_ONCE):
        some = jumps[start : start + _KINKS_AT_ONCE, 1:].toarray().T
        norms.append((some * factor.solve(some)).sum(axis=0))
    scales = _ERROR_PER_KINK * p * shares[kept] / np.concatenate(norms)
    return _Kinks(
        csr_array(jumps * np.sqrt(scales)[:, None]), _WAY / p * distances[kept], elements[kept]
    )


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
        weights = weights * _ERROR_PER_DETAIL * (len(basis.breaks) + 1) / lost
    roots = np.sqrt(weights)[:, None]
    if basis.size <= MOST_DENSE_COLUMNS:
        slopes, fits = (b.table(points)[1] * roots for b in (basis, target))
        fits = np.linalg.qr(fits[:, 1:])[0]
        return np.asarray(slopes - fits @ (fits.T @ slopes))
    own, other = (csr_array(csr_array(b.collocation(points)[1]) * roots) for b in (basis, target))
    other = other[:, 1:]  # the slopes of all functions sum to zero
    factor = splu(csc_array(other.T @ other))

    def missed(coefficients: Array) -> Array:
        slopes = own @ coefficients
        for _ in range(2):  # the second pass removes what the normal equations' round-off leaves
            slopes -= other @ factor.solve(other.T @ slopes)
        return np.asarray(slopes)

    return LinearOperator(own.shape, matvec=missed, matmat=missed, dtype=float)
