"""The coarse basis of one family of directions, which all its pieces share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from ...base.arrays import Array
from ...splines.basis import KNOT_TOLERANCE, Basis, prolongation
from ...splines.fitting import projection
from ...splines.gauss import gauss
from ...splines.nurbs import Nurbs
from ..chains import Bases, KnotChain, nearest

# Fast diagonalisation does not see bending, so along a slender piece the coarse cells are about
# this many times as long as the piece is thick. Linear cells lock, and are half as long.
CELL = 3.0
# Where bending asks for more than this many cells per element, quadratic cells would lock, and so
# would their projection into the mesh. The cells then take the mesh's own degree.
_THIN = 1.0
# From this many cells per element on, nothing less than the mesh's own basis bends as it does.
_THINNEST = 1.5
# The lengths along a family are measured on this many of its most slender pieces.
_SAMPLES = 4
# The knots of the geometry that matter most are put back in at most this many rounds.
_ROUNDS = 4


@dataclass(frozen=True)
class Level:
    """How coarse a space is asked to be."""

    stride: float  # the fine functions per coarse cell, along each direction
    degree: int  # where neither the geometry nor bending needs more
    exact: bool  # whether it must contain the geometry, and so the rigid motions


class FamilyCoarsening:
    """What decides the coarse basis of a family.

    Args:
        family: The directions.
        patches: The map of every piece.
        bases: The fine bases of every piece.
        aspects: Per member, its length over its piece's thickness.
        tolerances: Per member, the strain that a unit rotation may have in the coarse space.
        share: How thick its pieces are against their patches, which `split` may have cut.
    """

    def __init__(
        self,
        family: KnotChain,
        patches: Sequence[Nurbs],
        bases: Bases,
        aspects: Array,
        tolerances: Array,
        share: float = 1.0,
    ) -> None:
        self._family, self._share = family, share
        # Any basis holds an affine map, whatever knots it is given on.
        self._curved = [
            (patches[p], axis, flip, tolerance)
            for (p, axis, flip), tolerance in zip(family.members, tolerances.tolist(), strict=True)
            if patches[p].jacobian is None
        ]
        maps = {patch.bases[axis].turned(flip) for patch, axis, flip, _ in self._curved}
        self._geometry = self._closed(_span((Basis(1), *maps)))
        self._fine = _common(tuple(family.bases(bases)))
        self._rational = any(patch.weights is not None for patch, *_ in self._curved)
        self._is_slender = bool(np.log(aspects).mean() > np.log(CELL))
        self._bending: tuple[float, ...] = ()  # the cells that it asks for, per element
        if aspects.max() > 0.75 * CELL and self._fine.breaks:
            chosen = np.argsort(-aspects.round(6), kind="stable")[:_SAMPLES]
            local = []
            for k in chosen.tolist():
                p, axis, flip = family.members[k]
                local.append(aspects[k] * _slenderness(patches[p], axis, flip, self._fine.edges))
            self._bending = tuple((np.max(local, axis=0) / CELL).round(9).tolist())
        elif not self._fine.breaks:
            self._bending = (float(aspects.max()) / CELL,)

    def basis(self, level: Level) -> Basis:
        """Return the family's basis at a level, in the family's direction."""
        fine, geometry = self._fine, self._geometry
        degree = min(fine.degree, 2 if self._is_slender else level.degree)
        if self._bending and (self._is_slender or degree > 1):
            demand = float(np.median(self._bending))
            if demand > _THINNEST:
                return fine.union(geometry)
            if demand > _THIN and fine.breaks:
                degree = fine.degree
        bending = self._bending if fine.breaks else ()
        # The weights of a NURBS must be in the space, or even the constants are not.
        if not (level.exact or self._rational):
            for lowered in sorted({degree, max(degree, geometry.degree)}):
                if found := self._simplified(lowered, fine, level.stride, bending):
                    return found
        whole = geometry.elevated(max(degree, geometry.degree))
        return self._closed(_filled(whole, fine, level.stride, bending))

    def coarser(self, basis: Basis, stride: float) -> Basis:
        """Return a basis within a coarse one, whose cells span so many of that one's functions.

        It keeps the cells that the bending of whole patches needs, and the knots that their shape
        does. A cycle's smoother sees the bending of pieces, which the local solvers do not.
        """
        geometry, bending = self._geometry, self._bending
        if bending:
            if np.median(bending) > _THINNEST:
                return basis
            cells = np.interp(basis.edges, self._fine.edges, np.cumsum([0, *bending]))
            bending = tuple((self._share * np.diff(cells)).round(9).tolist())
        if not self._rational and (found := self._simplified(basis.degree, basis, stride, bending)):
            found = _common((found, basis))
            if found.contains(geometry) or self._misses(found)[1].sum() <= 1:
                return found
        if not basis.contains(geometry):
            return basis
        return self._closed(_filled(geometry.elevated(basis.degree), basis, stride, bending))

    def _closed(self, basis: Basis) -> Basis:
        return basis.union(basis.mirrored) if self._family.closes_reversed else basis

    def _simplified(
        self, degree: int, fine: Basis, stride: float, bending: tuple[float, ...]
    ) -> Basis | None:
        """Return a basis with only those knots of the geometry that its shape needs, if one does.

        A coarse space that misses the shape by δ gives a rotation ω the strain ω·∇δ.
        """
        geometry, kept = self._geometry, Basis(degree)
        for _ in range(_ROUNDS):
            basis = self._closed(_filled(kept, fine, stride, bending))
            if basis.contains(geometry):
                return basis
            places, misses = self._misses(basis)
            if misses.sum() <= 1:
                return basis
            by_knot = np.histogram(places, _midpoints(geometry.edges), weights=misses)[0]
            padded = np.r_[0, by_knot, 0]
            peaks = (by_knot >= np.maximum(padded[:-2], padded[2:])) & (4 * by_knot > padded.max())
            pairs = [geometry.pairs[k] for k in np.flatnonzero(peaks)]
            more = kept.union(Basis.of(degree, [(t, min(s, degree - 1)) for t, s in pairs]))
            if more == kept:
                break
            kept = more
        return None

    def _misses(self, basis: Basis) -> tuple[Array, Array]:
        """Return places along the family, and their shares of the mean of (|∇δ|/tolerance)²."""
        geometry, (polygons, tolerances) = self._geometry, self._polygons
        both, flat = geometry.union(basis), polygons.reshape(len(polygons), -1)
        exact = prolongation(geometry, both) @ flat
        fitted = prolongation(basis, both) @ (projection(geometry, basis) @ flat)
        legs, errors = (
            np.linalg.norm(np.diff(points, axis=0).reshape(-1, *polygons.shape[1:]), axis=2)
            for points in (exact, fitted - exact)
        )
        total = legs.sum()
        shares = (errors / tolerances) ** 2 / (legs + 1e-9 * total) / total
        return (both.greville[1:] + both.greville[:-1]) / 2, shares.sum(axis=1)

    @cached_property
    def _polygons(self) -> tuple[Array, Array]:
        """The control polygons along the family, (functions, count, d), with their tolerances."""
        polygons, tolerances = [], []
        for patch, axis, flip, tolerance in self._curved:
            net = np.moveaxis(patch.coefficients, (axis + 1, 0), (0, -1))
            net = (net[::-1] if flip else net).reshape(len(net), -1)
            net = prolongation(patch.bases[axis].turned(flip), self._geometry) @ (net - net[0])
            polygons.append(net.reshape(len(net), -1, len(patch.bases)))
            tolerances += [tolerance] * polygons[-1].shape[1]
        return np.concatenate(polygons, axis=1), np.array(tolerances)


def _slenderness(patch: Nurbs, axis: int, flip: bool, edges: Array) -> Array:
    """Return each element's length over the thickness there, divided by the patch's aspect."""
    steps = np.diff(edges)
    if patch.jacobian is not None:
        return steps
    d, middles = len(patch.bases), (edges[1:] + edges[:-1]) / 2
    grid = [gauss(np.array([0.0, 1.0]), 3).points] * d
    grid[axis] = 1 - middles if flip else middles
    speeds = np.moveaxis(np.linalg.norm(patch.jet(grid)[1], axis=0), axis + 1, 1)
    speeds = speeds.reshape(d, len(steps), -1).mean(axis=2)
    along, across = speeds[axis], np.delete(speeds, axis, axis=0)
    mean_ratio = (along @ steps) / (across @ steps).min()
    return np.asarray(steps * along / across.min(axis=0) / mean_ratio)


def _midpoints(edges: Array) -> Array:
    """Return the bounds of the stretches of [0, 1] that are nearest to each inner edge."""
    return np.r_[0, (edges[1:-2] + edges[2:-1]) / 2, 1] if len(edges) > 2 else edges[:1]


@lru_cache(maxsize=256)
def _span(bases: tuple[Basis, ...]) -> Basis:
    """Return the smallest basis that contains all."""
    return Basis.of(max(b.degree for b in bases), sorted(pair for b in bases for pair in b.pairs))


@lru_cache(maxsize=256)
def _common(bases: tuple[Basis, ...]) -> Basis:
    """Return the largest basis that all contain, given that they have one degree."""
    first = min(bases, key=lambda basis: basis.size)
    knots, smoothness = first.edges, np.array([-1, *first.smoothness, -1])
    for other in bases:
        place = np.searchsorted(other.edges, nearest(other.edges, knots))
        shared = np.abs(other.edges[place] - knots) <= KNOT_TOLERANCE
        smoothness = np.maximum(smoothness, np.array([-1, *other.smoothness, -1])[place])
        knots, smoothness = knots[shared], smoothness[shared]
    return Basis(first.degree, tuple(knots[1:-1].tolist()), tuple(smoothness[1:-1].tolist()))


@lru_cache(maxsize=1024)
def _filled(kept: Basis, fine: Basis, stride: float, bending: tuple[float, ...]) -> Basis:
    """Cut the elements of `kept` at fine knots, evenly in the number of cells that is asked for.

    That number follows the fine functions, so a graded mesh has a graded coarse space.
    """
    if not fine.breaks:
        return kept
    repeats = fine.degree - np.array(fine.smoothness)
    demand = np.minimum(np.r_[repeats[0], repeats], np.r_[repeats, repeats[-1]]) / stride
    if bending:
        demand = np.maximum(demand, np.array(bending) * (2 if kept.degree == 1 else 1))
    # The least demand keeps the sums strictly ascending.
    cells = np.r_[0, np.cumsum(np.clip(demand, 1e-9, 1))]
    wanted = [np.empty(0)]
    for low, high in pairwise(np.interp(kept.edges, fine.edges, cells).tolist()):
        if (count := int(high - low + 0.499)) > 1:
            wanted.append(low + (high - low) * (np.arange(1, count) - 1e-6) / count)
    knots = fine.edges[np.searchsorted(cells, nearest(cells, np.concatenate(wanted)))]
    return kept.union(Basis.of(kept.degree, [(t, kept.degree - 1) for t in knots if 0 < t < 1]))
