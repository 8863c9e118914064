"""Bᵀ·C⁻¹·B, which is what the pressure adds to the stiffness once it is eliminated."""

from itertools import pairwise
from math import prod

import numpy as np
from petsc4py import PETSc
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array, vstack

from ..base.arrays import Array, Indices
from ..constraints.constraints import Constraints
from ..fem.pressure import pressure_bounds
from ..operators.algebra import Term
from ..operators.pressure import mass_factor
from ..parallel.comm import Guard, together
from ..parallel.petsc import Keeper
from ..parallel.rows import Rows, bounds_of
from ..parallel.shells import Shell, shell_matrix, shell_preconditioner
from .pressure import GluedPressure

# A displacement alone has a stiffness only if C is at least this share of the Schur complement.
# Beyond that, the round-off of B·u would swamp it.
_LEAST_COMPLIANCE = 1e-8
# The iteration that stands for C⁻¹ across cuts reduces its residual by this much.
_EXACT = 1e-15


class BulkTerm(Term):
    """The term. Unlike others it communicates if ranks share a block, so every call is collective.

    Making it factorises C, piece by piece, and may raise an InputError for a bad law. Across cuts,
    those factors precondition conjugate gradients. `keep` owns the PETSc objects.

    Attributes:
        lacking: The number of this rank's pressures whose compliance has had to be raised.
    """

    name, definite, floating = "bulk", True, True

    def __init__(self, keep: Keeper, pressure: GluedPressure) -> None:
        blocks, self._comm, self._guard = pressure.blocks, keep.comm, Guard()
        self.mesh, self._pressure, unit = blocks.mesh, pressure, blocks.mesh.summary.stiffness
        with together(keep.comm):
            compliance, _, lacking = blocks.raised_compliance(_LEAST_COMPLIANCE)
            self._compliance = alone = csr_array(unit * compliance)
            if self.mesh.cutouts:
                alone = csr_array(unit * blocks.raised_compliance(_LEAST_COMPLIANCE, alone=True)[0])
            self._factor, self._diagonal = mass_factor(alone), alone.diagonal()
        self.lacking = int(lacking[pressure.gluing.owned].sum())
        self._iteration = self._conjugate_gradients(keep) if pressure.gluing.is_cut else None

    def apply(self, x: Array, out: Array) -> None:
        blocks, gluing = self._pressure.blocks, self._pressure.gluing
        if self._iteration is None:
            out[:] = blocks.forces(self._factor.solve(blocks.volumes(x)))
            return
        ksp, volumes, glued = self._iteration
        volumes.array_w[:] = gluing.summed(blocks.volumes(x))
        ksp.solve(volumes, glued)
        self._guard.raise_together(self._comm)
        out[:] = blocks.forces(gluing.torn(glued.array_r))

    def diagonal(self) -> Array:
        """Return the diagonal that it would have if C were diagonal."""
        squares = self._pressure.blocks.divergence() ** 2
        return np.asarray(squares.T @ (1 / self._diagonal))

    def entries(self) -> float:
        """Return the number of entries in this rank's rows: it couples all the dofs of a block."""
        pairs = zip(self.mesh.pieces, np.diff(self._pressure.blocks.bounds), strict=True)
        nodes = sum(prod(piece.shape) * prod(piece.whole.shape) for piece, some in pairs if some)
        return float(self.mesh.components**2 * nodes)

    def supported_rows(self, constraints: Constraints) -> Rows:
        """Return its matrix on the glued dofs, which is zero along the constrained directions.

        Each piece fetches B and C on all of its block, which are small beside its dense rows.
        """
        blocks, gluing, space = self._pressure.blocks, self._pressure.gluing, constraints.space
        free, divergence = constraints.free(constraints.copies.prolongation()), blocks.divergence()
        coupling = Rows.diagonal(self._comm, divergence, bounds_of(self._comm, space.size)) @ free
        fetching, insertion = gluing.of_blocks(), gluing.prolongation().matrix
        couplings = (fetching @ gluing.summed_rows(coupling)).matrix
        compliances = (fetching @ gluing.glued_matrix(self._compliance)).matrix
        wholes = pairwise(pressure_bounds([piece.whole for piece in self.mesh.pieces]))
        width = couplings.shape[1]
        parts = [csr_array((0, width))]
        with together(self._comm):
            for dofs, own, whole in zip(space.slices, pairwise(blocks.bounds), wholes, strict=True):
                torn, glued, count = slice(*own), slice(*whole), dofs.stop - dofs.start
                columns = np.unique(couplings[glued].indices)
                if not len(columns):
                    parts.append(csr_array((count, width)))
                    continue
                numbers = np.sort(fetching.matrix[glued].indices)
                order = np.argsort(fetching.matrix[glued].indices)
                factor = cho_factor(_on(compliances[glued], numbers).toarray()[order])
                pressures = cho_solve(factor, _on(couplings[glued], columns).toarray()[order])
                pressures = _on(insertion[torn], numbers) @ pressures
                dense = csr_array(divergence[torn, dofs].toarray().T @ pressures)
                arrays = dense.data, columns[dense.indices], dense.indptr
                parts.append(csr_array(arrays, (count, width)))
            rows = free.with_matrix(csr_array(vstack(parts, "csr")))
            del parts
        return free.transposed_times(rows)

    def _conjugate_gradients(self, keep: Keeper) -> tuple[PETSc.KSP, PETSc.Vec, PETSc.Vec]:
        """Return the solver for C on the glued pressures, and its two vectors."""
        pressure, gluing = self._pressure, self._pressure.gluing

        def multiply(x: PETSc.Vec, y: PETSc.Vec) -> None:
            y.array_w[:] = gluing.summed(self._compliance @ gluing.torn(x.array_r))

        def solve(volumes: Array, out: Array) -> None:
            out[:] = self._factor.solve(volumes)

        def precondition(x: PETSc.Vec, y: PETSc.Vec) -> None:
            y.array_w[:] = pressure.inverse(self._guard, solve, x.array_r)

        matrix = shell_matrix(keep, Shell(multiply, "the pressure's compliance"), pressure.size)
        ksp = keep(PETSc.KSP().create(keep.comm))
        ksp.setPC(shell_preconditioner(keep, Shell(precondition, "its pieces' factors"), matrix))
        ksp.setType("cg")
        ksp.setTolerances(rtol=_EXACT, atol=0)
        return ksp, *keep.vectors(matrix)


def _on(rows: csr_array, columns: Indices) -> csr_array:
    """Return rows on some ascending columns, which include all that they use."""
    arrays = rows.data, np.searchsorted(columns, rows.indices), rows.indptr
    return csr_array(arrays, (rows.shape[0], len(columns)))
