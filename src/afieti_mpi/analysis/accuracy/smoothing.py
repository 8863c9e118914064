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

from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, eye_array
from scipy.sparse.linalg import LinearOperator, splu

from ...base.arrays import Array, Indices
from ...fem.batch import PieceBatch
from ...fem.grid import GridBasis
from ...geometry.stacks import equal_keys
from ...mesh.piece import Piece, kind
from ...mesh.planning.enrichment import stretches
from ...parallel.comm import together
from ...splines.banded import MOST_DENSE_COLUMNS, Matrix
from ...splines.basis import Basis
from ...splines.gauss import gauss
from ...splines.kronecker import along
from ...splines.nurbs import cofactors
from ...splines.segment import Segment
from .blocks import Lines, PieceBlocks, map_of, segments_of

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


def detail_energies(
    blocks: PieceBlocks,
    pieces: Sequence[Piece],
    dofs: Sequence[Array],
    targets: Sequence[tuple[Basis | None, ...]],
) -> list[Array]:
    """Return a(e, e) on each piece, of shape (d, e₁, …, e_d), for the detail e of each direction.

    `targets` has the other basis of each direction of each piece's block, or None for one to leave
    at 0. Collective.
    """
    found: dict[int, Array] = {}
    d, cutouts = blocks.mesh.dimension, []
    with together(blocks.comm):
        for members in _batches(pieces, targets):
            fields = _Fields(members, pieces, dofs, targets[members[0]])
            if pieces[members[0]].cutout:
                cutouts.append(fields)
            else:
                found |= _measured([fields], d, lambda axis, given: [a.alone(axis) for a in given])
    found |= _measured(cutouts, d, blocks.along)
    return [found[k] for k in range(len(pieces))]


