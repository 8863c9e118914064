"""PETSc's solvers for assembled matrices: a Cholesky factorisation, or one cycle of multigrid.

They serve the coarse problems, and the direct method if the user's options ask for another solver.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..base.arrays import Array
from ..base.errors import InputError
from ..parallel.cholesky import cholesky_options, cholesky_package, failure_of
from ..parallel.comm import together
from ..parallel.options import cause_of, default_options, given_options, refusing_options
from ..parallel.petsc import Keeper, set_near_null_space
from ..parallel.rows import Rows

# Up to this size every rank factorises its own copy, and a solve needs no other communication.
_REDUNDANT_DOFS = 30_000
# Beyond it, a sub-communicator with about this many dofs per rank factorises in parallel.
_DOFS_PER_RANK = 10_000
# PETSc's preconditioners that hand the matrix to a solver on fewer ranks, with the option that
# sets the number of those teams, or the factor by which the one team is smaller.
_WRAPPERS = {"redundant": "pc_redundant_number", "telescope": "pc_telescope_reduction_factor"}
# A factor of up to this size is repeated even where that is not asked for: it costs less than the
# messages that would bring its answer.
_FEW_DOFS = 1000
_ROUND_OFF = 1e-15  # of an entry, relative to the diagonal

_CYCLE_FAILED = "the set-up of the coarse multigrid failed: {}"
_MULTIGRID = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    # A level goes to fewer ranks, in the end to one, when messages would cost more than its work.
    "pc_gamg_process_eq_limit": "50",
    "pc_gamg_coarse_eq_limit": "200",
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_pc_type": "pbjacobi",
}
# Each rank smooths with the factor of its own block. On thin cells an incomplete one breaks down.
_NESTED = {
    "ksp_type": "preonly",
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_chebyshev_esteig": "0,0.1,0,1.1",
    "mg_levels_pc_type": "bjacobi",
}
# Blocks of fewer dofs than this are nearly all rim. They smooth poorly but cost little, so they
# take two steps, and larger ones take one.
_SMALL_BLOCK = 400


def coarse_solver(keep: Keeper, rows: Rows, prefix: str, is_repeated: bool = True) -> PETSc.KSP:
    """Return a KSP that has factorised a symmetric positive definite coarse matrix. Collective.

    Unless it `is_repeated` on every rank, a factor of moderate size is left to the first one.
    """
    matrix = keep.matrix(_symmetric(rows))
    kind, team = _placement(matrix, prefix, is_repeated)
    return factorised(keep, matrix, prefix, "the coarse factorisation failed: {}", kind, team)


def _placement(matrix: PETSc.Mat, prefix: str, is_repeated: bool) -> tuple[str, int]:
    """Return the type of the PC that should factorise a matrix, and the ranks of a telescope."""
    dofs, ranks = matrix.getSize()[0], matrix.getComm().size
    if ranks == 1:
        return "cholesky", 1
    if dofs > _REDUNDANT_DOFS and cholesky_package(ranks) == "mumps":
        team = min(ranks, dofs // _DOFS_PER_RANK)
        return "cholesky" if ranks < 2 * team else "telescope", team
    is_asked = given_options(f"{prefix}redundant_", f"{prefix}pc_redundant_")
    return "redundant" if is_repeated or is_asked or dofs <= _FEW_DOFS else "telescope", 1


def factorised(
    keep: Keeper, matrix: PETSc.Mat, prefix: str, message: str, kind: str, team: int = 1
) -> PETSc.KSP:
    """Return a KSP that has factorised a symmetric positive definite matrix. Collective.

    Args:
        prefix: That of the PETSc options, which may ask for any other solver.
        message: That of the InputError if it fails, with {} for the cause.
        kind: The PC type, unless the options name one.
        team: The number of ranks to which a telescope hands the matrix.
    """
    with together(keep.comm), refusing_options(prefix):
        defaults = _defaults(kind, keep.comm.size, team, PETSc.Options(prefix))
    # petsc4py reaches the solver inside a wrapper only through the options database.
    with default_options(prefix, defaults):
        if "pc_telescope_reduction_factor" in defaults and given_options(f"{prefix}telescope_"):
            _try_team_options(keep.comm, f"{prefix}telescope_", defaults, message)
        return _set_up(keep, matrix, prefix, message)


def refuse_failure(comm: MPI.Intracomm, cause: str, prefix: str, message: str) -> None:
    """Raise an InputError that names the user's options, if any rank has a cause. Collective."""
    with together(comm):
        if cause:
            options = "".join(f"; check -{name}" for name in given_options(prefix))
            raise InputError(message.format(cause) + options)


def multigrid_solver(keep: Keeper, rows: Rows, prefix: str, modes: Array) -> PETSc.KSP:
    """Return a KSP that applies one multigrid cycle to a symmetric positive definite matrix.

    `modes`, of shape (nodes, dofs per node, count), are the vectors on this rank's rows that have
    next to no energy, which the coarser levels must reproduce. PETSc options under `prefix` change
    the cycle. The call is collective.
    """
    matrix = keep.matrix(_symmetric(_without_round_off(rows)), block=modes.shape[1])
    set_near_null_space(keep, matrix, modes)
    with default_options(prefix, _MULTIGRID):
        return _set_up(keep, matrix, prefix, _CYCLE_FAILED)


