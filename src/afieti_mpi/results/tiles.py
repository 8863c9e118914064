"""The tensor grids on which results are evaluated, tile by tile."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise, product
from math import ceil, prod

import numpy as np

from ..base.arrays import Array, Indices
from ..fem.batch import EXTRA_POINTS, PieceBatch
from ..fem.grid import GridBasis
from ..fem.tiles import TILE_POINTS, Tile, cut, element_cuts
from ..geometry.stacks import equal_keys
from ..mesh.piece import Piece, kind
from ..splines.basis import Basis
from ..splines.gauss import Rule, gauss

_LINE_POINTS = 128  # along one axis of a tile of samples, for which matrices are dense
_STEPS_PER_DEGREE = 4  # along a piece, below which a drawing needs `_dense_steps` in each element


def grids(
    pieces: Sequence[Piece],
    tiles_of: Callable[[Piece], list[Tile]],
    chosen: Sequence[int] | None = None,
) -> Iterator[GridBasis]:
    """Yield the bases on all tiles of some pieces, or of all. Small like pieces go together."""
    chosen = range(len(pieces)) if chosen is None else chosen
    for group in equal_keys(kind(pieces[k]) for k in chosen):
        members = [chosen[k] for k in group]
        first = pieces[members[0]]
        tiles = tiles_of(first)
        points = max(prod(len(rule.points) for rule in tile) for tile in tiles)
        count = max(1, TILE_POINTS // max(points, prod(first.shape)))
        for start in range(0, len(members), count):
            batch = PieceBatch.of(pieces, members[start : start + count])
            yield from (GridBasis(batch, tile) for tile in tiles)


def cells(grid: Sequence[Array]) -> Indices:
    """Number the corners (cells, 2ᵈ) of the cells between a grid's points, first axis fastest.

    An axis with one point adds no dimension, and the two sides of a kink have no cell between them.
    """
    shape = [len(points) for points in grid]
    firsts, offsets = np.zeros(1, np.int32), np.zeros(1, np.int32)
    for axis, points in enumerate(grid):
        if shape[axis] > 1:
            stride = prod(shape[axis + 1 :])
            steps = np.flatnonzero(np.diff(points) > 1e-15).astype(np.int32)
            firsts = (firsts[:, None] + stride * steps).ravel()
            offsets = np.concatenate([offsets, offsets + stride])
    return firsts[:, None] + offsets


def element_at(basis: Basis, t: Array) -> Indices:
    """Return the element that holds each parameter. On a knot, it is the one above."""
    return np.searchsorted(basis.edges[1:-1], t, side="right")


def kinks_of(basis: Basis) -> list[float]:
    """Return the knots across which the functions are only C⁰, so that a stress jumps."""
    return [knot for knot, smoothness in basis.pairs if smoothness < 1]


def gauss_tiles(piece: Piece) -> list[Tile]:
    """Cover a piece with the Gauss rules of its cells."""
    return cut(piece.cells, [gauss(b.edges, b.degree + EXTRA_POINTS) for b in piece.cells])


def search_tiles(piece: Piece) -> list[Tile]:
    """Cover a piece with points that are close enough to start the search for a maximum."""
    counts = [max(2, _dense_steps(basis)) for basis in piece.whole.bases]
    return _stepped_tiles(piece, _following_curves(piece.whole, counts))


def drawing_tiles(piece: Piece, steps: int | None, side: int | None = None) -> list[Tile]:
    """Cover a piece, or one side of it, with the corners of its cells and enough more to draw it.

    Each cell has so many `steps` along each axis, if they are given.
    """
    if steps:
        return _stepped_tiles(piece, [steps] * len(piece.bases), side)
    counts = list(map(_drawing_steps, piece.whole.bases))
    return _stepped_tiles(piece, _following_curves(piece.whole, counts), side)


def _dense_steps(basis: Basis) -> int:
    """Return the steps in each element that give over two to a function, but at most the degree."""
    return min(basis.degree, 2 * basis.size // (len(basis.edges) - 1) + 1)


def _drawing_steps(basis: Basis) -> int:
    """Return the steps in each element between which straight lines show the stress.

    On a fine mesh they are the stress's degree, but one or two for each function that an element
    adds. Where an element is a good part of the piece, the field may bend more within it.
    """
    added = round((basis.size - basis.degree) / (len(basis.edges) - 1))
    fine = min(max(basis.degree - 1, added), 2 * added)
    coarse = ceil(_STEPS_PER_DEGREE * basis.degree * float(np.diff(basis.edges).max()) - 1e-6)
    return min(max(fine, coarse, 1), _dense_steps(basis))


def _following_curves(piece: Piece, counts: Sequence[int]) -> list[int]:
    """Raise the steps in each element along the axes in which the piece's map needs more."""
    raised = []
    for count, basis, shape in zip(counts, piece.bases, piece.geometry.bases, strict=True):
        least = 0
        if piece.geometry.jacobian is None and shape.degree > 1:
            # One rational element is often a quarter of a circle.
            arcs = 0 if piece.geometry.weights is None else len(shape.edges) - 1
            least = -(-max(8, 6 * arcs) // (len(basis.edges) - 1))
        raised.append(max(count, least))
    return raised


def _stepped_tiles(piece: Piece, counts: Sequence[int], side: int | None = None) -> list[Tile]:
    """Cover a piece or one side of it, in `counts` equal steps along the axes of each cell."""
    bases, counts = list(piece.cells), list(counts)
    if side is not None:
        del bases[side // 2], counts[side // 2]
    axes = zip(bases, counts, element_cuts(bases, counts, _LINE_POINTS), strict=True)
    lines = [[sample_line(b, count, *run) for run in pairwise(cuts)] for b, count, cuts in axes]
    if side is not None:
        lines.insert(side // 2, [Rule.at(np.array([side % 2.0]))])
    return list(product(*lines))


@lru_cache(maxsize=256)
def sample_line(basis: Basis, count: int, start: int, stop: int) -> Rule:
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
    return Rule.at(np.array(points))
