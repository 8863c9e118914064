"""A Cholesky factorisation in two steps, so that its size is known before it is computed.

petsc4py offers the symbolic and the numeric step only as one, so PETSc's C functions are called on
the objects' handles.
"""

import ctypes
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csr_array

from ..base.arrays import Indices
from .cholesky import QUIET_CHOLMOD, failed_reason
from .options import cause_of, default_options
from .petsc import Keeper, petsc_indices

# Symbols are looked up in all that petsc4py links to. Its error handler needs the GIL kept.
_LIBRARY = ctypes.PyDLL(PETSc.__file__)
# Nested dissection is worth trying once minimum degree has made a factor with this many times the
# entries of the matrix, and with this many per node.
_FILL, _ENTRIES_PER_NODE = 2.2, 1000
# The codes by which MUMPS says that it has outgrown its own estimate of a rank's workspace.
_WORKSPACE_TOO_SMALL = (-8, -9, -14, -15, -17, -20)


def analysed(
    upper: PETSc.Mat, package: str, prefix: str, pattern: tuple[Indices, Indices], definite: bool
) -> PETSc.Mat:
    """Factorise symbolically, and return the factor, which the caller must destroy. Collective.

    Args:
        upper: The upper triangle of a symmetric matrix.
        pattern: The row starts and the columns of the whole matrix's blocks, on this rank.
        definite: Whether it is positive definite. If not, the package must be MUMPS, which pivots.
    """
    upper.setOption(PETSc.Mat.Option.SPD, definite)  # type: ignore[arg-type]
    if package != "cholmod" or not PETSc.Sys.hasExternalPackage("metis"):
        return _symbolic(upper, package, prefix, None)
    # CHOLMOD's first method is a given order, and its second minimum degree. That is quick to find,
    # and the best on rods. Its third is METIS, on a graph many times as large as ours.
    with default_options(prefix, {"mat_cholmod_nmethods": "2"}):
        factor = _symbolic(upper, package, prefix, None)
    nodes = len(pattern[0]) - 1
    if _entries(factor) < max(_FILL * _entries(upper), _ENTRIES_PER_NODE * nodes):
        return factor
    with Keeper(MPI.COMM_SELF) as keep, default_options(prefix, {"mat_cholmod_nmethods": "1"}):
        other = _symbolic(upper, package, prefix, _dissection(keep, pattern, upper.getBlockSize()))
    best, worst = sorted([factor, other], key=_entries)
    worst.destroy()
    return best


def factor_bytes(factor: PETSc.Mat, package: str) -> float:
    """Return the memory that this rank needs for the numeric step, after `analysed`."""
    if package == "mumps":
        return 1e6 * factor.getMumpsInfo(15)
    # CHOLMOD pads its supernodes and needs room for one update; PETSc stores an index per entry.
    return 12 * _entries(factor)


def factorise(factor: PETSc.Mat, matrix: PETSc.Mat) -> str:
    """Factorise numerically. Return why that has failed on this rank, or "". Collective."""
    try:
        _call("MatCholeskyFactorNumeric", factor, matrix, None)
    except PETSc.Error as error:
        return cause_of(error)
    code = ctypes.c_int()
    _call("MatFactorGetError", factor, ctypes.byref(code))
    return failed_reason(code.value) if code.value else ""


def lacked_workspace(factor: PETSc.Mat, package: str) -> bool:
    """Tell, alike on all ranks, whether the numeric step has failed only for a narrow margin."""
    return package == "mumps" and factor.getMumpsInfog(1) in _WORKSPACE_TOO_SMALL


def _symbolic(upper: PETSc.Mat, package: str, prefix: str, order: PETSc.IS | None) -> PETSc.Mat:
    with Keeper(upper.getComm().tompi4py()) as keep:
        maker = keep(PETSc.PC().create(keep.comm))
        maker.setOperators(upper)
        maker.setType("cholesky")
        maker.setFactorSolverType(package)
        maker.setFactorSetUpSolverType()
        factor = keep(maker.getFactorMatrix())
        factor.setOptionsPrefix(prefix)
        with default_options(prefix, QUIET_CHOLMOD):
            _call("MatCholeskyFactorSymbolic", factor, upper, order, None)
        return maker.getFactorMatrix()  # a reference of the caller's own


def _entries(matrix: PETSc.Mat) -> float:
    return float(matrix.getInfo()["nz_used"])


def _dissection(keep: Keeper, pattern: tuple[Indices, Indices], block: int) -> PETSc.IS:
    """Return the dofs of a serial matrix, in METIS's order for the graph of its blocks."""
    starts, columns = (a.copy() for a in petsc_indices(*pattern))
    links = csr_array((np.ones(len(columns)), columns, starts), (len(starts) - 1,) * 2)
    links.sort_indices()
    arrays: Any = starts, links.indices.astype(PETSc.IntType, copy=False), links.data
    graph = keep(PETSc.Mat().createAIJWithArrays(links.shape, arrays, comm=keep.comm))
    nodes, _ = map(keep, graph.getOrdering("metisnd"))  # type: ignore[arg-type]
    dofs: Any = block * nodes.getIndices()[:, None] + np.arange(block, dtype=PETSc.IntType)
    return keep(PETSc.IS().createGeneral(dofs.ravel(), comm=keep.comm))


def _call(name: str, *arguments: Any) -> None:
    pointers = [ctypes.c_void_p(a.handle) if isinstance(a, PETSc.Object) else a for a in arguments]
    if code := getattr(_LIBRARY, name)(*pointers):
        # petsc4py adds PETSc's words only to the errors of its own calls.
        error, general, specific = PETSc.Error(code), ctypes.c_char_p(), ctypes.c_char_p()
        _LIBRARY.PetscErrorMessage(code, ctypes.byref(general), ctypes.byref(specific))
        error.add_note((specific.value or general.value or b"no reason given").decode())
        raise error
