"""The map T from the torn dofs of a coarse mesh to those of a fine one, on the same pieces."""

from collections.abc import Sequence
from itertools import groupby
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from ...base.arrays import Array, Indices
from ...constraints.space import Space
from ...kernels.dispatch import Map, in_turn, kron_map
from ...mesh.piece import Piece
from ...splines.banded import Matrix, dense
from ...splines.fitting import projection
from ...splines.kronecker import kron_apply
from ...splines.nurbs import Nurbs

# The compiled map multiplies by dense matrices.
# Beyond this many rows or columns, sparse ones are faster.
_LONGEST_DENSE = 400

_Run: TypeAlias = tuple[slice, list[Matrix]]  # like pieces, and their factor for each direction


class Transfer:
    """T = diag(1/w_fine)·(T₁ ⊗ … ⊗ T_d)·diag(w_coarse) on each piece. It does not communicate.

    The w are the NURBS weights. Tₐ inserts knots and raises the degree, or is a local L² fit if the
    fine basis does not contain the coarse one.
    """

    def __init__(self, coarse: Space, fine: Space) -> None:
        self._coarse, self._fine = coarse, fine
        self._runs: list[_Run] = []
        for batch in fine.mesh.batches:
            numbers = range(batch.start, batch.stop)
            for bases, run in groupby(numbers, lambda k: coarse.mesh.bases[k]):
                first, *others = run
                factors = list(map(projection, bases, fine.mesh.bases[first]))
                self._runs.append((slice(first, first + 1 + len(others)), factors))
        transposed = [(run, [m.T for m in factors]) for run, factors in self._runs]
        self._up = _blockwise(self._runs, coarse, fine)
        self._down = _blockwise(transposed, fine, coarse)
        self._coarse_weights = self._fine_factors = None
        if any(fine.mesh.pieces[run.start].geometry.weights is not None for run, _ in self._runs):
            self._coarse_weights = coarse.scatter(self._coarse_net()[:, -1:])
            weights = np.empty(fine.size)
            self._up(self._coarse_weights, weights)
            self._fine_factors = 1 / weights

    def prolong(self, displacement: Array, out: Array) -> None:
        """Write T times a coarse vector."""
        if self._coarse_weights is None:
            self._up(displacement, out)
        else:
            self._up(displacement * self._coarse_weights, out)
            out *= self._fine_factors

    def restrict(self, forces: Array, out: Array) -> None:
        """Write Tᵀ times a fine vector."""
        if self._coarse_weights is None:
            self._down(forces, out)
        else:
            self._down(forces * self._fine_factors, out)
            out *= self._coarse_weights

    def coarse_points(self) -> Array:
        """Return the coarse nodes' control points, (nodes, d), which fit the geometry."""
        net = self._coarse_net()
        return net[:, :-1] / net[:, -1:]

    def rows(self, nodes: Indices, directions: Array) -> csr_array:
        """Return the rows nᵀ·T for a direction n at each of some ascending fine nodes.

        On a cutout they are those of the block's functions, which it must own.
        """
        fine, coarse = self._fine, self._coarse
        pieces = fine.piece_of(nodes)
        entries = [(np.zeros(0), nodes[:0], nodes[:0])]
        for run, factors in self._runs:
            rows = np.arange(*np.searchsorted(pieces, [run.start, run.stop]))
            if not len(rows):
                continue
            if cutout := fine.mesh.cutouts.get(run.start):
                pairs = zip(cutout.segments, factors, strict=True)
                factors = [segment.unclamping @ matrix for segment, matrix in pairs]
            index = np.unravel_index(nodes[rows] - fine.bounds[pieces[rows]], fine.shapes[run][0])
            row, column, value = np.arange(len(rows)), np.zeros(len(rows), int), np.ones(len(rows))
            for matrix, along in zip(factors, index, strict=True):
                picked = csr_array(matrix)[along[row]].tocoo()
                row, value = row[picked.row], value[picked.row] * picked.data
                column = column[picked.row] * matrix.shape[1] + picked.col
            entries.append((value, rows[row], coarse.bounds[pieces[rows[row]]] + column))
        value, row, node = map(np.concatenate, zip(*entries, strict=True))
        entry, component = np.nonzero(directions[row])
        row, dofs = row[entry], coarse.dofs[node[entry], component]
        value = value[entry] * directions[row, component]
        if self._coarse_weights is not None and self._fine_factors is not None:
            weights = 1 / self._fine_factors[fine.dofs[:, 0]]
            for k, cutout in fine.mesh.cutouts.items():
                if (own := cutout.weights()) is not None:
                    weights[fine.bounds[k] : fine.bounds[k + 1]] = own.ravel()
            value *= self._coarse_weights[dofs] / weights[nodes[row]]
        return csr_array((value, (row, dofs)), (len(nodes), coarse.size))

    def _coarse_net(self) -> Array:
        """Return the coarse nodes' homogeneous coordinates, of shape (nodes, d + 1)."""
        mesh = self._coarse.mesh
        nets = [_net(mesh.pieces[run]) for run, _ in self._runs]
        return np.concatenate([np.empty((0, mesh.dimension + 1)), *nets])


def _blockwise(runs: list[_Run], source: Space, target: Space) -> Map:
    """Return the map that has the Kronecker product of its run's factors on each piece."""
    c = source.components
    if all(max(m.shape) <= _LONGEST_DENSE for _, factors in runs for m in factors):
        maps = [(kron_map(list(map(dense, factors)), c), run) for run, factors in runs]
        return in_turn([one for one, run in maps for _ in range(run.start, run.stop)])
    given, wanted = (c * source.bounds).tolist(), (c * target.bounds).tolist()

    def apply(x: Array, out: Array) -> None:
        for run, factors in runs:
            values = x[given[run.start] : given[run.stop]]
            values = values.reshape(-1, *(m.shape[1] for m in factors))
            out[wanted[run.start] : wanted[run.stop]] = kron_apply(factors, values).ravel()

    return apply


def _net(pieces: Sequence[Piece]) -> Array:
    """Fit the maps of like pieces in their own bases. Return (nodes, d + 1) homogeneous points."""
    maps = Nurbs.batch([piece.geometry for piece in pieces])
    weights = np.ones(maps.coefficients.shape[1:]) if maps.weights is None else maps.weights
    net = np.concatenate([maps.coefficients * weights, weights[None]])
    fits = list(map(projection, maps.bases, pieces[0].bases))
    return kron_apply(fits, net).reshape(len(net), -1).T
