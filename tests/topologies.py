"""What must hold of every topology, checked point by point."""

import numpy as np

from afieti_mpi import Geometry
from afieti_mpi.geometry.gluing import find_topology
from afieti_mpi.geometry.topology import entity_codes


def topology_of(patches, **keywords):
    topology = find_topology(Geometry(patches, **keywords))
    assert_closed(topology)
    if topology.blocks:
        assert_closed(topology.blocks.topology)
    return topology


def counts(topology):
    """Interfaces, outer faces and connected parts."""
    return len(topology.interfaces), topology.outer.sum(), topology.parts.max() + 1


def joins(topology):
    """Blocks, the interfaces and the ties between them, and connected parts."""
    blocks = topology.blocks.topology
    assert blocks.parts.max() == topology.parts.max()
    return len(blocks.patches), len(blocks.interfaces), len(blocks.contacts), blocks.parts.max() + 1


def assert_closed(topology):
    """Interfaces are one function with proportional weights; collapsed points are identical."""
    joins = topology.interfaces
    for pair, sides, axes, flips in zip(
        joins.patches, joins.sides, joins.axes, joins.flips, strict=True
    ):
        first, second = (topology.patches[i] for i in pair)
        assert axes[sides[0] // 2] == sides[1] // 2
        assert not flips[sides[0] // 2]
        here = [np.array([0, 0.11, 0.37, 0.83, 1])] * len(axes)
        there = [1 - here[k] if flips[k] else here[k] for k in np.argsort(axes)]
        here[sides[0] // 2], there[sides[1] // 2] = sides[:, None] % 2.0
        points = first.values(here)
        gap = np.abs(points - second.values(there).transpose(0, *axes + 1)).max()
        assert gap <= 2e-13 * first.diameter + 5e-15 * np.abs(points).max()
        weight = second.weight(there)
        ratio = first.weight(here) / (weight.transpose(axes) if np.ndim(weight) else weight)
        assert np.ptp(ratio) <= 2e-13 * np.max(ratio)
    for patch, entity, axis in np.argwhere(topology.collapsed):
        code = entity_codes(topology.dimension)[entity]
        index = [(slice(1), slice(-1, None), slice(None))[c] for c in code]
        assert not np.ptp(topology.patches[patch].coefficients[:, *index], axis=axis + 1).any()
