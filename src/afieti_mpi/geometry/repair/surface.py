"""The outer faces of a body, cut into nearly straight tiles, and the tiles that come close."""

from itertools import product
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Indices, Mask
from ...splines.search import Closest, meeting
from ..stacks import batches
from .body import Body
from .matching import NEAR, Matches

# Samples lie off every simple fraction of a tile, so that they seldom land on a neighbour's edge.
FRACTIONS = (0.137, 0.519, 0.883)

# Six digits leave points uncertain by this part of a face's diameter.
_ROUNDING = 1e-5
# A gap under this part of the faces' diameter is suspect even beside a patch no thicker than it.
_NARROW = 0.005
# Tiles look at each other if the cosine between their normals is below the first of these, and
# look the same way if it is above the second.
_FACING, _ALIGNED = -0.1, 0.9
# Tiles that run along each other somewhere have two samples whose cosine is below this.
_OPPOSED = -0.7


class Encounters(NamedTuple):
    """Tiles that touch, and tiles that look at each other from close by."""

    pairs: Indices  # (n, 2): the two different faces of each pair of tiles that touch
    touch: Closest  # where they do
    ranges: Array  # (n, 2, 2·axes): the two tiles' parameters, side by side
    facing: Indices  # (m, 2): tiles that look at each other, which may be of one face


class Surface:
    """The faces that are neither glued nor collapsed, in tiles that each carry a few samples."""

    def __init__(self, body: Body, matches: Matches, outer: Mask) -> None:
        self.body, self.faces, self.matches = body, body.faces, matches
        self.axes = body.dimension - 1
        self.frame = _frame(body)
        self.tiles = self.faces.cells(outer, self.frame)
        self.samples = self.tiles.parameters(np.array(list(product(FRACTIONS, repeat=self.axes))))
        owners = self.tiles.owners.repeat(self.samples.shape[1])
        points, tangents = self.faces.at(owners, self.samples.reshape(-1, self.axes))
        shape = (*self.samples.shape[:2], body.dimension)
        self._points = points.reshape(shape)
        self._normals = self.normals(owners, tangents).reshape(shape)
        # The depth by which each patch may graze others, since it misses its place by a gap.
        self.grazing = np.zeros(len(body.patches))
        patches = matches.clear.faces // self.faces.sides
        np.maximum.at(self.grazing, patches, 2 * matches.clear.gaps[:, None])

    def tolerances(self, pairs: Indices) -> Array:
        """Return the distance up to which the faces in each row count as touching."""
        faces, diameters = self.faces, self.faces.diameters[pairs]
        wanted = np.maximum(self.body.tolerance * diameters.min(1), _ROUNDING * diameters.max(1))
        thickness = self.body.thickness[pairs // faces.sides].min(axis=1)
        return np.asarray(np.minimum(wanted, thickness / 4) + faces.noise[pairs].max(axis=1))

    def suspect_gaps(self, pairs: Indices) -> Array:
        """Return the width up to which a gap between the faces in each row may not be meant.

        A slot or the pitch of a coil is narrow beside its length, but not beside its walls.
        """
        sizes = self.faces.sizes(pairs)
        thickness = self.body.thickness[pairs // self.faces.sides].min(axis=1)
        widths = np.minimum(NEAR * sizes, np.clip(_NARROW * sizes, thickness / 4, thickness))
        return np.asarray(np.maximum(widths, self.tolerances(pairs)))

    def normals(self, faces: Indices, tangents: Array) -> Array:
        """Return outward unit normals (n, d), from the faces' Jacobians (n, d, d − 1)."""
        return self.faces.normals(faces, np.moveaxis(tangents, 0, -1)).T

    def encounters(self) -> Encounters:
        """Find the tiles that touch or face each other, but for faces known to stand clear."""
        tiles, width = self.tiles, 2 * self.axes
        both = self._nearby_tiles()
        alone = np.diff(tiles.owners[both])[:, 0] == 0
        folded, both = both[alone], both[~alone]

        # Neighbours on the surface touch at their common vertex; they matter only face to face.
        # Faces that look the same way cannot be the only ones to cross.
        nearest = self._nearest_samples(both)
        first, second = self.body.vertices(self.matches.coinciding)[tiles.owners[both].T]
        neighbours = (first[:, :, None] == second[:, None]).any(axis=(1, 2))
        cosines = self._normals[both, nearest].prod(axis=1).sum(axis=1)
        keep = cosines < np.where(neighbours, _FACING, _ALIGNED)
        both, nearest, cosines = both[keep], nearest[keep], cosines[keep]

        pairs, start = tiles.owners[both], self.samples[both, nearest].reshape(-1, width)
        ranges = tiles.ranges[both].swapaxes(1, 2).reshape(-1, 2, width)
        tolerances = self.tolerances(pairs)
        found = self.faces.approach(pairs, start, ranges, tolerances / 100)
        distances = np.linalg.norm(found.residuals, axis=1)
        touch = distances <= tolerances
        # The two sides of a thin patch are close too, but each lies behind the other.
        behind = (found.residuals * self._normals[both[:, 0], nearest[:, 0]]).sum(axis=1)
        facing = (cosines < _FACING) & (distances <= self.suspect_gaps(pairs))
        facing &= behind <= tolerances
        both = np.concatenate([both[facing], folded])
        cosines = np.einsum("nid,njd->nij", *self._normals[both.T])
        opposed = both[(cosines < _OPPOSED).any(axis=(1, 2))]
        return Encounters(pairs[touch], found.only(touch), ranges[touch], opposed)

    def _nearby_tiles(self) -> Indices:
        """Return the pairs (n, 2) of tiles whose boxes come close, the lower face first."""
        faces, owners = self.faces, self.tiles.owners
        reach = np.maximum(self.tolerances(owners[:, None]), self.suspect_gaps(owners[:, None]) / 2)
        reach += _ROUNDING * faces.diameters[owners]
        boxes = self.tiles.boxes + reach[:, None, None] * [[-1], [1]]
        both = np.stack(meeting(boxes, boxes), axis=1)
        order = owners[both] * len(owners) + both
        both = both[order[:, 0] < order[:, 1]]
        return np.asarray(both[~faces.among(owners[both], self.matches.clear.faces)])

    def _nearest_samples(self, both: Indices) -> Indices:
        """Return the two samples (n, 2) that lie closest together on each pair of tiles."""
        count = self.samples.shape[1]
        nearest = np.empty(both.shape, int)
        for rows in batches(len(both), count**2):
            first, second = self._points[both[rows].T]
            chords = first[:, :, None] - second[:, None]
            squares = np.einsum("ijkl,ijkl->ijk", chords, chords).reshape(len(first), -1)
            nearest[rows, 0], nearest[rows, 1] = np.divmod(squares.argmin(axis=1), count)
        return nearest


def _frame(body: Body) -> Array:
    """Choose axes along the thinnest patch, in which boxes hold stacked layers tightly."""
    thinnest = (body.thickness / body.maps.diameters).argmin(axis=0, keepdims=True)
    jacobian = body.maps.at(thinnest, np.full((1, body.dimension), FRACTIONS[1]))[1][0]
    return np.linalg.qr(jacobian[:, np.argsort(-np.linalg.norm(jacobian, axis=0))])[0]
