"""The stiffness on the glued dofs, with the Dirichlet conditions eliminated symmetrically.

Z takes the glued dofs to the torn ones. F zeroes their constrained directions, so that the matrix
of the supported body is F·Zᵀ·A·Z·F + (I − F).
"""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array, eye_array, hstack

from ..base.arrays import Array
from ..constraints.directions import Directions
from ..operators.algebra import Operator
from ..parallel.clock import event
from ..parallel.petsc import multiply
from ..parallel.shells import Action
from .method import Context


class GluedSpace:
    """The glued dofs, node by node. Every method that takes an operator is collective."""

    def __init__(self, context: Context) -> None:
        self.context, constraints = context, context.constraints
        self.size, self.block = constraints.copies.size, constraints.space.components
        self.prolongation = constraints.prolongation
        self._dirichlet = dirichlet = constraints.dirichlet
        self._dofs = dirichlet.nodes[:, None] * self.block + np.arange(self.block)
        # Of I − F, only the rows that are not zero are stored.
        node, i, j = np.nonzero(dirichlet.projectors)
        self._rows, rows = np.unique(self._dofs[node, i], return_inverse=True)
        entries = dirichlet.projectors[node, i, j], (rows, self._dofs[node, j])
        self._projector = csr_array(entries, (len(self._rows), self.size))
        self._torn = [context.keep.vector(constraints.space.size) for _ in range(2)]
        self._free = self.vector()

    def vector(self) -> PETSc.Vec:
        """Return a new Vec, which lasts as long as the solver. Collective."""
        return self.context.keep.vector(self.size, self.block)

    def zero_constrained(self, values: Array) -> None:
        """Multiply by F, in place."""
        values[self._rows] -= self._projector @ values

    def with_values(self, free: Array, values: Array) -> Array:
        """Return the vector that has the given values along the constrained directions."""
        result = free.copy()
        self.zero_constrained(result)
        result[self._dofs] += self._dirichlet.vectors(values)
        return result

    def constrained_part(self, vector: Array) -> Array:
        """Return a vector's component along each constrained direction."""
        node, directions = self._dirichlet.rows
        return np.asarray((vector[self._dofs[node]] * directions).sum(axis=1))

    def at_masters(self, torn: Array) -> Array:
        """Return the glued dofs of a continuous torn vector."""
        constraints = self.context.constraints
        return torn[constraints.space.dofs[constraints.copies.masters]].ravel()

    def free_basis(self) -> csr_array:
        """Return orthonormal columns that span this rank's free directions, the range of F."""
        held, rest = self._dirichlet, np.eye(self.block) - self._dirichlet.projectors
        node, directions = Directions(held.space, held.torn_nodes, held.nodes, rest).rows
        columns = np.repeat(np.arange(len(node)), self.block)
        entries = directions.ravel(), (self._dofs[node].ravel(), columns)
        others = np.delete(np.arange(self.size), self._dofs.ravel())
        parts = [
            eye_array(self.size, format="csc")[:, others],
            csr_array(entries, (self.size, len(node))),
        ]
        return csr_array(hstack(parts))

    def product(self, operator: Operator, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Write y = Zᵀ·A·Z·x, with no regard to the supports."""
        displacement, forces = self._torn
        self.prolongation.mult(x, displacement)
        with event(operator.name):
            self.context.guard(operator.apply, displacement.array_r, forces.array_w)
        self.prolongation.multTranspose(forces, y)

    def diagonal(self, torn: Array, held: float = 1.0) -> Array:
        """Return the diagonal of a `supported` operator, from that on the torn dofs.

        It is approximate at nested interfaces, and at rollers that follow no axis.
        """
        projectors = self._dirichlet.projectors
        values = multiply(self.prolongation, torn, transposed=True)
        free = np.einsum("nij,nj->ni", (np.eye(self.block) - projectors) ** 2, values[self._dofs])
        values[self._dofs] = free + held * np.einsum("nii->ni", projectors)
        return values

    def supported(self, action: Action, factor: float = 1.0, held: float = 1.0) -> Action:
        """Return the operator factor·F·action·F + held·(I − F)."""

        def apply(x: PETSc.Vec, y: PETSc.Vec) -> None:
            constrained = self._projector @ x.array_r
            x.copy(self._free)
            self._free.array_w[self._rows] -= constrained
            action(self._free, y)
            if factor != 1:
                y.scale(factor)
            values = y.array_w
            self.zero_constrained(values)
            values[self._rows] += held * constrained

        return apply
