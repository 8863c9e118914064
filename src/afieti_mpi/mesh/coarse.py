"""The coarse spline space of the balancing method: the same body, on knots that the mesh has."""

from collections.abc import Callable

import numpy as np

from ..splines.basis import Basis
from .directions import Bases, Family, find_families, mapped, nearest
from .nesting import nested_under
from .plan import Plan

# Along a slender piece, coarse cells are about this many times as long as the piece is thick.
_CELL = 3.0


def coarse_bases(plan: Plan) -> Bases:
    """Bases that the plan's own contain, nested under the same masters."""
    lowest = min(2, plan.degree)
    geometry = [
        tuple(b if b.degree >= lowest else b.elevated(lowest) for b in piece.bases)
        for piece in plan.topology.patches
    ]
    aspects = plan.extents / plan.extents.min(axis=1, keepdims=True)
    slender = [
        family
        for family in find_families(plan.topology)
        if any(aspects[piece, axis] > 1.5 * _CELL for piece, axis, _ in family.members)
    ]
    bases = mapped(geometry, ((f, _with_fine_knots(plan, f, geometry)) for f in slender))
    return nested_under(bases, plan.masters)


def _with_fine_knots(plan: Plan, family: Family, geometry: Bases) -> Callable[[Basis], Basis]:
    spans = family.knots(geometry)
    lengths = family.lengths(plan.topology.patches, spans.edges).mean(axis=2)
    widths = plan.extents[[piece for piece, _, _ in family.members]].min(axis=1)
    cells = np.round((lengths / widths[:, None]).max(axis=0) / _CELL)
    fine = np.r_[0, family.common_knots(plan.bases), 1]
    wanted = spans.subdivided(np.clip(cells, 1, 2 * len(fine)).astype(int), 0)
    knots = set(nearest(fine, wanted.edges).tolist()) - {0.0, 1.0}
    if cells.max() <= 1 or not knots:
        return lambda basis: basis
    # Smooth fine knots belong to the fine space only at its own degree.
    extra = Basis.of(plan.degree, [(knot, plan.degree - 1) for knot in knots])
    return lambda basis: basis.union(extra)
