"""The values that the supports prescribe in one load case, and where they disagree."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..base.arrays import Array, Mask
from ..parallel.comm import together, total
from ..problem.conditions import EssentialCondition
from .dirichlet import DirichletDirections
from .nodal import Conditions
from .runs import lengths, maxima_by, times, trace_of

# Two supports agree if they differ by less than this fraction of the largest prescribed value.
_AGREEMENT = 1e-8

# Coordinates with six digits give a normal to about this angle, in radians.
_NORMAL_ERROR = 1e-4


@dataclass(frozen=True, eq=False)
class DirichletValues:
    """The supports' values at the constrained nodes of this rank."""

    directions: DirichletDirections
    supports: Sequence[EssentialCondition]
    nodal: Array  # (nodes, c): the prescribed field, which is zero in the free directions
    wanted: Array  # (conditions, c): what each condition asks for
    is_overridden: Mask  # for each condition, whether later supports keep it from being met
    disagreements: Array  # for each support, the most by which it is missed on any rank

    @property
    def warnings(self) -> list[str]:
        """The warnings on supports that later ones override."""
        return [
            f"{self.supports[number].place.label}: a later support disagrees with it by up to "
            f"{self.disagreements[number]:.3g} on nodes that they share; the later one wins"
            for number in np.flatnonzero(self.disagreements).tolist()
        ]


def evaluate_supports(
    directions: DirichletDirections, supports: Sequence[EssentialCondition]
) -> DirichletValues:
    """Evaluate and interpolate the data of supports that the directions serve. Collective."""
    space, conditions = directions.space, directions.conditions
    with together(space.comm):
        parts = [trace.coefficients(supports[trace.support]) for trace in directions.traces]
    coefficients = np.concatenate([np.empty((0, space.components)), *parts])
    wanted = directions.gather(space.comm, coefficients)
    nodal = directions.precedence(wanted)

    misses = lengths(times(conditions.projector, wanted - nodal[conditions.node]))
    misses[misses <= _explained_misses(conditions, wanted, nodal)] = 0
    own = maxima_by(conditions.support, misses, len(supports))
    maxima = total(space.comm, np.r_[own, np.abs(wanted).max(initial=0)], MPI.MAX)
    worst, tolerance = maxima[:-1], _AGREEMENT * maxima[-1]
    disagreements = np.where(worst > tolerance, worst, 0.0)
    return DirichletValues(directions, supports, nodal, wanted, misses > tolerance, disagreements)


def _explained_misses(conditions: Conditions, wanted: Array, nodal: Array) -> Array:
    """Return by how much the errors in the rollers' normals alone may make each condition miss."""
    rows = np.flatnonzero(conditions.is_roller)
    nodes = conditions.node[rows]
    values = nodal[nodes]
    angles = _NORMAL_ERROR + 2 * conditions.neglected_angle[rows]
    rounding = angles * np.maximum(lengths(values), lengths(wanted[rows]))
    # On a curved roller, some of a tangential displacement shows in the normal coefficient.
    turning = np.sqrt(abs(trace_of(conditions.normal_covariance[rows])))
    leak = turning * lengths(values - times(conditions.projector[rows], values))
    return np.asarray(maxima_by(nodes, rounding + leak, len(nodal))[conditions.node])
