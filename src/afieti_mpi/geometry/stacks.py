"""Patches or faces grouped by their bases, so that one array operation serves a whole group."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import TypeVar

import numpy as np

from ..base.arrays import Array, Indices, Mask
from ..splines.basis import Basis
from ..splines.nurbs import Nurbs
from ..splines.search import (
    APPROACH,
    PROJECTION,
    BoundedCells,
    Closest,
    cut_cells,
    lengths,
    minimise,
    straight_edges,
)

H = TypeVar("H", bound=Hashable)

# A batch holds about this many evaluation points, which is few enough to stay in the cache.
_BATCH_POINTS = 30_000


@dataclass(frozen=True, eq=False)
class MapStack:
    """A batch of patches or faces that have the same bases, with the number of each."""

    members: Indices  # (m,)
    nurbs: Nurbs

    @property
    def bases(self) -> tuple[Basis, ...]:
        """Return the bases that the members share."""
        return self.nurbs.bases

    @property
    def points(self) -> Array:
        """Return the control points, of shape (d, m, n₁, …)."""
        return self.nurbs.coefficients

    @property
    def weights(self) -> Array | None:
        """Return the weights, of shape (m, n₁, …), or None if the members are polynomial."""
        return self.nurbs.weights

    def __getitem__(self, rows: slice | Indices | Mask) -> "MapStack":
        weights = None if self.weights is None else self.weights[rows]
        return MapStack(self.members[rows], Nurbs(self.bases, self.points[:, rows], weights))

    def batches(self, grid: Sequence[Array]) -> Iterator["MapStack"]:
        """Split the stack into parts that are small enough to be evaluated on the grid."""
        parts = list(batches(len(self.members), prod(map(len, grid))))
        return iter([self]) if len(parts) == 1 else (self[rows] for rows in parts)

    def values(self, grid: Sequence[Array]) -> tuple[Array, Array | None]:
        """Return the positions (d, m, q₁, …) and the weight function on a tensor grid."""
        jet = self.nurbs.on_grid(self.nurbs.tables(grid), derivatives=False)
        return jet.values, jet.weight

    def jacobians(self, grid: Sequence[Array]) -> Array:
        """Return ∂xᵢ/∂ξⱼ on a tensor grid, of shape (d, axes, m, q₁, …)."""
        return self.nurbs.jet(grid)[1]

    def side(self, side: int) -> "MapStack":
        """Return one side of each patch, as the faces numbered 2d·patch + side."""
        return MapStack(2 * len(self.bases) * self.members + side, self.nurbs.side(side))


class Maps:
    """All patches, or all faces, numbered from 0 across their stacks."""

    def __init__(self, stacks: Sequence[MapStack]) -> None:
        self.stacks = stacks
        self.dimension = len(stacks[0].points)
        self.count = sum(len(stack.members) for stack in stacks)
        self.stack_of, self.row_of = np.empty((2, self.count), int)
        for number, stack in enumerate(stacks):
            self.stack_of[stack.members] = number
            self.row_of[stack.members] = np.arange(len(stack.members))

    @cached_property
    def magnitudes(self) -> Array:
        """Return the largest absolute coordinate of each map."""
        return self.collect(lambda stack: largest(np.abs(stack.points).max(axis=0)))

    @cached_property
    def diameters(self) -> Array:
        """Estimate the longest chord of each map, by two sweeps over a sample of its points."""
        return self.collect(_diameters)

    @cached_property
    def noise(self) -> Array:
        """Return the distance up to which points of each map differ by round-off alone."""
        return np.asarray(1e-13 * self.diameters + 4e-15 * self.magnitudes)

    def collect(self, measure: Callable[[MapStack], Array]) -> Array:
        """Measure each stack, and put the results in the maps' order along the first axis."""
        parts = np.concatenate([measure(stack) for stack in self.stacks])
        result = np.empty_like(parts)
        result[np.concatenate([stack.members for stack in self.stacks])] = parts
        return result

    def pick(self, members: Indices) -> MapStack:
        """Return the stack of these maps, which must have the same bases."""
        return self.stacks[int(self.stack_of[members[0]])][self.row_of[members]]

    def at(self, members: Indices, parameters: Array) -> tuple[Array, Array]:
        """Return positions (n, d) and Jacobians (n, d, axes), each on its own map."""
        positions = np.empty((len(members), self.dimension))
        jacobians = np.empty((*positions.shape, parameters.shape[1]))
        for (number,), rows in groups(self.stack_of[members]):
            jet = self.stacks[number].nurbs.at_points(parameters[rows], self.row_of[members[rows]])
            positions[rows], jacobians[rows] = jet.values.T, jet.derivatives.transpose(2, 0, 1)
        return positions, jacobians

    def cells(self, chosen: Mask, frame: Array) -> BoundedCells:
        """Cut the chosen maps into nearly straight cells, with boxes along the frame's columns."""
        parts = []
        for whole in self.stacks:
            if (rows := chosen[whole.members]).any():
                stack = whole if rows.all() else whole[rows]
                cells = cut_cells(stack.nurbs, straight_edges(stack.nurbs), frame)
                parts.append(BoundedCells(stack.members[cells.owners], cells.ranges, cells.boxes))
        return BoundedCells.plus(*parts)

    def project(
        self, members: Indices, points: Array, start: Array, ranges: Array, goals: Array
    ) -> Closest:
        """Find the closest point of each map to a given point, within `ranges` (n, 2, axes)."""

        def residual(rows: Indices, parameters: Array) -> tuple[Array, Array]:
            positions, jacobians = self.at(members[rows], parameters)
            return positions - points[rows], jacobians

        return minimise(residual, start, ranges, goals, PROJECTION)

    def approach(self, pairs: Indices, start: Array, ranges: Array, goals: Array) -> Closest:
        """Find the closest points of pairs (n, 2) of maps, whose parameters stand side by side."""
        axes = start.shape[1] // 2

        def residual(rows: Indices, parameters: Array) -> tuple[Array, Array]:
            points, slopes = self.at(pairs[rows].ravel(), parameters.reshape(-1, axes))
            return points[::2] - points[1::2], np.concatenate([slopes[::2], -slopes[1::2]], axis=2)

        return minimise(residual, start, ranges, goals, APPROACH)


