"""The lowest vibration modes of a supported, a partly free or a free body."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice, pairwise

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from ..base.arrays import Array
from ..base.errors import ConvergenceError, InputError
from ..constraints.nullspace import PartModes
from ..parallel.clock import Clock
from ..parallel.comm import together, total
from ..parallel.memory import shortage
from ..parallel.petsc import Keeper
from ..parallel.shells import Action
from ..problem.model import notes_on_modes
from ..results.entries import Convergence, Vibration
from ..results.frame import Frame
from ..results.report import entries_of, plain
from ..solvers.eigen import Eigenpairs, Eigensolver, workspace
from ..solvers.pencil import Pencil
from ..solvers.primal import Primal
from .part import Part, new_frame, new_run
from .static import Watch
from .system import System

# The error of an eigenvalue is about the square of its vector's, which may so be this times √rtol.
_TOLERANCE = 0.1
# Where round-off keeps the residuals from the tolerance, they still count if they are below this.
_ROUND_OFF_LIMIT = 1e-3
# Modes whose eigenvalues differ by less than this share span one eigenspace.
_REPEATED = 1e-8
# A mode takes no part in a motion whose share in it is below this.
_NO_PART = 1e-3


def vibration_modes(part: Part, count: int, watch: Watch) -> list[Frame]:
    """Return the `count` lowest modes, rigid ones first, each with unit mass. Collective.

    Raises:
        ConvergenceError: If a mode is missing, or misses its tolerance.
    """
    system, linear, clock = part.system, part.solver, Clock()
    with clock.stage("solve"), Keeper(part.comm) as keep:
        _check_count(system, count)
        mass = system.set_up_mass()
        if linear.settings.method == "afieti":
            method, inverse = linear.method, _by_solves(part)
        else:
            method = primal = linear.set_up_primal()
            inverse = partial(_by_preconditioner, primal)
        pencil = Pencil(keep, linear.set_up_glued(), linear.method, mass, inverse)
        rigid = _rigid_modes(system, pencil, count)
        tolerance, wanted = _TOLERANCE * np.sqrt(linear.settings.rtol), count - rigid.shape[1]
        exact, limit = method.name != "balancing", linear.settings.max_iterations
        solver = Eigensolver(pencil, exact, tolerance, limit, partial(watch, "modes"))
        pairs = Eigenpairs(np.empty(0), rigid[:, :0], np.empty(0))
        if wanted:
            pairs = solver.lowest(wanted, rigid)
        complete = len(pairs.values) == wanted
        if complete and pairs.residuals.max(initial=0) > tolerance and linear.use_factored_form():
            again = solver.refined(wanted, rigid, pairs.vectors)
            pairs = again if len(again.values) == wanted else pairs
        vectors = np.hstack([rigid, _aligned(system, pencil, pairs)])
        scale = np.sqrt(pencil.unit / system.operator.unit)
        shapes = [scale * pencil.to_torn(vector) for vector in vectors.T]
        momenta = [mass.times(system.space.scatter(axis)) for axis in np.eye(system.mesh.dimension)]
        masses = total(part.comm, [[shape @ m for m in momenta] for shape in shapes]) ** 2

    zeros, worst = np.zeros(rigid.shape[1]), float(pairs.residuals.max(initial=0))
    eigenvalues, residuals = np.r_[zeros, pairs.values * pencil.unit], np.r_[zeros, pairs.residuals]
    frequencies = np.sqrt(np.abs(eigenvalues)) / (2 * np.pi)
    modes = list(map(Vibration, frequencies, masses, residuals))
    converged = complete and worst <= max(tolerance, _ROUND_OFF_LIMIT)
    convergence = Convergence(converged, pencil.applications, linear.settings.rtol, worst)
    run = new_run(part, "modes", method, convergence, clock)
    run = replace(run, notes=tuple(notes_on_modes(part.problem)))
    if not converged:
        with together(part.comm):
            raise ConvergenceError(
                f"the modes have not converged after {pencil.applications} iterations: "
                f"{len(shapes)} were found, with residuals up to {worst:.1e}; try another method, "
                "a higher max_iterations, or a larger rtol",
                entries_of(run) | {"modes": plain(modes)},
            )
    if worst > tolerance:
        run = run.warned(
            f"round-off limits the mode shapes to a relative accuracy of about {worst:.0e}, as it "
            "does on very thin parts and at high contrasts of stiffness"
        )
    # The strain energy of a mode of unit mass is ω²/2, unless springs hold a part of it.
    energies = [None if system.surface else value / 2 for value in eigenvalues]
    return [
        replace(new_frame(part, shape, run), mode=mode, strain_energy=energy)
        for shape, mode, energy in zip(shapes, modes, energies, strict=True)
    ]


def _check_count(system: System, count: int) -> None:
    comm, constraints = system.space.comm, system.constraints
    own = constraints.copies.size - len(constraints.dirichlet.rows[0])
    dofs = int(total(comm, [own])[0])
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


def _by_preconditioner(primal: Primal, x: PETSc.Vec, y: PETSc.Vec) -> None:
    """Write the primal method's inverse of x. The pins of a free body take up no force."""
    primal.glued.zero_reactions(x.array_w)
    primal.inverse.apply(x, y)
    primal.glued.zero_constrained(y.array_w)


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
            modes = part_modes.at(free.part, space.points[masters])
            modes[parts != free.part] = 0
            for amplitudes in (free.amplitudes @ _echelon(free.amplitudes.T)).T:
                yield pencil.from_glued((modes @ amplitudes).ravel())

    vectors = np.column_stack([np.empty((pencil.size, 0)), *islice(motions(), count)])
    if not vectors.shape[1]:
        return vectors
    factor = scipy.linalg.cholesky(pencil.inner(vectors, pencil.times(pencil.mass, vectors)))
    return np.asarray(vectors @ np.linalg.inv(factor))