def _batches(
    pieces: Sequence[Piece], targets: Sequence[tuple[Basis | None, ...]]
) -> Iterator[list[int]]:
    keys = ((kind(p), id(p.law), target) for p, target in zip(pieces, targets, strict=True))
    for group in equal_keys(keys):
        count = max(1, _NODES // prod(pieces[group[0]].shape))
        yield from (group[start : start + count] for start in range(0, len(group), count))


def _measured(
    batches: list["_Fields"], d: int, multiplied: Callable[[int, list[Lines]], list[Array]]
) -> dict[int, Array]:
    """Return the energies by member. `multiplied` does what needs the whole lines of a block."""
    for axis in range(d):
        some = [fields for fields in batches if fields.targets[axis]]
        slopes = multiplied(axis, [fields.missed_slopes(axis) for fields in some])
        for fields, missed in zip(some, slopes, strict=True):
            fields.add_slopes(axis, missed)
        some = [fields for fields in some if fields.is_smoothed(axis)]
        sizes = multiplied(axis, [fields.kinks(axis) for fields in some])
        for other in sorted(set(range(d)) - {axis}):
            pairs = zip(some, sizes, strict=True)
            corners = [_Corners(fields, own, axis, other) for fields, own in pairs if own.size]
            bends = multiplied(other, [corner.bends for corner in corners])
            for corner, bent in zip(corners, bends, strict=True):
                corner.add_energies(bent)
    return {
        member: fields.energies[:, k]
        for fields in batches
        for k, member in enumerate(fields.members)
    }


class _Fields:
    """A field on like blocks, or on one cutout. All is measured in the blocks' parameters.

    Attributes:
        sampled: The block's elements along each axis at which the `moduli` are known: the pieces'
            own, and those at the ends of their smooth stretches.
        energies: (d, members, e₁, …, e_d): what has been found so far.
    """

    def __init__(
        self,
        members: list[int],
        pieces: Sequence[Piece],
        dofs: Sequence[Array],
        targets: tuple[Basis | None, ...],
    ) -> None:
        batch, first = PieceBatch.of(pieces, members), pieces[members[0]]
        self.members, self.targets, self.segments = members, targets, segments_of(first)
        self.bases, self.shapes = first.whole.bases, first.whole.geometry.bases
        self._net = np.array([dofs[k] for k in members]).swapaxes(0, 1)
        if batch.weights is not None:
            self._net = self._net * batch.weights
        self.elements = [np.arange(s.elements.start, s.elements.stop) for s in self.segments]
        self.sampled = self.elements
        if first.cutout:
            batch, ends = PieceBatch.of([map_of(first)]), map(_ends, self.bases, self.shapes)
            self.sampled = [
                np.union1d(own, end.elements[end.around(segment)])
                for own, end, segment in zip(self.elements, ends, self.segments, strict=True)
            ]
        middles = [b.middles[some] for b, some in zip(self.bases, self.sampled, strict=True)]
        self.moduli = _Moduli(GridBasis.at(batch, middles))
        self.energies = np.zeros((len(targets), len(members), *map(len, self.elements)))

    def is_smoothed(self, axis: int) -> bool:
        """Tell whether the target of an axis has a higher degree."""
        target = self.targets[axis]
        return target is not None and target.degree > self.bases[axis].degree

    def missed_slopes(self, axis: int) -> Lines:
        """Ask for the detail's slope along an axis, at a few points in each element."""
        segment, field = self.segments[axis], self._net
        for k, other in enumerate(self.segments):
            field = field if k == axis else along(_values(other), field, 2 + k)
        firsts, shape = self.place_of_points()
        firsts[axis], shape[axis] = segment.functions.start, segment.whole.size
        matrix = _missed_slopes(segment.whole, self.targets[axis])
        count = matrix.shape[0] // len(segment.whole.middles)
        rows = slice(count * segment.elements.start, count * segment.elements.stop)
        return Lines(self.members[0], self._owned(field, [axis]), firsts, shape, matrix, rows)

    def add_slopes(self, axis: int, slopes: Array) -> None:
        """Add the energy of the `missed_slopes`."""
        starts = (
            int(a.searchsorted(b[0])) for a, b in zip(self.sampled, self.elements, strict=True)
        )
        counts = list(map(len, self.elements))
        own = (slice(start, start + n) for start, n in zip(starts, counts, strict=True))
        squares = _products(slopes, counts)
        self.energies[axis] += self.moduli.energy(axis, squares, (slice(None), *own))

    def kinks(self, axis: int) -> Lines:
        """Ask for the sizes of our kinks along an axis, in the block's functions of the others."""
        kinks, segments = _kinks(self.bases[axis], self.shapes[axis]), self.segments
        return Lines(
            member=self.members[0],
            values=self._owned(self._net, range(len(segments))),
            firsts=[segment.functions.start for segment in segments],
            shape=[basis.size for basis in self.bases],
            matrix=kinks.sizes,
            rows=kinks.within(segments[axis]),
        )

    def place_of_points(self) -> tuple[list[int], list[int]]:
        """Return where our points of `_values` start among the block's, and how many that has."""
        counts = [_points_per_element(basis) for basis in self.bases]
        firsts = [n * s.elements.start for n, s in zip(counts, self.segments, strict=True)]
        return firsts, [n * len(b.middles) for n, b in zip(counts, self.bases, strict=True)]

    def _owned(self, field: Array, axes: Sequence[int]) -> Array:
        """Turn coefficients along some axes into the block's, with 0 for other pieces' own."""
        for axis in axes:
            if not self.segments[axis].is_whole:
                field = along(self.segments[axis].unclamping, field, 2 + axis)
        return field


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

    def energy(self, axis: int, squares: Array, index: Any) -> Array:
        """Return the energy of a slope along an axis, given its components' products (c, c, …).

        They are those of the elements that an index picks.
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
    """Both ends of each smooth stretch of a basis, in their order."""

    places: Array
    reaches: Array  # to the other end, with a sign
    elements: Indices

    def around(self, segment: Segment) -> slice:
        """Return those of the stretches that reach into a segment."""
        first = np.searchsorted(self.elements[1::2], segment.elements.start)
        stop = np.searchsorted(self.elements[::2], segment.elements.stop)
        return slice(2 * int(first), 2 * int(stop))


class _Kinks(NamedTuple):
    """The knots of a basis that tell of a singularity at an end of their smooth stretch."""

    sizes: csr_array  # from coefficients to the root of the squared slope that each stands for
    ways: Array  # how far each is followed, as a step along this basis
    elements: Indices  # next to each, towards that end; in their order

    def within(self, segment: Segment) -> slice:
        """Return those whose elements lie in a segment."""
        own = segment.elements
        return slice(*np.searchsorted(self.elements, [own.start, own.stop]).tolist())


class _Corners:
    """The places where the kinks along one axis, of these sizes, meet the ends of another.

    Attributes:
        bends: What a straight line misses of each kink on its way. A cutout has the part of the
            points that lie in it.
    """

    def __init__(self, fields: _Fields, sizes: Array, axis: int, other: int) -> None:
        segments, d = fields.segments, len(fields.bases)
        kinks = _kinks(fields.bases[axis], fields.shapes[axis])
        ends, way = _ends(fields.bases[other], fields.shapes[other]), segments[other]
        own, near = kinks.within(segments[axis]), ends.around(way)
        chosen = list(fields.elements)
        chosen[axis], chosen[other] = kinks.elements[own], ends.elements[near]
        members = np.arange(len(fields.members))
        self._fields, self._axis, self._counts = fields, axis, list(map(len, chosen))
        self._index = np.ix_(members, *map(np.searchsorted, fields.sampled, chosen))

        def laid_along(values: Array, direction: int) -> Array:
            return values.reshape(-1, *[1] * (d - 1 - direction))

        reaches = laid_along(ends.reaches[near], other)
        ways = laid_along(kinks.ways[own], axis) * fields.moduli.aspects(axis, other, self._index)
        self._ways = np.minimum(ways, np.abs(reaches))
        steps = np.multiply.outer(_ALONG.points, self._ways * np.sign(reaches))
        points = laid_along(ends.places[near], other) + steps
        # The elements that the points pass share the error.
        passed = np.searchsorted(way.whole.breaks, points) - way.elements.start
        last = len(fields.elements[other]) - 1
        self._is_own = is_own = (passed >= 0) & (passed <= last)
        starts = (some - s.elements.start for some, s in zip(chosen, segments, strict=True))
        self._elements = [*np.ix_(members, *starts)]
        self._elements[1 + other] = passed.clip(0, last)

        for k, segment in enumerate(segments):
            if k != axis and not segment.is_whole:
                sizes = along(segment.clamping, sizes, 2 + k)
        for third in set(range(d)) - {axis, other}:
            sizes = along(_values(segments[third]), sizes, 2 + third)
            count = _points_per_element(fields.bases[third])
            points, is_own = points.repeat(count, 2 + third), is_own.repeat(count, 2 + third)
        points = ((points - way.start) / (way.end - way.start)).clip(0, 1)
        values = _values_at(sizes, way.basis, points, 1 + other) * is_own[:, None]
        firsts, shape = fields.place_of_points()
        firsts[axis], shape[axis] = own.start, len(kinks.elements)
        firsts[other], shape[other] = near.start, len(ends.elements)
        bends = along(_missed_by_a_line(), values, 0)
        self.bends = Lines(fields.members[0], bends, firsts, shape, None, near)

    def add_energies(self, bends: Array) -> None:
        """Add to the fields' energies those of the whole block's `bends`."""
        fields, squares = self._fields, sum(_products(part, self._counts) for part in bends)
        energies = fields.moduli.energy(self._axis, squares * self._ways, self._index)
        shares = np.multiply.outer(_ALONG.weights, energies) * self._is_own
        np.add.at(fields.energies[self._axis], tuple(self._elements), shares)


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
    pairs = (starts, stops), (stops - starts, starts - stops), (bounds[:-1], bounds[1:] - 1)
    places, reaches, elements = (np.ravel(pair, order="F") for pair in pairs)
    return _Ends(places, reaches, elements)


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
    order = np.argsort(elements[kept], kind="stable")
    sizes = csr_array(jumps * np.sqrt(scales)[:, None])
    return _Kinks(sizes[order], _WAY / p * distances[kept][order], elements[kept][order])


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


def _points_per_element(basis: Basis) -> int:
    return 1 if len(basis.edges) > _MANY_ELEMENTS else 2


@lru_cache(maxsize=256)
def _values(segment: Segment) -> Matrix:
    """Return the map to the values at a few points per element, times the weights' roots."""
    points, weights = gauss(segment.basis.edges, _points_per_element(segment.whole))
    roots = np.sqrt(weights * (segment.end - segment.start))
    values = segment.basis.collocation(points)[0] * roots[:, None]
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
