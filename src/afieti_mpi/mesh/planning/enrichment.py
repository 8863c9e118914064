"""The two spaces of the next degree against which the error of a solution is estimated.

Between the knots at which the solution may have a kink, a direction either has enough elements of
full smoothness, or it has not. In the first case the solution is compared with a smoother spline.
In the second that tells too little, and the residual is measured in an enriched space.
"""

from functools import lru_cache

import numpy as np

from ...base.arrays import Indices
from ...splines.basis import KNOT_TOLERANCE, Basis
from ..chains import Bases, find_families, mapped, nearest
from .plan import Plan

# A stretch of few elements can miss the error by a coincidence of symmetry. A large mesh of such
# stretches has so many that this evens out. So below this many dofs, where the residual is cheap,
# a stretch needs more elements than the degree, and above it only two.
_SMALL = 30_000
# For the same reason, the enriched space of a mesh below this many dofs is two degrees higher.
_TINY = 3_000


@lru_cache(maxsize=1024)
def smoother(basis: Basis, geometry: Basis) -> Basis:
    """Return the basis of the next degree that is smoother wherever the exact solution is.

    That is at the knots of full smoothness which the geometry does not have.
    """
    knots, smoothness = basis.edges[1:-1], np.array(basis.smoothness, int)
    own = np.abs(nearest(geometry.edges, knots) - knots) > KNOT_TOLERANCE
    raised = smoothness + (own & (smoothness == basis.degree - 1))
    return Basis(basis.degree + 1, basis.breaks, tuple(raised.tolist()))


def is_short(basis: Basis, geometry: Basis, dofs: int) -> bool:
    """Tell whether a smooth stretch has too few elements, in a mesh with so many dofs."""
    return int(np.diff(stretches(basis, geometry)).min()) <= (basis.degree if dofs < _SMALL else 1)


def enriched_bases(plan: Plan) -> Bases:
    """Raise the degree in every family of directions that has a short stretch."""
    shapes, bases, dofs = plan.topology.patches, plan.bases, plan.dofs
    degree = plan.degree + (2 if dofs < _TINY else 1)
    short = (
        family
        for family in find_families(plan.topology)
        if any(is_short(bases[p][a], shapes[p].bases[a], dofs) for p, a, _ in family.members)
    )
    return mapped(bases, ((family, lambda basis: basis.elevated(degree)) for family in short))


@lru_cache(maxsize=1024)
def stretches(basis: Basis, geometry: Basis) -> Indices:
    """Return the numbers of the `edges` at which the solution may have a kink, with both ends."""
    kept = np.equal(smoother(basis, geometry).smoothness, basis.smoothness)
    return np.flatnonzero(np.r_[True, kept, True])
