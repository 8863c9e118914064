"""The lowest eigenpairs of K·x = λ·W·x on a part, where W is a mass or a geometric stiffness."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, pairwise

import numpy as np
import scipy.linalg
from mpi4py import MPI
from petsc4py import PETSc

from ..base.arrays import Array
from ..base.errors import ConvergenceError, InputError
from ..constraints.nullspace import PartModes
from ..discrete.part import Part, new_run
from ..discrete.system import System
from ..operators.algebra import Operator
from ..parallel.clock import Clock
from ..parallel.comm import together, total
from ..parallel.memory import shortage
from ..parallel.petsc import Keeper
from ..parallel.shells import Action
from ..problem.problem import notes_on
from ..results.entries import Convergence, Run
from ..results.report import entries_of, plain
from ..solvers.eigen import Eigenpairs, Eigensolver, workspace
from ..solvers.pencil import Pencil
from .static import Watch

# The error of an eigenvalue is about the square of its vector's, which may so be this times √rtol.
_TOLERANCE = 0.1
# Where round-off keeps the residuals from the tolerance, they still count if they are below this.
_ROUND_OFF_LIMIT = 1e-3
# Davidson's method takes two or three solves' iterations per mode. It has stalled after this many,
# where a solve counts as the second number of iterations at least.
_PATIENCE, _FEWEST = 10, 50
# Modes whose eigenvalues differ by less than this share span one eigenspace.
_REPEATED = 1e-8
# A mode takes no part in a motion whose share in it is below this.
_NO_PART = 1e-3


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Eigenpairs by the rising size of λ, in the user's units, with any rigid motions first."""

    values: Array
    shapes: list[Array]  # on the torn dofs; with xᵀ·W·x = 1 if W is definite
    residuals: Array  # the relative error of each shape, in energy
    run: Run
    pressures: Sequence[Array | None]  # of each shape, in a mixed form

    def require_convergence(self, comm: MPI.Intracomm, entries: Sequence[object]) -> None:
        """Raise a ConvergenceError, whose report has these entries, for a missing or poor pair."""
        run, found = self.run, "none was found"
        if run.convergence.converged:
            return
        if self.shapes:
            found = (
                f"{len(self.shapes)} were found, with residuals up to {self.residuals.max():.1e}"
            )
        with together(comm):
            raise ConvergenceError(
                f"the modes have not converged after {run.convergence.iterations} iterations: "
                f"{found}; try another method, fewer modes, a higher max_iterations, or a larger "
                "rtol",
                entries_of(run) | {run.analysis: plain(entries)},
            )


def lowest_eigenpairs(
    part: Part,
    analysis: str,
    weight: Operator,
    count: int,
    watch: Watch,
    clock: Clock,
    guesses: Sequence[Array],
) -> Spectrum:
    """Find `count` eigenpairs for the `weight` W, as the named analysis. Collective.

    The search starts from any `guesses` of the torn shapes, with those of the rigid motions first.
    """
    system, linear, settings = part.system, part.solver, part.solver.settings
    tolerance = _TOLERANCE * np.sqrt(settings.rtol)
    with clock.stage("solve"), Keeper(part.comm) as keep:
        _check_count(system, count)
        method, inverse, exact = linear.method, _by_solves, True
        # Davidson's method can follow neither a pressure nor an indefinite weight.
        is_davidson = weight.definite and settings.method != "afieti" and not system.pressure
        if is_davidson or method.krylov == "preonly":
            method, inverse = linear.set_up_primal(), _by_preconditioner
            exact = method.name == "direct"
        pencil = Pencil(
            keep, linear.set_up_glued(), linear, weight, inverse(part), system.set_up_bulk()
        )
        limit = settings.max_iterations
        solver = Eigensolver(pencil, exact, tolerance, limit, partial(watch, "modes"))
        rigid = _rigid_modes(system, pencil, count)
        wanted, used = count - rigid.shape[1], linear.method
        elastic = (guess[: system.space.size] for guess in guesses[rigid.shape[1] :])
        start = [pencil.from_glued(linear.set_up_glued().at_masters(guess)) for guess in elastic]
        pairs = _elastic_pairs(part, solver, wanted, rigid, np.column_stack([rigid[:, :0], *start]))
        method = method if linear.method is used else linear.method
        whole = solver.with_repeats(pairs, rigid, _REPEATED)
        vectors = np.hstack([rigid, _aligned(system, pencil, whole)[:, : len(pairs.values)]])
        scale = np.sqrt(abs(pencil.scale / weight.unit))
        shapes = [scale * pencil.to_torn(vector) for vector in vectors.T]
        values = pairs.values * (pencil.scale * system.operator.unit / weight.unit)
        values = np.r_[np.zeros(rigid.shape[1]), values]
        pressures = [_pressure(part, weight, *pair) for pair in zip(values, shapes, strict=True)]

    zeros, worst = np.zeros(rigid.shape[1]), float(pairs.residuals.max(initial=0))
    converged = len(pairs.values) == wanted and worst <= max(tolerance, _ROUND_OFF_LIMIT)
    convergence = Convergence(converged, pencil.applications, settings.rtol, worst)
    run = new_run(part, analysis, method, convergence, clock)
    run = replace(run, notes=tuple(notes_on(part.problem, analysis)))
    if converged and worst > tolerance:
        run = run.warned(
            f"round-off limits the mode shapes to a relative accuracy of about {worst:.0e}, as it "
            "does on very thin parts and at high contrasts of stiffness"
        )
    return Spectrum(values, shapes, np.r_[zeros, pairs.residuals], run, pressures)


