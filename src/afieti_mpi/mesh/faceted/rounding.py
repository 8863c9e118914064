"""The smooth surfaces that facets stand for, where rollers and normal springs act on them.

The normal at a vertex comes from circles through three points of each line of the mesh. That is
exact on a plane and a sphere, and on a cylinder or a cone that is meshed along its lines, whatever
the spacing. For other meshes, a quadric that passes through all the vertices takes over. Last, a
rigid motion that slides on the surface as nearly as the normals are known is made to slide exactly.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations_with_replacement

import numpy as np
import scipy.linalg

from ...base.arrays import Array, Indices, Mask
from ...geometry.topology import Blocks, Face, Topology, components
from ...physics.solid import rigid_motions
from ...problem.conditions import Place, Roller
from ...problem.problem import Problem
from ..planning.anchors import named_sides
from .facets import Facets, circle_tangents, facet_edges, facets_of
from .kinks import on_rough_planes, smooth_ridges
from .rounded import Rounded, unit

# Estimates are weighted by the inverse square of their angle to the facet, so that a flat part
# stays flat up to where a curve begins. Angles below this count alike.
_STRAIGHT = 1e-4
# An edge's middle node is in doubt if the edge bends by less than this many times its arcs' kink.
_DISPUTED = 20.0
# The bounds of the normal part that a motion of size 1 may have, and yet be taken to slide.
_LEAST_LEAK, _MOST_LEAK = 1e-7, np.radians(3)
# Beside the vertices, the other points only settle what those leave open.
_BETWEEN_VERTICES = 1e-4
# A place reaches onto a facet if it goes beyond this share of the way to its middle.
_INSET = 0.02


def sliding_places(problem: Problem) -> list[Place]:
    """Return the places of the supports that act along the normal alone."""
    field = problem.resolved.fields[0]
    rollers = [support.place for support in field.essential if isinstance(support, Roller)]
    return rollers + [spring.place for spring in field.robin if spring.normal]


def rounded_sides(
    body: Topology, pieces: Blocks, places: Sequence[Place], tolerance: float
) -> dict[int, dict[int, Rounded]]:
    """Return, by piece and side, the smooth surfaces that the facets of some places make up."""
    named = [named_sides(pieces, place) & pieces.ends for place in places]

    def faces_of(sides: Mask) -> list[Face]:
        return sorted({(int(pieces.patch[k]), side) for k, side in np.argwhere(sides).tolist()})

    if not np.any(named):
        return {}
    anywhere = np.any(named, axis=0)
    facets, numbers = facets_of(body, faces_of(anywhere), tolerance)
    chosen = np.zeros(len(facets.points), dtype=bool)
    for place, sides in zip(places, named, strict=True):
        if faces := faces_of(sides):
            own = np.concatenate([numbers[face].ravel() for face in faces])
            chosen[own] |= _picked(facets, own, place)
    if not chosen.any() or not (found := _surfaces(facets.only(chosen))):
        return {}
    corrections, surface = np.zeros((len(chosen), *found[0].shape[1:])), np.zeros(len(chosen), int)
    corrections[chosen], surface[chosen], motions = found

    rounded: dict[int, dict[int, Rounded]] = {}
    for k, side in np.argwhere(anywhere).tolist():
        patch = int(pieces.patch[k])
        if surface[grid := numbers[patch, side]].any():
            bases = [b for axis, b in enumerate(body.patches[patch].bases) if axis != side // 2]
            whole = Rounded(
                tuple(map(facet_edges, bases)), corrections[grid], surface[grid], motions
            )
            rounded.setdefault(k, {})[side] = whole.within(
                *np.delete(pieces.ranges[k], side // 2, 1)
            )
    return rounded


def _picked(facets: Facets, rows: Indices, place: Place) -> Mask:
    """Tell which of some facets have all their corners in a place, or a part of their inside."""
    if place.where is None:
        return np.ones(len(rows), dtype=bool)
    points, count = facets.points[rows], len(facets.corners)
    inner = points + _INSET * (points[:, [points.shape[1] // 2]] - points)
    points = np.hstack([points[:, facets.corners], inner]).reshape(-1, points.shape[2])
    inside = np.reshape(place.where(points, facets.tolerance), (len(rows), -1))
    return np.asarray(inside[:, :count].all(axis=1) | inside[:, count:].any(axis=1))


def _surfaces(facets: Facets) -> tuple[Array, Indices, Array] | None:
    """Return the last three fields of `Rounded`, or None. Surface 0 is all that is not faceted."""
    smooth, runs = smooth_ridges(facets)
    if not runs.any():
        return None
    count, _, d = facets.points.shape
    labels, corners = facets.joined_by(smooth), facets.corners
    kinks = np.abs(np.where(smooth, facets.kinks, 0)).reshape(count, -1)
    vertex, guesses, doubts = _vertex_normals(facets, smooth, kinks)
    hats = reduce(np.kron, [np.array([[1, 0], [0.5, 0.5], [0, 1]])] * (d - 1))
    is_plane = on_rough_planes(facets, smooth)
    is_regular = np.linalg.norm(facets.normals, axis=2, keepdims=True) > 0

    normals, surface = facets.normals.copy(), np.zeros(count, int)
    motions = [np.zeros((d + 1, d, d * (d - 1) // 2))]
    order, starts = np.argsort(labels, kind="stable"), np.r_[0, np.cumsum(np.bincount(labels))]
    for label in np.unique(labels[runs.reshape(count, -1).any(axis=1)]):
        rows = order[starts[label] : starts[label + 1]]
        centre = facets.points[rows].mean(axis=(0, 1))
        radius = np.linalg.norm(facets.points[rows] - centre, axis=2).max()
        points = (facets.points[rows] - centre) / radius
        _, first, index = np.unique(vertex[rows], return_index=True, return_inverse=True)
        vertices, guess = (a.reshape(-1, d)[first] for a in (points[:, corners], guesses[rows]))
        best, doubt = _by_quadric(vertices, guess, _size(doubts[rows]))
        changes = (best[index] - normals[rows][:, corners]) * is_regular[rows][:, corners]
        normals[rows] = unit(normals[rows] + hats @ changes) * is_regular[rows]
        bounds = np.clip([4 * doubt, 3 * _size(kinks[rows].max(axis=1))], _LEAST_LEAK, _MOST_LEAK)
        samples = (vertices, best), (points.reshape(-1, d), normals[rows].reshape(-1, d))
        amplitudes = _sliding_motions(samples, bounds, is_plane[rows[0]])
        # The motions are affine, so their values at the origin and at d points give their matrices.
        velocities = rigid_motions((np.eye(d + 1, d) - centre) / radius) @ amplitudes
        velocities[:d] -= velocities[d]
        surface[rows] = len(motions)
        motions.append(np.zeros_like(motions[0]))
        motions[-1][..., : amplitudes.shape[1]] = velocities

    # Warped facets still differ in the middle of their ridges.
    middles = normals[:, facets.middles].reshape(-1, d)
    middles[smooth] = unit(middles[smooth] + middles[facets.partners[smooth]])
    normals[:, facets.middles] = middles.reshape(count, -1, d)
    return (normals - facets.normals) * (surface > 0)[:, None, None], surface, np.array(motions)


def _vertex_normals(facets: Facets, smooth: Mask, kinks: Array) -> tuple[Indices, Array, Array]:
    """Return each facet's vertices (2ᵐ,), their normals, and the size of the error of those.

    Facets share a vertex only across `smooth` ridges. `kinks` are the sizes of those, by facet.
    """
    count, samples, d = facets.points.shape
    points, lines, beyond = facets.points.reshape(-1, d), facets.edges, facets.edges_beyond
    starts = lines[smooth, :, 0].ravel(), beyond[smooth, :, 0].ravel()
    vertex = components(len(points), *starts).reshape(count, -1)[:, facets.corners]

    start, middle, end = np.moveaxis(points[lines], 2, 0)
    chords, opposite = unit(end - start), np.arange(len(lines)) ^ 1
    true, own = facets.edge_tangents, facets.normals.reshape(-1, d)[lines[..., 0]]
    # A curved edge has its own three points, unless they say more than kinks and bends leave open.
    fitted = circle_tangents(start, end, middle)
    most = (np.repeat(kinks.max(axis=1), 2 * d - 2) + facets.arcs[1])[:, None]
    fitted = np.where((np.abs((fitted * own).sum(axis=2)) <= 2 * most)[..., None], fitted, true)
    kinks = kinks.reshape(-1, 1)
    is_straight = 4 * np.linalg.norm(true - chords, axis=2) < np.maximum(kinks, kinks[opposite])
    thirds = points[beyond[..., 2]]
    circles = [circle_tangents(start, end, x) for x in (thirds, thirds[opposite])]
    # Rounding disturbs a curved edge's own points far more than it does the vertices of its line.
    disputes = np.where(smooth, facets.arcs[0], 0)
    disputes = np.maximum(disputes, disputes[opposite])[:, None]
    is_steadier = np.linalg.norm(circles[0] - circles[1], axis=2) < 2 * disputes
    is_straight |= is_steadier & (facets.arcs[1][:, None] < _DISPUTED * disputes)
    estimates = np.array([fitted, *circles])
    known = np.array(
        [~is_straight, *(is_straight & s[:, None] for s in (smooth, smooth[opposite]))]
    )
    weights = known * _weights(estimates, chords)
    tangents = unit((weights[..., None] * estimates).sum(axis=0))

    # A facet's edges give it a normal at each corner, and a vertex takes the mean of those.
    areas, faces = (a[:, facets.corners] for a in (facets.spanned_by(tangents), facets.normals))
    sums = np.zeros((len(points), d))
    np.add.at(sums, vertex, areas * _weights(unit(areas), faces)[..., None])
    normals = unit(sums)[vertex]

    at_samples = np.zeros((count, samples, d))
    at_samples[:, facets.corners] = normals
    misses = (estimates * at_samples.reshape(-1, d)[lines[..., 0]]).sum(axis=3)
    doubts = (known * misses**2).sum(axis=0) / known.sum(axis=0)
    return vertex, normals, np.sqrt(doubts.reshape(count, -1).mean(axis=1))


def _weights(estimates: Array, plain: Array) -> Array:
    return np.asarray((np.linalg.norm(estimates - plain, axis=-1) + _STRAIGHT) ** -2)


def _size(values: Array) -> float:
    """Return the root mean square."""
    return float(np.sqrt(np.mean(values**2)))


def _by_quadric(points: Array, normals: Array, doubt: float) -> tuple[Array, float]:
    """Return the normals of the quadric through points and their error, if they beat these."""
    homogeneous = np.c_[points, np.ones(len(points))]
    i, j = np.array([*combinations_with_replacement(range(homogeneous.shape[1]), 2)]).T
    if len(points) < 1.5 * len(i):  # so few lie near a quadric by chance
        return normals, doubt
    _, values, vectors = np.linalg.svd(homogeneous[:, i] * homogeneous[:, j], full_matrices=False)
    error = 3 * values[-1] / max(values[-2], _LEAST_LEAK * values[0])
    matrix = np.zeros((homogeneous.shape[1],) * 2)
    matrix[i, j] = vectors[-1]
    gradients = unit((homogeneous @ (matrix + matrix.T))[:, :-1])
    gradients *= np.sign((gradients * normals).sum(axis=1, keepdims=True))
    is_better = error < doubt and np.linalg.norm(gradients - normals, axis=1).max() < 10 * doubt
    return (gradients, error) if is_better else (normals, doubt)


def _sliding_motions(
    samples: Sequence[tuple[Array, Array]], bounds: Array, is_plane: bool
) -> Array:
    """Return the amplitudes (modes, k) of the rigid motions that slide on a surface of size 1.

    `samples` are the points and normals of its vertices, and then those of all its samples. In each
    of the two, a sliding motion's normal part is within the bound.
    """
    (vertices, normals), d = samples[0], samples[0][0].shape[1]
    modes = [rigid_motions(points) for points, _ in samples]
    leaks = [np.einsum("nd,ndm->nm", n, at) for (_, n), at in zip(samples, modes, strict=True)]
    count = modes[0].shape[2]

    def slide(amplitudes: Array) -> Mask:
        sizes = np.sqrt([np.mean((leak @ amplitudes) ** 2, axis=0) for leak in leaks])
        return np.asarray((sizes <= bounds[:, None]).all(axis=0))

    centred = vertices - vertices.mean(axis=0)
    plane = np.eye(count, d) @ np.linalg.eigh(centred.T @ centred)[1][:, 1:]
    if is_plane or slide(plane).all():
        return np.asarray(plane)
    rows = np.vstack([leaks[0], _BETWEEN_VERTICES * leaks[1]])
    sizes = np.einsum("ndm,ndk->mk", modes[1], modes[1]) / len(modes[1])
    amplitudes = scipy.linalg.eigh(rows.T @ rows, sizes)[1]
    amplitudes = amplitudes[:, np.logical_and.accumulate(slide(amplitudes))]
    if amplitudes.shape[1] >= d:  # a sphere, whose motions must have one centre exactly
        across = np.eye(d) - normals[:, :, None] * normals[:, None]
        centre = np.linalg.pinv(across.sum(axis=0)) @ np.einsum("nij,nj->i", across, vertices)
        return np.vstack([-rigid_motions(centre[None])[0, :, d:], np.eye(count - d)])
    if d == 3 and amplitudes.shape[1] == 1:  # most screws are a slide or a spin, but for errors
        shift, spin = amplitudes.reshape(2, 3)
        axis = unit(spin)
        plain = np.array([[*shift, 0, 0, 0], [*shift - (shift @ axis) * axis, *spin]]).T
        if len(
            simpler := np.flatnonzero(
                slide(plain) & (np.linalg.norm(plain - amplitudes, axis=0) < _MOST_LEAK)
            )
        ):
            return plain[:, simpler[:1]]
    return np.asarray(amplitudes)
