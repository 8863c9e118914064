"""The null modes of each piece, such as its rigid motions, as the columns of a matrix R."""

from itertools import groupby

import numpy as np
from scipy.sparse import csr_array

from ...base.arrays import Array
from ...constraints.space import Space
from ...kernels.dispatch import Map
from ...parallel.rows import index_type


class NullBasis:
    """This rank's block of R, with `count` columns per piece. It does not communicate.

    The modes are the law's own, in coordinates that are centred on each piece and scaled to its
    size. They are affine, so products with R are small dense ones with those coordinates.
    """

    def __init__(self, space: Space) -> None:
        self._mesh, d = space.mesh, space.dimension
        geometries = [piece.geometry for piece in space.mesh.pieces]
        self._centres = np.array([each.origin.ravel() for each in geometries]).reshape(-1, d)
        self._sizes = np.array([each.diameter for each in geometries])
        modes = space.mesh.null_modes(np.eye(d + 1)[:, 1:])
        modes[1:] -= modes[0]
        self._terms = modes.swapaxes(0, 1)  # (c, d + 1, count): the factors of 1, x₁, …, x_d
        self.count: int = modes.shape[2]
        self.shape = space.size, self.count * len(geometries)

        # For each run of pieces with as many nodes: the pieces, their dofs, and (pieces, d + 1, n).
        self._runs: list[tuple[slice, slice, Array]] = []
        pieces = slice(0, 0)
        for n, run in groupby(np.diff(space.bounds).tolist()):
            pieces = slice(pieces.stop, pieces.stop + len(list(run)))
            first, last = space.bounds[[pieces.start, pieces.stop]].tolist()
            points = space.points[first:last].reshape(-1, n, d).swapaxes(1, 2)
            linear = np.ones((len(points), d + 1, n))
            offsets = points - self._centres[pieces, :, None]
            linear[:, 1:] = offsets / self._sizes[pieces, None, None]
            dofs = slice(space.components * first, space.components * last)
            self._runs.append((pieces, dofs, linear))

    def motion(self, amplitudes: Array) -> Array:
        """Return the torn vector R·amplitudes."""
        factors = np.tensordot(amplitudes.reshape(-1, self.count), self._terms, (1, 2))
        result = np.empty(self.shape[0])
        for pieces, dofs, linear in self._runs:
            out = result[dofs].reshape(len(linear), len(self._terms), -1)
            np.matmul(factors[pieces], linear, out=out)
        return result

    def resultants(self, forces: Array) -> Array:
        """Return Rᵀ·forces."""
        moments = np.empty((len(self._sizes), *self._terms.shape[:2]))
        for pieces, dofs, linear in self._runs:
            given = forces[dofs].reshape(len(linear), len(self._terms), -1)
            np.matmul(given, linear.swapaxes(1, 2), out=moments[pieces])
        return np.tensordot(moments, self._terms, 2).ravel()

    def blocks(self, apply: Map) -> Array:
        """Return the blocks of RᵀAR, (pieces, count, count), for a block-diagonal map A."""
        blocks = np.empty((len(self._sizes), self.count, self.count))
        forces = np.empty(self.shape[0])
        for k, unit in enumerate(np.eye(self.count)):
            apply(self.motion(np.tile(unit, len(blocks))), forces)
            blocks[:, k] = self.resultants(forces).reshape(-1, self.count)
        return blocks

    def sparse(self) -> csr_array:
        """Return R as a sparse matrix."""
        used = self._terms.any(axis=1)  # which modes move each component
        width = int(used.sum(axis=1).max())
        columns = np.argsort(~used, axis=1, kind="stable")[:, :width]
        terms = np.take_along_axis(self._terms, columns[:, None], axis=2)
        values = np.empty((self.shape[0], width))
        indices = np.empty(values.shape, dtype=np.int32)
        for pieces, dofs, linear in self._runs:
            shape = len(linear), len(terms), -1, width
            np.matmul(linear.swapaxes(1, 2)[:, None], terms, out=values[dofs].reshape(shape))
            firsts = self.count * np.arange(pieces.start, pieces.stop)
            indices[dofs].reshape(shape)[:] = np.add.outer(firsts, columns)[:, :, None]
        starts = width * np.arange(len(values) + 1, dtype=index_type(values.size))
        return csr_array((values.ravel(), indices.ravel(), starts), self.shape)

    def of_body(self) -> Array:
        """Return the amplitudes, (pieces, count, count), of each null mode of the whole body.

        The first modes are the constants, and the others are linear in the coordinates.
        """
        middle = self._mesh.summary.part_boxes.mean(axis=(0, 1))
        amplitudes = self._sizes[:, None, None] * np.eye(self.count)
        amplitudes[:, : len(self._terms)] = self._mesh.null_modes(self._centres - middle)
        return amplitudes
