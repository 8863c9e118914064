"""Seams: stretches over which two outer faces, or two parts of one, run along each other.

A spline is analytic within an element, so a seam begins and ends at knots or at a face's edge.
Each element of a tile is therefore laid on the tile that it faces, and the two are compared where
they overlap. That finds a seam however short it is beside its faces.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ...base.arrays import Array, Columns, Indices, Mask
from ...splines.search import Closest, grid_ranges
from .surface import Surface

_MOST_ELEMENTS = 4096  # per tile; beyond this, neighbouring elements are taken together
# Within a tile, an element's middle is turned by under 60° from any part of it that is in a seam.
_OPPOSED = -0.5
_ROUNDS = 3  # of projecting there and back, which is enough to reach an overlap that lies askew
_LEAST_OVERLAP = 1e-3  # of an element along each axis; over less, curvature cannot be told

# Faces run along each other if the angle between them is below the first of these, in radians,
# and their curvatures differ by less than the second over their diameter. That tells a seam from
# a notch, and from a roller on a plane.
_TILT, _BEND = 0.05, 0.3
_ROUGH_TILT = 3 * _TILT  # at the best of points that may not yet lie over each other
# They touch if, going on like that, they would stay within the tolerance for this part of their
# diameter.
_TOUCH_SPAN = 1 / 6


@dataclass(frozen=True, eq=False)
class Seams(Columns):
    """Places at which outer faces run along each other, one per row."""

    faces: Indices  # (n, 2): the lower number first; equal if a face runs along itself
    points: Array  # (n, d)
    gaps: Array  # (n,)
    touching: Mask  # (n,): whether the gap is within the tolerance


def find_seams(surface: Surface, facing: Indices) -> Seams:
    """Find the seams between pairs (m, 2) of tiles that look at each other."""
    faces, axes = surface.faces, surface.axes
    pairs, ours, theirs = _facing_elements(surface, np.concatenate([facing, facing[:, ::-1]]))
    rows, corners, feet = _overlaps(surface, pairs, ours, theirs)
    pairs = pairs[rows]
    there = _across(surface, pairs, corners, feet, theirs[rows])

    # Each array now has an axis for the 2ᵃˣᵉˢ points that span an overlap.
    shape = (*corners.shape[:2], faces.dimension)
    first, second = pairs.repeat(shape[1], axis=0).T
    points, tangents = faces.at(first, corners.reshape(-1, axes))
    normals = surface.normals(first, tangents)
    tilts = (normals + surface.normals(second, there.jacobians)).reshape(shape)
    gaps = (there.residuals * normals).sum(axis=1)
    aside = np.linalg.norm(there.residuals - gaps[:, None] * normals, axis=1).reshape(shape[:2])
    points, gaps = points.reshape(shape), gaps.reshape(shape[:2])

    sizes, tolerances = faces.sizes(pairs), surface.tolerances(pairs)
    gap, tilt = np.abs(gaps).max(axis=1), np.linalg.norm(tilts, axis=2).max(axis=1)
    bend = _bends(points, tilts) * sizes
    middles = corners.mean(axis=1)
    speeds = np.linalg.norm(tangents, axis=1).reshape(corners.shape).mean(axis=1)
    depths = ((0.5 - np.abs(middles - 0.5)) * speeds).min(axis=1)  # from the face's own edges
    grazing = surface.grazing[pairs // faces.sides].max(axis=1)

    seam = aside.max(axis=1) <= tolerances / 4 + gap / 20
    seam &= depths > np.maximum.reduce([tolerances, grazing, gap / 2])
    seam &= (gaps.min(axis=1) >= -tolerances) & (gap <= surface.suspect_gaps(pairs))
    seam &= (tilt <= _TILT) & (bend <= _BEND)
    allowed = 2 * tolerances / (_TOUCH_SPAN * sizes)
    touching = (gap <= tolerances) & (tilt <= allowed) & (bend <= allowed / _TOUCH_SPAN)
    return Seams(np.sort(pairs), points[:, 0], gap, touching).only(seam)


def _facing_elements(surface: Surface, both: Indices) -> tuple[Indices, Array, Array]:
    """Find the elements of each first tile that are near the second tile, and look at it.

    Returns the two faces (n, 2), and the parameter ranges of the element and of the second tile.
    """
    faces, tiles, axes = surface.faces, surface.tiles, surface.axes
    elements = {tile: _elements(surface, tile) for tile in set(both[:, 0].tolist())}
    ranges = [elements[tile] for tile in both[:, 0].tolist()]
    both = both.repeat([len(part) for part in ranges], axis=0)
    pairs = tiles.owners[both]
    # At a knot a map is taken from above, so each range must stop just short of its ends.
    inward = np.array([[1 - 1e-9, 1e-9], [1e-9, 1 - 1e-9]])
    ours, theirs = inward @ np.concatenate(ranges), inward @ tiles.ranges[both[:, 1]]

    points, tangents = faces.at(pairs[:, 0], ours.mean(axis=1))
    reach = surface.suspect_gaps(pairs)
    there = faces.project(pairs[:, 1], points, theirs.mean(axis=1), theirs, reach / 100)
    reach += axes * (np.linalg.norm(tangents, axis=1) * np.diff(ours, axis=1)[:, 0]).max(axis=1)
    cosines = surface.normals(pairs[:, 0], tangents) * surface.normals(pairs[:, 1], there.jacobians)
    keep = (np.linalg.norm(there.residuals, axis=1) <= reach) & (cosines.sum(axis=1) < _OPPOSED)
    return pairs[keep], ours[keep], theirs[keep]


def _elements(surface: Surface, tile: int) -> Array:
    """Return the parameter ranges (n, 2, axes) of the elements of one tile."""
    faces, edges = surface.faces, []
    bases = faces.stacks[faces.stack_of[surface.tiles.owners[tile]]].bases
    for basis, (low, high) in zip(bases, surface.tiles.ranges[tile].T, strict=True):
        inner = basis.edges[(basis.edges > low) & (basis.edges < high)]
        stride = 1 + int(len(inner) / _MOST_ELEMENTS ** (1 / len(bases)))
        edges.append(np.concatenate([[low], inner[::stride], [high]]))
    return grid_ranges(edges)


def _overlaps(
    surface: Surface, pairs: Indices, ours: Array, theirs: Array
) -> tuple[Indices, Array, Array]:
    """Find points well inside the part of each element that lies over the second tile.

    Returns the rows that have such a part, and for each 2ᵃˣᵉˢ points that span it: their
    parameters on the element, and the parameters of points near them on the second tile.
    """
    cube = np.array(list(product((0, 1), repeat=surface.axes)))
    rows, widths = np.arange(len(pairs)), np.diff(ours, axis=1)
    corners = ours[:, :1] + cube * widths
    feet = theirs.mean(axis=1, keepdims=True).repeat(len(cube), axis=1)
    for _ in range(_ROUNDS):
        there = _across(surface, pairs[rows], corners, feet, theirs[rows])
        feet = there.parameters.reshape(corners.shape)
        back = _across(surface, pairs[rows, ::-1], feet, corners, ours[rows])
        before, corners = corners, back.parameters.reshape(corners.shape)
        first, second = pairs[rows].repeat(len(cube), axis=0).T
        tilts = surface.normals(first, back.jacobians) + surface.normals(second, there.jacobians)
        keep = np.linalg.norm(tilts, axis=1).reshape(-1, len(cube)).min(axis=1) <= _ROUGH_TILT
        keep &= (np.ptp(corners, axis=1) >= _LEAST_OVERLAP * widths[rows, 0]).all(axis=1)
        settled = (np.abs(corners - before) <= widths[rows] / 100)[keep].all()
        rows, corners, feet = rows[keep], corners[keep], feet[keep]
        if settled:
            break
    corners, feet = ((x + x.mean(axis=1, keepdims=True)) / 2 for x in (corners, feet))
    return rows, corners, feet


def _across(surface: Surface, pairs: Indices, here: Array, start: Array, ranges: Array) -> Closest:
    """Project the points `here` (n, q, axes) of each first face onto a part of the second."""
    faces, axes, count = surface.faces, surface.axes, here.shape[1]
    goals = (surface.tolerances(pairs) / 1000).repeat(count)
    first, second = pairs.repeat(count, axis=0).T
    points = faces.at(first, here.reshape(-1, axes))[0]
    return faces.project(second, points, start.reshape(-1, axes), ranges.repeat(count, 0), goals)


def _bends(points: Array, tilts: Array) -> Array:
    """Estimate by how much two faces differ in curvature, from the change of their tilt."""
    first, second = np.triu_indices(points.shape[1], 1)
    changes = np.linalg.norm(tilts[:, first] - tilts[:, second], axis=2)
    distances = np.linalg.norm(points[:, first] - points[:, second], axis=2)
    return np.asarray((changes / np.maximum(distances, 1e-300)).max(axis=1))