def nested_solver(keep: Keeper, rows: Rows, refinements: Sequence[Rows], prefix: str) -> PETSc.KSP:
    """Return a KSP that applies one V-cycle to a symmetric positive definite matrix. Collective.

    Each of the `refinements` leads from a further level to the one before it. The last level is
    factorised. PETSc options under `prefix` change the cycle.
    """
    levels = [_symmetric(_without_round_off(rows))]
    for refinement in refinements:
        levels.append(_symmetric(refinement.transposed_times(levels[-1] @ refinement)))
    matrices = [keep.matrix(level) for level in levels]
    del levels
    prolongations = [keep.matrix(refinement) for refinement in refinements]

    def arrange(cycle: PETSc.PC) -> None:
        cycle.setType("mg")
        cycle.setMGLevels(len(matrices))
        for level, matrix in enumerate(reversed(matrices)):
            matrix.setOption(PETSc.Mat.Option.SPD, True)  # type: ignore[arg-type]
            keep(cycle.getMGSmoother(level)).setOperators(matrix)
        for level, prolongation in enumerate(reversed(prolongations), start=1):
            cycle.setMGInterpolation(level, prolongation)
            is_small = prolongation.getSize()[0] < _SMALL_BLOCK * keep.comm.size
            keep(cycle.getMGSmoother(level)).setTolerances(max_it=2 if is_small else 1)

    last = f"{prefix}mg_coarse_"
    kind, team = _placement(matrices[-1], last, is_repeated=False)
    with together(keep.comm), refusing_options(last):
        defaults = _defaults(kind, keep.comm.size, team, PETSc.Options(last))
    smoother = f"{prefix}mg_levels_sub_"
    blocks = {"pc_type": "cholesky"} | cholesky_options(1)
    if PETSc.Options(smoother).getString("pc_type", "cholesky") != "cholesky":
        blocks = {}
    with (
        default_options(prefix, _NESTED),
        default_options(smoother, blocks),
        default_options(last, defaults),
    ):
        return _set_up(keep, matrices[0], prefix, _CYCLE_FAILED, arrange)


def _without_round_off(rows: Rows) -> Rows:
    """Drop the entries that have cancelled but for round-off: a quarter of those of a box."""
    matrix = rows.matrix.copy()
    floor = _ROUND_OFF * np.repeat(matrix.diagonal(rows.first), np.diff(matrix.indptr))
    matrix.data[np.abs(matrix.data) < floor] = 0
    matrix.eliminate_zeros()
    return rows.with_matrix(matrix)


def _symmetric(rows: Rows) -> Rows:
    """Return the mean of a matrix and its transpose.

    A sparse product drops entries that cancel, and round-off decides which do. PETSc's own
    factorisations crash unless the pattern is symmetric.
    """
    return rows.with_matrix((rows.matrix + rows.transposed().matrix) / 2)


def _set_up(
    keep: Keeper,
    matrix: PETSc.Mat,
    prefix: str,
    message: str,
    arrange: Callable[[PETSc.PC], None] | None = None,
) -> PETSc.KSP:
    """Return the KSP that the options describe, or raise on all ranks why its set-up has failed."""
    matrix.setOption(PETSc.Mat.Option.SPD, True)  # type: ignore[arg-type]
    ksp = keep(PETSc.KSP().create(keep.comm))
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    if arrange:
        arrange(ksp.getPC())
    ksp.setTolerances(rtol=1e-12)  # if it is made iterative
    with together(keep.comm), refusing_options(prefix):
        ksp.setFromOptions()
    answer, load = keep.vectors(matrix)
    load.set(float(ksp.getType() == "preonly"))
    with together(keep.comm):
        try:
            ksp.solve(load, answer)  # nested solvers read their options, and factorise, only now
            failure = failure_of(ksp.getPC(), answer)
        except PETSc.Error as error:
            failure = cause_of(error)
    refuse_failure(keep.comm, failure, prefix, message)
    return ksp


def _defaults(usual: str, ranks: int, team: int, given: PETSc.Options) -> dict[str, str]:
    """Return the options that stand where the user gives none."""
    kind = given.getString("pc_type", usual)
    options = {"ksp_type": "preonly", "pc_type": kind}
    if kind == "cholesky":
        return options | cholesky_options(ranks, given.getString("pc_factor_mat_solver_type", ""))
    if kind == "lu":
        return options
    if kind not in _WRAPPERS:
        return {"ksp_type": "cg"}
    name = _WRAPPERS[kind]
    factor = given.getInt(name, ranks if kind == "redundant" else ranks // team)
    if factor < 1:  # PETSc would divide by it without a check
        raise InputError(f"-{given.prefix}{name} {factor} must be at least 1")
    inner = {"ksp_type": "preonly", "pc_type": "cholesky"}
    if given.getString(f"{kind}_pc_type", "cholesky") == "cholesky":
        inner |= cholesky_options(-(-ranks // factor))
    return options | {name: str(factor)} | {f"{kind}_{key}": inner[key] for key in inner}


def _try_team_options(
    comm: MPI.Intracomm, prefix: str, defaults: Mapping[str, str], message: str
) -> None:
    """Try a telescope's inner options on an identity matrix, on every rank.

    If they failed only inside the telescope, the ranks outside its team would wait for ever.
    """
    alone = int(defaults["pc_telescope_reduction_factor"]) >= comm.size
    with together(comm), Keeper(MPI.COMM_SELF if alone else comm) as keep:
        rank, bounds = np.array([keep.comm.rank]), np.arange(keep.comm.size + 1)
        identity = Rows.of(keep.comm, 1, bounds, (np.zeros(1, int), rank, 1.0))
        _set_up(keep, keep.matrix(identity), prefix, message)
