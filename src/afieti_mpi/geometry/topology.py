"""The topology of a part: its entities and interfaces, as arrays.

A patch's side is numbered 2·axis + end, and is written u0, u1, v0, v1, w0 or w1.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..base.arrays import Array, Columns, Indices, Mask
from ..splines.nurbs import Nurbs
from ..splines.search import unit_ranges

SIDES = ("u0", "u1", "v0", "v1", "w0", "w1")
FREE = 2

Face = tuple[int, int]  # patch, side


def face_name(face: Face) -> str:
    """Write a face as users do, such as "0:u1"."""
    return f"{face[0]}:{SIDES[face[1]]}"


@cache
def entity_codes(dimension: int) -> Indices:
    """List a patch's 3ᵈ vertices, edges, faces and interior, as 0, 1 (an end) or FREE per axis."""
    return np.array(list(np.ndindex(*[3] * dimension)))


def entity_number(codes: Indices) -> Indices:
    """Return the row in `entity_codes` of each code along the last axis."""
    return np.asarray(codes @ 3 ** np.arange(codes.shape[-1])[::-1])


def entity_index(code: Indices) -> tuple[slice, ...]:
    """Index an entity and its boundary in a patch's control net. Fixed axes keep length 1."""
    return tuple((slice(1), slice(-1, None), slice(None))[c] for c in code)


def collapsed_sides(collapsed: Mask) -> Mask:
    """Return the axes along which each side is collapsed, of shape (patches, 2d, d)."""
    dimension = collapsed.shape[2]
    codes = np.full((2 * dimension, dimension), FREE)
    sides = np.arange(len(codes))
    codes[sides, sides // 2] = sides % 2
    return collapsed[:, entity_number(codes)]


def components(count: int, first: Indices, second: Indices) -> Indices:
    """Number the connected components of a graph with these edges, by their first members."""
    links = coo_array((np.ones(first.size, bool), (first.ravel(), second.ravel())), (count, count))
    return np.asarray(connected_components(links, directed=False)[1], dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Interfaces(Columns):
    """Pairs of whole faces that coincide, one per row."""

    patches: Indices  # (m, 2)
    sides: Indices  # (m, 2)
    axes: Indices  # (m, d): the second patch's axis that goes with each axis of the first
    flips: Mask  # (m, d): whether the two run opposite ways; False for the normal axis

    def directions(self) -> Indices:
        """Return the pairs (2, 2, n) of directions that run side by side, forwards and backwards.

        Direction 2·(d·patch + axis) is that axis forwards, and the next one is it backwards.
        """
        d = self.axes.shape[1]
        row, axis = np.nonzero(np.arange(d) != self.sides[:, :1] // 2)
        first = 2 * (d * self.patches[row, 0] + axis)
        second = 2 * (d * self.patches[row, 1] + self.axes[row, axis]) + self.flips[row, axis]
        return np.array([[first, first ^ 1], [second, second ^ 1]])


@dataclass(frozen=True, eq=False)
class Contacts(Columns):
    """Pairs of faces that touch over an area without matching, one per row."""

    faces: Indices  # (m, 2): each is numbered 2d·patch + side
    reach: Array  # (m,): the distance up to which a point of one lies on the other

    def banks(self) -> tuple[Indices, Indices]:
        """Label the bank that each face belongs to, and the opposite one: both are (m, 2).

        The faces that touch one another in a chain form two banks, which look at each other.
        """
        faces, places = np.unique(self.faces, return_inverse=True)
        first, second = 2 * places.reshape(-1, 2).T
        labels = components(2 * len(faces), np.r_[first, first + 1], np.r_[second + 1, second])
        return labels[2 * places].reshape(-1, 2), labels[2 * places + 1].reshape(-1, 2)


NO_CONTACTS = Contacts(np.empty((0, 2), np.int64), np.empty(0))


@dataclass(frozen=True, eq=False)
class Topology:
    """The checked patches of a part, with their gaps closed, and the way in which they meet."""

    patches: tuple[Nurbs, ...]
    interfaces: Interfaces
    collapsed: Mask  # (patches, 3ᵈ, d): the entity keeps its place along this free axis
    handedness: Array  # (patches,): the sign of det J
    warnings: tuple[str, ...] = ()
    contacts: Contacts = NO_CONTACTS  # of blocks, these are the faces that are to be tied
    covered: Mask | None = None  # (patches, 2d): the sides that lie wholly on those that they touch
    blocks: "Blocks | None" = None  # if some faces do not match

    @property
    def dimension(self) -> int:
        """Return the number of parametric axes, which is that of the coordinates."""
        return len(self.patches[0].bases)

    @cached_property
    def outer(self) -> Mask:
        """Tell which sides (patches, 2d) are on the boundary: not glued, covered or collapsed."""
        outer = np.asarray(~collapsed_sides(self.collapsed).any(axis=2))
        outer[self.interfaces.patches, self.interfaces.sides] = False
        return outer if self.covered is None else outer & ~self.covered

    @cached_property
    def parts(self) -> Indices:
        """Return the number of the connected part to which each patch belongs."""
        pairs = np.r_[self.interfaces.patches, self.contacts.faces // (2 * self.dimension)]
        return components(len(self.patches), *pairs.T)

    @cached_property
    def boxes(self) -> Array:
        """Return the lowest and highest coordinates (patches, 2, d) of each patch's control net."""
        points = [patch.coefficients.reshape(self.dimension, -1) for patch in self.patches]
        starts = np.cumsum([0] + [p.shape[1] for p in points[:-1]])
        joined = np.concatenate(points, axis=1).T
        return np.stack([f.reduceat(joined, starts) for f in (np.minimum, np.maximum)], axis=1)


@dataclass(frozen=True, eq=False)
class Blocks:
    """Boxes of the parameters of the user's patches, whose faces match or can be tied.

    They are numbered patch by patch. Those of one patch form a grid, with the last axis fastest.
    """

    topology: Topology
    patch: Indices  # (blocks,): the user's number
    ranges: Array  # (blocks, 2, d): the lowest and highest parameters in that patch
    hidden: Mask  # (blocks, 2d): the sides that are covered by a face which did not match
    notes: tuple[str, ...] = ()  # what was cut, glued and tied

    @staticmethod
    def of(body: Topology) -> "Blocks":
        """Return the blocks of a part, which are its patches if all their faces match."""
        if body.blocks:
            return body.blocks
        count, d = len(body.patches), body.dimension
        ranges = unit_ranges(count, d)
        return Blocks(body, np.arange(count), ranges, np.zeros((count, 2 * d), bool))

    @cached_property
    def ends(self) -> Mask:
        """Tell whether each side, (blocks, 2d), lies on that side of the patch."""
        return np.asarray(self.ranges.swapaxes(1, 2) == [0, 1]).reshape(len(self.patch), -1)

    @cached_property
    def exposed(self) -> Mask:
        """Tell whether each side, (blocks, 2d), is meant when that side of the patch is named."""
        return self.ends & ~self.hidden

    def faces(self, named: Iterable[Face]) -> tuple[Face, ...]:
        """Return the faces of the blocks that make up the uncovered part of the user's faces."""
        if len(self.patch) == self.patch[-1] + 1:
            return tuple(face for face in named if self.exposed[face])
        return tuple(
            (block, side)
            for patch, side in named
            for block in range(*np.searchsorted(self.patch, [patch, patch + 1]))
            if self.exposed[block, side]
        )
