"""Each block of cells becomes a patch with the same map, and C0 knots between the cells."""

from functools import cache

import numpy as np

from ...base.arrays import Array
from ..patch import Patch, check_counts, patch_from_checked
from ..stacks import batches
from ..topology import components
from .blocks import CellBlocks
from .elements import bezier_map

# Layers whose thicknesses are within this ratio get equal knot spans, so that like blocks have the
# same bases and are worked on together. Otherwise spans follow the thickness, which keeps the
# Jacobian even for the local solvers.
_EVEN = 1.5
_SHORTEST_SPAN = 1e-4  # leaves room to subdivide a span, above the knots' tolerance


def patches_of(blocks: CellBlocks) -> list[Patch]:
    """Return the patch of each block."""
    degree = len(bezier_map(blocks.cells.kind)) - 1
    check_counts(degree, degree * int(blocks.shapes.max()) + 1)
    shapes = degree * blocks.shapes + 1
    ends = np.cumsum(shapes.prod(axis=1))
    points = _control_points(blocks, degree, shapes, ends)
    points.flags.writeable = False
    thickness, offsets = _thicknesses(blocks)
    thinnest = np.minimum.reduceat(thickness, offsets)
    even = np.maximum.reduceat(thickness, offsets) <= _EVEN * thinnest

    def knots(spans: Array) -> Array:
        edges = np.cumsum(np.maximum(spans, _SHORTEST_SPAN * spans.sum()))
        vector = np.pad(np.repeat(np.append(0, edges / edges[-1]), degree), 1, mode="edge")
        vector.flags.writeable = False
        return vector

    uniform = cache(lambda count: knots(np.ones(count)))
    lines = zip(even.tolist(), offsets.tolist(), blocks.shapes.ravel().tolist(), strict=True)
    vectors = [uniform(n) if same else knots(thickness[at : at + n]) for same, at, n in lines]
    d, nets = blocks.cells.dimension, zip(np.split(points, ends[:-1]), shapes.tolist(), strict=True)
    return [
        patch_from_checked(tuple(vectors[d * number : d * number + d]), net.reshape(*shape, d))
        for number, (net, shape) in enumerate(nets)
    ]


def _control_points(blocks: CellBlocks, degree: int, shapes: Array, ends: Array) -> Array:
    """Return the nets of all blocks, each in C order, as rows of one array."""
    cells, frames, d = blocks.cells, blocks.frames, blocks.cells.dimension
    lattice = np.array(list(np.ndindex(*[degree + 1] * d))).T
    # How far along a cell's own net each corner lies, in units of the degree.
    reach = (np.arange(2**d)[:, None] & cells.bits > 0) @ (degree + 1) ** np.arange(d)[::-1]
    strides = shapes.prod(axis=1, keepdims=True) // np.cumprod(shapes, axis=1)
    starts, points = ends - shapes.prod(axis=1), np.empty((ends[-1], d))
    for rows in batches(cells.count, lattice.shape[1]):
        origins, block = frames.origins[rows, None], blocks.of[rows]
        steps = reach[origins ^ frames.bits[rows]] - reach[origins]
        source = degree * reach[origins] + steps @ lattice
        first = starts[block] + degree * (blocks.index[rows] * strides[block]).sum(axis=1)
        nets, target = cells.control_points(rows), first[:, None] + strides[block] @ lattice
        points[target] = nets[np.arange(len(nets))[:, None], source]
    return points


def _thicknesses(blocks: CellBlocks) -> tuple[Array, Array]:
    """Return the thickness of every layer, block by block and axis by axis, and each axis's start.

    A layer that runs on through other blocks has one thickness, so that their knots agree.
    """
    counts, d = blocks.shapes.ravel(), blocks.cells.dimension
    offsets = np.cumsum(counts) - counts
    first, second = blocks.interfaces.directions()[:, 0]
    sizes = counts[first // 2]
    pair = np.repeat(np.arange(len(sizes)), sizes)
    step = np.arange(len(pair)) - (np.cumsum(sizes) - sizes)[pair]
    theirs = np.where(second[pair] % 2, sizes[pair] - 1 - step, step)
    layers = components(
        counts.sum(), offsets[first // 2][pair] + step, offsets[second // 2][pair] + theirs
    )
    members = layers[offsets.reshape(-1, d)[blocks.of] + blocks.index].ravel()
    lengths = np.take_along_axis(blocks.cells.lengths, blocks.axes, axis=1).ravel()
    return (np.bincount(members, lengths) / np.bincount(members))[layers], offsets