def _aligned(system: System, pencil: Pencil, pairs: Eigenpairs) -> Array:
    """Fix each mode's sign, and the basis of each eigenspace, alike on any number of ranks.

    The first mode of an eigenspace takes all its effective mass along x, the next all that along y,
    and so on. Smooth fields without any symmetry decide the rest.
    """
    space, values = system.space, pairs.values
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > _REPEATED * values).tolist()
    groups = [slice(*ends) for ends in pairwise([*starts, len(values)])]
    if not groups:
        return pairs.vectors
    masters, d = system.constraints.copies.masters, space.dimension
    boxes = space.mesh.summary.part_boxes
    low, high = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
    points, random = (space.points[masters] - low) / (high - low), np.random.default_rng(0)
    fields = [np.broadcast_to(axis, points.shape) for axis in np.eye(d)]
    for _ in range(d + max(group.stop - group.start for group in groups)):
        fields.append(np.sin(points @ random.normal(0, 5, (d, d)) + random.uniform(0, 6, d)))
    probes = np.column_stack([pencil.from_glued(field.ravel()) for field in fields])
    momenta = pencil.times(pencil.mass, probes)
    shares = pencil.inner(pairs.vectors, momenta) / np.sqrt(np.diag(pencil.inner(probes, momenta)))
    return np.hstack([pairs.vectors[:, group] @ _echelon(shares[group]) for group in groups])


def _echelon(columns: Array) -> Array:
    """Return an orthogonal matrix whose columns follow the first independent ones of `columns`."""
    basis = np.empty((len(columns), 0))
    for column in np.vstack([columns.T, np.eye(len(columns))]):
        for _ in range(2):  # the second pass removes the round-off of the first
            column = column - basis @ (basis.T @ column)
        if (size := np.linalg.norm(column)) > _NO_PART:
            basis = np.column_stack([basis, column / size])
    return basis
