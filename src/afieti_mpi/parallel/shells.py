"""PETSc's shell Mat and Python PC around plain functions, and the KSP that holds them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from ..base.arrays import Array
from ..base.errors import InputError
from .comm import together
from .options import default_options, refuse_views_of_entries, refusing_options
from .petsc import Keeper

Action = Callable[[PETSc.Vec, PETSc.Vec], None]
_CLOSED = "this operator belongs to a Solver that has been closed"
# From about this many ranks, which span nodes, a sum over them costs more than the two passes over
# vectors by which CG joins its two sums into one. PETSc has no such form of MINRES.
_MANY_RANKS = 256


class Shell:
    """A symmetric operator, as the context of a Mat or a PC. The method names are petsc4py's.

    -ksp_view prints the description, and then the solver that `inner` returns.
    """

    def __init__(
        self,
        action: Action,
        description: str,
        inner: Callable[[], PETSc.KSP | PETSc.PC | None] | None = None,
    ) -> None:
        self._action: Action | None = action
        self._description, self._inner = description, inner

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._action is None:
            raise InputError(_CLOSED)
        self._action(x, y)

    multTranspose = apply = applyTranspose = mult

    @contextmanager
    def acting(self, action: Action) -> Iterator[None]:
        """Let another implementation of the same operator stand in for a while."""
        usual, self._action = self._action, action
        try:
            yield
        finally:
            self._action = usual

    def view(self, _: object, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        for line in self._description.splitlines():
            viewer.printfASCII(f"  {line}\n")
        if self._inner is not None and (inner := self._inner()) is not None:
            viewer.pushASCIITab()
            inner.view(viewer)
            viewer.popASCIITab()

    def close(self) -> None:
        """The host may still hold the Mat or PC: it must not keep the solver's memory."""
        self._action = self._inner = None


class ShellWithDiagonal(Shell):
    """A shell that has a diagonal too, for a host's Jacobi smoother or Schur complement."""

    def __init__(self, action: Action, description: str, diagonal: Callable[[], Array]) -> None:
        super().__init__(action, description)
        self._diagonal: Callable[[], Array] | None = diagonal

    def getDiagonal(self, _: object, out: PETSc.Vec) -> None:
        if self._diagonal is None:
            raise InputError(_CLOSED)
        out.array_w[:] = self._diagonal()

    def close(self) -> None:
        super().close()
        self._diagonal = None


def shell_matrix(keep: Keeper, shell: Shell, size: int, block: int = 1) -> PETSc.Mat:
    """Return a symmetric Mat with `size` rows on this rank. Collective."""
    keep.callback(shell.close)
    sizes: Any = ((size, PETSc.DECIDE),) * 2
    matrix = keep(PETSc.Mat().create(keep.comm))
    matrix.setSizes(sizes, block)
    matrix.setType(PETSc.Mat.Type.PYTHON)
    matrix.setPythonContext(shell)
    matrix.setUp()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)  # type: ignore[arg-type]
    return matrix


def shell_preconditioner(keep: Keeper, shell: Shell, matrix: PETSc.Mat) -> PETSc.PC:
    """Return a Python PC for the matrix. Collective."""
    keep.callback(shell.close)
    preconditioner = keep(PETSc.PC().createPython(shell, keep.comm))
    preconditioner.setOperators(matrix, matrix)
    return preconditioner


def krylov_solver(
    keep: Keeper, kind: str, preconditioner: PETSc.PC, prefix: str, rtol: float, limit: int
) -> PETSc.KSP:
    """Return a KSP that is set up. PETSc options under the prefix override these. Collective."""
    ksp = keep(PETSc.KSP().create(keep.comm))
    ksp.setPC(preconditioner)
    ksp.setOptionsPrefix(prefix)
    ksp.setType(kind)
    ksp.setTolerances(rtol=rtol, max_it=limit)
    fused = {"ksp_cg_single_reduction": "true"} if keep.comm.size >= _MANY_RANKS else {}
    with (
        default_options(prefix, fused),
        together(keep.comm),
        refusing_options(f"{prefix}ksp_", f"{prefix}pc_"),
    ):
        refuse_views_of_entries(f"{prefix}ksp_view_mat", f"{prefix}ksp_view_pmat")
        ksp.setFromOptions()
        if preconditioner.getType() == "jacobi":  # it would fail later, and past destroying
            raise InputError(
                f"-{prefix}pc_type jacobi cannot replace our preconditioner; remove it, or give "
                "the Solver a prefix of its own"
            )
        preconditioner.setUp()
    return ksp
