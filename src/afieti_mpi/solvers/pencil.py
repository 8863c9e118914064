"""The eigenproblem K·x = λ·M·x on the directions that the supports leave free.

The dofs are scaled so that the diagonal of K is about 1, and M so that its mean diagonal is too.
The Euclidean norm of a residual then means the same in all units and in all materials.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg
from petsc4py import PETSc
from scipy.sparse import csr_array, diags_array

from ..base.arrays import Array
from ..operators.algebra import Operator
from ..parallel.comm import total
from ..parallel.petsc import Keeper, multiply
from ..parallel.shells import Action, Shell, shell_matrix, shell_preconditioner
from .glued import GluedSpace
from .method import Method


class Pencil:
    """K, M and an inverse T of K, as PETSc shells. Every method is collective.

    Arrays hold this rank's rows of some vectors, as their columns. `inverse` acts on the glued
    dofs; for a free body, it need only invert K on balanced forces, and up to a rigid motion.

    Attributes:
        unit: The factor that turns an eigenvalue of the pencil into ω².
        applications: How often T has been applied.
    """

    def __init__(
        self, keep: Keeper, glued: GluedSpace, method: Method, mass: Operator, inverse: Action
    ) -> None:
        self.context, self._glued, self._inverse = glued.context, glued, inverse
        self.comm, space = keep.comm, glued.context.constraints.space
        torn = space.scatter(method.approximation.weights[:, None])
        weights = glued.context.constraints.lumped(torn)
        traces = total(self.comm, [torn.sum(), mass.diagonal().sum()])
        self.unit, self.applications = float(traces[0] / traces[1]), 0
        free = glued.free_basis()
        self._basis = csr_array(diags_array(weights**-0.5) @ free)
        self._dual_basis = csr_array(diags_array(weights**0.5) @ free)
        self._work = [keep.vector(glued.size, glued.block) for _ in range(2)]
        self.size = free.shape[1]

        def shell(action: Action, basis: csr_array, factor: float, name: str) -> Shell:
            return Shell(partial(self._apply, action, basis, csr_array(factor * basis.T)), name)

        def product(x: PETSc.Vec, y: PETSc.Vec) -> None:
            glued.product(method.operator, x, y)

        weigh = partial(glued.product, mass)
        actions: list[Action] = [product, weigh]
        if self.context.constraints.slip:  # the basis leaves out what follows on curved rollers
            actions = [glued.supported(action, held=0.0) for action in actions]
        self.stiffness = shell_matrix(
            keep, shell(actions[0], self._basis, 1, "stiffness"), self.size
        )
        self.mass = shell_matrix(keep, shell(actions[1], self._basis, self.unit, "mass"), self.size)
        self._preconditioner = shell(self._counted, self._dual_basis, 1, "inverse stiffness")
        self._inverse_matrix = shell_matrix(keep, self._preconditioner, self.size)

    def preconditioner(self, keep: Keeper) -> PETSc.PC:
        """Return T as a new PC."""
        shell = Shell(self._inverse_matrix.mult, "inverse stiffness")
        return shell_preconditioner(keep, shell, self.stiffness)

    def from_glued(self, vectors: Array) -> Array:
        """Return the free part of glued vectors. It does not communicate."""
        return np.asarray(self._dual_basis.T @ vectors)

    def to_torn(self, vector: Array) -> Array:
        """Return the torn displacement that one vector stands for."""
        displacement = self._basis @ vector
        self._glued.zero_constrained(displacement)
        return multiply(self._glued.prolongation, displacement)

    def times(self, matrix: PETSc.Mat, vectors: Array) -> Array:
        """Return the product of K or M with some vectors."""
        products = np.empty(vectors.shape, order="F")
        for column, vector in enumerate(vectors.T):
            products[:, column] = multiply(matrix, vector)
        self.context.guard.raise_together(self.comm)
        return products

    def inner(self, left: Array, right: Array) -> Array:
        """Return leftᵀ·right, over all ranks."""
        return total(self.comm, left.T @ right)

    def ritz(self, vectors: Array) -> tuple[Array, Array]:
        """Return the rising Ritz values in the vectors' span, and their M-orthonormal vectors."""
        forms = [self.inner(vectors, self.times(m, vectors)) for m in (self.stiffness, self.mass)]
        values, rotation = self.on_root(lambda: scipy.linalg.eigh(*forms))
        return values, vectors @ rotation

    def residuals(self, values: Array, vectors: Array) -> Array:
        """Return √(rᵀTr/λ) for each eigenpair, the relative error of its vector in energy."""
        residuals = self.times(self.stiffness, vectors) - values * self.times(self.mass, vectors)
        squares = np.einsum("nk,nk->k", residuals, self.times(self._inverse_matrix, residuals))
        return np.asarray(np.sqrt(np.abs(total(self.comm, squares) / values)))

    def on_root(self, compute: Callable[[], tuple[Array, Array]]) -> tuple[Array, Array]:
        """Return rank 0's result: among equal eigenvalues, round-off picks the vectors."""
        result: tuple[Array, Array] = self.comm.bcast(compute())
        return result

    def _counted(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.applications += 1
        self._inverse(x, y)

    def _apply(
        self, action: Action, right: csr_array, left: csr_array, x: PETSc.Vec, y: PETSc.Vec
    ) -> None:
        given, image = self._work
        given.array_w[:] = right @ x.array_r
        action(given, image)
        y.array_w[:] = left @ image.array_r
