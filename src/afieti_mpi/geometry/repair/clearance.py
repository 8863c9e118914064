"""The clearance of faces that lie close together, judged against the thickness behind them.

A distance that is nothing beside the diameter of two sheets may be much beside their thickness,
and sheets that are glued across it are several times too stiff.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array, Columns, Indices, Mask
from ..feet import grid_points
from ..measures import extents
from .body import Body
from .contact import Touches
from .faces import Faces, Pairs

# The tolerance is relative to this many thicknesses at most. A compact patch is then judged by the
# diameter of its face alone.
THICKNESSES = 4.0
# Rounded coordinates scatter. A clearance that varies by less than this part of itself was drawn.
_EVEN = 1e-3
# A contact is sampled on a grid of so many points per axis, which shrinks until enough are in it.
_SAMPLES, _ENOUGH = 12, 4
_SCALES = 0.25 ** np.arange(6)


@dataclass(frozen=True, eq=False)
class Clearances(Columns):
    """How far pairs of faces stand apart along their normal, one pair per row."""

    faces: Indices  # (m, 2)
    widths: Array  # (m,): the median over the area that they share; negative for an overlap
    thickness: Array  # (m,): of the thinner patch, across its face
    drawn: Mask  # (m,): whether the width is more than the rounding of coordinates explains

    @property
    def shares(self) -> Array:
        """Return the signed widths that were drawn, in the measure of the tolerance."""
        return np.where(self.drawn, self.widths / (THICKNESSES * self.thickness), 0.0)


def rounding(faces: Faces, pairs: Indices) -> Array:
    """Return the gap that coordinates with six digits may leave between each pair of faces."""
    sizes = faces.sizes(pairs)
    return np.asarray(np.clip(2e-5 * faces.magnitudes[pairs[:, 0]], 1e-5 * sizes, 5e-5 * sizes))


def of_whole_faces(body: Body, pairs: Pairs) -> Clearances:
    """Measure the pairs of whole faces, but for those that are too close to matter."""
    thinnest = body.thickness[pairs.faces // body.faces.sides].min(axis=1)
    pairs = pairs.only(~pairs.exact & (pairs.gaps > body.tolerance * thinnest))
    return _judged(body, pairs.faces, body.faces.heights(pairs))


def of_touches(body: Body, touches: Touches) -> Clearances:
    """Measure the faces that touch without matching."""
    rows = enumerate(zip(touches.faces, touches.points, touches.reach, strict=True))
    samples = ((np.array([k]), _heights(body, *touch)[None]) for k, touch in rows)
    return _judged(body, touches.faces, samples)


def _judged(body: Body, pairs: Indices, samples: Iterable[tuple[Indices, Array]]) -> Clearances:
    """Find the clearances from samples: some rows of the pairs, with their heights (rows, n)."""
    faces = body.faces
    widths, scatter, thickness = np.zeros((3, len(pairs)))
    for rows, heights in samples:
        widths[rows] = np.median(heights, axis=1)
        scatter[rows] = np.median(np.abs(heights - widths[rows, None]), axis=1)
    if len(pairs):
        patches, places = np.unique(pairs // faces.sides, return_inverse=True)
        lengths = extents([body.patches[patch] for patch in patches.tolist()])
        thickness = lengths[places.reshape(pairs.shape), pairs % faces.sides // 2].min(axis=1)
    sizes = np.abs(widths)
    drawn = (sizes > rounding(faces, pairs)) | (scatter < _EVEN * sizes)
    return Clearances(pairs, widths, thickness, drawn & (sizes > faces.noise[pairs].max(axis=1)))


def _heights(body: Body, pair: Indices, point: Array, reach: float) -> Array:
    """Return heights (n,) of a second face over a first, where they touch around a point."""
    first, second = map(body.sheet, pair.tolist())
    centre = first.feet(point[None], reach).parameters
    grid = grid_points([(np.arange(_SAMPLES) + 0.5) / _SAMPLES] * (body.dimension - 1))
    for scale in _SCALES:
        parameters = np.r_[centre, centre + scale * (grid - centre)]
        points = first.points(parameters)
        feet = second.feet(points, reach)
        over = (feet.distances <= reach) & (np.abs(feet.parameters - 0.5) < 0.5).all(axis=1)
        over[0] = True
        if over.sum() > _ENOUGH:
            break
    tangents = np.moveaxis(first.tangents(parameters[over]), 0, -1)
    normals = body.faces.normals(np.full(over.sum(), pair[0]), tangents).T
    offsets = second.points(feet.parameters[over]) - points[over]
    return np.asarray((offsets * normals).sum(axis=1))
