"""Which vertices, edges and faces of different patches are one, and whose copy is the master."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Indices, Mask
from ..geometry.topology import FREE, Topology, components, entity_codes, entity_number


@dataclass(frozen=True, eq=False)
class Masters:
    """For each entity of each patch, the copy that carries its functions."""

    patch: Indices  # (patches, 3ᵈ)
    entity: Indices  # (patches, 3ᵈ)
    axes: Indices  # (patches, 3ᵈ, d): the master's axis along each of ours, or −1 if it has none
    flips: Mask  # (patches, 3ᵈ, d): whether it runs the other way

    def along(self, table: Indices) -> Indices:
        """From a (patches, d) table, the master's entry along each axis: (patches, 3ᵈ, d)."""
        return np.asarray(table[self.patch[:, :, None], self.axes])


@dataclass(frozen=True, eq=False)
class Entities:
    """Labels that agree where entities, or directions along them, are one."""

    labels: Indices  # (patches, 3ᵈ)
    arrows: Indices  # (patches, 3ᵈ, d, 2): along each axis, forwards and backwards
    spans: Mask  # (patches, 3ᵈ, d): the axes along which the entity extends

    @staticmethod
    def of(topology: Topology) -> "Entities":
        count, kinds, d = topology.collapsed.shape
        spans = (entity_codes(d) == FREE) & ~topology.collapsed
        first, second, axes, flips = map(
            np.concatenate, zip(_glued(topology), _collapsed(topology), strict=True)
        )
        labels = components(count * kinds, first, second)
        link, axis = np.nonzero(spans.reshape(-1, d)[first])
        ours = 2 * (d * first[link] + axis)
        theirs = 2 * (d * second[link] + axes[link, axis]) + flips[link, axis]
        arrows = components(2 * spans.size, np.r_[ours, ours ^ 1], np.r_[theirs, theirs ^ 1])
        return Entities(
            labels.reshape(count, kinds), arrows.reshape(*spans.shape, 2).astype(np.int32), spans
        )

    def masters(self, shapes: Indices) -> Masters:
        """Elect the copy with the fewest functions, given each patch's counts (patches, d)."""
        count, kinds, d = self.spans.shape
        functions = np.where(self.spans, shapes[:, None], 1).prod(axis=2).astype(float)
        functions[(self.spans != (entity_codes(d) == FREE)).any(axis=2)] = np.inf
        order = np.lexsort((functions.ravel(), self.labels.ravel()))
        elected = order[np.flatnonzero(np.diff(self.labels.ravel()[order], prepend=-1))]
        patch, entity = np.divmod(elected[self.labels].astype(np.int32), kinds)
        axes = np.full((count, kinds, d), -1, dtype=np.int8)
        flips = np.zeros((count, kinds, d), dtype=bool)
        for axis, flip in np.ndindex(d, 2):
            arrow = self.arrows[patch, entity, axis, flip]
            same = self.spans & (self.arrows[..., 0] == arrow[..., None])
            axes[same], flips[same] = axis, flip
        return Masters(patch, entity, axes, flips)


_Links = tuple[Indices, Indices, Indices, Mask]  # two entities, and how their axes pair


def _glued(topology: Topology) -> _Links:
    """The entities that each interface joins."""
    d, faces = topology.dimension, topology.interfaces
    codes = entity_codes(d)
    normals, ends = np.divmod(faces.sides, 2)
    row, entity = np.nonzero(codes.T[normals[:, 0]] == ends[:, :1])
    ours, axes, flips = codes[entity], faces.axes[row], faces.flips[row]
    theirs = np.empty_like(ours)
    np.put_along_axis(theirs, axes, np.where(ours == FREE, FREE, ours ^ flips), axis=1)
    theirs[np.arange(len(row)), normals[row, 1]] = ends[row, 1]
    starts = len(codes) * faces.patches[row]
    return starts[:, 0] + entity, starts[:, 1] + entity_number(theirs), axes, flips


def _collapsed(topology: Topology) -> _Links:
    """An entity that is collapsed along an axis is one with both its ends there."""
    d = topology.dimension
    patch, entity, axis = (np.repeat(index, 2) for index in np.nonzero(topology.collapsed))
    ends = entity_codes(d)[entity]
    ends[np.arange(len(axis)), axis] = np.arange(len(axis)) % 2
    same = np.broadcast_to(np.arange(d), ends.shape)
    return 3**d * patch + entity, 3**d * patch + entity_number(ends), same, same < 0
