"""Sparse Cholesky factorisation through PETSc: the choice of a package, and a serial factor."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from ..base.arrays import Array
from .options import default_options
from .petsc import petsc_indices

# CHOLMOD would print its own account of a failure, on the host's standard output.
QUIET_CHOLMOD = {"mat_cholmod_print": "0"}


class Cholesky:
    """The factor of a symmetric positive definite matrix. Close it after use."""

    def __init__(self, matrix: csr_array) -> None:
        arrays: Any = *petsc_indices(matrix.indptr, matrix.indices), matrix.data
        with ExitStack() as stack:
            operator = PETSc.Mat().createAIJWithArrays(matrix.shape, arrays, comm=PETSc.COMM_SELF)
            stack.callback(operator.destroy)
            operator.setOption(PETSc.Mat.Option.SPD, True)  # type: ignore[arg-type]
            solver = PETSc.PC().create(PETSc.COMM_SELF)
            stack.callback(solver.destroy)
            solver.setType("cholesky")
            solver.setOperators(operator)
            package = cholesky_package()
            solver.setFactorSolverType(package)
            if package == "petsc":
                solver.setFactorOrdering("nd")
                solver.setFactorPivot(zeropivot=0.0)  # the default depends on the units
            with default_options("", QUIET_CHOLMOD):
                solver.setUp()
            if solver.getFailedReason():
                raise np.linalg.LinAlgError("the stiffness of a patch could not be factorised")
            self._factor = solver.getFactorMatrix()
            self._solution, self._load = operator.createVecRight(), operator.createVecLeft()

    def solve(self, load: Array) -> Array:
        """Return the solution, in an array that the next call overwrites."""
        self._load.array_w[:] = load
        self._factor.solve(self._load, self._solution)
        return np.asarray(self._solution.array_r)

    def close(self) -> None:
        for owned in (self._factor, self._solution, self._load):
            owned.destroy()


def cholesky_package(ranks: int = 1) -> str:
    """Return the best package that this PETSc has for a factorisation shared by so many ranks."""
    for package in ("cholmod", "mumps") if ranks == 1 else ("mumps",):
        if PETSc.Sys.hasExternalPackage(package):
            return package
    return "petsc"


def cholesky_options(ranks: int, package: str = "") -> dict[str, str]:
    """Return the options of a Cholesky PC on so many ranks, without their prefix."""
    options = {"pc_factor_mat_solver_type": package or cholesky_package(ranks)}
    if options["pc_factor_mat_solver_type"] == "petsc":
        # By default it would not reorder, and would refuse the small pivots of soft materials.
        options |= {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": "0"}
    return options | QUIET_CHOLMOD


def failed_reason(code: int) -> str:
    """Put one of PETSc's codes for a failed preconditioner or factor into words."""
    names = {value: name for name, value in vars(PETSc.PC.FailedReason).items() if name.isupper()}
    return f"PETSc reports {names.get(code, code)}"


def failure_of(preconditioner: PETSc.PC, answer: PETSc.Vec) -> str:
    """Return PETSc's reason why a PC has failed on this rank, or "". `answer` is a trial's."""
    code: Any = preconditioner.getFailedReason()
    if not code:
        return "" if np.isfinite(answer.array_r).all() else "its solve gives NaN"
    reason = failed_reason(code)
    factorised = preconditioner.getType() in ("cholesky", "lu")
    if factorised and preconditioner.getFactorSolverType() == "mumps":
        reason += f", and MUMPS INFOG(1) = {preconditioner.getFactorMatrix().getMumpsInfog(1)}"
    return reason
