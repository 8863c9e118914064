"""PETSc's shell Mat and Python PC around plain functions, and the KSP that holds them."""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

from ..errors import InputError
from ..tearing.petsc import Keeper
from .direct import refusing_options

Action = Callable[[PETSc.Vec, PETSc.Vec], None]


class Shell:
    """A symmetric operator, as the context of a Mat or a PC. The method names are petsc4py's."""

    def __init__(self, action: Action, description: str, coarse: PETSc.KSP | None = None) -> None:
        self._action: Action | None = action
        self._description, self._coarse = description, coarse

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._action is None:
            raise InputError("this operator belongs to a Solver that has been closed")
        self._action(x, y)

    multTranspose = apply = applyTranspose = mult

    def view(self, _: object, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        for line in self._description.splitlines():
            viewer.printfASCII(f"  {line}\n")
        if self._coarse is not None:
            viewer.pushASCIITab()
            self._coarse.view(viewer)
            viewer.popASCIITab()

    def close(self) -> None:
        """The host may still hold the Mat or PC: it must not keep the solver's memory."""
        self._action = self._coarse = None


def shell_matrix(keep: Keeper, shell: Shell, size: int, block: int = 1) -> PETSc.Mat:
    """Collective."""
    keep.callback(shell.close)
    sizes: Any = ((size, PETSc.DECIDE),) * 2
    matrix = keep(PETSc.Mat().create(keep.comm))
    matrix.setSizes(sizes, block)
    matrix.setType(PETSc.Mat.Type.PYTHON)
    matrix.setPythonContext(shell)
    matrix.setUp()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def shell_preconditioner(keep: Keeper, shell: Shell, matrix: PETSc.Mat) -> PETSc.PC:
    """Collective."""
    keep.callback(shell.close)
    preconditioner = keep(PETSc.PC().createPython(shell, keep.comm))
    preconditioner.setOperators(matrix, matrix)
    return preconditioner


def krylov_solver(
    keep: Keeper, kind: str, preconditioner: PETSc.PC, prefix: str, rtol: float, limit: int
) -> PETSc.KSP:
    """PETSc options under the prefix override the arguments. Collective."""
    ksp = keep(PETSc.KSP().create(keep.comm))
    ksp.setPC(preconditioner)
    ksp.setOptionsPrefix(prefix)
    ksp.setType(kind)
    ksp.setTolerances(rtol=rtol, max_it=limit)
    with refusing_options(f"{prefix}ksp_", f"{prefix}pc_"):
        ksp.setFromOptions()
        ksp.getPC().setUp()
    return ksp
