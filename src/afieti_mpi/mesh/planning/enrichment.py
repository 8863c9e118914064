"""The two spaces of the next degree against which the error of a solution is estimated.

Between the knots at which the solution may have a kink, a direction either has enough elements of
full smoothness, or it has not. In the first case the solution is compared with a smoother spline.
In the second that tells too little, and the residual is measured in an enriched space. So it is
where slender elements may lock, or hide a boundary layer, since both leave a smooth solution.
"""

from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import takewhile
from math import ceil, log
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Indices, Mask
from ...splines.basis import KNOT_TOLERANCE, Basis
from ..chains import Bases, KnotChain, find_families, mapped, nearest, shapes_of
from .grading import THINNEST
from .plan import Plan

# A stretch of few elements can miss the error by a coincidence of symmetry. A large mesh of such
# stretches has so many that this evens out. So below this many dofs, where the residual is cheap,
# a stretch needs more elements than the degree, and above it only two.
_SMALL = 30_000
# For the same reason, a short stretch rises by two degrees in a mesh below this many dofs. Such a
# mesh is also enriched with up to so many elements per degree, where smooth kinks look singular.
_TINY, _COARSE = 3_000, 2
# An element is slender if it is this many times as long as the body is thick.
_SLENDER = 3.0
# Locking is looked for with this many waves in a smooth stretch, as in a low mode of a shell.
_WAVES = 2
# A higher degree finds only a part of a singularity. So a small mesh gets layers at the ends of its
# pieces: the most that leave it with so many dofs, or with fewer if it is plane or may lock,
# since it is then solved by a factor.
_EXTRA_LAYERS, MOST_LAYERED, MOST_FACTORED = (0, 1, 2, 3, 6), 8_000, 4_000
_LAYER = 0.25  # the share of the thickness that each layer leaves
# A layer is this many times as thick as the tolerance of a `where`, lest a support grip all of it.
_CLEARANCE = 20


@lru_cache(maxsize=1024)
def smoother(basis: Basis, geometry: Basis) -> Basis:
    """Return the basis of the next degree that is smoother wherever the exact solution is.

    That is at the knots of full smoothness which the geometry does not have.
    """
    knots, smoothness = basis.edges[1:-1], np.array(basis.smoothness, int)
    own = np.abs(nearest(geometry.edges, knots) - knots) > KNOT_TOLERANCE
    raised = smoothness + (own & (smoothness == basis.degree - 1))
    return Basis(basis.degree + 1, basis.breaks, tuple(raised.tolist()))


@lru_cache(maxsize=1024)
def stretches(basis: Basis, geometry: Basis) -> Indices:
    """Return the numbers of the `edges` at which the solution may have a kink, with both ends."""
    kept = np.equal(smoother(basis, geometry).smoothness, basis.smoothness)
    return np.flatnonzero(np.r_[True, kept, True])


def slenderness(extents: Array, outer: Mask, volume_and_area: Array) -> Array:
    """Return the extents (pieces, d) over the body's thickness at each piece.

    That is the piece's own between two outer sides, or else the mean of the whole body.
    """
    (volume, area), d = volume_and_area, extents.shape[1]
    own = np.where(outer.reshape(-1, d, 2).all(axis=2), extents, np.inf).min(axis=1, keepdims=True)
    mean = d * volume / area  # half the side of a cube, and about the thickness of a sheet
    return np.asarray(extents / np.where(own < np.inf, np.minimum(own, 2 * mean), mean))


def volumes_and_areas(extents: Array, outer: Mask) -> Array:
    """Return roughly each piece's volume and its outer surface, of shape (pieces, 2)."""
    volumes = extents.prod(axis=1)
    return np.column_stack([volumes, volumes * (outer / extents.repeat(2, axis=1)).sum(axis=1)])


