"""Recovering the stress of a smooth surface from the solution on its facets.

Kinks of α between facets of width h multiply the stress by |2·sin(π·s/h)|^(∓2α/π) along the
surface. The finer the space, the more of that singularity it shows. But to first order in α the
factor has the mean 1 over a facet, and no slope. So the straight line that best fits the stress on
a facet is that of the smooth shape, at any degree. The mean of two such lines, each taken h/6 from
their common kink, is the value there up to the fourth order in h. A parabola through those values
that has the facet's mean gives the rest. The body feels the mean of its facets as its surface, so
values are carried to that along their slope in depth. On a wall that is done only for the change in
its thickness, since a shift of both faces leaves their stresses as they are. Along a direction
without kinks, the solution is kept as it is.

Tensors are turned to a common normal before they are added.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from ...base.arrays import Array, Indices, Mask
from ...fem.batch import PieceBatch
from ...fem.grid import GridBasis
from ...fem.tiles import TILE_POINTS
from ...geometry.topology import components
from ...mesh.faceted.facets import facet_edges
from ...mesh.faceted.kinked import KinkedFacets
from ...mesh.faceted.rounded import unit
from ...mesh.piece import Piece, kind
from ...parallel.comm import exchange, together, total
from ...splines.gauss import MIDDLE, gauss
from ..frame import Frame
from ..sample import Sample, quantities
from .layer import DEPTH, QUANTITIES, SmoothSkin, material_of, rotations, turned

_POINTS = 3  # of Gauss on each span, which is a part of an element that a parabola can follow
_SPANS_OF_ARCS = 4  # at least, in an element of a rational map, which may be a quarter of a circle
# These take three Legendre coefficients to the ends and the middle of an axis. Across kinks they
# give the line at a sixth from each end, and the mean.
_ALONG = np.array([[1, -1, 1], [1, 0, -0.5], [1, 1, 1]])
_ACROSS = np.array([[1, -2 / 3, 0], [1, 0, 0], [1, 2 / 3, 0]])
_FROM_MEAN = np.array([[1, 0, 0], [-0.25, 1.5, -0.25], [0, 0, 1]])
# Degree p on elements of size e shows a singularity as it is at about e/(this·p²) from its point.
# A mesh's own elements show none, and are left as they are.
_SHARPNESS = 5.0
_TRUSTED = 3.0  # the slope is followed to this many times the depth from which it has been taken
_SAME_NODE = 0.02  # nodes are one within this share of the shortest edge of their tiles


class _Tiles(NamedTuple):
    """Integrals over tiles, or over parts of them. A tile spans its facet from kink to kink."""

    keys: Indices  # (n, 1 + m): the facet, and where the tile starts in it
    moments: Array  # (n, 3ᵐ, columns): Legendre's, of the point, the normal and the quantities
    resolutions: Array  # (n,): the facet's width over the finest length that the space shows
    probed: Array  # (n,): the depth from which the slope has been taken
    materials: Array  # (n,)
    facets: KinkedFacets

    def take(self, rows: Mask | Indices) -> "_Tiles":
        return _Tiles(*(column[rows] for column in self[:-1]), self.facets.take(rows))  # type: ignore

    @staticmethod
    def joined(parts: Sequence["_Tiles"]) -> "_Tiles":
        """Join lists of tiles, and add up the parts of each tile."""
        *columns, facets = zip(*parts, strict=True)
        every = _Tiles(*map(np.concatenate, columns), _concatenated(facets))  # type: ignore
        _, first, tile = np.unique(every.keys, axis=0, return_index=True, return_inverse=True)
        tiles = every.take(first)
        return tiles._replace(
            moments=_sums(tile, every.moments),
            resolutions=_reduced(np.maximum, tile, every.resolutions, tiles.resolutions),
        )


def with_skin(frame: Frame) -> Frame:
    """Return a frame whose samples show the smooth shape, if its mesh has kinks. Collective."""
    comm = frame.comm
    shows_kinks = any(p.kinked and p.whole.bases != p.whole.geometry.bases for p in frame.pieces)
    if frame.skin or not total(comm, [shows_kinks])[0]:
        return frame
    widths = {name: n for name, n in quantities(frame).items() if name in QUANTITIES}
    with together(comm), np.errstate(all="ignore"):
        parts = [_integrated(frame, list(widths), *group) for group in _like_sides(frame.pieces)]
    parts = _nearby(comm, frame, _Tiles.joined(parts) if parts else None)
    with together(comm), np.errstate(all="ignore"):
        skin = _recovered(_Tiles.joined(parts), widths) if parts else _bare()
    return replace(frame, skin=skin)


def _bare() -> SmoothSkin:
    none = np.empty(0)
    return SmoothSkin(none, none, none, {}, none, {}, none)


def _like_sides(pieces: Sequence[Piece]) -> Iterator[tuple[list[int], int, float]]:
    """Yield pieces that can be sampled together, with their side and a parameter below it."""
    groups = defaultdict[tuple[Hashable, int, float], list[int]](list)
    for member, piece in enumerate(pieces):
        for side, facets in piece.kinked.items():
            axis, end = divmod(side, 2)
            geometry = piece.whole.geometry
            low, high = piece.cutout.box[axis] if piece.cutout else (0, 1)
            basis, inward = geometry.bases[axis], slice(None, None, (-1) ** end)
            cell = np.diff(facet_edges(basis))[-end]
            net = np.moveaxis(geometry.coefficients, axis + 1, 1)[:, inward]
            steps = np.linalg.norm(np.diff(net, axis=1), axis=0).reshape(basis.size - 1, -1)
            depths, places = (
                np.r_[0, steps.mean(axis=1).cumsum()],
                abs(end - basis.greville[inward]),
            )
            # Half the layer's depth, to a factor of √2, but within half of the block.
            wanted = np.interp(DEPTH * facets.typical[0] / 2, depths, places)
            halvings = max(np.ceil(np.log2(2 * cell) - 1e-9), round(np.log2(cell / wanted)))
            pattern = kind(piece), facets.ranges.tobytes(), facets.across.tobytes()
            depth = min(cell / 2**halvings / (high - low), 1)
            groups[pattern, side, float(abs(end - depth))].append(member)
    for (_, side, below), members in groups.items():
        count = max(1, TILE_POINTS // (4 * int(np.prod(pieces[members[0]].shape))))
        for start in range(0, len(members), count):
            yield members[start : start + count], side, below


def _spans(piece: Piece, axis: int) -> Array:
    """Return the edges of the spans along an axis."""
    basis, is_rational = piece.bases[axis], piece.geometry.weights is not None
    count = -(-basis.degree // 2)
    if is_rational and piece.geometry.bases[axis].degree > 1:
        count = max(count, _SPANS_OF_ARCS)
    starts = basis.edges[:-1, None] + np.diff(basis.edges)[:, None] * np.arange(count) / count
    return np.append(starts, 1.0)


def _integrated(
    frame: Frame, names: Sequence[str], members: Sequence[int], side: int, below: float
) -> _Tiles:
    """Return the integrals over each product of spans on the kinked facets of like sides."""
    pieces, (normal, end) = [frame.pieces[k] for k in members], divmod(side, 2)
    pattern, axes = pieces[0].kinked[side], [a for a in range(frame.dimension) if a != normal]
    edges = [_spans(pieces[0], axis) for axis in axes]
    rules = [gauss(along, _POINTS) for along in edges]

    # The cells, which are products of spans, with the facet that holds each.
    middles = [(along[:-1] + along[1:]) / 2 for along in edges]
    bounds = [np.searchsorted(t, pattern.ranges[..., k]).tolist() for k, t in enumerate(middles)]
    facet, *index = np.transpose(
        [
            (row, *cell)
            for row, ends in enumerate(zip(*bounds, strict=True))
            for cell in product(*(range(*pair) for pair in ends))
        ]
    )
    weights, points = np.ones((len(facet), 1, 1)), np.zeros((len(facet), 1), int)
    starts, resolutions = [], np.ones(len(facet))
    for k, (along, rule, span) in enumerate(zip(edges, rules, index, strict=True)):
        first, last = pattern.ranges[facet, :, k].T
        across, basis = pattern.across[facet, k], pieces[0].bases[axes[k]]
        low, high = np.where(across, [first, last], [along[span], along[span + 1]])[..., None]
        own = _POINTS * span[:, None] + np.arange(_POINTS)
        legendre = np.polynomial.legendre.legvander(
            2 * (rule.points[own] - low) / (high - low) - 1, 2
        )
        dual = legendre.mT * [[1], [3], [5]] * (rule.weights[own] / (high - low))[:, None]
        weights = _kron(weights, dual)
        points = (len(rule.points) * points[:, :, None] + own[:, None]).reshape(len(facet), -1)
        starts.append(np.rint(1e9 * (low[:, 0] - first) / (last - first)).astype(int))
        element = np.diff(basis.edges)[np.searchsorted(basis.edges, middles[k][span]) - 1]
        raised = basis.degree / pieces[0].geometry.bases[axes[k]].degree
        fineness = _SHARPNESS * (raised**2 * (last - first) / element - 1)
        resolutions = np.maximum(resolutions, fineness * across)

    facets = _concatenated([piece.kinked[side].take(facet) for piece in pieces])
    batch, grid = PieceBatch.of(frame.pieces, members), [rule.points for rule in rules]

    def at_points(field: Array) -> Array:
        """Turn (components, m, q) into (m·cells, points, components)."""
        return np.moveaxis(field[:, :, points], 0, -1).reshape(len(facets.kinks), -1, len(field))

    top, deep = (
        Sample(frame, GridBasis.at(batch, [*grid[:normal], np.array([t]), *grid[normal:]]))
        for t in (float(end), below)
    )
    x = at_points(top.basis.x)
    normals = at_points(
        GridBasis(
            PieceBatch.of(frame.pieces, members, side), [*rules[:normal], MIDDLE, *rules[normal:]]
        ).normals
    )
    depths = ((x - at_points(deep.basis.x)) * normals).sum(axis=2, keepdims=True)
    turns = rotations(normals, facets.normals[:, None])
    columns = [x - facets.boxes[:, :1], normals]
    for name in names:
        level, lower = (turned(at_points(sample[name]), turns) for sample in (top, deep))
        slope = (lower - level) / depths
        columns += [level + facets.sags[:, None, None] * slope, slope, at_points(top[name])]
    count = len(members)
    return _Tiles(
        keys=np.c_[facets.numbers, np.tile(np.transpose(starts), (count, 1))],
        moments=np.tile(weights, (count, 1, 1)) @ np.concatenate(columns, axis=2),
        resolutions=np.tile(resolutions, count),
        probed=depths.mean(axis=(1, 2)),
        materials=np.repeat([material_of(piece) for piece in pieces], len(facet)),
        facets=facets,
    )


def _nearby(comm: MPI.Intracomm, frame: Frame, own: _Tiles | None) -> list[_Tiles]:
    """Return the tiles of all ranks that reach our pieces, and their neighbours. Collective."""
    d = frame.dimension
    nets = [piece.geometry.coefficients.reshape(d, -1) for piece in frame.pieces]
    joined = np.concatenate([np.empty((d, 0)), *nets], axis=1)
    box = joined.min(axis=1, initial=np.inf), joined.max(axis=1, initial=-np.inf)
    largest = np.linalg.norm(np.ptp(own.facets.boxes, axis=1), axis=1).max() if own else 0.0
    margin, parcels = 3 * total(comm, [largest], MPI.MAX)[0], {}
    for rank, (low, high) in enumerate(comm.allgather(box)):
        if own:
            boxes = own.facets.boxes
            is_near = ((boxes[:, 1] >= low - margin) & (boxes[:, 0] <= high + margin)).all(axis=1)
            if is_near.any():
                parcels[rank] = own.take(is_near)
    return exchange(comm, parcels)


def _recovered(tiles: _Tiles, widths: dict[str, int]) -> SmoothSkin:
    """Join the fits on the tiles into continuous values, with the normals of the smooth shape."""
    facets = tiles.facets
    across, (count, d) = facets.across, facets.normals.shape

    def by_axis(over_kinks: Array, otherwise: Array) -> Array:
        chosen = np.where(across.T[..., None, None], over_kinks, otherwise)
        return reduce(_kron, chosen)

    shape = by_axis(_ALONG, _ALONG) @ tiles.moments[..., : 2 * d]
    points, own = shape[..., :d] + facets.boxes[:, :1], unit(shape[..., d:])
    grid = points.reshape(count, *[3] * (d - 1), d)
    steps = [np.linalg.norm(np.diff(grid, axis=a), axis=-1).reshape(count, -1) for a in range(1, d)]
    lengths = 2 * np.mean(steps, axis=2)
    node = _shared_nodes(points, _SAME_NODE * lengths.min(axis=0), facets.surfaces, tiles.materials)
    # The fit on a narrow tile is taken nearer to the kink, and so counts for more.
    weights = np.repeat(1 / lengths.prod(axis=0), points.shape[1])
    weights /= np.bincount(node, weights)[node]

    def averaged(values: Array) -> Array:
        flat = values.reshape(len(node), -1) * weights[:, None]
        return np.asarray(_sums(node, flat)[node].reshape(values.shape))

    # Where a surface ends, as on a plane of symmetry, it bends as it does at the facet's other end.
    bends = (unit(averaged(own)) - own).reshape(grid.shape)
    is_alone = (np.bincount(node)[node] == 1).reshape(grid.shape[:-1])
    for axis in range(d - 1):
        ends = np.moveaxis(bends, axis + 1, 1)
        is_rim = np.moveaxis(is_alone, axis + 1, 1).reshape(count, 3, -1)
        is_rim = is_rim[:, :, is_rim.shape[2] // 2] & across[:, [axis]]
        for end in (0, 2):
            ends[is_rim[:, end], end] -= ends[is_rim[:, end], 2 - end]
    normals = unit(averaged(own + bends.reshape(own.shape)))

    turns = rotations(facets.normals[:, None], normals)[:, :, None]
    fits = by_axis(_ACROSS, _ALONG) @ tiles.moments[..., 2 * d :]
    from_means, excess = (
        by_axis(_FROM_MEAN, np.eye(3)),
        tiles.resolutions ** (2 * facets.kinks / np.pi) - 1,
    )
    values, limits = {}, {}
    for name, end in zip(widths, 3 * np.cumsum([*widths.values()]), strict=True):
        # These are the value and its slope in the facet's frame, and the value as it is.
        three = fits[..., end - 3 * widths[name] : end].reshape(*own.shape[:2], 3, -1)
        fit, plain = three[:, :, :2], three[:, :, 2]
        aligned = turned(fit, turns)
        joined = turned(averaged(aligned), turns.mT)
        values[name] = (from_means @ joined.reshape(*own.shape[:2], -1)).reshape(fit.shape)
        # A field that is smoother as it is than when it is turned, such as a uniform one under
        # tractions that fit it, does not feel the kinks.
        as_is, when_turned = (
            np.linalg.norm(each - averaged(each), axis=(1, 2)) for each in (plain, aligned[:, :, 0])
        )
        felt = np.fmin(2 * as_is / when_turned, 1) ** 2
        limits[name] = felt * excess * np.linalg.norm(joined[:, :, 0], axis=2).max(axis=1)
    return SmoothSkin(
        points=points,
        normals=normals,
        frames=facets.normals,
        values=values,
        depths=np.minimum(DEPTH * facets.widths, _TRUSTED * tiles.probed),
        limits=limits,
        materials=tiles.materials,
    )


def _shared_nodes(points: Array, reaches: Array, surfaces: Indices, materials: Array) -> Indices:
    """Number the tiles' nodes, so that those in one place, surface and material are one."""
    flat, tile = (
        points.reshape(-1, points.shape[2]),
        np.arange(points[..., 0].size) // len(points[0]),
    )
    found = KDTree(flat).query(flat, 2 ** points.shape[2], distance_upper_bound=reaches.max())
    distances, others = map(np.asarray, found)
    first, column = np.nonzero(distances <= reaches[tile, None])
    second = others[first, column]
    a, b = tile[first], tile[second]
    same = (surfaces[a] == surfaces[b]) & (materials[a] == materials[b])
    same &= distances[first, column] <= reaches[b]
    return components(len(flat), first[same], second[same])


def _kron(first: Array, second: Array) -> Array:
    """Return the Kronecker products of two stacks of matrices."""
    products = first[:, :, None, :, None] * second[:, None, :, None, :]
    return products.reshape(len(first), first.shape[1] * second.shape[1], -1)


def _concatenated(facets: Sequence[KinkedFacets]) -> KinkedFacets:
    return KinkedFacets(*map(np.concatenate, zip(*facets, strict=True)))


def _sums(groups: Indices, values: Array) -> Array:
    sums = np.zeros((groups.max() + 1, *values.shape[1:]))
    return _reduced(np.add, groups, values, sums)


def _reduced(operation: np.ufunc, groups: Indices, values: Array, start: Array) -> Array:
    operation.at(start, groups, values)
    return start
