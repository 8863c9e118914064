"""Smoothness across the cuts of blocks that several ranks share.

A cutout has as many nodes as its block has functions that reach it. So each node stands both for a
function of the piece, in torn vectors, and for one of the block, in the interfaces and supports.
Of the nodes that stand for one function of a block, that in the piece which *owns* it counts.
"""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
from scipy.sparse import block_diag, csr_array, diags_array, eye_array, kron

from ..base.arrays import Array, Indices, Mask
from ..mesh.local import Tiling
from ..parallel.rows import Rows
from ..splines.banded import Matrix
from ..splines.kronecker import along
from .space import Space


class Cuts:
    """The maps between the blocks' functions and the pieces'. Nothing here communicates."""

    def __init__(self, space: Space) -> None:
        self.space, self._mesh = space, space.mesh

    @cached_property
    def is_owned(self) -> Mask:
        """For each local node, whether its piece owns the block's function."""
        owned, bounds = np.ones(self.space.nodes, bool), self.space.bounds
        for k, cutout in self._mesh.cutouts.items():
            owned[bounds[k] : bounds[k + 1]] = cutout.is_owned.ravel()
        return owned

    def located(self, nodes: Indices) -> Indices:
        """Return global nodes, with those of shared blocks replaced by their owners'."""
        mesh = self._mesh
        if not mesh.tilings:
            return nodes
        found = np.array(nodes)
        for ghost, tiling in mesh.tilings.items():
            shape, first = mesh.shapes[ghost], mesh.starts[ghost]
            inside = (nodes >= first) & (nodes < first + shape.prod())
            if inside.any():
                found[inside] = _in_tiling(tiling, np.unravel_index(nodes[inside] - first, shape))
        return found

    def at(self, k: Indices | int, index: Sequence[Indices]) -> Indices:
        """Return the global nodes that count for functions of our k-th piece's block."""
        mesh, whole = self._mesh, self._mesh.wholes[k]
        offsets = np.zeros((), int)
        for axis, numbers in enumerate(index):
            offsets = offsets * mesh.shapes[whole, axis] + numbers
        return self.located(mesh.starts[whole] + offsets)

    def spreading(self, functions: dict[int, list[slice]]) -> Rows:
        """Return the matrix of ones from the nodes that count to some functions of each cutout.

        Its rows follow the pieces. One that is a whole block has its own nodes.
        """
        space, mesh = self.space, self._mesh
        nodes = [np.arange(space.first, space.first + space.bounds[-1 - len(mesh.cutouts)])]
        for k, ranges in functions.items():
            nodes.append(self.at(k, np.ix_(*(np.arange(r.start, r.stop) for r in ranges))).ravel())
        columns = np.concatenate(nodes)
        entries = np.arange(len(columns)), columns, 1.0
        return Rows.of(space.comm, len(columns), space.rank_bounds, entries)

    def reaching(self) -> Rows:
        """Return the `spreading` to the functions that the nodes of each piece stand for."""
        cutouts = self._mesh.cutouts.items()
        return self.spreading({k: [s.functions for s in cutout.segments] for k, cutout in cutouts})

    @cached_property
    def cutting(self) -> Rows:
        """The knot insertion from the nodes that count to the torn nodes."""
        cutouts, spreading = self._mesh.cutouts, self.reaching()
        blocks = [
            _weighted([s.clamping for s in c.segments], c.weights(), self._mesh.pieces[k].weights)
            for k, c in cutouts.items()
        ]
        columns = spreading.matrix.indices
        local = self._with_whole_blocks(blocks)
        arrays = local.data, columns[local.indices], local.indptr
        return spreading.with_matrix(csr_array(arrays, spreading.matrix.shape))

    @cached_property
    def unclamping(self) -> csr_array:
        """A left inverse of that within this rank, from its torn nodes to those that count."""
        pieces = self._mesh.pieces
        return self._with_whole_blocks(
            [
                _weighted([s.unclamping for s in c.segments], pieces[k].weights, c.weights())
                for k, c in self._mesh.cutouts.items()
            ]
        )

    def unclamped(self, torn: Array) -> Array:
        """Return the product of `unclamping` with each component of a torn vector."""
        mesh = self._mesh
        found = torn.copy() if mesh.cutouts else torn
        for k, cutout in mesh.cutouts.items():
            own, piece = found[self.space.slices[k]], mesh.pieces[k]
            values = own.reshape(-1, *piece.shape) * _or_one(piece.weights)
            for axis, segment in enumerate(cutout.segments, start=1):
                if not segment.is_whole:
                    values = along(segment.unclamping, values, axis)
            own[:] = (values / _or_one(cutout.weights())).ravel()
        return found

    def _with_whole_blocks(self, blocks: list[csr_array]) -> csr_array:
        """Join the matrices of the cutouts, which come last, with the identity on the others."""
        whole = eye_array(self.space.bounds[-1 - len(blocks)], format="csr")
        return csr_array(block_diag([whole, *blocks], "csr"))


def kronecker(matrices: Sequence[Matrix]) -> csr_array:
    """Return the Kronecker product as a sparse matrix."""
    return reduce(lambda a, b: csr_array(kron(a, b, format="csr")), map(csr_array, matrices))


def _weighted(factors: Sequence[Matrix], source: Array | None, target: Array | None) -> csr_array:
    """Return the map of NURBS coefficients that a Kronecker product makes of their numerators."""
    matrix = kronecker(factors)
    if source is None or target is None:
        return matrix
    return csr_array(diags_array(1 / target.ravel()) @ matrix @ diags_array(source.ravel()))


def _or_one(weights: Array | None) -> Array | float:
    return 1.0 if weights is None else weights


def _in_tiling(tiling: Tiling, index: Sequence[Indices]) -> Indices:
    """Return the global nodes of some of a block's functions, in the pieces that own them."""
    lows, highs = tiling.owned.swapaxes(0, 1)
    is_near = (lows <= [i.max() for i in index]) & (highs > [i.min() for i in index])
    nodes = np.empty(len(index[0]), np.int64)
    for k in np.flatnonzero(is_near.all(axis=1)).tolist():
        ranges = zip(index, lows[k], highs[k], strict=True)
        own = np.flatnonzero(reduce(np.logical_and, ((a <= i) & (i < b) for i, a, b in ranges)))
        within = [i[own] - first for i, first in zip(index, tiling.firsts[k], strict=True)]
        nodes[own] = tiling.starts[k] + np.ravel_multi_index(within, tiling.shapes[k])
    return nodes
