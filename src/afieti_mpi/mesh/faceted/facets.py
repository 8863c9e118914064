"""The facets of some faces of the patches, and the ridges in which they meet.

A facet is a part of a face between C0 knots of its map, such as the side of a mesh's cell. It has
m = d − 1 axes, and its 2m ridges are numbered as a patch's sides are. In 2D a ridge is a point.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ...base.arrays import Array, Indices, Mask
from ...geometry.topology import Face, Topology, components
from ...splines.basis import Basis
from ...splines.nurbs import Nurbs, cofactors
from .rounded import unit

# A point with this share of its facet's largest area element, as at a pole, has no normal.
_DEGENERATE = 1e-3
# An edge whose tangent is this close to that of the parabola through its samples is that parabola.
_PARABOLA = 1e-6


@dataclass(frozen=True, eq=False)
class Facets:
    """Facets, each sampled on a grid of the ends and the middle of its axes, in C order."""

    points: Array  # (facets, 3ᵐ, d)
    tangents: Array  # (facets, 3ᵐ, m, d): along each axis, of length 1
    normals: Array  # (facets, 3ᵐ, d): outward, of length 1 or else zero
    tolerance: float  # the distance below which two points are the same

    def only(self, rows: Mask) -> "Facets":
        """Return some of the facets."""
        return Facets(self.points[rows], self.tangents[rows], self.normals[rows], self.tolerance)

    @cached_property
    def _grid(self) -> Indices:
        m = self.tangents.shape[2]
        return np.arange(3**m).reshape([3] * m)

    @cached_property
    def corners(self) -> Indices:
        """The samples (2ᵐ,) at a facet's corners."""
        return self._grid[(slice(None, None, 2),) * self._grid.ndim].ravel()

    @cached_property
    def lines(self) -> Indices:
        """The samples (2m, 2ᵐ⁻¹, 3) along the edges that lead from each ridge across a facet."""
        axes = range(self._grid.ndim)
        edges = [np.moveaxis(self._grid, axis, -1).reshape(-1, 3)[::2] for axis in axes]
        return np.array([along[:, ::step] for along in edges for step in (1, -1)])

    @cached_property
    def middles(self) -> Indices:
        """The sample (2m,) in the middle of each ridge."""
        return np.asarray(self.lines[..., 0].sum(axis=1) // self.lines.shape[1])

    @cached_property
    def places(self) -> Indices:
        """A number (facets, 3ᵐ) that is the same for samples that coincide."""
        points = self.points.reshape(-1, self.points.shape[2])
        pairs = KDTree(points).query_pairs(self.tolerance, output_type="ndarray")
        return components(len(points), *pairs.T).reshape(self.points.shape[:2])

    @cached_property
    def partners(self) -> Indices:
        """The other ridge, as 2m·facet + ridge, that each coincides with; or −1."""
        places = self.places[:, self.middles].ravel()
        shared = np.flatnonzero(np.bincount(places)[places] == 2)
        first, second = shared[np.argsort(places[shared], kind="stable")].reshape(-1, 2).T
        partners = np.full(len(places), -1)
        partners[first], partners[second] = second, first
        return partners

    @cached_property
    def kinks(self) -> Array:
        """The angle by which the normal turns at each ridge; negative if the ridge is concave.

        It is NaN at a ridge without a partner.
        """
        d = self.points.shape[2]
        normals = self.normals[:, self.middles].reshape(-1, d)
        axes, ends = np.divmod(np.arange(len(self.middles)), 2)
        onward = (self.tangents[:, self.middles, axes] * (2 * ends - 1)[:, None]).reshape(-1, d)
        change = normals[self.partners] - normals
        angles = 2 * np.arcsin(np.minimum(np.linalg.norm(change, axis=1) / 2, 1))
        angles = np.copysign(angles, (change * (onward - onward[self.partners])).sum(axis=1))
        return np.where(self.partners < 0, np.nan, angles)

    @cached_property
    def edges(self) -> Indices:
        """The `lines` of all facets, (ridges, 2ᵐ⁻¹, 3), in one numbering of their samples."""
        count, samples, _ = self.points.shape
        firsts = samples * np.arange(count)[:, None, None, None]
        return np.asarray(firsts + self.lines).reshape(-1, *self.lines.shape[1:])

    @cached_property
    def edges_beyond(self) -> Indices:
        """The `edges` of each ridge's partner, in the order in which they continue its own."""
        places, beyond = self.places.ravel(), self.edges[self.partners]
        is_turned = places[beyond[:, 0, 0]] != places[self.edges[:, 0, 0]]
        beyond[is_turned] = beyond[is_turned, ::-1]
        return np.asarray(beyond)

    @cached_property
    def edge_tangents(self) -> Array:
        """The unit tangents (ridges, 2ᵐ⁻¹, d) with which the `edges` start."""
        axes, ends = np.divmod(np.arange(len(self.edges)) % len(self.middles), 2)
        tangents = self.tangents.reshape(-1, *self.tangents.shape[2:])
        return np.asarray(
            tangents[self.edges[..., 0], axes[:, None]] * (1 - 2 * ends)[:, None, None]
        )

    def spanned_by(self, tangents: Array) -> Array:
        """Return the outward normals (facets, 3ᵐ, d) that other `edge_tangents` give the corners.

        Their length is the area that the tangents span.
        """
        count, samples, d = self.points.shape
        axes = np.arange(len(self.edges)) % len(self.middles) // 2
        across = np.zeros((count * samples, d - 1, d))
        across[self.edges[..., 0], axes[:, None]] = tangents
        areas = np.cross(across[:, 0], across[:, 1]) if d == 3 else across[:, 0, ::-1] * [1, -1]
        areas = areas.reshape(self.points.shape)
        return np.asarray(areas * np.sign((areas * self.normals).sum(axis=2, keepdims=True)))

    @cached_property
    def arcs(self) -> tuple[Array, Array]:
        """Each ridge's kink, and how far the edges from it bend, if parabolas stand for arcs.

        A quadratic element leaves the surface between its nodes, the more so if they are spaced
        unevenly. The circles through the nodes of its edges stay closer. Other edges have no bend.
        """
        d, starts = self.points.shape[2], self.edges[..., 0]
        start, middle, end = np.moveaxis(self.points.reshape(-1, d)[self.edges], 2, 0)
        misses = unit(4 * middle - 3 * start - end) - self.edge_tangents
        is_parabola = np.linalg.norm(misses, axis=2) < _PARABOLA
        circles = circle_tangents(start, end, middle)
        tangents = np.where(is_parabola[..., None], circles, self.edge_tangents)
        normals = unit(self.spanned_by(tangents)).reshape(-1, d)
        ours, theirs = normals[starts], normals[self.edges_beyond[..., 0]]
        kinks = np.linalg.norm(ours - theirs, axis=2) * ours.any(axis=2) * theirs.any(axis=2)
        bends = 2 * np.abs((ours * unit(end - start)).sum(axis=2)) * is_parabola
        return kinks.max(axis=1), bends.max(axis=1)

    @cached_property
    def widths(self) -> Array:
        """The distance from each ridge to the opposite one of its facet."""
        ends = self.points[:, self.middles]
        return np.repeat(np.linalg.norm(ends[:, ::2] - ends[:, 1::2], axis=2), 2)

    def joined_by(self, ridges: Mask) -> Indices:
        """Number the surfaces into which some of the ridges join the facets."""
        count = len(self.middles)
        first, second = np.flatnonzero(ridges) // count, self.partners[ridges] // count
        return components(len(self.points), first, second)


def circle_tangents(start: Array, end: Array, third: Array) -> Array:
    """Return the unit tangents at `start`, towards `end`, of the circles through three points."""
    chord, other = end - start, third - start
    tangents = unit(chord * (other**2).sum(-1)[..., None] - other * (chord**2).sum(-1)[..., None])
    return np.asarray(tangents * np.sign((tangents * chord).sum(axis=-1, keepdims=True)))


def facet_edges(basis: Basis) -> Array:
    """Return the parameters at which facets end, with 0 and 1."""
    return np.array([0.0, *(knot for knot, smoothness in basis.pairs if smoothness == 0), 1.0])


def facets_of(
    body: Topology, faces: Sequence[Face], tolerance: float
) -> tuple[Facets, dict[Face, Indices]]:
    """Return the facets of some faces, and for each face the grid of its facets' numbers."""
    d, groups = body.dimension, defaultdict[Hashable, list[Face]](list)
    for patch, side in faces:
        shape = body.patches[patch]
        groups[shape.bases, shape.weights is None, side].append((patch, side))
    numbers: dict[Face, Indices] = {}
    parts, count = [], 0
    for group in groups.values():
        patches, (axis, end) = [patch for patch, _ in group], divmod(group[0][1], 2)
        maps = Nurbs.batch([body.patches[patch] for patch in patches])
        edges = [facet_edges(basis) for k, basis in enumerate(maps.bases) if k != axis]
        grid = [np.c_[t[:-1], (t[:-1] + t[1:]) / 2, np.nextafter(t[1:], 0)].ravel() for t in edges]
        points, jacobians = maps.jet([*grid[:axis], np.array([float(end)]), *grid[axis:]])
        signs = (2 * end - 1) * body.handedness[patches].reshape(-1, *[1] * d)
        fields = points, np.delete(jacobians, axis, 1), cofactors(jacobians)[1][:, axis] * signs
        counts = [len(t) - 1 for t in edges]
        parts.append([_by_facet(field, counts) for field in fields])
        size = len(parts[-1][0])
        numbers |= dict(zip(group, count + np.arange(size).reshape(-1, *counts), strict=True))
        count += size
    points, tangents, areas = map(np.concatenate, zip(*parts, strict=True))
    sizes = np.linalg.norm(areas, axis=2, keepdims=True)
    areas *= sizes > _DEGENERATE * sizes.max(axis=1, keepdims=True)
    return Facets(points, unit(tangents.mT), unit(areas), tolerance), numbers


def _by_facet(field: Array, counts: Sequence[int]) -> Array:
    """Turn an array (…, faces, n₁, …, n_d) on the samples into (facets, 3ᵐ, …)."""
    m = len(counts)
    leading = field.shape[: -m - 2]
    field = field.reshape(np.prod(leading), -1, *(n for count in counts for n in (count, 3)))
    order = 1, *range(2, 2 * m + 2, 2), *range(3, 2 * m + 2, 2), 0
    return field.transpose(order).reshape(-1, 3**m, *leading)
