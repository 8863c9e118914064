"""The cells between walls, laid out as structured blocks, and the way in which those meet."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...base.arrays import Array, Columns, Indices, Mask, least_in_groups
from ...base.errors import InputError
from ..topology import Interfaces
from .cells import MeshCells
from .walls import blocks_of


@dataclass(frozen=True, eq=False)
class Frames(Columns):
    """Cells, each with the way in which the axes of a block lie in it."""

    cells: Indices  # (m,)
    origins: Indices  # (m,): the corner that comes first along all the block's axes
    bits: Indices  # (m, d): the bit of a corner's number that changes along each of them


class CellBlocks:
    """The blocks of a mesh. All are swept at once, layer by layer, from a corner of each.

    Attributes:
        of: The block (n,) of each cell.
        index: The place (n, d) of each cell in its block.
        frames: The frame of each cell, in the cells' order.
        shapes: The number of cells (blocks, d) along each axis.
    """

    def __init__(self, cells: MeshCells, walls: Mask) -> None:
        self.cells, self.of = cells, blocks_of(cells, walls)
        self._axis_of = np.zeros(2**cells.dimension, int)
        self._axis_of[cells.bits] = np.arange(cells.dimension)
        self._starts = frames = self._corner_frames(walls)
        self.index = np.zeros((cells.count, cells.dimension), int)
        self.shapes = np.ones(frames.bits.shape, int)
        for axis in range(cells.dimension):
            layers = [frames]
            while (going := ~walls.ravel()[self._sides(layers[-1], axis, 1)]).any():
                before = layers[-1].only(going)
                layers.append(self._step(before, axis, 1))
                self.index[layers[-1].cells] = self.index[before.cells]
                self.index[layers[-1].cells, axis] += 1
                self.shapes[self.of[before.cells], axis] = len(layers)
            frames = Frames.plus(*layers)
        wrong = np.bincount(frames.cells, minlength=cells.count) != 1
        wrong |= (self.shapes.prod(axis=1) != np.bincount(self.of))[self.of]
        if wrong.any():
            number = cells.numbers[wrong.argmax()]
            raise InputError(f"the elements round element {number} are tangled; mend the mesh")
        rows = np.empty(cells.count, int)
        rows[frames.cells] = np.arange(cells.count)
        self.frames = frames.only(rows)

    @property
    def axes(self) -> Indices:
        """Return the cell's own axis (n, d) that runs along each axis of its block."""
        return np.asarray(self._axis_of[self.frames.bits])

    @property
    def handedness(self) -> Array:
        """Return the sign of det J in each block."""
        flips = np.bitwise_count(self._starts.origins) % 2
        return np.asarray(self.cells.signs[self._starts.cells] * np.where(flips, -1, 1))

    def faces_of(self, sides: Indices) -> Indices:
        """Return the face 2d·block + side that holds each wall 2d·cell + side."""
        count = 2 * self.cells.dimension
        cells, local = np.divmod(sides, count)
        bit = self.cells.bits[local // 2]
        axes = (self.frames.bits[cells] == bit[:, None]).argmax(axis=1)
        ends = (local % 2) ^ (self.frames.origins[cells] & bit > 0)
        return np.asarray(count * self.of[cells] + 2 * axes + ends)

    @cached_property
    def interfaces(self) -> Interfaces:
        """Return the pairs of the blocks' faces that meet, from one cell on each."""
        d, across, parts = self.cells.dimension, self.cells.across.ravel(), []
        total = self.index.sum(axis=1)
        for axis, end in np.ndindex(d, 2):
            place = end * (self.shapes[self.of, axis] - 1)
            here = self.frames.only((self.index[:, axis] == place) & (total == place))
            here = here.only(across[self._sides(here, axis, end)] >= 0)
            sides = self._sides(here, axis, end)
            faces = np.stack([self.faces_of(sides), self.faces_of(across[sides])], axis=1)
            ours = self._step(here, axis, end)
            theirs = self.frames.only(ours.cells)
            axes = (ours.bits[:, :, None] == theirs.bits[:, None]).argmax(axis=2)
            flips = (ours.origins ^ theirs.origins)[:, None] & ours.bits > 0
            flips[:, axis] = False
            parts.append((faces, axes, flips))
        faces, axes, flips = map(np.concatenate, zip(*parts, strict=True))
        rows = np.flatnonzero(faces[:, 0] < faces[:, 1])
        rows = rows[np.argsort(faces[rows, 0])]
        return Interfaces(faces[rows] // (2 * d), faces[rows] % (2 * d), axes[rows], flips[rows])

    def _corner_frames(self, walls: Mask) -> Frames:
        """Choose a corner of each block, if possible one at which the cell's axes point inwards."""
        low, high = walls[:, ::2], walls[:, 1::2]
        cells = np.flatnonzero((low | high).all(axis=1))
        origins = ~low[cells] @ self.cells.bits
        first = least_in_groups(self.of[cells], origins)
        bits = np.tile(self.cells.bits, (len(first), 1))
        return Frames(cells[first], origins[first], bits)

    def _sides(self, frames: Frames, axis: int, end: int) -> Indices:
        """Return the side 2d·cell + side at one end of a block's axis."""
        bit = frames.bits[:, axis]
        local = 2 * self._axis_of[bit] + ((frames.origins & bit > 0) ^ end)
        return np.asarray(2 * self.cells.dimension * frames.cells + local)

    def _step(self, frames: Frames, axis: int, end: int) -> Frames:
        """Carry frames into the neighbouring cells, by the nodes that those share with them."""
        corners, d = self.cells.corners, self.cells.dimension
        cells = self.cells.across.ravel()[self._sides(frames, axis, end)] // (2 * d)
        tangent = np.arange(d) != axis
        shared = (frames.origins ^ end * frames.bits[:, axis])[:, None] ^ frames.bits * tangent
        nodes = corners[frames.cells[:, None], shared]
        found = (nodes[:, :, None] == corners[cells][:, None]).argmax(axis=2)
        bits = found ^ found[:, axis, None]
        bits[:, axis] = 2**d - 1 - bits.sum(axis=1)
        return Frames(cells, found[:, axis] ^ (1 - end) * bits[:, axis], bits)
