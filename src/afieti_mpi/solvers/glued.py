"""The stiffness on the glued dofs, with the Dirichlet conditions eliminated symmetrically.

Z takes the glued dofs to the torn ones. F makes them meet the supports' constraints N·u = 0, so
that the matrix of the supported body is Fᵀ·Zᵀ·A·Z·F + Nᵀ·N. F = F₀ − Y, where F₀ zeroes the
constrained directions of the nodes, and Y is zero but on curved rollers.
"""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array, eye_array, hstack

from ..base.arrays import Array
from ..constraints.constraints import Directions
from ..operators.algebra import Operator
from ..parallel.clock import event
from ..parallel.petsc import viewing
from ..parallel.shells import Action
from .diagonal import shared_diagonal
from .method import Context


class GluedSpace:
    """The glued dofs, node by node. Every method that applies F or A is collective."""

    def __init__(self, context: Context) -> None:
        self.context, constraints = context, context.constraints
        self.size, self.block = constraints.copies.size, constraints.space.components
        self.prolongation = constraints.set_up_prolongation()
        self._dirichlet = dirichlet = constraints.dirichlet
        self._dofs = dirichlet.nodes[:, None] * self.block + np.arange(self.block)
        # Of I − F₀, only the rows that are not zero are stored.
        node, i, j = np.nonzero(dirichlet.projectors)
        self._rows, rows = np.unique(self._dofs[node, i], return_inverse=True)
        entries = dirichlet.projectors[node, i, j], (rows, self._dofs[node, j])
        self._projector = csr_array(entries, (len(self._rows), self.size))
        self._torn = [context.keep.vector(constraints.space.size) for _ in range(2)]
        self._free = self.vector()
        self._slip = context.keep.matrix(constraints.slip) if constraints.slip else None
        if self._slip:
            self._view, self._image = context.keep.view(self.size), context.keep.vector(self.size)

    def vector(self) -> PETSc.Vec:
        """Return a new Vec, which lasts as long as the solver. Collective."""
        return self.context.keep.vector(self.size, self.block)

    def zero_constrained(self, values: Array) -> None:
        """Multiply a displacement by F, in place."""
        values[self._rows] -= self._constrained(values)

    def zero_reactions(self, forces: Array) -> None:
        """Multiply forces by Fᵀ, in place."""
        if self._slip:
            forces -= self._slipped(self._slip.multTranspose, forces)
        forces[self._rows] -= self._projector @ forces

    def _constrained(self, values: Array) -> Array:
        """Return the rows of (I − F)·values that are not always zero."""
        rows: Array = self._projector @ values
        if self._slip:
            rows += self._slipped(self._slip.mult, values)[self._rows]
        return rows

    def _slipped(self, product: Action, values: Array) -> Array:
        """Return a product with Y or Yᵀ, in an array that the next one overwrites."""
        with viewing(self._view, values) as given:
            product(given, self._image)
        return self._image.array_r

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
        return self.context.constraints.copies.at_masters(torn).ravel()

    def free_basis(self) -> csr_array:
        """Return orthonormal columns that span this rank's free directions, the range of F₀."""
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

    def diagonal(self, operator: Operator, wide: Operator | None, held: float = 1.0) -> Array:
        """Return the diagonal of the `supported` sum of an operator and any `wide` one.

        Only the latter may couple functions that share no element. The result is approximate at
        nested interfaces, and at rollers that follow no axis.
        """
        projectors, constraints = self._dirichlet.projectors, self.context.constraints
        rest = wide.unit * wide.diagonal() if wide else 0.0
        if constraints.space.mesh.summary.cutouts:
            values = shared_diagonal(constraints.copies, operator, rest)
        else:
            values = constraints.lumped(operator.unit * operator.diagonal() + rest)
        free = np.einsum("nij,nj->ni", (np.eye(self.block) - projectors) ** 2, values[self._dofs])
        values[self._dofs] = free + held * np.einsum("nii->ni", projectors)
        return values

    def supported(self, action: Action, factor: float = 1.0, held: float = 1.0) -> Action:
        """Return the operator factor·Fᵀ·action·F + held·Nᵀ·N, from displacements to forces."""

        def apply(x: PETSc.Vec, y: PETSc.Vec) -> None:
            constrained = self._constrained(x.array_r)
            x.copy(self._free)
            self._free.array_w[self._rows] -= constrained
            action(self._free, y)
            if factor != 1:
                y.scale(factor)
            values = y.array_w
            if self._slip:  # Nᵀ·N = (I − Fᵀ)·(I − F)
                values[self._rows] -= held * constrained
            self.zero_reactions(values)
            values[self._rows] += held * constrained

        return apply

    def supported_inverse(self, action: Action, factor: float = 1.0) -> Action:
        """Return factor·F·action·Fᵀ + I − F₀, the inverse of `supported` if the action is one."""

        def apply(x: PETSc.Vec, y: PETSc.Vec) -> None:
            x.copy(self._free)
            self.zero_reactions(self._free.array_w)
            action(self._free, y)
            if factor != 1:
                y.scale(factor)
            values = y.array_w
            self.zero_constrained(values)
            values[self._rows] += self._projector @ x.array_r

        return apply
