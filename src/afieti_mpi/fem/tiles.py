"""Cutting the points of a batch into parts that fit the cache, whatever the size of its pieces."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise, product
from math import ceil, inf, prod
from typing import TypeAlias

import numpy as np

from ..mesh.cells.atlas import Points
from ..splines.basis import Basis
from ..splines.gauss import Rule
from .batch import PieceBatch
from .grid import GridBasis
from .scattered import ScatteredBasis

Tile: TypeAlias = tuple[Rule, ...]  # one rule for each axis

TILE_POINTS = 16_384  # so that a few fields on one tile stay in the cache
_SLAB_POINTS = 4096  # likewise for tangents, which have up to 81 numbers per point
_FUNCTION_VALUES = 1_000_000  # of all functions at a run of scattered points


def tiles(batch: PieceBatch, rules: Sequence[Rule]) -> Iterator[GridBasis]:
    """Yield the bases that make up a tensor rule: of several small members, or of part of one."""
    parts = cut(batch.bases, rules)
    for some in batch.runs(max(1, TILE_POINTS // prod(len(rule.points) for rule in rules))):
        yield from (GridBasis(some, tile) for tile in parts)


def cut(bases: Sequence[Basis], rules: Sequence[Rule]) -> list[Tile]:
    """Cut a piece's tensor rule into tiles, between elements."""
    counts = [ceil(len(r.points) / len(b.edges[1:])) for r, b in zip(rules, bases, strict=True)]
    parts = []
    for basis, rule, cuts in zip(bases, rules, element_cuts(bases, counts), strict=True):
        inner = np.searchsorted(rule.points, basis.edges[cuts[1:-1]]).tolist()
        ends = pairwise([0, *inner, len(rule.points)])
        parts.append([_part(rule, start, stop) for start, stop in ends if start < stop])
    return list(product(*parts))


def slabs(batch: PieceBatch, rules: Sequence[Sequence[Rule]]) -> Iterator[GridBasis]:
    """Yield the bases that make up each member's own rule, in the order of the kernels' points.

    That order goes through the pieces in turn, and through each in C order. A slab holds some
    planes of a large piece, or several small pieces that have one law.
    """
    start = 0
    for _, run in groupby(
        zip(batch.pieces, rules, strict=True), lambda p: (id(p[0].law), id(p[1]))
    ):
        (first, *others), stop = rules[start], start + len(list(run))
        planes = max(1, _SLAB_POINTS // prod(len(rule.points) for rule in others))
        for some in batch[start:stop].runs(max(1, planes // len(first.points))):
            for plane in range(0, len(first.points), planes):
                yield GridBasis(some, [_part(first, plane, plane + planes), *others])
        start = stop


def scattered_runs(batch: PieceBatch, rule: Points) -> Iterator[ScatteredBasis]:
    """Yield the bases that make up the part of a scattered rule that lies in a batch."""
    step = max(1, _FUNCTION_VALUES // prod(batch.bases[k].degree + 1 for k in batch.axes))
    for start in range(0, len(rule.weights), step):
        basis = ScatteredBasis.of_rule(batch, rule.take(slice(start, start + step)))
        if basis.shape[1]:
            yield basis


def element_cuts(
    bases: Sequence[Basis], counts: Sequence[int], longest: float = inf
) -> list[list[int]]:
    """Return the elements of each axis at which tiles start, followed by the number of elements.

    An element has `counts` points along the axes, and a tile at most `longest` along any.
    """
    elements = [len(basis.edges) - 1 for basis in bases]
    runs = [1] * len(bases)
    while True:
        spans = [-(-total // k) for total, k in zip(elements, runs, strict=True)]
        lengths = [span * count for span, count in zip(spans, counts, strict=True)]
        if max(spans) == 1 or (prod(lengths) <= TILE_POINTS and max(lengths) <= longest):
            break
        axis = max(range(len(bases)), key=lambda k: (spans[k] > 1, lengths[k]))
        runs[axis] = -(-elements[axis] // (spans[axis] - 1))
    return [
        [n * k // count for k in range(count + 1)] for n, count in zip(elements, runs, strict=True)
    ]


def _part(rule: Rule, start: int, stop: int) -> Rule:
    return Rule(rule.points[start:stop], rule.weights[start:stop])
