"""The pressure's part of the mixed form, on one rank's pieces.

    [ K   Bᵀ ] [u]   [ f ]
    [ B  −C  ] [p] = [ g ]

K is the stiffness of the laws' mild parts, B = −∫ q·div u dx, C = ∫ q·p/λ₁ dx, and g is
−∫ q·tr ε dx for the thermal strain ε. The pressures are the torn ones, so nothing communicates.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby, starmap
from typing import TypeAlias

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array
from scipy.sparse.linalg import SuperLU, splu

from ..base.arrays import Array, Indices, Mask
from ..fem.batch import PieceBatch
from ..fem.pressure import pressure_bounds, pressure_on
from ..kernels.arguments import Rules
from ..physics.incompressible import Mixed
from .blocks import DiagonalBlocks
from .coupling import (
    AffineCoupling,
    CurvedCoupling,
    divergence_matrix,
    entries_of,
    mass_matrices,
    ruled,
    rules_of,
)

# Up to this many entries, a piece's matrix is quicker than the array operations that replace it.
_MOST_ENTRIES = 60_000

Runs: TypeAlias = Sequence[list[int]]  # of consecutive like pieces that have one mixed law


class PressureBlocks:
    """B and C in the user's units, set up. Making it may raise an InputError for a bad law.

    Attributes:
        bounds: Where each piece's unknowns start, and where the last one's end.
    """

    def __init__(self, blocks: DiagonalBlocks) -> None:
        self.mesh, self._dofs = blocks.mesh, blocks.bounds
        self.bounds = pressure_bounds(self.mesh.pieces)
        self.size = int(self.bounds[-1])
        self._large: dict[int, AffineCoupling | CurvedCoupling] = {}
        small = []
        for run in self._runs():
            first = self.mesh.pieces[run[0]]
            # A space that leaves products out is long in one direction at most, and so is banded.
            is_product = pressure_on(first).embedding is None
            is_affine = all(p.geometry.jacobian is not None for p in (first, first.whole))
            if not is_product or entries_of(first) <= _MOST_ENTRIES:
                small.append(run)
            elif is_affine and first.law.uniform:
                self._large |= {k: AffineCoupling(self.mesh.pieces[k]) for k in run}
            else:
                pieces = [self.mesh.pieces[k] for k in run]
                couplings = map(CurvedCoupling, pieces, rules_of(pieces))
                self._large.update(zip(run, couplings, strict=True))
        self._divergence = self.divergence(small)
        self._transposed = self._divergence.T
        self._compliance, self._schur = self.masses(small)
        if any(run[0] in self.mesh.cutouts for run in small):
            self._schur = self.masses(small, alone=True)[1]
        self._small = np.flatnonzero(np.diff(self._schur.indptr))
        self._factor = mass_factor(self._schur[self._small][:, self._small])

    def by_piece(self, pressure: Array) -> list[Array]:
        """Return views of each piece's unknowns."""
        return np.split(pressure, self.bounds[1:-1])[: len(self.mesh.pieces)]

    def apply(self, u: Array, p: Array, forces: Array, volumes: Array) -> None:
        """Write Bᵀ·p to the torn forces, and B·u − C·p to the volumes."""
        forces[:] = self._transposed @ p
        volumes[:] = self._divergence @ u - self._compliance @ p
        for k, coupling in self._large.items():
            coupling.add(
                self._net(k, u), self._grid(k, p), self._net(k, forces), self._grid(k, volumes)
            )

    def forces(self, p: Array) -> Array:
        """Return Bᵀ·p."""
        return self._products(np.zeros(self._dofs[-1]), p)[0]

    def volumes(self, u: Array) -> Array:
        """Return B·u."""
        return self._products(u, np.zeros(self.size))[1]

    def compressed(self, p: Array) -> Array:
        """Return C·p."""
        return -self._products(np.zeros(self._dofs[-1]), p)[1]

    def precondition(self, volumes: Array, out: Array) -> None:
        """Write the image under an approximate inverse of C + B·K⁻¹·Bᵀ."""
        out[self._small] = self._factor.solve(volumes[self._small])
        for k, coupling in self._large.items():
            self._grid(k, out)[:] = coupling.inverse(self._grid(k, volumes))

    def energies(self, p: Array) -> Array:
        """Return a pressure's square on each piece, in the mass that `precondition` inverts."""
        energies = self.piece_sums(p * (self._schur @ p))
        for k, coupling in self._large.items():
            energies[k] = coupling.inverse.energy(self._grid(k, p))
        return energies

    def piece_sums(self, values: Array) -> Array:
        """Return the sum over each piece of one value per unknown."""
        counts = np.diff(self.bounds)
        return 1.0 * np.bincount(np.repeat(np.arange(len(counts)), counts), values, len(counts))

    def divergence(self, runs: Runs | None = None) -> csr_array:
        """Assemble B, by default on all pieces."""
        parts = self._ruled(runs)
        firsts = [int(batch.indices[0]) for batch, _ in parts]
        blocks, shape = list(starmap(divergence_matrix, parts)), (self.size, self._dofs[-1])
        return _placed(blocks, self.bounds[firsts], self._dofs[firsts], shape)

    def masses(self, runs: Runs | None = None, alone: bool = False) -> list[csr_array]:
        """Assemble the two `mass_matrices` likewise. This evaluates the laws.

        If a cutout's are to be inverted, they need the rules of a piece that stands `alone`.
        """
        parts = self._ruled(runs, alone)
        starts = self.bounds[[int(batch.indices[0]) for batch, _ in parts]]
        pairs, shape = list(starmap(mass_matrices, parts)), (self.size, self.size)
        return [_placed([pair[k] for pair in pairs], starts, starts, shape) for k in range(2)]

    def raised_compliance(self, least: float, alone: bool = False) -> tuple[csr_array, Array, Mask]:
        """Assemble C, plus `least` times the other mass on the pieces where C is less than that.

        The diagonal of that mass is returned too, and the unknowns at which C lacks.
        """
        compliance, schur = self.masses(alone=alone)
        lacking = compliance.diagonal() < least * schur.diagonal()
        raised = np.repeat(self.piece_sums(lacking) > 0, np.diff(self.bounds))
        compliance = csr_array(compliance + diags_array(least * raised) @ schur)
        return compliance, schur.diagonal(), lacking

    def _products(self, u: Array, p: Array) -> tuple[Array, Array]:
        forces, volumes = np.empty_like(u), np.empty_like(p)
        self.apply(u, p, forces, volumes)
        return forces, volumes

    def _net(self, k: int, torn: Array) -> Array:
        return torn[self._dofs[k] : self._dofs[k + 1]].reshape(-1, *self.mesh.pieces[k].shape)

    def _grid(self, k: int, unknowns: Array) -> Array:
        shape = pressure_on(self.mesh.pieces[k]).shape
        return unknowns[self.bounds[k] : self.bounds[k + 1]].reshape(shape)

    def _runs(self) -> Iterator[list[int]]:
        pieces = self.mesh.pieces
        for batch in self.mesh.batches:
            for law, run in groupby(range(batch.start, batch.stop), lambda k: pieces[k].law):
                if isinstance(law, Mixed):
                    yield list(run)

    def _ruled(self, runs: Runs | None, alone: bool = False) -> list[tuple[PieceBatch, Rules]]:
        runs = list(self._runs()) if runs is None else runs
        batches = (PieceBatch.of(self.mesh.pieces, run) for run in runs)
        return [part for batch in batches for part in ruled(batch, alone)]


def _placed(
    blocks: Sequence[csr_array], rows: Indices, columns: Indices, shape: tuple[int, int]
) -> csr_array:
    """Return the matrix that has blocks at some ascending first rows, and first columns."""
    counts = np.zeros(shape[0] + 1, int)
    for block, row in zip(blocks, rows.tolist(), strict=True):
        counts[row + 1 : row + len(block.indptr)] = np.diff(block.indptr)
    index = np.int32 if counts.sum() <= np.iinfo(np.int32).max else np.int64
    indices = [b.indices + index(first) for b, first in zip(blocks, columns.tolist(), strict=True)]
    data = np.concatenate([np.empty(0), *(block.data for block in blocks)])
    arrays = data, np.concatenate([np.empty(0, index), *indices]), counts.cumsum().astype(index)
    return csr_array(arrays, shape)


def mass_factor(mass: csr_array) -> SuperLU:
    """Factorise a mass of the pressure."""
    return splu(
        csc_array(mass), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
