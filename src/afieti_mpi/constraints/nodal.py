"""The supports' conditions at this rank's masters, merged from the candidates of all ranks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..base.arrays import Array, Indices, Mask
from ..parallel.comm import exchange
from ..problem.conditions import Dirichlet, EssentialCondition, Roller
from .rollers import Subspaces, constrained_subspaces, neglected_angles, smooth_surfaces
from .runs import dyads, maxima_by, run_starts, sums_by
from .space import Space
from .traces import Candidates


@dataclass(frozen=True, eq=False)
class Conditions:
    """One condition P·u = P·g per node and support. A roller has one per smooth surface."""

    node: Indices  # among the constrained nodes, ascending
    support: Indices  # descending at each node, so that the one that prevails comes first
    is_roller: Mask
    projector: Array  # (conditions, c, c): P
    normal: Array  # (conditions, c): the direction of a roller's P
    true_normal: Array  # (conditions, c): a roller's normal at the Greville point
    gain: Array  # (conditions, c): its share, by rolling area, of `Subspaces.gains`
    area: Array  # ∫Rᵢ dS over the support's faces
    covered_area: Array  # the part of that on faces where a later support has the node too
    rolling_area: Array  # a roller's area, less that on faces where a later roller has the node too
    flux: Array  # (conditions, c): ∫Rᵢ·n dS over that area; on facets, with their own normal
    normal_covariance: Array  # (conditions, c, c): of a roller's normal, under the function Rᵢ
    neglected_angle: Array  # the most by which one of its normals was turned to be tangent


@dataclass(frozen=True, eq=False)
class Gather:
    """The way from data on every rank's candidates to data on the conditions at their masters."""

    sent: dict[int, Indices]  # our candidates, by the rank of their master
    kept: Indices  # those of the received ones that count, sorted by condition
    condition: Indices  # of each kept one
    fractions: Array  # its part of its condition's area
    signs: Array  # −1 if its normal points against its condition's

    def received(self, comm: MPI.Intracomm, values: NDArray[Any]) -> NDArray[Any]:
        """Return the kept candidates' values, given those of this rank's own. Collective."""
        parcels = {rank: values[rows] for rank, rows in self.sent.items()}
        return np.concatenate([values[:0], *exchange(comm, parcels)])[self.kept]

    def __call__(self, comm: MPI.Intracomm, values: Array) -> Array:
        """Return each condition's mean, by area, of values (candidates, c). Collective."""
        values = self.received(comm, values)
        first = values[run_starts(self.condition)]  # equal values then have exactly that mean
        differences = self.fractions[:, None] * (values - first[self.condition])
        return first + sums_by(self.condition, differences, len(first))


@dataclass(frozen=True, eq=False)
class ConstrainedNodes:
    """Those of this rank's masters that a support picks."""

    numbers: Indices  # as local torn nodes, ascending
    greville_points: Array  # (nodes, d)
    subspaces: Subspaces
    conditions: Conditions
    gather: Gather


def merge_candidates(
    space: Space, candidates: Candidates, supports: Sequence[EssentialCondition]
) -> ConstrainedNodes:
    """Send the candidates to their masters, and merge those that say the same. Collective."""
    c = space.components
    owners = space.owner_of(candidates.node)
    sent = {rank: np.flatnonzero(owners == rank) for rank in np.unique(owners).tolist()}
    parcels = {rank: candidates.take(which) for rank, which in sent.items()}
    received = Candidates.joined(exchange(space.comm, parcels), space.dimension, c)
    kept = _with_best_contact(received)
    rows = received.take(kept)
    numbers, first, nodes = np.unique(rows.node, return_index=True, return_inverse=True)

    axes = np.zeros((len(supports), c), dtype=bool)
    for number, support in enumerate(supports):
        if isinstance(support, Dirichlet):
            axes[number, list(support.components)] = True
    is_roller: Mask = np.array([isinstance(s, Roller) for s in supports], dtype=bool)[rows.support]
    rollers = rows.take(is_roller)
    is_repeated = _is_covered(rollers)  # only a roller stands in for another
    surfaces = smooth_surfaces(nodes[is_roller], rollers, is_repeated)
    node_axes = sums_by(nodes, 1.0 * axes[rows.support], len(numbers)) > 0
    subspaces = constrained_subspaces(node_axes, surfaces)

    surface = np.full(len(nodes), -1)
    surface[is_roller] = surfaces.of_row
    order = np.lexsort((surface, -rows.support, nodes))
    starts = run_starts(nodes[order], rows.support[order], surface[order])
    leaders, condition = order[starts], np.empty_like(order)
    condition[order] = np.cumsum(starts) - 1
    count, of_rollers, rolls = len(leaders), condition[is_roller], is_roller[leaders]

    area = sums_by(condition, rows.area, count)
    outward = surfaces.signs[:, None] * rollers.normal_integral
    normal = sums_by(of_rollers, outward, count)
    dyad = sums_by(of_rollers, rollers.dyad_integral, count)
    covered_area = sums_by(condition, rows.area * _is_covered(rows), count)
    rolling_area = sums_by(of_rollers, rollers.area * ~is_repeated, count)
    on, bare = surface[leaders[rolls]], rolling_area[rolls]
    direction, true_normal, gain = np.zeros((3, count, c))
    direction[rolls], true_normal[rolls] = subspaces.normals[on], surfaces.true_normal[on]
    shares = bare / np.maximum(sums_by(on, bare, len(surfaces.node))[on], np.finfo(float).tiny)
    gain[rolls] = shares[:, None] * subspaces.gains[on]
    projector = axes[rows.support[leaders], None] * np.eye(c) + dyads(direction)
    signs = np.ones(len(nodes))
    signs[is_roller] = surfaces.signs
    angles = neglected_angles(rollers, surfaces, subspaces)
    return ConstrainedNodes(
        numbers=numbers - space.first,
        greville_points=rows.point[first],
        subspaces=subspaces,
        conditions=Conditions(
            node=nodes[leaders],
            support=rows.support[leaders],
            is_roller=rolls,
            projector=projector,
            normal=direction,
            true_normal=true_normal,
            gain=gain,
            area=area,
            covered_area=covered_area,
            rolling_area=rolling_area,
            flux=sums_by(of_rollers, outward * ~is_repeated[:, None], count),
            normal_covariance=dyad / area[:, None, None] - dyads(normal / area[:, None]),
            neglected_angle=maxima_by(of_rollers, angles, count),
        ),
        gather=Gather(
            sent, kept[order], condition[order], (rows.area / area[condition])[order], signs[order]
        ),
    )


def _with_best_contact(rows: Candidates) -> Indices:
    """Return the rows that count, by node and then from the latest support to the earliest.

    The rim of a supported face lies on its neighbours too, whose normals and areas must not count.
    """
    order = np.lexsort((rows.face, rows.contact, -rows.support, rows.node))
    starts, contact = run_starts(rows.node[order], rows.support[order]), rows.contact[order]
    return np.asarray(order[contact == contact[starts][np.cumsum(starts) - 1]])


def _is_covered(rows: Candidates) -> Mask:
    """Tell for each row whether a later support has the same node on the same face."""
    order = np.lexsort((-rows.support, rows.face, rows.node))
    starts, support = run_starts(rows.node[order], rows.face[order]), rows.support[order]
    covered = np.empty(len(order), dtype=bool)
    covered[order] = support < support[starts][np.cumsum(starts) - 1]
    return covered