def _pressure(part: Part, weight: Operator, value: float, shape: Array) -> Array | None:
    """Return the pressure of a mode, which is that under its own forces λ·W·x. Collective."""
    system = part.system
    if not system.pressure:
        return None
    given = system.balanced(value * weight.times(shape), system.constraints.at_rest())
    return part.solver.solve(given).pressure


def _elastic_pairs(
    part: Part, solver: Eigensolver, count: int, rigid: Array, start: Array
) -> Eigenpairs:
    """Find the pairs beyond the rigid ones, by slower means where the quick ones fall short.

    On a very thin part, round-off stalls Davidson's method, and spoils even a factor's solves. The
    checked solves of the static analysis get over both.
    """
    if not count:
        return Eigenpairs(np.empty(0), rigid[:, :0], np.empty(0))
    linear, limit = part.solver, solver.limit
    patience = limit if solver.exact else _PATIENCE * max(linear.choice.iterations, _FEWEST)
    pairs = replace(solver, limit=min(limit, patience)).lowest(count, rigid, start)
    complete = len(pairs.values) == count
    if complete and pairs.residuals.max() <= solver.tolerance:
        return pairs
    if not complete and limit <= patience:  # the user's own limit has been reached
        return pairs
    linear.use_factored_form()
    if complete and not solver.exact:
        again = replace(solver, limit=min(limit, patience)).refined(count, rigid, pairs.vectors)
        pairs = again if len(again.values) == count else pairs
        if pairs.residuals.max() <= _ROUND_OFF_LIMIT:
            return pairs
    if not solver.exact:
        linear.prefer_factor("the eigensolver had stalled")
    solver.pencil.inverse, solver = _by_solves(part), replace(solver, exact=True)
    again = (
        solver.refined(count, rigid, pairs.vectors)
        if complete
        else solver.lowest(count, rigid, start)
    )
    return again if len(again.values) == count else pairs


def _check_count(system: System, count: int) -> None:
    comm, constraints = system.space.comm, system.constraints
    own = constraints.copies.size - len(constraints.dirichlet.rows[0])
    if bulk := system.set_up_bulk():  # a mode cannot change an incompressible volume
        own -= bulk.lacking
    dofs = max(int(total(comm, [own])[0]), 0)
    short = shortage(comm, 8.0 * system.space.size * workspace(count))
    with together(comm):
        source = system.mesh.summary.source
        if count > dofs:
            raise InputError(
                f"{source}count = {count} is more modes than the mesh has, which is {dofs}; "
                "refine the mesh"
            )
        if short:
            raise InputError(f"{source}{count} modes need {short}, or fewer modes")


