"""Which directions the supports constrain. They are found once, and serve every load case."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from ..mesh.faceted.kinks import TANGENT_DEGREES
from ..parallel.comm import together, total
from ..problem.conditions import Dirichlet, EssentialCondition
from .constraints import Directions
from .interfaces import Copies
from .nodal import merge_candidates
from .precedence import order_conditions
from .runs import maxima_by, trace_of
from .sliding import sliding_of
from .traces import find_traces

# A normal that is turned by less than this, to make it tangent, differed by rounded digits only.
_ROUNDED_ANGLE = np.radians(TANGENT_DEGREES / 10)

# Projectors that differ by less than this in every entry constrain the same directions.
_SAME_PROJECTOR = 1e-9


class DirichletDirections(Directions):
    """The directions that supports constrain, with what it takes to find their values.

    Making this object is collective, and is the only geometric search that the supports need. Its
    methods do not communicate.
    """

    def __init__(self, copies: Copies, supports: Sequence[EssentialCondition]) -> None:
        self.supports, comm = supports, copies.space.comm
        with together(comm):
            self.traces, candidates = find_traces(copies, supports)
        merged = merge_candidates(copies.space, candidates, supports)
        nodes = np.searchsorted(copies.masters, merged.numbers)
        self.sliding = sliding_of(copies, supports, self.traces, merged)
        coupling = self.sliding.coupling if self.sliding else None
        super().__init__(copies.space, merged.numbers, nodes, merged.subspaces.projectors, coupling)
        self.true_projectors = merged.subspaces.true_projectors
        self.greville_points = merged.greville_points
        self.conditions, self.gather = merged.conditions, merged.gather
        self.precedence = order_conditions(
            self.conditions.node, self.conditions.projector, trace_of(self.projectors)
        )

        angles = maxima_by(self.conditions.support, self.conditions.neglected_angle, len(supports))
        self.warnings = [
            f"{supports[number].place.label}: it meets another face or support at less than "
            f"{TANGENT_DEGREES}°, so the two count as tangent, and the body may slide there; if "
            'that is a real corner, hold it by a support with a "where"'
            for number in np.flatnonzero(total(comm, angles, MPI.MAX) > _ROUNDED_ANGLE).tolist()
        ]

    def serves(self, supports: Sequence[EssentialCondition]) -> bool:
        """Tell, without a search, whether supports differ from ours in their values alone."""
        return [*map(_without_value, supports)] == [*map(_without_value, self.supports)]

    def agrees_with(self, other: "DirichletDirections") -> bool:
        """Tell whether both constrain the same directions of this rank's masters."""
        return np.array_equal(self.nodes, other.nodes) and np.allclose(
            self.projectors, other.projectors, rtol=0, atol=_SAME_PROJECTOR
        )


def _without_value(support: EssentialCondition) -> object:
    place, components = support.place, support.components if isinstance(support, Dirichlet) else ()
    return place.key, components
