"""Searches on NURBS maps: cells with bounding boxes, boxes that meet, and closest points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil, prod
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..base.arrays import Array, Columns, Indices, least_in_groups
from .basis import Basis
from .nurbs import Nurbs

# A cell ends where the control net has turned by this angle, so that it is nearly straight.
_CELL_ANGLE = np.pi / 4
# An element whose net turns by more than this, a little over a right angle as a chord of the unit
# circle, may double back on itself, and is cut inside.
_SHARP_ELEMENT = 1.5
_MOST_STRAIGHT_CELLS = 512  # per map
_MOST_SEED_CELLS = 20_000  # per patch in which points are located
_POINTS_AT_ONCE = 8192  # in one search or iteration, which bounds its memory

# The iteration ends when a full step would take less than this part off the squared distance.
_LEAST_GAIN = 1e-3

# For some problems (n,) at parameters (n, k), this gives residuals (n, d) and Jacobians (n, d, k).
Residual = Callable[[Indices, Array], tuple[Array, Array]]


class Effort(NamedTuple):
    """The limits of a Gauss–Newton iteration."""

    steps: int
    least_stride: float  # the part of a step below which the line search gives up
    damping: float  # on the diagonal of the normal equations, whose columns have unit length


# Checks of a geometry make many searches, few of which matter; a user's point must be found.
PROJECTION = Effort(40, 1e-2, 1e-12)
_INVERSION = Effort(80, 1e-7, 1e-14)
# Where two maps are parallel, a point on each can slide at no gain, unless it is damped.
APPROACH = Effort(40, 1e-2, 1e-3)


@dataclass(frozen=True, eq=False)
class BoundedCells(Columns):
    """Boxes of parameters on several maps, each with a box that bounds its image."""

    owners: Indices  # (n,): the map
    ranges: Array  # (n, 2, axes): the lowest and highest parameters
    boxes: Array  # (n, 2, d): the lowest and highest coordinates

    def parameters(self, fractions: Array) -> Array:
        """Map points (q, axes) of the unit cube into every cell, giving (n, q, axes)."""
        return np.asarray(self.ranges[:, :1] + fractions * np.diff(self.ranges, axis=1))


@dataclass(frozen=True, eq=False)
class Closest(Columns):
    """The outcome of n searches for a closest point."""

    parameters: Array  # (n, k)
    residuals: Array  # (n, d): the vector whose length was minimised
    jacobians: Array  # (n, d, k): its derivatives


def cut_cells(maps: Nurbs, edges: Sequence[Array], frame: Array | None = None) -> BoundedCells:
    """Cut a map, or each of a batch, at parameters that run from 0 to 1 along every axis.

    The boxes hold each cell's own control points, and so the cell. They lie along the columns of
    the orthogonal matrix `frame`, if one is given.
    """
    cuts = list(zip(maps.bases, edges, strict=True))
    bases = tuple(Basis.of(b.degree, [*b.pairs, *((t, 0) for t in e[1:-1])]) for b, e in cuts)
    points = (maps if bases == maps.bases else maps.refined(bases)).coefficients
    points = points.reshape(len(points), -1, *(basis.size for basis in bases))
    low = high = points if frame is None else np.tensordot(frame, points, (0, 0))
    for axis, (basis, ends) in enumerate(zip(bases, edges, strict=True), start=2):
        # The map is only C0 at a cut, so two neighbouring cells share one layer of the net.
        layers = basis.knots[: basis.size].searchsorted(ends, side="right") - basis.degree - 1
        layers[-1] = basis.size - 1
        low = np.minimum(np.minimum.reduceat(low, layers[:-1], axis), low.take(layers[1:], axis))
        high = np.maximum(np.maximum.reduceat(high, layers[:-1], axis), high.take(layers[1:], axis))
    ranges, count = grid_ranges(edges), points.shape[1]
    return BoundedCells(
        np.arange(count).repeat(len(ranges)),
        np.tile(ranges, (count, 1, 1)),
        np.reshape([low, high], (2, len(points), -1)).transpose(2, 0, 1),
    )


def unit_ranges(count: int, axes: int) -> Array:
    """Return the lowest and highest parameters (count, 2, axes) of so many whole maps."""
    return np.broadcast_to([[0.0], [1.0]], (count, 2, axes))


def grid_ranges(edges: Sequence[Array]) -> Array:
    """Return the lowest and highest parameters (cells, 2, axes) of the cells of a tensor grid."""
    index = np.indices([len(ends) - 1 for ends in edges]).reshape(len(edges), -1)
    return np.array([[ends[i], ends[i + 1]] for ends, i in zip(edges, index, strict=True)]).T


def straight_edges(maps: Nurbs) -> list[Array]:
    """Choose few cuts along each axis, between which all maps of a batch are nearly straight."""
    turning = [_turning(maps, axis) for axis in range(len(maps.bases))]
    bases = list(maps.bases)
    for axis, basis in enumerate(maps.bases):
        sharp = np.diff(turning[axis]) > _SHARP_ELEMENT
        if basis.degree > 1 and sharp.any():
            bases[axis] = basis.subdivided(np.where(sharp, 4 * basis.degree, 1), basis.degree - 1)
    if tuple(bases) != maps.bases:
        maps = maps.refined(bases)
        turning = [_turning(maps, axis) for axis in range(len(bases))]
    step = _CELL_ANGLE
    while True:
        cuts = [np.flatnonzero(np.diff(t[:-1] // step, prepend=-1, append=np.inf)) for t in turning]
        if prod(len(cut) - 1 for cut in cuts) <= _MOST_STRAIGHT_CELLS:
            return [basis.edges[cut] for basis, cut in zip(bases, cuts, strict=True)]
        step *= 1.5


def _turning(maps: Nurbs, axis: int) -> Array:
    """Bound how far the lines of the net along an axis have turned, up to each element edge."""
    basis = maps.bases[axis]
    if basis.size == 2:
        return np.zeros(2)
    steps = np.diff(np.moveaxis(maps.coefficients, axis - len(maps.bases), 1), axis=1)
    sizes = lengths(steps)
    # The steps along a collapsed edge are rounding errors, and have no direction.
    longest = sizes.max(axis=(0, *range(1 - len(maps.bases), 0)), keepdims=True)
    steps /= np.where(sizes > 1e-4 * longest, sizes, np.inf)
    angles = lengths(np.diff(steps, axis=1)).reshape(basis.size - 2, -1).max(axis=1)
    passed = np.searchsorted(basis.greville[1:-1], basis.edges, side="right")
    return np.asarray(np.cumsum([0, *angles])[passed])


def lengths(vectors: Array) -> Array:
    """Return the Euclidean norms of vectors whose components run along the first axis."""
    return np.asarray(np.sqrt(np.einsum("i...,i...->...", vectors, vectors)))


def meeting(first: Array, second: Array) -> tuple[Indices, Indices]:
    """Find the pairs of boxes (n, 2, d) that meet, by descending two trees of bounding boxes."""
    order_a, levels_a = _tree(first)
    order_b, levels_b = (order_a, list(levels_a)) if second is first else _tree(second)
    a, b = np.indices((len(levels_a[-1]), len(levels_b[-1]))).reshape(2, -1)
    while True:
        boxes_a, boxes_b = levels_a[-1], levels_b[-1]
        for axis in range(first.shape[2]):
            low_a, high_a = boxes_a[..., axis].T
            low_b, high_b = boxes_b[..., axis].T
            meet = (low_a[a] <= high_b[b]) & (low_b[b] <= high_a[a])
            a, b = a[meet], b[meet]
        if len(levels_a) == len(levels_b) == 1:
            return order_a[a], order_b[b]
        if len(levels_a) > len(levels_b):
            levels_a.pop()
            a, b = np.concatenate([2 * a, 2 * a + 1]), np.tile(b, 2)
        else:
            levels_b.pop()
            a, b = np.tile(a, 2), np.concatenate([2 * b, 2 * b + 1])


def points_in_boxes(points: Array, boxes: Array) -> tuple[Indices, Indices]:
    """Find the pairs of a point (n, d) and a box (m, 2, d) that holds it."""
    return meeting(np.stack([points, points], axis=1), boxes)


def _tree(boxes: Array) -> tuple[Indices, list[Array]]:
    """Order boxes so that neighbours stay together, and bound each run of 1, 2, 4, … of them."""
    if len(boxes) <= 128:  # so few are quicker to compare all with all
        return np.arange(len(boxes)), [boxes]
    # Empty copies fill the tree to a power of two, so that its halves are those of the k-d tree.
    size = 1 << (len(boxes) - 1).bit_length()
    padded = np.arange(size) * len(boxes) // size
    order = KDTree(boxes.sum(axis=1)[padded], leafsize=2, compact_nodes=False).indices
    leaves = boxes[padded[order]]
    leaves[np.diff(padded, prepend=-1)[order] == 0] = [[np.inf], [-np.inf]]
    levels = [leaves]
    while len(levels[-1]) > 32:
        even, odd = levels[-1][::2], levels[-1][1::2]
        levels.append(np.stack([np.minimum(even, odd)[:, 0], np.maximum(even, odd)[:, 1]], axis=1))
    return padded[order], levels


def minimise(
    residual: Residual, start: Array, ranges: Array, goals: Array, effort: Effort
) -> Closest:
    """Minimise the lengths of n residuals by Gauss–Newton, each within its `ranges` (n, 2, k).

    A problem is done when its length is below its goal, or can shrink no further.
    """
    runs = np.array_split(np.arange(len(start)), 1 + len(start) // _POINTS_AT_ONCE)
    parts = [_descend(residual, r, start[r], ranges[r], goals[r], effort) for r in runs]
    return Closest.plus(*parts)


def closest(nurbs: Nurbs, points: Array, start: Array, goal: float, effort: Effort) -> Closest:
    """Descend from parameters (n, k) towards the points (n, d), anywhere on one map."""

    def residual(rows: Indices, parameters: Array) -> tuple[Array, Array]:
        jet = nurbs.at_points(parameters)
        return jet.values.T - points[rows], jet.derivatives.transpose(2, 0, 1)

    return minimise(residual, start, unit_ranges(*start.shape), np.full(len(start), goal), effort)


def _descend(
    residual: Residual, problems: Indices, start: Array, ranges: Array, goals: Array, effort: Effort
) -> Closest:
    low, high = ranges[:, 0], ranges[:, 1]
    parameters, rows = start.clip(low, high), np.arange(len(start))
    best = Closest(parameters, *residual(problems, parameters))
    strides = np.ones(len(rows))
    for _ in range(effort.steps):
        here = best.parameters[rows]
        residuals, jacobians = best.residuals[rows], best.jacobians[rows]
        slopes = (residuals[:, None] @ jacobians)[:, 0]
        free = np.where(slopes > 0, here > low[rows], here < high[rows])
        # A column that is round-off, as on a collapsed edge, must not be scaled up to a direction.
        norms = np.linalg.norm(jacobians, axis=1)
        scales = free / np.maximum(norms, 1e-14 * norms.max(axis=1, keepdims=True) + 1e-100)
        columns = jacobians * scales[:, None]
        normal = columns.swapaxes(1, 2) @ columns + effort.damping * np.eye(here.shape[1])
        steps = np.linalg.solve(normal, (slopes * scales)[..., None])[..., 0] * scales
        squares, gains = (residuals**2).sum(axis=1), (steps * slopes).sum(axis=1)
        going = (squares > goals[rows] ** 2) & (gains > _LEAST_GAIN * squares)
        going &= strides[rows] > effort.least_stride
        rows = rows[going]
        if not len(rows):
            break
        trial = (here[going] - strides[rows, None] * steps[going]).clip(low[rows], high[rows])
        tried = Closest(trial, *residual(problems[rows], trial))
        better = (tried.residuals**2).sum(axis=1) < squares[going]
        best.parameters[rows[better]] = trial[better]
        best.residuals[rows[better]] = tried.residuals[better]
        best.jacobians[rows[better]] = tried.jacobians[better]
        strides[rows] = np.where(better, np.minimum(1, 2 * strides[rows]), strides[rows] / 3)
    return best


def locate(patch: Nurbs, points: Array, reach: float) -> tuple[Array, Array]:
    """Find the parameters (n, d) of the patch's closest point to each point, and the distances.

    For a point that is farther away than `reach`, the distance is an upper bound, maybe infinite.
    """
    parameters, distances = np.full(points.shape, 0.5), np.full(len(points), np.inf)
    pending = np.arange(len(points))
    if patch.jacobian is not None:
        inverse = np.linalg.inv(patch.jacobian)
        free = (points - patch.coefficients.reshape(len(inverse), -1)[:, 0]) @ inverse.T
        parameters = np.clip(free, 0, 1)
        distances = np.linalg.norm((free - parameters) @ patch.jacobian.T, axis=1)
        # On a skewed patch, clipping may have missed the closest point.
        least = (np.abs(free - parameters) / np.linalg.norm(inverse, axis=1)).max(axis=1)
        pending = np.flatnonzero((least <= reach) & (distances > least + 1e-13 * patch.diameter))
    if not len(pending):
        return parameters, distances

    # Both are moved to the origin, so that the residuals of a far-off patch keep their digits.
    points = points - patch.origin.ravel()
    patch = Nurbs(patch.bases, patch.coefficients - patch.origin, patch.weights, centred=False)
    cells, exact = cut_cells(patch, _seed_edges(patch)), 1e-14 * patch.diameter
    boxes = cells.boxes + (reach + exact) * np.array([[-1], [1]])
    for run in np.array_split(pending, ceil(len(pending) / _POINTS_AT_ONCE)):
        point, cell = points_in_boxes(points[run], boxes)
        point = run[point]
        order = np.lexsort((lengths((boxes[cell].mean(axis=1) - points[point]).T), point))
        point, cell = point[order], cell[order]
        nearest = np.diff(point, prepend=-1) != 0
        # The nearest cell mostly leads to the point. The rest serve coils, seams and poles.
        for turn in (nearest, ~nearest):
            tried = np.flatnonzero(turn & (distances[point] > 100 * exact))
            if not len(tried):
                continue
            owners, seeds = point[tried], cells.ranges[cell[tried]].mean(axis=1)
            found = closest(patch, points[owners], seeds, exact, _INVERSION)
            missed = lengths(found.residuals.T)
            best = least_in_groups(owners, missed)
            best = best[missed[best] < distances[owners[best]]]
            parameters[owners[best]], distances[owners[best]] = found.parameters[best], missed[best]
    return parameters, distances


def _seed_edges(patch: Nurbs) -> list[Array]:
    """Cut each element into about as many parts as its degree, from which Newton's method works."""
    elements = [len(basis.edges) - 1 for basis in patch.bases]
    parts = [
        max(basis.degree, ceil(2 * basis.degree / count))
        for basis, count in zip(patch.bases, elements, strict=True)
    ]
    while prod(parts) * prod(elements) > _MOST_SEED_CELLS and max(parts) > 1:
        parts[parts.index(max(parts))] -= 1
    return [b.subdivided(k, b.degree - 1).edges for b, k in zip(patch.bases, parts, strict=True)]
