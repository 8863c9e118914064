"""Whether the stress has settled at the probes, along the paths, and where it is largest.

The energy says little of one point. A miss is what the richer mesh changes of the stress there, as
a share of that stress.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ...base.arrays import Array, Indices, Mask
from ...parallel.comm import total
from ...results.sites.finder import ON_KNOT, Spots
from ...results.sites.located import Sites
from ...results.sites.points import at_spots
from ...results.tiles import kinks_of
from .comparison import Difference, Pair, size_of, stress_name
from .concentrations import Concentrations
from .elements import AS_LARGE, ElementRow
from .singularities import Singularities

# The largest stress is singular if a singular one reaches this share of it.
_AS_HIGH = 0.9
# The error at a point is taken as this many times its change, since the richer mesh has one too.
_MARGIN = 1.25
# Both meshes may agree at one point by chance, so this share of its element's change counts too.
_NEARBY = 0.4
# Along a path the stress counts as at least this quantile of its values.
_OF_PATH = 0.75
# A point lies on a singularity if it is on a kink or an end, to the first share of its block, in
# two directions or more that hold the second share of the element's error.
_ON_KNOT, _ON_ERROR = 1e-5, 0.75
# It must also have this share of the largest change in its cell.
_AT_PEAK = 0.5
# The elements whose misses are traced to their causes around them, one from each of so many blocks.
_MOST_TRACED = 8


class Misses(NamedTuple):
    """How far the stress is from having settled."""

    by_element: Array  # the worst of what is watched in each of ours
    singular_probes: list[int]  # those that never will, from 0; on all ranks


def misses_of(
    pair: Pair,
    found: Difference,
    evidence: Singularities,
    places: Concentrations,
    least: Array,
    sites: Sites,
) -> Misses:
    """Return the misses of a field. Collective.

    Args:
        least: The stress that counts at least, in each element.
        sites: Those of the poorer mesh.
    """
    comm, name = pair.poorer.comm, stress_name(pair.poorer)
    is_singular = evidence.rough | places.loaded | places.left_out
    peaks = [found.reported.max(initial=0), found.reported[is_singular].max(initial=0)]
    peak, singular_peak = total(comm, peaks, MPI.MAX)
    below = np.maximum(peak - found.higher, 0)
    misses = np.maximum(_MARGIN * found.shift - below, 0) / np.maximum(peak, least)
    misses[is_singular | (singular_peak > _AS_HIGH * peak)] = 0
    singular: list[int] = []
    for spots in filter(None, [sites.probe_spots, *sites.path_spots]):
        before, after = (at_spots(frame, spots, [name])[name].T for frame in pair)
        rows, own, parameters = _ours(evidence.elements, spots)
        sizes = np.nan_to_num(size_of(after))
        if spots is not sites.probe_spots:
            sizes = np.maximum(sizes, np.quantile(sizes, _OF_PATH))
        at_points = size_of(after - before)[rows]
        changes = np.fmax(at_points, _NEARBY * found.change[own])
        hopeless = places.loaded[own] | _are_singular(evidence, parameters, own)
        hopeless &= at_points > _AT_PEAK * evidence.elements.cell_maximum(found.change)[own]
        relative = _MARGIN * changes / np.maximum(sizes[rows], least[own])
        np.maximum.at(misses, own[~hopeless], relative[~hopeless])
        if spots is sites.probe_spots:
            singular = sorted(k for some in comm.allgather(rows[hopeless].tolist()) for k in some)
    return Misses(misses, singular)


def _ours(elements: ElementRow, spots: Spots) -> tuple[Indices, Indices, Array]:
    """Return the spots in our elements, those elements, and the blocks' parameters. Collective.

    A point on a knot is in the element above it.
    """
    numbers = np.flatnonzero(spots.first[:, 0] == spots.comm.rank)
    rows = elements.blocks.points(np.column_stack([spots.first[numbers, 1:], numbers]))
    own = elements.holding(rows[:, :-1] + [0, *elements.dimension * [ON_KNOT]])
    return rows[own >= 0, -1].astype(int), own[own >= 0], rows[own >= 0, 1:-1]


def _are_singular(evidence: Singularities, parameters: Array, elements: Indices) -> Mask:
    """Tell which of some points, in these elements, lie on a singularity."""
    found = evidence.rough[elements]
    for k in np.flatnonzero(found).tolist():
        bases = evidence.elements.pieces[evidence.elements.members[elements[k]]].whole.bases
        kinks = (np.array([0, 1, *kinks_of(basis)]) for basis in bases)
        is_on = np.array(
            [np.abs(own - t).min() < _ON_KNOT for own, t in zip(kinks, parameters[k], strict=True)]
        )
        found[k] = is_on.sum() > 1 and evidence.shares[is_on, elements[k]].sum() > _ON_ERROR
    return found


def causes(comm: MPI.Intracomm, elements: ElementRow, misses: Array, densities: Array) -> Array:
    """Return the miss that each direction of each element is taken to cause. Collective.

    `densities`, of that shape (d, elements), are the errors' energies per volume. An element's
    error reaches the others like the field of a balanced load.
    """
    sizes = np.sqrt(densities)
    found = misses * sizes / sizes.max(axis=0).clip(1e-300)
    peaks = np.zeros(len(elements.pieces))
    np.maximum.at(peaks, elements.members, misses)
    peaks = elements.blocks.combined(peaks, np.maximum)[elements.members]
    some = np.flatnonzero(misses > AS_LARGE * peaks)
    worst = elements.foremost(some, peaks[some].round(4), np.empty((0, len(some))), _MOST_TRACED)
    own = [(peaks[k], elements.middles[:, k]) for k in worst]
    for miss, point in chain(*comm.allgather(own)):
        reaching = sizes * elements.distances(point).clip(1) ** -(elements.dimension + 1.0)
        (largest,) = total(comm, [reaching.max(initial=1e-300)], MPI.MAX)
        found = np.maximum(found, miss * reaching / largest)
    return np.asarray(found)
