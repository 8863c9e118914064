"""Tensor grids of parameters, cut into tiles that fit the cache whatever the size of a piece."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise, product
from math import prod
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Indices
from ..mesh.piece import Piece
from ..splines.banded import dense
from ..splines.basis import Basis
from ..splines.gauss import gauss
from ..splines.nurbs import Table, tabulate

TILE_POINTS = 16_384  # so that the fields on one tile stay in the cache
_LINE_POINTS = 128  # tables are dense, so long lines would waste work


class Line(NamedTuple):
    """Ascending parameters along one axis, with the B-splines tabulated at them."""

    table: Table
    weights: Array | None = None  # if the points are those of a quadrature rule

    @property
    def points(self) -> Array:
        """Return the parameters."""
        return self.table.points


Tile = tuple[Line, ...]


def cells(tile: Tile) -> Indices:
    """Number the corners (cells, 2ᵈ) of the cells between a tile's points, first axis fastest.

    An axis with one point adds no dimension, and the two sides of a kink have no cell between them.
    """
    shape = [len(line.points) for line in tile]
    firsts, offsets = np.zeros(1, np.int32), np.zeros(1, np.int32)
    for axis, line in enumerate(tile):
        if shape[axis] > 1:
            stride = prod(shape[axis + 1 :])
            steps = np.flatnonzero(np.diff(line.points) > 1e-15).astype(np.int32)
            firsts = (firsts[:, None] + stride * steps).ravel()
            offsets = np.concatenate([offsets, offsets + stride])
    return firsts[:, None] + offsets


def gauss_tiles(piece: Piece) -> list[Tile]:
    """Cover a piece with Gauss rules of degree + 2 points per element and axis."""
    return _tiles(_gauss_line, piece.bases, [basis.degree + 2 for basis in piece.bases])


def mass_tiles(piece: Piece) -> list[Tile]:
    """Cover a piece with factors of its mass matrix, in place of tables of B-splines.

    The squares of the "values" on these tiles add up to ∫u² dξ, and there is only one per function.
    """
    return _tiles(_mass_line, piece.bases, [1] * len(piece.bases))


def sample_tiles(piece: Piece, least: int = 1) -> list[Tile]:
    """Cover a piece with the VTK output's points: element corners, and enough more to draw it.

    Each element has at `least` so many steps along each axis.
    """
    counts = []
    for basis, shape in zip(piece.bases, piece.geometry.bases, strict=True):
        elements = len(basis.edges) - 1
        count = min(basis.degree, 2 * basis.size // elements + 1)
        if piece.geometry.jacobian is None and shape.degree > 1:
            # One rational element is often a quarter of a circle.
            arcs = 0 if piece.geometry.weights is None else len(shape.edges) - 1
            count = max(count, -(-max(8, 6 * arcs) // elements))
        counts.append(max(count, least))
    return _tiles(sample_line, piece.bases, counts)


def _tiles(
    line: Callable[[Basis, int, int, int], Line], bases: Sequence[Basis], counts: Sequence[int]
) -> list[Tile]:
    """Cut each axis into runs of elements, with `counts` points per element, until tiles fit."""
    elements = [len(basis.edges) - 1 for basis in bases]
    runs = [1] * len(bases)
    while True:
        spans = [-(-total // k) for total, k in zip(elements, runs, strict=True)]
        lengths = [span * count for span, count in zip(spans, counts, strict=True)]
        if max(spans) == 1 or (prod(lengths) <= TILE_POINTS and max(lengths) <= _LINE_POINTS):
            break
        longest = max(range(len(bases)), key=lambda k: (spans[k] > 1, lengths[k]))
        runs[longest] = -(-elements[longest] // (spans[longest] - 1))

    def lines(axis: int) -> Iterator[Line]:
        cuts = (elements[axis] * k // runs[axis] for k in range(runs[axis] + 1))
        return (line(bases[axis], counts[axis], *run) for run in pairwise(cuts))

    return list(product(*map(lines, range(len(bases)))))


@lru_cache(maxsize=256)
def _gauss_line(basis: Basis, count: int, start: int, stop: int) -> Line:
    rule = gauss(basis.edges[start : stop + 1], count)
    return Line(tabulate(basis, rule.points), rule.weights)


@lru_cache(maxsize=256)
def _mass_line(basis: Basis, count: int, start: int, stop: int) -> Line:
    rule = gauss(basis.edges[start : stop + 1], basis.degree + count)
    _, functions, values, _ = tabulate(basis, rule.points)
    factor = np.linalg.qr((dense(values) * np.sqrt(rule.weights)).T).R.T
    return Line(Table(basis.greville[functions], functions, factor, np.zeros_like(factor)))


@lru_cache(maxsize=256)
def sample_line(basis: Basis, count: int, start: int, stop: int) -> Line:
    """Sample the elements from `start` to `stop`, each in `count` equal steps."""
    points: list[float] = []
    for element in range(start, stop):
        low, high = basis.edges[element : element + 2]
        points.extend(low + (high - low) * np.arange(count) / count)
        if high == 1:
            points.append(1.0)
        elif basis.smoothness[element] < 1:  # the stress jumps, so each side has its own point
            points.append(np.nextafter(high, 0))
        elif element == stop - 1:
            points.append(high)
    return Line(tabulate(basis, np.array(points)))
