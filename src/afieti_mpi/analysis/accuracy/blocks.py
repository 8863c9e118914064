"""The blocks of a rank's pieces, so that a mesh is judged alike however the ranks share it.

A block's elements and coefficients stay with its pieces. Only a few numbers of each piece are seen
by all ranks. What needs a whole line across the block is done for a share of the lines by each of
its ranks.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import chain, pairwise
from math import prod
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ...base.arrays import Array, Indices
from ...mesh.local import LocalMesh
from ...mesh.piece import Piece
from ...parallel.comm import exchange, together
from ...splines.kronecker import along
from ...splines.segment import Segment, segment_of

_AT_CUT = 1e-6  # in a block's parameters: a point so near a cut concerns both sides


class Lines(NamedTuple):
    """A piece's part of an array over its block, and a matrix to apply along one axis of that.

    The array is the sum of all pieces' parts, which may overlap.
    """

    member: int  # the piece's position among ours
    values: Array  # (…, n₁, …, n_d)
    firsts: Sequence[int]  # where they start in the array
    shape: Sequence[int]  # of the array's last d axes
    matrix: Any  # the same for all pieces of the block; None is the identity
    rows: slice  # those of the product that the piece wants, on its own lines

    def alone(self, axis: int) -> Array:
        """Return the product, if the part is all of the array."""
        if self.matrix is None:
            return self.values
        return along(self.matrix, self.values, axis - len(self.shape))


class _Run(NamedTuple):
    """Those of a piece's `Lines` that one rank multiplies."""

    sender: int
    block: int
    numbers: Indices  # among that rank's lines
    values: Array  # (along the axis, all that leads, lines)
    first: int
    length: int  # of a whole line
    rows: slice


