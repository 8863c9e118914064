"""The eigenproblem K·x = λ·W·x on the directions that the supports leave free.

The weight W is a mass, or an indefinite operator, beside which K must be regular. The dofs are
scaled so that the diagonal of K is about 1, and W so that it is of that size too. The Euclidean
norm of a residual then means the same in all units and in all materials.
"""

from functools import partial

import numpy as np
import scipy.linalg
from petsc4py import PETSc
from scipy.sparse import csr_array, diags_array

from ..base.arrays import Array
from ..operators.algebra import Operator, Term
from ..parallel.comm import total
from ..parallel.petsc import Keeper, multiply
from ..parallel.shells import Action, Shell, shell_matrix, shell_preconditioner
from .glued import GluedSpace
from .linear import LinearSolver

# Eigenvalues whose sizes differ by less than this share count as equally large.
_SAME_SIZE = 1e-5


class Pencil:
    """K, W and an inverse T of K, as PETSc shells. Every method is collective.

    Arrays hold this rank's rows of some vectors, as their columns. `inverse` acts on the glued
    dofs; for a free body, it need only invert K on balanced forces, and up to a rigid motion. In
    a mixed form, K has the `bulk` term too, and `inverse` must be exact.

    Attributes:
        definite: Whether W is.
        metric: W if it is definite, or else K. Eigenvectors are orthonormal in it.
        scale: The factor of the given operator in W.
        applications: How often T has been applied.
    """

    def __init__(
        self,
        keep: Keeper,
        glued: GluedSpace,
        solver: LinearSolver,
        weight: Operator,
        inverse: Action,
        bulk: Term | None = None,
    ) -> None:
        self.context, self._glued, self.inverse = glued.context, glued, inverse
        self.comm, space = keep.comm, glued.context.constraints.space
        torn = space.scatter(solver.method.approximation.weights[:, None])
        weights = glued.context.constraints.lumped(torn)
        self.definite, self.applications = weight.definite, 0
        if self.definite:
            sizes = total(self.comm, [torn.sum(), weight.diagonal().sum()])
        else:  # its diagonal may vanish, as under pure shear
            image = np.zeros(space.size)
            weight.apply(np.random.default_rng(0).normal(size=space.size), image)
            sizes = total(self.comm, [torn.sum(), np.abs(image).sum()])
        self.scale = float(np.sign(weight.unit) * sizes[0] / sizes[1])
        free = glued.free_basis()
        self._basis = csr_array(diags_array(weights**-0.5) @ free)
        self._dual_basis = csr_array(diags_array(weights**0.5) @ free)
        self._work = [keep.vector(glued.size, glued.block) for _ in range(2)]
        self.size = free.shape[1]

        def scaled(action: Action, basis: csr_array, factor: float, name: str) -> PETSc.Mat:
            product = partial(self._apply, action, basis, csr_array(factor * basis.T))
            return shell_matrix(keep, Shell(product, name), self.size)

        def stiffen(x: PETSc.Vec, y: PETSc.Vec) -> None:
            glued.product(solver.operator, x, y)  # the solver may change its operator's form

        def stiffen_with(other: Operator, x: PETSc.Vec, y: PETSc.Vec) -> None:
            glued.product(solver.operator + other, x, y)

        def free_part(action: Action) -> Action:
            # The basis leaves out what follows on curved rollers.
            return glued.supported(action, held=0.0) if self.context.constraints.slip else action

        weigh = partial(glued.product, weight)
        self.stiffness = self._mild = scaled(free_part(stiffen), self._basis, 1, "stiffness")
        if bulk:
            whole = partial(stiffen_with, Operator.of(bulk))
            self.stiffness = scaled(free_part(whole), self._basis, 1, "stiffness")
        self.weight = scaled(free_part(weigh), self._basis, self.scale, weight.name)
        self.metric = self.weight if self.definite else self.stiffness
        self._inverse_matrix = scaled(self._counted, self._dual_basis, 1, "inverse stiffness")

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
        """Return the product of K or W with some vectors."""
        products = np.empty(vectors.shape, order="F")
        for column, vector in enumerate(vectors.T):
            products[:, column] = multiply(matrix, vector)
        self.context.guard.raise_together(self.comm)
        return products

    def inner(self, left: Array, right: Array) -> Array:
        """Return leftᵀ·right, over all ranks."""
        return total(self.comm, left.T @ right)

    def ritz(self, vectors: Array) -> tuple[Array, Array]:
        """Return the Ritz values in the vectors' span by rising size, and their vectors."""
        k, w = (self.inner(vectors, self.times(m, vectors)) for m in (self.stiffness, self.weight))
        # All ranks take the first one's result: among equal values, round-off picks the vectors.
        if self.definite:
            values, rotation = self.comm.bcast(scipy.linalg.eigh(k, w))
            return values, vectors @ rotation
        inverses, rotation = self.comm.bcast(scipy.linalg.eigh(w, k))
        with np.errstate(divide="ignore"):
            order = np.argsort(self.sizes(1 / inverses))
            return 1 / inverses[order], vectors @ rotation[:, order]

    @staticmethod
    def sizes(values: Array) -> Array:
        """Return the key that orders eigenvalues. Of a pair ±λ, as under shear, λ comes first."""
        return np.where(values < 0, -(1 + _SAME_SIZE) * values, values)

    def residuals(self, values: Array, vectors: Array) -> Array:
        """Return √(rᵀTr/xᵀKx) for each eigenpair, the relative error of its vector in energy."""
        forces = values * self.times(self.weight, vectors)
        if self._mild is self.stiffness:
            residuals = self.times(self.stiffness, vectors) - forces
            errors = self.times(self._inverse_matrix, residuals)
        else:  # the bulk term would magnify the solves' own errors
            errors = vectors - self.times(self._inverse_matrix, forces)
            residuals = self.times(self._mild, errors)
        squares = np.einsum("nk,nk->k", residuals, errors)
        energies = values if self.definite else 1.0
        return np.asarray(np.sqrt(np.abs(total(self.comm, squares) / energies)))

    def _counted(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.applications += 1
        self.inverse(x, y)

    def _apply(
        self, action: Action, right: csr_array, left: csr_array, x: PETSc.Vec, y: PETSc.Vec
    ) -> None:
        given, image = self._work
        given.array_w[:] = right @ x.array_r
        action(given, image)
        y.array_w[:] = left @ image.array_r
