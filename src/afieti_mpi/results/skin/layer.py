"""The layer under a faceted surface, in which the smooth shape's values replace the computed ones.

The disturbance of a row of kinks dies out like exp(−2π·depth/width), so the layer is thin.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...base.arrays import Array, Indices
from ...fem.basis import CellBasis
from ...geometry.facets import ElementFaces
from ...mesh.faceted.rounded import unit
from ...mesh.piece import Piece
from ...physics.tensors import COLUMNS, POSITIONS, ROWS

DEPTH = 1 / 3  # of the layer, as a share of a facet's width
QUANTITIES = ("stress", "strain", "heat_flux")  # those that a kink disturbs
_PRECISION = 1e-3  # to which a point's foot is found, as a share of the layer's depth
_TO_BEZIER = np.array([[1, 0, 0], [-0.5, 2, -0.5], [0, 0, 1]])  # from the ends and the middle


@dataclass(frozen=True, eq=False)
class SmoothSkin:
    """A solution on the smooth shape, as quadratics on tiles that cover the facets near this rank.

    A tile has 3ᵐ nodes, at the ends and the middle of its m axes, in C order.
    """

    points: Array  # (tiles, 3ᵐ, d)
    normals: Array  # (tiles, 3ᵐ, d): those of the smooth shape
    frames: Array  # (tiles, d): the normal to which each tile's `values` have been turned
    values: Mapping[str, Array]  # (tiles, 3ᵐ, 2, components): on the surface, and per unit of depth
    depths: Array  # (tiles,): of the layer
    limits: Mapping[str, Array]  # (tiles,): the largest change that the kinks can explain
    materials: Array  # (tiles,): the `material_of` the piece below

    @cached_property
    def _faces(self) -> ElementFaces:
        count, _, d = self.points.shape
        grid = np.broadcast_to(self.points.reshape(count, 3, -1, d), (count, 3, 3, d))
        nets = np.einsum("ai,bj,nijd->nabd", _TO_BEZIER, _TO_BEZIER, grid, optimize=True)
        nets = np.concatenate([nets, np.ones((count, 3, 3, 1))], axis=3)
        return ElementFaces(nets, np.ones((count, 2), bool))

    def reading(self, basis: CellBasis) -> "Reading | None":
        """Find the points of a basis that lie in the layer, if any do."""
        if not len(self.depths):
            return None
        d = len(basis.x)
        points = basis.x.reshape(d, -1).T
        rows, tiles, parameters, feet = self._faces.nearest(
            points, self.depths, _PRECISION * self.depths.min()
        )
        materials = np.array([material_of(piece) for piece in basis.batch.pieces])
        own = np.broadcast_to(materials[basis.members], basis.shape).ravel()[rows]
        offsets, layer = feet - points[rows], self.depths[tiles]
        depths = (offsets * self.frames[tiles]).sum(axis=1)
        kept = (own == self.materials[tiles]) & (depths > -layer / 2)  # and not across a gap
        if not kept.any():
            return None
        t = np.linalg.norm(offsets[kept], axis=1) / layer[kept]
        shapes = np.ones((len(t), 1))
        for s in 2 * parameters[kept, : d - 1].T - 1:
            along = np.stack([s * (s - 1) / 2, 1 - s**2, s * (s + 1) / 2], axis=1)
            shapes = (shapes[:, :, None] * along[:, None]).reshape(len(t), -1)
        tiles = tiles[kept]
        normals = unit(np.einsum("nk,nkd->nd", shapes, self.normals[tiles]))
        return Reading(
            skin=self,
            rows=rows[kept],
            tiles=tiles,
            shapes=shapes,
            depths=depths[kept].clip(0),
            turns=rotations(self.frames[tiles], normals),
            # Flat at the surface, so that the singular values beside a kink have no weight.
            shares=1 - t**3 * (10 - 15 * t + 6 * t**2),
        )


@dataclass(frozen=True, eq=False)
class Reading:
    """The n points of a basis that lie in the layer."""

    skin: SmoothSkin
    rows: Indices  # (n,): among the basis's points, flattened
    tiles: Indices  # (n,): the nearest
    shapes: Array  # (n, 3ᵐ): the weights of its nodes
    depths: Array  # (n,)
    turns: Array  # (n, 3, 3): from the tile's frame to the smooth normal
    shares: Array  # (n,): of the smooth value; 1 on the surface, and 0 below the layer

    def smoothed(self, name: str, computed: Array) -> Array:
        """Return a quantity (components, m, q) without the disturbance of the kinks."""
        nodal = self.skin.values[name][self.tiles]
        level, slope = np.einsum("nk,nkjc->jnc", self.shapes, nodal)
        smooth = turned(level + self.depths[:, None] * slope, self.turns)
        result = computed.reshape(len(computed), -1).copy()
        change = smooth - result[:, self.rows].T
        # What the kinks cannot explain is real, as under a narrow load.
        most = self.skin.limits[name][self.tiles]
        sizes = np.linalg.norm(change, axis=1)
        allowed = np.divide(most, sizes, out=np.ones(len(most)), where=sizes > most)
        result[:, self.rows] += change.T * (self.shares * allowed)
        return result.reshape(computed.shape)


def material_of(piece: Piece) -> float:
    """Return a number that tells materials apart on any rank. All graded ones count as one."""
    return piece.modulus if piece.law.uniform else 0.0


def rotations(start: Array, end: Array) -> Array:
    """Return the least rotations (…, 3, 3) that take unit vectors (…, d) to others."""
    a, b = (np.pad(v, [(0, 0)] * (v.ndim - 1) + [(0, 3 - v.shape[-1])]) for v in (start, end))
    skew = b[..., None] * a[..., None, :] - a[..., None] * b[..., None, :]
    return np.asarray(np.eye(3) + skew + skew @ skew / (1 + (a * b).sum(axis=-1))[..., None, None])


def turned(values: Array, turns: Array) -> Array:
    """Turn vectors (…, d) or symmetric tensors (…, 6) by rotations (…, 3, 3)."""
    if (width := values.shape[-1]) < 6:
        return np.asarray((turns[..., :width, :width] @ values[..., None])[..., 0])
    return np.asarray((turns @ values[..., POSITIONS] @ turns.mT)[..., ROWS, COLUMNS])
