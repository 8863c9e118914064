"""The direct method: the inverse of the glued stiffness, from its sparse Cholesky factor.

In a mixed form, the factor is LDLᵀ of the whole indefinite matrix, which only MUMPS computes.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ..base.arrays import Array, Indices
from ..base.errors import InputError
from ..operators.torn import TornOperator
from ..parallel.cholesky import cholesky_package
from ..parallel.clock import event
from ..parallel.comm import together
from ..parallel.factor import analysed, factor_bytes, factorise, lacked_workspace
from ..parallel.memory import shortage
from ..parallel.options import cause_of, default_options, given_options, refusing_options
from ..parallel.petsc import Keeper
from ..parallel.rows import bounds_of
from .assembly import as_matrix, assembled_stiffness, bordered, supported_blocks, upper_blocks
from .factorisations import factorised, refuse_failure
from .glued import GluedSpace
from .pressure import GluedPressure

# The bytes per entry of the triangle: ours, and up to three copies that a package makes of it.
_BYTES_PER_ENTRY = 44
# MUMPS deals its work out as it goes, and so may need more than its own margin, in percent.
_MARGINS = [{}, {"mat_mumps_icntl_14": "200"}, {"mat_mumps_icntl_14": "1000"}]
_FAILED = (
    "the stiffness could not be factorised: {}; round-off does this on very thin parts and at "
    "extreme contrasts of stiffness, so try method balancing"
)


class Direct:
    """The `Inverse` of the direct method. PETSc options under `direct_` reach its solver.

    Attributes:
        pressure: The given one, if the factor takes it in. The inverse is then that of the whole
            stiffness, and otherwise that of the laws' mild parts.
    """

    name, krylov = "direct", "preonly"
    description = "Cholesky factor of the assembled stiffness:"
    coarse, coarse_dofs = None, 0

    def __init__(
        self,
        keep: Keeper,
        glued: GluedSpace,
        operator: TornOperator,
        pressure: GluedPressure | None = None,
    ) -> None:
        self._context = context = glued.context
        self._prefix = prefix = f"{context.prefix}direct_"
        best, choice = cholesky_package(keep.comm.size), "pc_factor_mat_solver_type"
        if pressure and PETSc.Sys.hasExternalPackage("mumps"):
            best = "mumps"
        package = PETSc.Options(prefix).getString(choice, best)
        others = set(given_options(f"{prefix}ksp_", f"{prefix}pc_")) - {prefix + choice}
        self.pressure = pressure if package == "mumps" and not others else None
        if package in ("mumps", best) and package != "petsc" and not others:
            self.solver = self._factorised_triangle(keep, operator, package)
            if self.pressure:
                self.description = "LDLᵀ factor of the assembled mixed matrix:"
                self._whole = [keep.vector(len(self._scale)) for _ in range(2)]
            return
        # Any other solver of PETSc's gets the whole matrix.
        with context.clock.phase("assembly"):
            matrix = assembled_stiffness(keep, context.constraints, operator, unit=1.0)
        kind = "redundant" if package == "petsc" and keep.comm.size > 1 else "cholesky"
        with context.clock.phase("factor"):
            self.solver = factorised(keep, matrix, prefix, _FAILED, kind)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.pressure:
            y.array_w[:] = self.solve_mixed(x.array_r, np.zeros(self.pressure.size))[0]
            return
        with event("direct"):
            self.solver.solve(x, y)

    def solve_mixed(self, forces: Array, volumes: Array) -> list[Array]:
        """Return the displacement and the pressure, if the factor takes that in. Collective."""
        given, image = self._whole
        given.array_w[:] = self._scale * np.concatenate([forces, volumes])
        with event("direct"):
            self.solver.solve(given, image)
        return np.split(self._scale * image.array_r, [len(forces)])

    def apply_each(self, loads: Array) -> Array:
        """Return the image of each row of `loads`, which has this rank's entries. Collective."""
        with Keeper(self._context.comm) as keep, event("direct"):
            sizes: Any = (loads.shape[1], PETSc.DECIDE), (PETSc.DECIDE, len(loads))
            given = keep(PETSc.Mat().createDense(sizes, comm=keep.comm))
            given.getDenseArray()[:] = loads.T
            given.assemble()
            images = keep(given.duplicate())
            self.solver.matSolve(given, images)
            return np.array(images.getDenseArray().T, order="C")

    def _factorised_triangle(self, keep: Keeper, operator: TornOperator, package: str) -> PETSc.KSP:
        """Factorise the upper triangle, and return a KSP that holds only the factor."""
        comm, clock, constraints = keep.comm, self._context.clock, self._context.constraints
        with Keeper(comm) as briefly:
            with clock.phase("assembly"):
                springs = operator.weights[constraints.constrained_nodes]
                blocks = supported_blocks(constraints, operator, springs)
                pattern = blocks.indptr, blocks.indices
                first = bounds_of(comm, len(constraints.copies.masters))[comm.rank]
                blocks = upper_blocks(blocks, first)
                matrix, entries = briefly(as_matrix(comm, blocks)), blocks.data.size
                del blocks
                if self.pressure:
                    stiffness, coupled = matrix, (constraints, self.pressure, operator.unit)
                    matrix, self._scale = bordered(briefly, stiffness, *coupled)
                    stiffness.destroy()
            with clock.phase("factor"):
                for margin in _MARGINS:
                    with default_options(self._prefix, margin):
                        factor = self._laid_out(keep, matrix, package, pattern, entries)
                    failure = factorise(factor, matrix)
                    if not lacked_workspace(factor, package):
                        break
                    factor.destroy()
                refuse_failure(comm, failure, self._prefix, _FAILED)
        solver = keep(PETSc.KSP().create(comm))
        solver.setOptionsPrefix(self._prefix)
        solver.setType("preonly")
        solver.getPC().setType("mat")  # which solves with a matrix that is a factor
        solver.setOperators(factor)
        return solver

    def _laid_out(
        self,
        keep: Keeper,
        upper: PETSc.Mat,
        package: str,
        pattern: tuple[Indices, Indices],
        entries: int,
    ) -> PETSc.Mat:
        """Factorise symbolically, and raise an InputError if the numeric step would not fit."""
        with together(keep.comm):
            try:
                with refusing_options(self._prefix):
                    factor = keep(
                        analysed(upper, package, self._prefix, pattern, not self.pressure)
                    )
            except PETSc.Error as error:  # as beyond 2³¹ entries
                raise InputError(
                    f"method direct: the factor is too large to lay out ({cause_of(error)}); use "
                    "more ranks, or method balancing"
                ) from None
        short = shortage(keep.comm, factor_bytes(factor, package) + _BYTES_PER_ENTRY * entries)
        summary = self._context.constraints.space.mesh.summary
        with together(keep.comm):
            if short:
                raise InputError(
                    f"{summary.source}method direct: the factor of {summary.dofs:,} dofs needs "
                    f"{short}, or method balancing"
                )
        return factor
