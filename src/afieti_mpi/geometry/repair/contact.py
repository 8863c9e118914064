"""Outer faces that touch or nearly touch without being glued, and patches that overlap."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ...base.arrays import Array, Columns, Indices, Mask
from ...base.errors import InputError
from ...splines.search import Closest, points_in_boxes, unit_ranges
from ..wording import face_of_patch, others, overlap_name, pair_name, point_name
from .body import Body
from .matching import Matches
from .seams import Seams, find_seams
from .surface import FRACTIONS, Surface


@dataclass(frozen=True, eq=False)
class Touches(Columns):
    """The pairs of different outer faces that touch over an area."""

    faces: Indices  # (m, 2)
    points: Array  # (m, d): a point inside each overlap
    reach: Array  # (m,): the distance up to which points count as touching


def check_contacts(body: Body, matches: Matches) -> tuple[list[str], Touches]:
    """Refuse overlaps, and return a warning on faces that nearly touch, and those that do.

    Contact in a line or at a point does not count. A face that touches itself is refused.
    """
    outer = body.whole.copy()
    outer[matches.coinciding.faces] = False
    touching, points = np.empty((0, 2), np.int64), np.empty((0, body.dimension))
    if not outer.any():
        return [], Touches(touching, points, np.empty(0))
    surface = Surface(body, matches, outer)
    pairs, touch, ranges, facing = surface.encounters()
    owners = surface.tiles.owners.repeat(surface.samples.shape[1])
    parameters = surface.samples.reshape(-1, surface.axes)
    if len(pairs):
        crossings = _beyond(surface, pairs, _inward(surface, pairs, touch, ranges, depth=2))
        owners, parameters = np.concatenate([owners, pairs[:, 0]]), np.r_[parameters, crossings]
    _refuse_inside(surface, owners, parameters)
    if len(pairs):
        inner = _inward(surface, pairs, touch, ranges, depth=0.75)
        touching, points = _areas(surface, pairs, inner)
    warnings = []
    if len(facing):
        seams = find_seams(surface, facing)
        touching = np.r_[seams.faces[seams.touching], touching]
        points = np.r_[seams.points[seams.touching], points]
        # Whole faces across a gap have a warning of their own.
        seams = seams.only(~body.faces.among(seams.faces, np.r_[matches.missing.faces, touching]))
        warnings = [_gap_warning(body, seams)] if len(seams) else []
    touching, rows = np.unique(np.sort(touching), axis=0, return_index=True)
    _refuse_self_contact(surface, touching, points[rows])
    return warnings, Touches(touching, points[rows], surface.tolerances(touching))


def _inward(
    surface: Surface, pairs: Indices, touch: Closest, ranges: Array, depth: float
) -> Closest:
    """Find the closest points that keep `depth` tolerances away from the edges of both faces."""
    tolerances = surface.tolerances(pairs)
    grazing = surface.grazing[pairs // surface.faces.sides].max(axis=1)
    rates = [np.linalg.norm(_gradients(j), axis=2) for j in np.split(touch.jacobians, 2, axis=2)]
    margins = depth * np.maximum(tolerances, grazing)[:, None] * np.concatenate(rates, axis=1)
    margins = np.minimum(margins, 0.4)[:, None]
    ranges = ranges.clip(margins, 1 - margins)
    return surface.faces.approach(pairs, touch.parameters, ranges, tolerances / 100)


def _beyond(surface: Surface, pairs: Indices, touch: Closest) -> Array:
    """Return parameters on each first face that lie behind the second, if the two cross."""
    first, second = np.split(touch.jacobians, 2, axis=2)
    normals = surface.normals(pairs[:, 1], second) * (-1) ** surface.axes
    downhill = -(_gradients(first) @ normals[..., None])
    sines = ((first @ downhill) ** 2).sum(axis=1)
    steps = downhill[..., 0] * 2.5 * surface.tolerances(pairs)[:, None] / np.maximum(sines, 1e-4)
    return np.asarray((touch.parameters[:, : surface.axes] + steps).clip(0, 1))


def _refuse_inside(surface: Surface, faces: Indices, parameters: Array) -> None:
    """Refuse if one of these points on faces, or the middle of its patch, lies inside a patch."""
    body, maps = surface.body, surface.body.maps
    owners, sides = np.divmod(faces, body.faces.sides)
    places = np.empty((len(faces), body.dimension))
    normal = np.arange(body.dimension) == sides[:, None] // 2
    places[normal], places[~normal] = sides % 2, parameters.ravel()
    exposed = np.unique(owners)
    middles = np.full((len(exposed), body.dimension), FRACTIONS[1])
    owners, places = np.concatenate([owners, exposed]), np.concatenate([places, middles])
    points = maps.at(owners, places)[0]

    cells = maps.cells(np.ones(maps.count, bool), surface.frame)
    inner = cells.boxes + maps.noise[cells.owners, None, None] * [[1], [-1]]
    rows, near = points_in_boxes(points @ surface.frame, inner)
    low, high = cells.ranges[near].swapaxes(0, 1)
    home = ((low <= places[rows]) & (places[rows] <= high)).all(axis=1)
    home &= owners[rows] == cells.owners[near]
    rows, near = rows[~home], near[~home]
    pairs, ranges = np.stack([owners[rows], cells.owners[near]], axis=1), cells.ranges[near]
    allowed = body.tolerance * maps.diameters[pairs].min(axis=1)
    allowed = np.minimum(allowed, body.thickness[pairs].min(axis=1) / 4)
    allowed += maps.noise[pairs].max(axis=1)
    allowed = np.maximum(allowed, surface.grazing[pairs].max(axis=1))

    found = maps.project(pairs[:, 1], points[rows], ranges.mean(axis=1), ranges, allowed / 20)
    inside = np.linalg.norm(found.residuals, axis=1) <= allowed / 10
    elsewhere = np.abs(found.parameters - places[rows]).max(axis=1) > 0.02
    inside &= (pairs[:, 0] != pairs[:, 1]) | elsewhere
    rates = np.linalg.norm(_gradients(found.jacobians[inside]), axis=2)
    depths = 0.5 - np.abs(found.parameters[inside] - 0.5)
    inside[inside] = (depths > allowed[inside, None] * rates).all(axis=1)
    if inside.any():
        row = inside.argmax()
        raise InputError(
            f"{overlap_name(*pairs[row])} at {point_name(points[rows[row]])}; patches may "
            "only meet in faces, edges or corners"
        )


def _areas(surface: Surface, pairs: Indices, touch: Closest) -> tuple[Indices, Array]:
    """Return the pairs of faces that touch over an area, and a point of each such area."""
    normals = surface.normals(pairs[:, 0], touch.jacobians[..., : surface.axes])
    aside = touch.residuals - normals * (touch.residuals * normals).sum(axis=1, keepdims=True)
    flat = np.linalg.norm(aside, axis=1) <= surface.tolerances(pairs) / 4
    if flat.any():
        # They may do so widely, within the tolerance; or closely, and then all but exactly.
        some, there = pairs[flat], touch.only(flat)
        widely = _together(surface, some, there, size=1 / 6, share=1)
        flat[flat] = widely | _together(surface, some, there, size=1 / 48, share=5e-4)
    return pairs[flat], surface.faces.at(pairs[flat, 0], touch.parameters[flat, : surface.axes])[0]


def _together(surface: Surface, pairs: Indices, touch: Closest, size: float, share: float) -> Mask:
    """Tell whether faces stay within a share of the tolerance, over a part of their size.

    One quadrant round the point where they touch is enough, if it lies on both faces. Points past
    an edge are moved back onto it.
    """
    faces, axes = surface.faces, surface.axes
    speeds = np.maximum(np.linalg.norm(touch.jacobians[..., :axes], axis=1), 1e-100)
    steps = size * np.minimum(1, faces.sizes(pairs)[:, None] / speeds)
    signs, offsets = (np.array(list(product(p, repeat=axes))) for p in ((-1, 1), (0.3, 1)))
    stencil = (signs[:, None] * offsets).reshape(-1, axes)
    wanted = (touch.parameters[:, None, :axes] + steps[:, None] * stencil).reshape(-1, axes)
    first, second = pairs.repeat(len(stencil), axis=0).T
    allowed = share * surface.tolerances(pairs) + faces.noise[pairs].max(axis=1)
    allowed, steps = allowed.repeat(len(stencil)), steps.repeat(len(stencil), axis=0)
    whole = unit_ranges(len(first), axes)

    points = faces.at(first, wanted.clip(0, 1))[0]
    start = touch.parameters[:, axes:].repeat(len(stencil), axis=0)
    there = faces.project(second, points, start, whole, allowed / 10)
    back = faces.project(first, points + there.residuals, wanted, whole, allowed / 10)
    normals = surface.normals(first, back.jacobians)
    tilts = np.linalg.norm(normals + surface.normals(second, there.jacobians), axis=1)
    close = (np.abs((back.residuals * normals).sum(axis=1)) <= allowed) & (tilts <= 0.3 * size)
    stayed = (np.abs(back.parameters - wanted) <= steps / 10).all(axis=1)
    close, stayed = np.reshape([close, stayed], (2, len(pairs), len(signs), -1))
    return np.asarray(close.all(axis=(1, 2)) | (close & stayed).all(axis=2).any(axis=1))


def _gradients(jacobians: Array) -> Array:
    """Return the gradient in space (n, k, d) of each parameter, along the map."""
    scales = 1 / np.maximum(np.linalg.norm(jacobians, axis=1, keepdims=True), 1e-100)
    return np.asarray(scales.swapaxes(1, 2) * np.linalg.pinv(jacobians * scales))


def _refuse_self_contact(surface: Surface, pairs: Indices, points: Array) -> None:
    """Refuse a face that is both members of a pair, and so touches itself at that pair's point."""
    if len(rows := np.flatnonzero(pairs[:, 0] == pairs[:, 1])):
        raise InputError(
            f"{face_of_patch(pairs[rows[0], 0], surface.body.dimension)} runs along itself at "
            f"{point_name(points[rows[0]])}, where it would crack open{others(len(rows))}; cut the "
            "patch where the contact begins and ends, so that it meets itself in whole faces"
        )


def _gap_warning(body: Body, seams: Seams) -> str:
    """Word a warning on the seam whose gap is the smallest part of its faces' diameter."""
    shares = seams.gaps / body.faces.sizes(seams.faces)
    row = shares.argmin()
    pair = seams.faces[row]
    if pair[0] == pair[1]:
        what = f"{face_of_patch(pair[0], body.dimension)} runs along itself"
    else:
        what = f"parts of {pair_name(pair, body.dimension)} run along each other"
    return (
        f"{what} at {point_name(seams.points[row])}, with a gap of {seams.gaps[row]:.3g}; it is "
        f"left open{others(len(np.unique(seams.faces, axis=0)))}; if it is not meant, close it"
    )
