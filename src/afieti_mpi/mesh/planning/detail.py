"""The space that holds a mesh, and resolves the features of the data that its elements miss."""

from collections.abc import Sequence

from ...problem.data import PER_VOLUME, Datum
from ...splines.basis import Basis
from ..chains import Bases, find_families
from .features import Features
from .plan import Plan

_ACCURACY = 0.01  # a fainter feature adds little to the error of a mesh that misses it
_PER_CHORD = 4


def detailed_bases(data: Sequence[Datum], with_mass: bool, plan: Plan) -> Bases:
    """Return the bases with knots for the plan's materials and some more data.

    The densities count only `with_mass`. The sample of a box gets no knots.
    """
    if plan.copies is not None:
        return plan.bases
    materials = [datum for datum in plan.graded if with_mass or datum.role != PER_VOLUME]
    families, smoothness = find_families(plan.topology), plan.degree - 1
    features = Features(plan.blocks, families, [*materials, *data], plan.tolerance)
    pairs = zip(plan.bases, features.with_jumps(plan.bases, smoothness), strict=True)
    both = [tuple(map(Basis.union, own, other)) for own, other in pairs]
    return features.resolved(both, smoothness, _ACCURACY, _PER_CHORD)
