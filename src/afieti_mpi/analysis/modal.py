"""The lowest vibration modes of a supported, a partly free or a free body."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from ..base.arrays import Array
from ..base.errors import InputError
from ..constraints.nullspace import PartModes
from ..parallel.comm import together, total
from ..parallel.memory import shortage
from ..parallel.petsc import Keeper
from ..solvers.eigen import Eigenpairs, Eigensolver, workspace
from ..solvers.pencil import Pencil
from ..solvers.primal import Primal
from .static import LoadCase, Static

# The error of an eigenvalue is about the square of its vector's, which may so be this times √rtol.
_TOLERANCE = 0.1
# Where round-off keeps the residuals from the tolerance, they still count if they are below this.
_ROUND_OFF_LIMIT = 1e-3
# Modes whose eigenvalues differ by less than this share span one eigenspace.
_REPEATED = 1e-8
# A mode takes no part in a motion whose share in it is below this.
_NO_PART = 1e-3


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The modes by rising eigenvalue ω², in the user's units, with the rigid ones first."""

    eigenvalues: Array
    shapes: list[Array]  # on the torn dofs, with unit mass
    effective_masses: Array  # (modes, d)
    residuals: Array
    iterations: int  # the applications of the preconditioner or of the inverse
    method: str
    converged: bool
    warnings: tuple[str, ...]


def lowest_modes(static: Static, count: int, watch: Callable[[float], None]) -> Spectrum:
    """Find `count` modes, and tell `watch` the share that is done. Collective."""
    comm, settings = static.space.comm, static.solver.settings
    _check_count(static, count)
    with Keeper(comm) as keep:
        linear, mass = static.solver, static.set_up_mass()
        if settings.method == "afieti":
            name, inverse = "afieti", partial(_by_solves, static)
        else:
            primal = linear.set_up_primal()
            name, inverse = primal.name, partial(_by_preconditioner, primal)
        pencil = Pencil(keep, linear.set_up_glued(), linear.method, mass, inverse)
        rigid = _rigid_modes(static, pencil, count)
        tolerance, wanted = _TOLERANCE * np.sqrt(settings.rtol), count - rigid.shape[1]
        solver = Eigensolver(pencil, name != "balancing", tolerance, settings.max_iterations, watch)
        pairs = Eigenpairs(np.empty(0), rigid[:, :0], np.empty(0))
        if wanted:
            pairs = solver.lowest(wanted, rigid)
        complete = len(pairs.values) == wanted
        if complete and pairs.residuals.max(initial=0) > tolerance and linear.use_factored_form():
            again = solver.refined(wanted, rigid, pairs.vectors)
            pairs = again if len(again.values) == wanted else pairs
        vectors = np.hstack([rigid, _aligned(static, pencil, pairs)])
        shapes = [pencil.to_torn(vector) for vector in vectors.T]
    zeros, worst = np.zeros(rigid.shape[1]), pairs.residuals.max(initial=0)
    shapes = [shape * np.sqrt(pencil.unit / static.operator.unit) for shape in shapes]
    axes = np.eye(static.space.dimension)
    momenta = [mass.times(static.space.scatter(axis)) for axis in axes]
    limited = (
        f"round-off limits the mode shapes to a relative accuracy of about {worst:.0e}, as it "
        "does on very thin parts and at high contrasts of stiffness"
    )
    converged = complete and bool(worst <= max(tolerance, _ROUND_OFF_LIMIT))
    return Spectrum(
        eigenvalues=np.r_[zeros, pairs.values * pencil.unit],
        shapes=shapes,
        effective_masses=total(comm, [[shape @ m for m in momenta] for shape in shapes]) ** 2,
        residuals=np.r_[zeros, pairs.residuals],
        iterations=pencil.applications,
        method=name,
        converged=converged,
        warnings=(limited,) * bool(converged and worst > tolerance),
    )


def _check_count(static: Static, count: int) -> None:
    comm, constraints = static.space.comm, static.constraints
    own = constraints.copies.size - len(constraints.dirichlet.rows[0])
    dofs = int(total(comm, [own])[0])
    short = shortage(comm, 8.0 * static.space.size * workspace(count))
    with together(comm):
        source = static.mesh.summary.source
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


def _by_solves(static: Static, x: PETSc.Vec, y: PETSc.Vec) -> None:
    """Write the static answer to the forces x. The residuals of the modes show if it was poor."""
    loading = static.nodal_loading(x.array_r * static.operator.unit)
    outcome = static.solve(LoadCase(loading, static.constraints.at_rest))
    y.array_w[:] = static.solver.set_up_glued().at_masters(outcome.state.displacement)


def _rigid_modes(static: Static, pencil: Pencil, count: int) -> Array:
    """Return up to `count` free motions, M-orthonormal, with each part's translations first."""
    space, masters = static.space, static.constraints.copies.masters
    parts, part_modes = space.mesh.parts[space.piece_of(masters)], PartModes(space)

    def motions() -> Iterator[Array]:
        for free in static.free_modes:
            modes = part_modes.at(free.part, space.points[masters])
            modes[parts != free.part] = 0
            for amplitudes in (free.amplitudes @ _echelon(free.amplitudes.T)).T:
                yield pencil.from_glued((modes @ amplitudes).ravel())

    vectors = np.column_stack([np.empty((pencil.size, 0)), *islice(motions(), count)])
    if not vectors.shape[1]:
        return vectors
    factor = scipy.linalg.cholesky(pencil.inner(vectors, pencil.times(pencil.mass, vectors)))
    return np.asarray(vectors @ np.linalg.inv(factor))


def _aligned(static: Static, pencil: Pencil, pairs: Eigenpairs) -> Array:
    """Fix each mode's sign, and the basis of each eigenspace, alike on any number of ranks.

    The first mode of an eigenspace takes all its effective mass along x, the next all that along y,
    and so on. Smooth fields without any symmetry decide the rest.
    """
    space, values = static.space, pairs.values
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > _REPEATED * values).tolist()
    groups = [slice(*ends) for ends in pairwise([*starts, len(values)])]
    if not groups:
        return pairs.vectors
    masters, d = static.constraints.copies.masters, space.dimension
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
