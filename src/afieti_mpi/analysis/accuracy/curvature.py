"""Whether elements are small beside the curvature of the surface near them.

Until they are, a fillet or the tip of a slot looks just like a singular corner.
"""

from collections.abc import Iterator

import numpy as np

from ...base.arrays import Array, Mask
from ...fem.batch import PieceBatch
from ...fem.grid import GridBasis
from ...geometry.stacks import equal_keys
from ...mesh.local import LocalMesh
from ...mesh.piece import Piece, kind
from ...parallel.comm import together
from ...results.tiles import element_at
from .blocks import PieceBlocks, map_of, segments_of
from .elements import ElementRow

# A cell is small at this share of the radius, or else at the second share of its block.
_OF_RADIUS, _OF_BLOCK = 0.1, 1e-4
# It is judged by its length in the directions that hold this share of its error.
_ACROSS = 0.15
_USUAL_CONTRAST = 10.0  # of the moduli of an isotropic law
_SAMPLES = np.linspace(0.001, 0.999, 17)  # in each knot span of the geometry
_MOST_SHARED = 64  # blocks with the tightest radii, which bear on their neighbours too


def radii_of(blocks: PieceBlocks) -> Array:
    """Give each piece the least radius of curvature on the outer sides of its block. Collective.

    Under a strong anisotropy it counts as smaller.
    """
    with together(blocks.comm):
        radii = _own_radii(blocks.mesh)
    return blocks.combined(radii, np.minimum)


def _own_radii(mesh: LocalMesh) -> Array:
    radii = np.full(len(mesh.pieces), np.inf)
    for basis in _curved_sides(mesh):
        batch, spans = basis.batch, basis.batch.pieces[0].geometry.bases
        points, normals = basis.by_axis(basis.x), basis.by_axis(basis.normals)
        for axis in batch.axes:
            lengths, turns = (
                np.linalg.norm(np.diff(a, axis=2 + axis), axis=0) for a in (points, normals)
            )
            with np.errstate(all="ignore"):
                own = np.where(lengths > mesh.tolerance, lengths / turns, np.inf)
            is_smooth = np.diff(element_at(spans[axis], basis.grid[axis])) == 0
            least = np.fmin.reduce(
                own.compress(is_smooth, 1 + axis).reshape(len(batch), -1), axis=1
            )
            radii[batch.indices] = np.fmin(radii[batch.indices], least)
    for k in np.flatnonzero(np.isfinite(radii)).tolist():
        radii[k] /= max(_contrast(mesh.pieces[k].whole) / _USUAL_CONTRAST, 1)
    return radii


def _contrast(piece: Piece) -> float:
    """Return the ratio of a law's extreme moduli, by which it may narrow a peak of the stress."""
    d = len(piece.bases)
    jacobian = piece.geometry.jet([np.array([0.5])] * d)[1].reshape(1, d, d)
    tangent = piece.law.tangent(piece.centre[None], jacobian)[0]
    moduli = np.linalg.eigvalsh(tangent.reshape(len(tangent) * d, -1))
    return float(moduli[-1] / moduli[moduli > 1e-10 * moduli[-1]][0])


def _curved_sides(mesh: LocalMesh) -> Iterator[GridBasis]:
    """Yield grids on the blocks' maps, which reach one point beyond the cuts."""
    maps = list(map(map_of, mesh.pieces))
    curved = [
        (k, side)
        for k, block in enumerate(maps)
        if block.geometry.jacobian is None and max(b.degree for b in block.geometry.bases) > 1
        for side in mesh.pieces[k].outer
    ]
    for group in equal_keys((kind(mesh.pieces[k]), side) for k, side in curved):
        first, side = curved[group[0]]
        batch, grid = PieceBatch.of(maps, [curved[k][0] for k in group], side), []
        axes = zip(segments_of(mesh.pieces[first]), maps[first].geometry.bases, strict=True)
        for own, shape in axes:
            even = shape.edges[:-1, None] + np.outer(np.diff(shape.edges), _SAMPLES)
            points = np.union1d(even, own.whole.middles)
            start, stop = np.searchsorted(points, [own.start, own.end])
            grid.append(points[start : stop + 1])
        yield GridBasis.at(batch, grid)


def are_small(elements: ElementRow, radii: Array, shares: Array) -> Mask:
    """Tell whether each element's cell is small beside the `radii_of` the blocks near it.

    `shares` has the part of each cell's error in each direction. Collective.
    """
    blocks, comm = elements.blocks, elements.blocks.comm
    curved = np.flatnonzero(np.isfinite(radii) & blocks.is_first)
    tightest = curved[np.lexsort((blocks.numbers[curved], radii[curved]))[:_MOST_SHARED]]
    own = zip(radii[tightest], blocks.numbers[tightest], blocks.boxes[tightest], strict=True)
    every = [row for rows in comm.allgather([*own]) for row in rows]
    if not every:
        return np.ones(len(elements), bool)
    with together(comm):
        is_across = shares > _ACROSS
        sizes, nearby = (elements.lengths * is_across).max(axis=0), radii[elements.members]
    for radius, _, (low, high) in sorted(every)[:_MOST_SHARED]:
        gaps = np.maximum(low - elements.middles.T, elements.middles.T - high).max(axis=1)
        nearby = np.where(gaps < sizes, np.minimum(nearby, radius), nearby)
    is_thin = (elements.widths * is_across).max(axis=0) < _OF_BLOCK
    return np.asarray((sizes < _OF_RADIUS * nearby) | is_thin)