class PieceBlocks:
    """The block of each of our pieces. Making it, and each method, is collective.

    Attributes:
        numbers: Those of the blocks in the plan. The other arrays are as those of the `mesh`.
        is_first: Whether a piece is the one that counts for its block in a sum over the blocks.
        spans: (pieces, d, 2): the range of each piece in its block's parameters.
    """

    def __init__(self, comm: MPI.Intracomm, mesh: LocalMesh) -> None:
        self.comm, self.mesh, self.are_shared = comm, mesh, mesh.summary.cutouts > 0
        self.numbers, self.moduli, self.outer = map(
            np.copy, (mesh.numbers, mesh.moduli, mesh.outer)
        )
        self.extents, self.boxes = mesh.extents.copy(), mesh.boxes.copy()
        self.spans = np.tile([0.0, 1.0], (len(mesh.pieces), mesh.dimension, 1))
        self._ranks: dict[int, list[int]] = {}  # by cutout, those that share its block
        with together(comm):
            for k, block in mesh.blocks.items():
                self.numbers[k], self.moduli[k] = block.number, mesh.pieces[k].whole.modulus
                self.extents[k], self.boxes[k] = block.extents, block.bounds
                self.outer[k] = np.isin(np.arange(2 * mesh.dimension), block.outer)
                self.spans[k], starts = block.box, np.sort(mesh.tilings[block.known].starts)
                self._ranks[k] = (np.searchsorted(mesh.rank_bounds, starts, "right") - 1).tolist()
        self.is_first = self.numbers == mesh.numbers

    def combined(self, by_piece: Array, reduction: np.ufunc = np.add) -> Array:
        """Give each piece the sum, or another reduction, of values (…, pieces) over its block."""
        if not self.are_shared:
            return by_piece
        found = by_piece.copy()
        for k, parts in self._of_all_pieces({k: by_piece[..., k] for k in self._ranks}).items():
            found[..., k] = reduce(reduction, parts)
        return found

    def points(self, rows: Array) -> Array:
        """Return rows of a position among our pieces, parameters and more, in the blocks' terms.

        A point on a cut comes to all pieces of its block.
        """
        if not self.are_shared:
            return rows
        members, columns = rows[:, 0].astype(int), slice(1, 1 + self.mesh.dimension)
        rows, spans = rows.copy(), self.spans[members]
        rows[:, columns] = spans[..., 0] + rows[:, columns] * np.diff(spans)[..., 0]
        is_near = (np.abs(spans - rows[:, columns, None]) < _AT_CUT) & (spans != [0, 1])
        on_cut = is_near.any(axis=(1, 2))
        found = [rows[~on_cut]]
        own = {k: rows[on_cut & (members == k)] for k in self._ranks}
        for k, parts in self._of_all_pieces(own).items():
            found.append(np.vstack(parts))
            found[-1][:, 0] = k
        return np.vstack(found)

    def along(self, axis: int, given: Sequence[Lines]) -> list[Array]:
        """Return the products that the pieces want. Each has one of the `given` at most."""
        shared = {int(self.numbers[a.member]): a for a in given if a.member in self._ranks}
        answers: dict[int, list[Array]] = defaultdict(list)
        if self.are_shared:
            requests: dict[int, list[_Run]] = defaultdict(list)
            for lines in shared.values():
                for rank, request in self._requests(axis, lines).items():
                    requests[rank].append(request)
            matrices = {block: lines.matrix for block, lines in shared.items()}
            replies = _replies([*chain(*exchange(self.comm, requests))], matrices)
            for block, part in chain(*exchange(self.comm, replies)):
                answers[block].append(part)
        found = []
        for lines in given:
            if lines.member not in self._ranks:
                found.append(lines.alone(axis))
                continue
            place = axis - len(lines.shape)
            product = np.concatenate(answers[self.numbers[lines.member]], axis=2)
            shape = len(product), *np.delete(lines.values.shape, place)
            found.append(np.moveaxis(product.reshape(shape), 0, place))
        return found

    def _requests(self, axis: int, lines: Lines) -> dict[int, _Run]:
        """Divide a piece's lines among its block's ranks, which each take an equal run of all."""
        d, ranks = len(lines.shape), self._ranks[lines.member]
        across = [a for a in range(d) if a != axis]
        index = np.ix_(*(lines.firsts[a] + np.arange(lines.values.shape[a - d]) for a in across))
        shape = [lines.shape[a] for a in across]
        numbers = np.ravel_multi_index(index, shape).ravel()
        values = np.moveaxis(lines.values, axis - d, 0)
        values = values.reshape(len(values), -1, len(numbers))
        bounds = prod(shape) * np.arange(len(ranks) + 1) // len(ranks)
        runs = pairwise(np.searchsorted(numbers, bounds).tolist())
        return {
            rank: _Run(
                sender=self.comm.rank,
                block=int(self.numbers[lines.member]),
                numbers=numbers[start:stop] - bound,
                values=values[..., start:stop],
                first=lines.firsts[axis],
                length=lines.shape[axis],
                rows=lines.rows,
            )
            for rank, bound, (start, stop) in zip(ranks, bounds[:-1], runs, strict=True)
            if stop > start
        }

    def _of_all_pieces(self, own: dict[int, Array]) -> dict[int, list[Array]]:
        """Given a small array for each of our cutouts, return those of all pieces of its block."""
        every = self.comm.allgather({int(self.numbers[k]): part for k, part in own.items()})
        return {k: [of[self.numbers[k]] for of in every if self.numbers[k] in of] for k in own}


def _replies(requests: list[_Run], matrices: dict[int, Any]) -> dict[int, list[tuple[int, Array]]]:
    """Join and multiply our lines of each block. Return by rank the blocks and what it wants."""
    replies = defaultdict(list)
    for block in {request.block for request in requests}:
        own = [request for request in requests if request.block == block]
        count = max(request.numbers[-1] for request in own) + 1
        lines = np.zeros((own[0].length, own[0].values.shape[1], count))
        for part in own:
            lines[part.first : part.first + len(part.values), :, part.numbers] += part.values
        if (matrix := matrices.get(block)) is not None:
            lines = along(matrix, lines, 0)
        for part in own:
            replies[part.sender].append((block, lines[part.rows, :, part.numbers]))
    return replies


def segments_of(piece: Piece) -> tuple[Segment, ...]:
    """Return a piece's part of each of its block's bases, which may be all of them."""
    if piece.cutout:
        return piece.cutout.segments
    return tuple(segment_of(basis, 0.0, 1.0) for basis in piece.bases)


def map_of(piece: Piece) -> Piece:
    """Return a piece's block to evaluate its map and its law on, without a cutout's fine bases."""
    return replace(piece.whole, bases=piece.whole.geometry.bases) if piece.cutout else piece
