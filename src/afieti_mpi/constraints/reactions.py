"""Dividing the force at each constrained node among the supports that prevail there."""

import numpy as np

from ..base.arrays import Array
from ..parallel.comm import total
from .runs import sums_by, times, trace_of
from .values import DirichletValues

# A support with next to no area at a node still carries the directions that no other one does.
_LEAST_AREA_FRACTION = 1e-6


def support_reactions(values: DirichletValues, forces: Array) -> Array:
    """Return each support's work on the law's null modes, given the nodes' forces (nodes, c).

    For a solid, a row of the result is a total force and its moment about the origin. Collective.
    """
    directions = values.directions
    space, conditions = directions.space, directions.conditions
    modes = space.mesh.null_modes(space.points[directions.torn_nodes[conditions.node]])
    work = np.einsum("nc,ncm->nm", _divided(values, forces), modes)
    return total(space.comm, sums_by(conditions.support, work, len(values.supports)))


def _divided(values: DirichletValues, forces: Array) -> Array:
    """Return each condition's part of its node's force.

    The force is resolved into the supports' own directions, as if each were a spring whose
    stiffness is its area. So supports that have a direction in common divide it by area.
    """
    directions = values.directions
    conditions, (count, c) = directions.conditions, forces.shape
    parts = forces[conditions.node]
    is_shared = np.bincount(conditions.node, minlength=count) > 1
    rows = np.flatnonzero(is_shared[conditions.node])
    nodes, areas = conditions.node[rows], conditions.area[rows]

    # An overridden support keeps only the directions that later ones leave to it. That goes for all
    # the faces that it has lost, also at nodes where the values happen to agree.
    disagrees = values.disagreements[conditions.support[rows]] > 0
    lost = np.where(disagrees, conditions.covered_area[rows] / areas, 0.0)
    lost = np.where(values.is_overridden[rows], 1.0, lost)[:, None, None]
    own, left = conditions.projector[rows], directions.precedence.enforced[rows]
    is_roller = conditions.is_roller[rows, None, None]
    left = np.where(is_roller, own * trace_of(left)[:, None, None], left)
    fractions = np.maximum(areas / sums_by(nodes, areas, count)[nodes], _LEAST_AREA_FRACTION)
    springs = fractions[:, None, None] * ((1 - lost) * own + lost * left)

    shared, index = np.unique(nodes, return_inverse=True)
    stiffness = sums_by(index, springs, len(shared)) + np.eye(c) - directions.projectors[shared]
    stretch = times(np.linalg.pinv(stiffness, hermitian=True), forces[shared])
    parts[rows] = times(springs, stretch[index])
    return np.asarray(parts)