class MeshAxis(NamedTuple):
    """One axis of some pieces, in a mesh with so many dofs."""

    basis: Basis
    geometry: Basis
    slenderness: float  # the largest of those pieces
    dofs: int
    bends: bool  # whether the field is a displacement

    @property
    def aspect(self) -> float:
        """The longest element over the body's thickness."""
        return self.slenderness * float(np.diff(self.basis.edges).max())

    @property
    def fewest(self) -> int:
        """The elements of the shortest smooth stretch."""
        return int(np.diff(stretches(self.basis, self.geometry)).min())

    @property
    def is_short(self) -> bool:
        """Whether a smooth stretch has too few elements."""
        return self.fewest <= (self.basis.degree if self.dofs < _SMALL else 1)

    @property
    def may_lock(self) -> bool:
        """Whether bending may cause a false shear or stretch that is stiffer than itself.

        In a wave of n elements, the ratio of their strains is about aspect / (2·n^(p − 1)),
        and it matters from a quarter on.
        """
        bounds = self.basis.edges[stretches(self.basis, self.geometry)]
        elements = np.diff(bounds).min() / np.diff(self.basis.edges).max()
        resolved = max(elements / _WAVES, 1) ** (self.basis.degree - 1) / 2
        return self.bends and self.aspect > max(_SLENDER, resolved)

    @property
    def hides_layers(self) -> bool:
        """Whether the enriched space is to look for boundary layers within the end elements."""
        return self.dofs < _SMALL and self.aspect > _SLENDER

    @property
    def is_enriched(self) -> bool:
        is_coarse = self.dofs < _TINY and self.fewest <= _COARSE * self.basis.degree
        return is_coarse or self.is_short or self.may_lock or self.hides_layers


def enriched_bases(plan: Plan) -> Bases:
    """Raise the degree where a family of directions is short or may lock, and add end layers.

    A tiny mesh is enriched in every direction.
    """
    families, is_tiny = _directions(plan), plan.dofs < _TINY
    locks = any(member.may_lock for members in families.values() for member in members)

    def space(rise: int, extra: int) -> Bases:
        changes = []
        for family, members in families.items():
            short = any(member.is_short for member in members)
            raised = short or is_tiny or any(member.may_lock for member in members)
            if raised or any(member.is_enriched for member in members):
                degree = plan.degree + (rise if short else 1 if raised else 0)
                slender = max(m.slenderness if m.hides_layers else 0.0 for m in members)
                layers = _layers(plan, family, slender, extra)
                changes.append((family, partial(_enriched, degree=degree, knots=layers)))
        return mapped(plan.bases, changes)

    rise = 2 if is_tiny else 1
    most = MOST_FACTORED if locks or plan.dimension == 2 else MOST_LAYERED

    def fits(bases: Bases) -> bool:
        return bool(plan.components * plan.counts @ shapes_of(bases).prod(axis=1) <= most)

    spaces = (space(rise, extra) for extra in _EXTRA_LAYERS if plan.dofs < most)
    fitting = list(takewhile(fits, spaces))
    return fitting[-1] if fitting else space(1 if locks else rise, 0)


def _directions(plan: Plan) -> dict[KnotChain, list[MeshAxis]]:
    """Return the distinct directions of each family."""
    outer, patches, found = plan.topology.outer, plan.topology.patches, {}
    sums = plan.counts @ volumes_and_areas(plan.extents, outer)
    slender = slenderness(plan.extents, outer, sums).tolist()
    mesh = plan.dofs, plan.components > 1
    for family in find_families(plan.topology):
        largest: dict[tuple[Basis, Basis], float] = {}
        for p, axis, _ in family.members:
            bases = plan.bases[p][axis], patches[p].bases[axis]
            largest[bases] = max(largest.get(bases, 0.0), slender[p][axis])
        found[family] = [MeshAxis(*bases, value, *mesh) for bases, value in largest.items()]
    return found


def _layers(plan: Plan, family: KnotChain, slender: float, extra: int) -> list[float]:
    """Return knots that close in on both ends: down to the body's thickness, and some more.

    The family is `slender` times as long as the body is thick.
    """
    if not slender and not extra:
        return []
    edges, knots, thinnest = family.knots(plan.bases).edges[[0, 1, -2, -1]], [], np.zeros(2)
    if extra:
        lengths = family.lengths(plan.topology.patches, edges).min(axis=(0, 2))[::2]
        thinnest = _CLEARANCE * plan.tolerance / lengths.clip(plan.tolerance)
    for end, width in enumerate([edges[1], edges[2] - 1]):
        count = extra + ceil(log(max(slender * abs(width), 1), 1 / _LAYER))
        shares = _LAYER ** np.arange(1, count + 1)
        knots += (end + width * shares[shares > max(thinnest[end], THINNEST / abs(width))]).tolist()
    return knots


def _enriched(basis: Basis, degree: int, knots: Sequence[float]) -> Basis:
    return Basis.of(degree, [*basis.pairs, *((knot, degree - 1) for knot in knots)])
