"""The facets of a mesh whose kinks disturb the stress, though the shape itself is smooth there."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...base.arrays import Array, Indices, Mask
from ...geometry.topology import Blocks, Topology
from .facets import Facets, facet_edges, facets_of
from .kinks import smooth_ridges

# A kink of α changes the stress near it by a few times α, so a smaller one stays below 1%.
_LEAST_KINK = np.radians(0.2)
# A facet that is this many times as wide as the one beyond a kink is a plane that ends there.
_WIDEST = 3.0
# Within a curved facet that turns by more, the shape's own stress varies too much to be told apart.
_MOST_BENT = np.radians(65)
# A wall's two faces count together in full up to the first of these thicknesses, and not at all
# from the second. Both are in radii of curvature, within which a lone face's stress dies out.
_THIN, _THICK = 0.5, 1.5
_FACING = -0.5  # the largest cosine between the normals of a wall's two faces


class KinkedFacets(NamedTuple):
    """Some facets of one side of a piece. Each has m = d − 1 axes."""

    numbers: Indices  # (n,): among all facets of the mesh
    surfaces: Indices  # (n,): the number of the smooth surface that each is a part of
    ranges: Array  # (n, 2, m): in the piece's parameters; beyond [0, 1] if the piece ends within
    across: Mask  # (n, m): the axes that run from kink to kink
    kinks: Array  # (n,): the largest angle
    widths: Array  # (n,): the largest length along those axes
    # (n,): how far its kinks stand out from the mean surface, which is the one that the body feels.
    # On a wall the far face's are added, so that only a change of the thickness counts.
    sags: Array
    boxes: Array  # (n, 2, d): around the facet's samples
    normals: Array  # (n, d): outward, in the middle
    typical: Array  # (n,): the mean width on the block's side

    def take(self, rows: Mask | Indices) -> "KinkedFacets":
        """Return some of the facets."""
        return KinkedFacets(*(column[rows] for column in self))

    def within(self, low: Array, high: Array) -> "KinkedFacets | None":
        """Return those that reach a box of the parameters, which is stretched to [0, 1], if any."""
        ranges = (self.ranges - low) / (high - low)
        is_inside = ((ranges[:, 0] < 1 - 1e-9) & (ranges[:, 1] > 1e-9)).all(axis=1)
        return self._replace(ranges=ranges).take(is_inside) if is_inside.any() else None


def kinked_sides(
    body: Topology, pieces: Blocks, tolerance: float
) -> dict[int, dict[int, KinkedFacets]]:
    """Return, by piece and side, the facets that end in a kink within a smooth surface."""
    sides = np.argwhere(pieces.exposed & pieces.topology.outer).tolist()
    faces = sorted({(int(pieces.patch[k]), side) for k, side in sides})
    if not faces:
        return {}
    facets, numbers = facets_of(body, faces, tolerance)
    is_kinked = np.abs(facets.kinks) > _LEAST_KINK
    if not (is_kinked & (np.abs(facets.kinks) < np.pi / 4)).any():
        return {}
    smooth, _ = smooth_ridges(facets)
    shape = len(facets.points), body.dimension - 1, 2
    is_kinked &= smooth & (facets.widths <= _WIDEST * facets.widths[facets.partners])
    is_notch = ~smooth & (facets.kinks < 0)  # a true re-entrant corner, which must stay singular
    across = is_kinked.reshape(shape).any(axis=2) & ~is_notch.reshape(shape).any(axis=2)
    normals = facets.normals[:, facets.middles].reshape(*shape, -1)
    across &= (normals[:, :, 0] * normals[:, :, 1]).sum(axis=2) > np.cos(_MOST_BENT)
    kinks = np.where(is_kinked, facets.kinks, 0).reshape(shape)
    widths = facets.widths.reshape(shape)[..., 0] * across
    usual = kinks.sum(axis=2) / is_kinked.reshape(shape).sum(axis=2).clip(1)
    is_wanted, sags = across.any(axis=1), (widths * usual).sum(axis=1) / 12
    largest, rows = np.abs(kinks).max(axis=(1, 2)), np.flatnonzero(is_wanted)
    radii = widths.max(axis=1)[rows] / largest[rows]
    far, thicknesses = _far_faces(facets, rows, _THICK * radii)
    sags[rows] += sags[far] * np.interp(thicknesses / radii, [_THIN, _THICK], [1, 0])
    columns = {
        "surfaces": facets.joined_by(smooth),
        "across": across,
        "kinks": largest,
        "widths": widths.max(axis=1),
        "typical": np.zeros(len(sags)),
        "sags": sags,
        "boxes": np.stack([facets.points.min(axis=1), facets.points.max(axis=1)], axis=1),
        "normals": facets.normals[:, facets.points.shape[1] // 2],
    }

    found: dict[int, dict[int, KinkedFacets]] = {}
    for k, side in sides:
        patch = int(pieces.patch[k])
        if not (wanted := is_wanted[grid := numbers[patch, side]]).any():
            continue
        axes = [axis for axis in range(body.dimension) if axis != side // 2]
        edges = [facet_edges(body.patches[patch].bases[axis]) for axis in axes]
        ends = [t[[index, index + 1]] for t, index in zip(edges, np.nonzero(wanted), strict=True)]
        own = {key: column[grid[wanted]] for key, column in columns.items()}
        of_patch = KinkedFacets(grid[wanted], ranges=np.transpose(ends), **own)
        if inside := of_patch.within(*pieces.ranges[k][:, axes]):
            found.setdefault(k, {})[side] = inside._replace(
                typical=inside.typical + inside.widths.mean()
            )
    return found


def _far_faces(facets: Facets, rows: Indices, reaches: Array) -> tuple[Indices, Array]:
    """Return the facet that lies across the body from each of some, and its depth or infinity."""
    middle = facets.points.shape[1] // 2
    centres, normals = facets.points[:, middle], facets.normals[:, middle]
    extents = np.linalg.norm(facets.points - centres[:, None], axis=2).max(axis=1)
    # The candidates are the nearest to some points on the inward normal, at halving depths.
    steps = reaches[:, None, None] * 0.5 ** np.arange(8)[:, None] * normals[rows, None]
    count = min(4, len(centres))
    near = np.asarray(KDTree(centres).query(centres[rows, None] - steps, count)[1])
    near = near.reshape(len(rows), steps.shape[1] * count)
    offsets = centres[rows, None] - centres[near]
    depths = (offsets * normals[rows, None]).sum(axis=2)
    asides = np.linalg.norm(offsets - depths[..., None] * normals[rows, None], axis=2)
    is_far = (depths > facets.tolerance) & (asides <= extents[near] + extents[rows, None])
    is_far &= (normals[near] * normals[rows, None]).sum(axis=2) < _FACING
    best = np.arange(len(rows)), np.where(is_far, depths + asides, np.inf).argmin(axis=1)
    return near[best], np.where(is_far, depths, np.inf)[best]