def _by_preconditioner(part: Part) -> Action:
    """Return the inverse of the primal method. The pins of a free body take up no force."""
    primal = part.solver.set_up_primal()

    def apply(x: PETSc.Vec, y: PETSc.Vec) -> None:
        primal.glued.zero_reactions(x.array_w)
        primal.inverse.apply(x, y)
        primal.glued.zero_constrained(y.array_w)

    return apply


def _by_solves(part: Part) -> Action:
    """Return the inverse by whole static solves. The modes' residuals show if one was poor."""
    system, linear = part.system, part.solver
    glued, at_rest = linear.set_up_glued(), system.constraints.at_rest()

    def solve(x: PETSc.Vec, y: PETSc.Vec) -> None:
        forces = linear.shared(x.array_r * system.operator.unit)
        y.array_w[:] = glued.at_masters(linear.solve(system.balanced(forces, at_rest)).field)

    return solve


def _rigid_modes(system: System, pencil: Pencil, count: int) -> Array:
    """Return up to `count` free motions, M-orthonormal, with each part's translations first."""
    space, masters = system.space, system.constraints.copies.masters
    parts, part_modes = space.mesh.parts[space.piece_of(masters)], PartModes(space)

    def motions() -> Iterator[Array]:
        for free in system.free_modes:
            modes = part_modes.at(free.part, space.block_points[masters])
            modes[parts != free.part] = 0
            for amplitudes in (free.amplitudes @ _echelon(free.amplitudes.T)).T:
                yield pencil.from_glued((modes @ amplitudes).ravel())

    vectors = np.column_stack([np.empty((pencil.size, 0)), *islice(motions(), count)])
    if not vectors.shape[1]:
        return vectors
    factor = scipy.linalg.cholesky(pencil.inner(vectors, pencil.times(pencil.metric, vectors)))
    return np.asarray(vectors @ np.linalg.inv(factor))


def _aligned(system: System, pencil: Pencil, pairs: Eigenpairs) -> Array:
    """Fix each mode's sign, and the basis of each eigenspace, alike on any number of ranks.

    The first mode of an eigenspace takes all its effective mass along x, the next all that along y,
    and so on. Smooth fields without any symmetry decide the rest.
    """
    space, values = system.space, pairs.values
    steps = np.abs(np.diff(values, prepend=-np.inf))
    starts = np.flatnonzero(steps > _REPEATED * np.abs(values)).tolist()
    groups = [slice(*ends) for ends in pairwise([*starts, len(values)])]
    if not groups:
        return pairs.vectors
    masters, d = system.constraints.copies.masters, space.dimension
    boxes = space.mesh.summary.part_boxes
    low, high = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
    points, random = (space.block_points[masters] - low) / (high - low), np.random.default_rng(0)
    fields = [np.broadcast_to(axis, points.shape) for axis in np.eye(d)]
    for _ in range(d + max(group.stop - group.start for group in groups)):
        fields.append(np.sin(points @ random.normal(0, 5, (d, d)) + random.uniform(0, 6, d)))
    probes = np.column_stack([pencil.from_glued(field.ravel()) for field in fields])
    # Without a mass, the nodes count by their stiffness.
    weighted = pencil.times(pencil.weight, probes) if pencil.definite else probes
    weighted = weighted / np.sqrt(np.diag(pencil.inner(probes, weighted)))
    aligned = []
    for group in groups:
        vectors = pairs.vectors[:, group]
        size = 1.0 if pencil.definite else np.sqrt(np.trace(pencil.inner(vectors, vectors)))
        aligned.append(vectors @ _echelon(pencil.inner(vectors, weighted) / size))
    return np.hstack(aligned)


def _echelon(columns: Array) -> Array:
    """Return an orthogonal matrix whose columns follow the first independent ones of `columns`."""
    basis = np.empty((len(columns), 0))
    for column in np.vstack([columns.T, np.eye(len(columns))]):
        for _ in range(2):  # the second pass removes the round-off of the first
            column = column - basis @ (basis.T @ column)
        if (size := np.linalg.norm(column)) > _NO_PART:
            basis = np.column_stack([basis, column / size])
    return basis
