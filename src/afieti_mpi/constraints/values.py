"""The values that the supports prescribe in one load case, and each one's part of the reactions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..base.arrays import Array, Mask
from ..parallel.comm import together, total
from ..problem.conditions import EssentialCondition
from .dirichlet import DirichletDirections
from .nodal import Conditions
from .precedence import with_idle_following
from .rollers import TANGENT_SINE
from .runs import lengths, maxima_by, sums_by, times, trace_of

# Two supports agree if they differ by less than this fraction of the largest prescribed value.
_AGREEMENT = 1e-8

# Coordinates with six digits give a normal to about this angle, in radians.
_NORMAL_ERROR = 1e-4
# A support with next to no area at a node still carries the directions that no other one does.
_LEAST_AREA_FRACTION = 1e-6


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
    wanted = with_idle_following(conditions, supports, directions.gather(space.comm, coefficients))
    if directions.sliding:
        wanted = _with_redundant_following(directions, supports, wanted)
    nodal = directions.precedence(wanted)

    misses = lengths(times(conditions.projector, wanted - nodal[conditions.node]))
    misses[misses <= _explained_misses(conditions, wanted, nodal)] = 0
    own = maxima_by(conditions.support, misses, len(supports))
    maxima = total(space.comm, np.r_[own, np.abs(wanted).max(initial=0)], MPI.MAX)
    worst, tolerance = maxima[:-1], _AGREEMENT * maxima[-1]
    disagreements = np.where(worst > tolerance, worst, 0.0)
    return DirichletValues(directions, supports, nodal, wanted, misses > tolerance, disagreements)


def _with_redundant_following(
    directions: DirichletDirections, supports: Sequence[EssentialCondition], wanted: Array
) -> Array:
    """Return what the conditions ask for, once rollers follow components that say the same.

    Where components hold a curved roller's normal, its own coefficient lacks what the tangential
    displacement adds to it. So it takes theirs, if the data agree at all such points. Collective.
    """
    conditions, (comm, c) = directions.conditions, (directions.space.comm, wanted.shape[1])
    with together(comm):
        parts = [t.samples(supports[t.support])[:, t.chosen].T for t in directions.traces]
    samples = directions.gather(comm, np.concatenate([np.empty((0, c)), *parts]))

    # For each condition and axis, the latest support of that component at its node, if any.
    count, axes = len(wanted), np.arange(c)
    rows, along = np.nonzero(conditions.projector[:, axes, axes] * ~conditions.is_roller[:, None])
    latest = np.full((len(directions.projectors), c), count)
    np.minimum.at(latest, (conditions.node[rows], along), rows)
    latest = latest[conditions.node]
    held, held_samples = (np.r_[a, np.zeros((1, c))][latest, axes] for a in (wanted, samples))

    normals = conditions.true_normal
    is_redundant = conditions.is_roller & (lengths(normals * (latest == count)) <= TANGENT_SINE)
    is_redundant &= trace_of(conditions.normal_covariance) > _NORMAL_ERROR**2
    misses = abs((normals * (held_samples - samples)).sum(axis=1))
    rounding = _rounding(conditions) * np.maximum(lengths(held_samples), lengths(samples))
    tolerance = _AGREEMENT * total(comm, [np.abs(samples).max(initial=0)], MPI.MAX)[0]
    differs = is_redundant & (misses > rounding + tolerance)
    agrees = total(comm, np.bincount(conditions.support, differs, len(supports))) == 0
    return np.where((is_redundant & agrees[conditions.support])[:, None], held, wanted)


def _rounding(conditions: Conditions) -> Array:
    """Return the angle, in radians, by which each roller's normal may be off."""
    return _NORMAL_ERROR + 2 * conditions.neglected_angle


def _explained_misses(conditions: Conditions, wanted: Array, nodal: Array) -> Array:
    """Return by how much the errors in the rollers' normals alone may make each condition miss."""
    rows = np.flatnonzero(conditions.is_roller)
    nodes = conditions.node[rows]
    values = nodal[nodes]
    angles = _rounding(conditions)[rows]
    rounding = angles * np.maximum(lengths(values), lengths(wanted[rows]))
    # On a curved roller, some of a tangential displacement shows in the normal coefficient.
    turning = np.sqrt(abs(trace_of(conditions.normal_covariance[rows])))
    leak = turning * lengths(values - times(conditions.projector[rows], values))
    return np.asarray(maxima_by(nodes, rounding + leak, len(nodal))[conditions.node])


def support_reactions(values: DirichletValues, forces: Array) -> Array:
    """Return each support's work on the law's null modes, given the nodes' forces (nodes, c).

    For a solid, a row of the result is a total force and its moment about the origin. Collective.
    """
    directions = values.directions
    space, conditions = directions.space, directions.conditions
    modes = space.mesh.null_modes(space.block_points[directions.torn_nodes[conditions.node]])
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
