"""Holding a free body at as few dofs as it has free motions.

Such pins are statically determinate: under balanced loads they carry no force, and so change the
answer by a rigid motion only. With them, every method sees a supported body.
"""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from ..base.arrays import Array, Indices
from .constraints import Directions
from .interfaces import Copies
from .nullspace import FreeModes, PartModes
from .space import Space

# Dofs whose leverage differs by less than this share are equally good. Their coordinates then
# decide, so that the pins do not depend on the number of ranks.
_TIE = 1e-9


def with_pins(directions: Directions, copies: Copies, free: Sequence[FreeModes]) -> Directions:
    """Return the directions, and one more for each free motion. Collective.

    The pins are the pivots of a QR factorisation of the motions, so they lie far apart, and in
    stiff pieces rather than in soft ones.
    """
    space = copies.space
    nodes = np.union1d(_on_boundaries(space, copies.masters), directions.torn_nodes)
    projectors = np.zeros((len(nodes), space.components, space.components))
    projectors[np.searchsorted(nodes, directions.torn_nodes)] = directions.projectors
    pieces, modes = space.piece_of(nodes), PartModes(space)
    for part in free:
        rows = np.flatnonzero(space.mesh.parts[pieces] == part.part)
        points = space.block_points[nodes[rows]]
        motions = modes.at(part.part, points) @ part.amplitudes
        motions *= np.sqrt(space.mesh.moduli[pieces[rows], None, None])
        projectors[rows] = _pinned(space.comm, projectors[rows], points, motions)
    held = projectors.any(axis=(1, 2))
    masters = np.searchsorted(copies.masters, nodes[held])
    return Directions(space, nodes[held], masters, projectors[held], directions.coupling)


def _pinned(comm: MPI.Intracomm, projectors: Array, points: Array, motions: Array) -> Array:
    """Add directions to the nodes' projectors until they stop all the motions, (n, c, k)."""
    identity = np.eye(motions.shape[1])
    for _ in range(motions.shape[2]):
        leverage = np.linalg.norm((identity - projectors) @ motions, axis=2)
        best = comm.allreduce(leverage.max(initial=0), MPI.MAX)
        nodes, axes = np.nonzero(leverage >= (1 - _TIE) * best)
        key = [np.inf]
        if len(nodes):
            first = np.lexsort((axes, *points[nodes].T[::-1]))[0]
            node, key = nodes[first], [*points[nodes[first]], axes[first], comm.rank]
        owner, stopped = int(comm.allreduce(key, MPI.MIN)[-1]), np.empty(motions.shape[2])
        if owner == comm.rank:
            direction = (identity - projectors[node])[axes[first]]
            projectors[node] += np.outer(direction, direction) / (direction @ direction)
            stopped = direction @ motions[node]
        comm.Bcast(stopped, owner)
        motions = motions - motions @ np.outer(stopped, stopped) / (stopped @ stopped)
    return projectors


def _on_boundaries(space: Space, nodes: Indices) -> Indices:
    """Return those of the local nodes that lie on the boundary of their block."""
    pieces = space.piece_of(nodes)
    rest, outer = nodes - space.bounds[pieces], np.zeros(len(nodes), dtype=bool)
    firsts, shapes = np.zeros_like(space.shapes), space.mesh.shapes[space.mesh.wholes]
    for k, cutout in space.mesh.cutouts.items():
        firsts[k] = [segment.functions.start for segment in cutout.segments]
    for axis in reversed(range(space.dimension)):
        rest, index = np.divmod(rest, space.shapes[pieces, axis])
        index += firsts[pieces, axis]
        outer |= (index == 0) | (index == shapes[pieces, axis] - 1)
    return nodes[outer]
