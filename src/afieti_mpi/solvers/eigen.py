"""The lowest eigenpairs of a pencil, by SLEPc, with a search for any that it has passed over.

With an exact inverse of K this is Krylov–Schur with shift-and-invert. With a preconditioner it is
generalised Davidson, which needs no factorisation.

If W is indefinite, Krylov–Schur seeks the largest 1/λ in size, of W·x = K·x/λ. That needs an exact
inverse: Davidson's method follows one end of the spectrum, and misses the other sign.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..base.arrays import Array
from ..base.errors import InputError
from ..parallel.comm import together
from ..parallel.options import refuse_views_of_entries, refusing_options
from ..parallel.petsc import LARGEST_INDEX, Keeper, new_vector
from ..parallel.rows import bounds_of
from .pencil import Pencil

# A problem with at most this many dofs, or this many per wanted mode, is solved in a dense basis.
_DENSE_DOFS, _DENSE_DOFS_PER_MODE = 150, 6
# The search for a missed mode stops at this error of the vector, which is its square in λ.
_SEARCH_TOLERANCE = 1e-3
# Eigenvalues that differ by less than this share count as equal.
_EQUAL = 1e-7
_MOST_REPEATS = 5  # of the last eigenvalue, that are sought beyond the count
# SLEPc's norm is not quite ours, so its passes aim at these shares of the tolerance.
_MARGINS = (0.7, 0.05, 0.002)
# Davidson's basis grows by this many vectors between restarts. More cost more than they save.
_GROWTH = 10


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """Eigenvalues of the pencil by rising size, with their vectors and their residuals."""

    values: Array
    vectors: Array
    residuals: Array
    may_repeat: bool = False  # whether the next eigenvalue may equal the last


def workspace(count: int) -> int:
    """Return about how many vectors a search for so many modes holds at once."""
    return 10 * count + 60


def slepc() -> Any:
    """Return SLEPc, or raise an InputError that says how to install it."""
    try:
        from slepc4py import SLEPc
    except ImportError:
        # pip would take the newest slepc4py, and replace this petsc4py by the one that it needs.
        major, minor, _ = PETSc.Sys.getVersion()
        raise InputError(
            f"modes and buckling need SLEPc; install slepc4py {major}.{minor}, the version of this "
            "PETSc, from conda-forge, or set SLEPC_DIR and run pip install --no-deps "
            f'--no-build-isolation "slepc4py=={major}.{minor}.*"'
        ) from None
    return SLEPc


@dataclass(frozen=True, eq=False)
class Eigensolver:
    """Finds the lowest modes beyond the known ones. PETSc options under `modes_` reach SLEPc."""

    pencil: Pencil
    exact: bool  # whether the pencil's T is the inverse of K, and not only a preconditioner
    tolerance: float  # of `Pencil.residuals`
    limit: int  # of the iterations per mode
    watch: Callable[[float], None]  # is told the share of the modes that have converged

    @cached_property
    def _random(self) -> np.random.Generator:
        """The source of first vectors. SLEPc's own would repeat, and so miss the same modes."""
        return np.random.default_rng(self.pencil.comm.rank)

    def lowest(self, count: int, known: Array, start: Array) -> Eigenpairs:
        """Return `count` eigenpairs, or fewer at the limit, orthogonal to `known`. Collective.

        The search starts from the columns of `start`, if it has any.
        """
        pencil, bounds = self.pencil, bounds_of(self.pencil.comm, self.pencil.size)
        first, dofs, skipped = bounds[pencil.comm.rank], bounds[-1], known.shape[1]
        if dofs <= max(_DENSE_DOFS, _DENSE_DOFS_PER_MODE * (count + skipped)):
            values, vectors = pencil.ritz(np.eye(pencil.size, dofs, first))
            pairs = self._checked(vectors[:, skipped : skipped + count], known)
            return self._followed(pairs, values[skipped + count :])
        no_start = np.empty((pencil.size, 0))
        pairs = self.refined(count, known, start)
        if len(pairs.values) < count:
            return pairs
        for _ in range(count):
            # A Krylov space can lack all but one direction of a repeated eigenvalue. A Ritz value
            # is never smaller than its eigenvalue, so a low one proves that a mode has been missed.
            deflated = np.hstack([known, pairs.vectors])
            found = self._checked(self._run(1, deflated, _SEARCH_TOLERANCE, no_start), deflated)
            last = pencil.sizes(pairs.values)[-1]
            if len(found.values) and pencil.sizes(found.values)[0] > (1 - _EQUAL) * last:
                return self._followed(pairs, found.values)
            more = self.refined(1, deflated, found.vectors).vectors
            vectors = pencil.ritz(np.hstack([pairs.vectors, more]))[1]
            if not more.shape[1]:  # the last mode is then in doubt
                return self._checked(vectors[:, :-1], known)
            pairs = self._checked(vectors[:, :count], known)
        return pairs

    def with_repeats(self, pairs: Eigenpairs, known: Array, equal: float) -> Eigenpairs:
        """Add further pairs whose eigenvalues are within a share `equal` of the last. Collective.

        A part of an eigenspace is arbitrary, so only the whole can be given a basis of its own.
        """
        for _ in range(_MOST_REPEATS):
            if not pairs.may_repeat:
                break
            more = self.lowest(1, np.hstack([known, pairs.vectors]), known[:, :0])
            is_found = len(more.values) and more.residuals[0] <= self.tolerance
            if not (is_found and abs(more.values[0] / pairs.values[-1] - 1) <= equal):
                break
            values, residuals = (
                np.r_[pairs.values, more.values],
                np.r_[pairs.residuals, more.residuals],
            )
            vectors = np.hstack([pairs.vectors, more.vectors])
            pairs = Eigenpairs(values, vectors, residuals, more.may_repeat)
        return pairs

    def refined(self, count: int, known: Array, start: Array) -> Eigenpairs:
        """Iterate from some vectors until the residuals meet the tolerance or stall. Collective."""
        worst = np.inf
        for margin in _MARGINS:
            pairs = self._checked(self._run(count, known, margin * self.tolerance, start), known)
            previous, worst, start = worst, pairs.residuals.max(initial=0), pairs.vectors
            if len(pairs.values) < count or not self.tolerance < worst < previous / 2:
                break
        return pairs

    @staticmethod
    def _followed(pairs: Eigenpairs, later: Array) -> Eigenpairs:
        """Tell of some pairs whether the first of the rough `later` values is like their last."""
        is_near = np.abs(later[:1] - pairs.values[-1:]) < _SEARCH_TOLERANCE * np.abs(later[:1])
        return replace(pairs, may_repeat=bool(is_near.any()))

    def _checked(self, vectors: Array, known: Array) -> Eigenpairs:
        pencil = self.pencil
        if not vectors.shape[1]:
            return Eigenpairs(np.empty(0), vectors, np.empty(0))
        vectors = vectors - known @ pencil.inner(pencil.times(pencil.metric, known), vectors)
        values, vectors = pencil.ritz(vectors)
        return Eigenpairs(values, vectors, pencil.residuals(values, vectors))

    def _run(self, count: int, deflated: Array, tolerance: float, start: Array) -> Array:
        """Run SLEPc once, and return at most `count` of the vectors that have converged."""
        pencil, prefix = self.pencil, f"{self.pencil.context.prefix}modes_"
        with Keeper(pencil.comm) as keep:

            def as_vectors(columns: Array) -> list[Any]:
                return [keep(new_vector(keep.comm, column)) for column in columns.T]

            solver = self._solver(keep, count, tolerance)
            solver.setDeflationSpace(as_vectors(deflated))
            columns = 1 if self.exact else min(count, _GROWTH) + 1
            fresh = self._random.standard_normal((pencil.size, columns))
            if start.shape[1]:
                fresh = start.sum(axis=1, keepdims=True) if self.exact else start
            solver.setInitialSpace(as_vectors(fresh))
            solver.setOptionsPrefix(prefix)
            with together(keep.comm), refusing_options(prefix):
                refuse_views_of_entries(f"{prefix}eps_view_mat0", f"{prefix}eps_view_mat1")
                solver.setFromOptions()
            with refusing_options(prefix):
                solver.solve()
            pencil.context.guard.raise_together(keep.comm)
            vectors = np.empty((pencil.size, min(count, solver.getConverged())), order="F")
            vector = keep.vector(pencil.size)
            for column in range(vectors.shape[1]):
                solver.getEigenvector(column, vector)
                vectors[:, column] = vector.array_r
        return vectors

    def _solver(self, keep: Keeper, count: int, tolerance: float) -> Any:
        library, pencil = slepc(), self.pencil
        solver = keep(library.EPS().create(keep.comm))
        matrices = pencil.stiffness, pencil.weight
        solver.setOperators(*(matrices if pencil.definite else matrices[::-1]))
        solver.setProblemType(library.EPS.ProblemType.GHEP)
        solver.setTolerances(tolerance, min(self.limit * count, LARGEST_INDEX))
        transform = keep(solver.getST())
        transform.setMatMode(library.ST.MatMode.SHELL)
        if not pencil.definite:
            solver.setWhichEigenpairs(library.EPS.Which.LARGEST_MAGNITUDE)
            solver.setDimensions(count)
        elif self.exact:
            transform.setType("sinvert")
            solver.setTarget(0.0)
            solver.setWhichEigenpairs(library.EPS.Which.TARGET_MAGNITUDE)
            solver.setDimensions(count)
        else:
            solver.setType("gd")
            transform.setType("precond")
            transform.setPreconditionerMat(pencil.stiffness)
            solver.setWhichEigenpairs(library.EPS.Which.SMALLEST_REAL)
            kept = min(count, _GROWTH) + 1  # at a restart, with the direction of the last step
            solver.setGDRestart(kept, 1)
            solver.setGDInitialSize(kept)
            solver.setDimensions(count, count + kept + _GROWTH + 1, kept + _GROWTH + 1)
            solver.setConvergenceTest(library.EPS.Conv.ABS)
            # Until the monitor has scaled the tolerance, a good start must not pass for converged.
            solver.setTolerances(np.finfo(float).tiny, solver.getTolerances()[1])
        inner = keep(transform.getKSP())
        inner.setType("preonly")
        inner.setPC(pencil.preconditioner(keep))

        def monitor(eps: Any, _: int, done: int, values: list[complex], __: object) -> None:
            if not self.exact and len(values) > done:
                # The relative error in energy is about ‖r‖/√λ, which is none of SLEPc's tests.
                # SLEPc 3.21 forgets the limit of the iterations unless it is given again.
                eps.setTolerances(tolerance * np.sqrt(abs(values[done])), eps.getTolerances()[1])
            if count > 1:
                self.watch(min(done / count, 1.0))

        solver.setMonitor(monitor)
        return solver