def stacked(patches: Sequence[Nurbs]) -> list[MapStack]:
    """Group the patches that have the same bases, and are alike rational or polynomial."""
    _, bases = numbered([patch.bases for patch in patches])
    polynomial = np.array([patch.weights is None for patch in patches])
    like = sorted((rows for _, rows in groups(bases, polynomial)), key=lambda rows: rows[0])
    return [MapStack(rows, Nurbs.batch([patches[i] for i in rows.tolist()])) for rows in like]


def numbered(items: Sequence[H]) -> tuple[list[H], Indices]:
    """Return the distinct items in the order in which they occur, and each item's place in them.

    An object that is listed many times is hashed once.
    """
    identities = np.fromiter(map(id, items), np.uint64, len(items))
    _, firsts, objects = np.unique(identities, return_index=True, return_inverse=True)
    order, places = np.argsort(firsts), np.empty(len(firsts), np.int64)
    distinct: dict[H, int] = {}
    places[order] = [distinct.setdefault(items[k], len(distinct)) for k in firsts[order].tolist()]
    return list(distinct), places[objects]


def equal_keys(keys: Iterable[Hashable]) -> list[list[int]]:
    """Group the positions of equal keys, in the order in which the keys first occur."""
    positions: dict[Hashable, list[int]] = {}
    for position, key in enumerate(keys):
        positions.setdefault(key, []).append(position)
    return list(positions.values())


def groups(*keys: Indices) -> Iterator[tuple[list[int], Indices]]:
    """Yield each combination that occurs in arrays of integer keys, with its positions."""
    order = np.lexsort(keys)
    table = np.stack(keys)[:, order]
    starts = np.flatnonzero(np.diff(table, prepend=-1).any(axis=0))
    return zip(table[:, starts].T.tolist(), np.split(order, starts[1:]), strict=False)


def batches(count: int, points: int) -> Iterator[slice]:
    """Split `count` items, each of which takes this many points, into ranges that fit the cache."""
    step = max(1, _BATCH_POINTS // points)
    return (slice(start, start + step) for start in range(0, count, step))


def largest(values: Array) -> Array:
    """Return the maximum over all axes but the first."""
    return np.asarray(values.reshape(len(values), -1).max(axis=1))


def _diameters(stack: MapStack) -> Array:
    grid = [basis.greville[:: 1 + basis.size // 64] for basis in stack.bases]
    grid = [t if len(t) == 2 else np.union1d(t, np.linspace(0, 1, 5)) for t in grid]
    result = []
    for batch in stack.batches(grid):
        points = batch.values(grid)[0].reshape(len(batch.points), len(batch.members), -1)
        far = lengths(points - points.mean(axis=2, keepdims=True)).argmax(axis=1)
        start = points[:, np.arange(len(far)), far]
        result.append(lengths(points - start[..., None]).max(axis=1))
    return np.concatenate(result)
