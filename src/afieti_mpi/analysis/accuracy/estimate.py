"""The estimated error of a solution in the energy norm, by element and by direction.

Where a direction has smooth knots, the error is what a smoother spline of the next degree misses of
the solution. Where it has too few, the degree is raised, and a few steps of CG on the
residual in that space give the error. This sees the jumps of traction between elements and patches.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from mpi4py import MPI

from ...base.arrays import Array
from ...constraints.space import Space
from ...discrete.system import System
from ...mesh.local import LocalMesh
from ...mesh.piece import Piece
from ...mesh.planning.enrichment import is_short, smoother
from ...operators.torn import TornOperator
from ...parallel.comm import together, total
from ...parallel.memory import shortage
from ...parallel.petsc import Keeper, multiply
from ...parallel.shells import krylov_solver
from ...results.frame import Equations, Frame, Origin, have_changed
from ...results.norms import strain_energy
from ...results.sums import MOST_ORIGINS
from ...solvers.balancing.preconditioner import LocalCorrection
from ...solvers.balancing.transfer import Transfer
from ...solvers.checks import piece_energies
from ...solvers.glued import GluedSpace
from ...solvers.linear import RightHandSide, scaled_case
from ...solvers.method import Context, ScaledCase
from ...solvers.primal import Primal
from ...splines.basis import Basis
from .smoothing import detail_energies

# An estimate above this is a warning.
_COARSE = 0.1
# The residual is orthogonal to the mesh's own space, so its error is local, and CG finds most of it
# in this many steps.
_STEPS = 6
# A field that is uniform but for the solver's tolerance has no energy to compare with. So its
# gradient counts as this share, at least, of its size over the body's.
_LEAST_GRADIENT = 1e-5
# A body that expands freely has no stress. So its stress counts as this share of its strain's.
_LEAST_STRESS = 0.01
_CHANGED = "a Python function of its loads or supports has changed since the solve"

# A right side, as a sum of some with their factors.
Terms: TypeAlias = Iterable[tuple[float, RightHandSide]]
# Gives that of a frame in the enriched system, where it is this torn field; or else the reason.
RightSide: TypeAlias = Callable[[System, Frame, Array], Terms | str]


def estimated(frames: Sequence[Frame]) -> list[Frame]:
    """Return the frames of one solver with their errors, and those of their conductions.

    Modes, and frames that have their errors or have not converged, stay as they are. Collective.
    """
    first = frames[0]
    done = first.mode or first.errors is not None
    if done or first.equations is None or not first.run.convergence.converged:
        return list(frames)
    conductions = dict.fromkeys(heat for frame in frames for heat in frame.heats)
    known = {heat: estimated([heat])[0] for heat in conductions}
    missing = missing_energies(first.equations, frames, _static_side)
    found = [
        unknown(frame, energies)
        if isinstance(energies, str)
        else _finished(frame, first.equations.mesh, energies)
        for frame, energies in zip(frames, missing, strict=True)
    ]
    return [_with_heats(frame, [known[heat] for heat in frame.heats]) for frame in found]


def _with_heats(frame: Frame, heats: Sequence[Frame]) -> Frame:
    """Return a frame with its conductions, and with the worst of their estimated errors."""
    if not heats or frame.heat is None:
        return frame
    estimates = [heat.estimated_error for heat in heats if heat.estimated_error is not None]
    worst = max(estimates) if len(estimates) == len(heats) else None
    return replace(
        frame,
        run=frame.run.warned(*(warning for heat in heats for warning in heat.run.warnings)),
        heat=replace(frame.heat, estimated_error=worst),
        heats=tuple(heats),
    )


def missing_energies(
    equations: Equations, frames: Sequence[Frame], right_side: RightSide
) -> list[list[Array] | str]:
    """Return the energy of each frame's error, as `Frame.errors` lays it out. Collective.

    In place of one that cannot be estimated stands the reason.
    """
    comm, mesh = frames[0].comm, equations.mesh
    short = any(
        is_short(basis, shape, mesh.summary.dofs)
        for piece in (mesh.pieces[batch.start] for batch in mesh.batches)
        for basis, shape in zip(piece.bases, piece.geometry.bases, strict=True)
    )
    if not total(comm, [short])[0]:
        return [_smooth(frame, mesh) for frame in frames]
    if have_changed(comm, equations.records):
        return [_CHANGED] * len(frames)
    rich = mesh.enrich()
    if shortage(comm, equations.choice.on(rich).own_bytes):
        return ["it would not fit in memory"] * len(frames)
    found: list[list[Array] | str] = []
    with Keeper(comm) as keep:
        residual = _Residual(keep, equations, rich)
        for frame in frames:
            field = residual.prolonged(frame.dofs)
            terms = right_side(residual.system, frame, field)
            if isinstance(terms, str):
                found.append(terms)
            else:
                energies = residual.energies(residual.error(field, terms))
                found.append(list(map(np.add, energies, _smooth(frame, rich))))
    return found


def _static_side(system: System, frame: Frame, _: Array) -> Terms | str:
    origins = frame.origins
    if origins is None:
        return f"it sums a mode, or over {MOST_ORIGINS} sets of loads"
    if any(origin.loads is None for origin in origins):
        return "its loads are nodal forces"
    if have_changed(frame.comm, [record for origin in origins for record in origin.records]):
        return _CHANGED

    def side(origin: Origin) -> RightHandSide:
        loading = system.loads.integrate(origin.loads or (), origin.temperatures)
        return system.balanced(loading.forces, system.constraints.prescribed(origin.supports))

    return ((factor, side(origin)) for origin, factor in origins.items())


def _smooth(frame: Frame, rich: LocalMesh) -> list[Array]:
    """Return the energies of the directions that have not been enriched."""

    def targets(piece: Piece, enriched: Piece) -> tuple[Basis | None, ...]:
        axes = zip(piece.bases, piece.geometry.bases, enriched.bases, strict=True)
        return tuple(smoother(b, shape) if b == other else None for b, shape, other in axes)

    with together(frame.comm):
        pieces = frame.pieces
        return detail_energies(pieces, frame.dofs, list(map(targets, pieces, rich.pieces)))


def _finished(frame: Frame, mesh: LocalMesh, energies: list[Array]) -> Frame:
    comm, work, stored = frame.comm, frame.work, frame.strain_energy
    if work is None and (frame.conduction or frame.heated):
        work = 2 * strain_energy(replace(frame, temperatures=None))
    if frame.conduction:
        energy = work or 0.0
    else:
        stored = strain_energy(frame) if stored is None else stored
        energy = 2 * stored
        if frame.heated:
            energy = max(energy, _LEAST_STRESS**2 * (work or 0.0))
    largest = max((np.abs(dofs).max() for dofs in frame.dofs), default=0.0)
    size = np.linalg.norm(np.ptp(mesh.summary.part_boxes, axis=(0, 1)))
    gradient = _LEAST_GRADIENT * total(comm, [largest], MPI.MAX)[0] / size
    stiffness = (mesh.moduli * mesh.extents.prod(axis=1)).sum()
    missing, least = total(comm, [sum(map(np.sum, energies)), stiffness * gradient**2])
    whole = (max(energy, least) + missing) or 1.0
    estimate, run = float(np.sqrt(missing / whole)), frame.run
    if estimate > _COARSE:
        run = run.warned(_too_coarse(estimate, frame.conduction))
    errors = [energy / whole for energy in energies]
    return replace(
        frame, run=run, strain_energy=stored, work=work, estimated_error=estimate, errors=errors
    )


class _Residual:
    """The enriched problem, on which the error of each solve is found. All is collective."""

    def __init__(self, keep: Keeper, equations: Equations, rich: LocalMesh) -> None:
        comm, self._pieces = keep.comm, equations.mesh.pieces
        self.system = system = System(keep, rich, equations.supports, equations.robin, free=True)
        with together(comm):
            self._transfer = Transfer(Space(comm, equations.mesh), system.space)
            torn = TornOperator(system.operator)
        glued = GluedSpace(Context(keep, system.constraints))
        self._method = Primal(keep, glued, system.operator, torn, LocalCorrection)
        self._ksp = krylov_solver(
            keep, "cg", self._method.preconditioner, "afieti_estimate_", 1e-2, _STEPS
        )

    def prolonged(self, dofs: Sequence[Array]) -> Array:
        """Return a frame's field on the enriched torn dofs."""
        field = np.empty(self.system.space.size)
        self._transfer.prolong(np.concatenate([np.empty(0), *dofs], axis=None), field)
        return field

    def error(self, field: Array, terms: Terms) -> Array:
        """Return the error of a torn field that has been solved for a right side."""
        system, method, constraints = self.system, self._method, self.system.constraints
        forces, values = np.zeros_like(field), np.zeros(len(constraints.dirichlet.rows[0]))
        for factor, given in terms:
            case = scaled_case(system.operator, constraints, given)
            field = field - factor * constraints.null_motion(given.prescribed)
            forces += factor * case.forces
            values += factor * case.values
        case = ScaledCase(forces, values)
        x = method.unknowns(case, field)
        with Keeper(system.space.comm) as keep:
            residual, step = keep.vectors(method.matrix)
            residual.array_w[:] = method.right_hand_side(case) - multiply(method.matrix, x)
            self._ksp.solve(residual, step)
            method.context.guard.raise_together(keep.comm)
            x = x + np.nan_to_num(step.array_r, nan=0.0, posinf=0.0, neginf=0.0)
        return np.asarray(method.state(case, x).displacement - field)

    def energies(self, error: Array) -> list[Array]:
        """Divide each piece's energy of an error among its elements and enriched directions."""
        system, pieces = self.system, self.system.mesh.pieces
        wholes = system.operator.unit * piece_energies(self._method, error)
        with together(system.space.comm):
            targets = [
                tuple(
                    None if own == rich else own for own, rich in zip(p.bases, q.bases, strict=True)
                )
                for p, q in zip(self._pieces, pieces, strict=True)
            ]
            shares = [
                s + 1e-200 for s in detail_energies(pieces, system.space.by_piece(error), targets)
            ]
            return [
                whole * (share / share.sum()) for whole, share in zip(wholes, shares, strict=True)
            ]


def unknown(frame: Frame, reason: str) -> Frame:
    """Return a frame with a note of why its error is not known."""
    note = f"the error was not estimated, since {reason}"
    return replace(frame, run=replace(frame.run, notes=(*frame.run.notes, note)))


def _too_coarse(estimate: float, conduction: bool) -> str:
    what = "temperature's gradient" if conduction else "stress"
    return (
        f"the mesh is too coarse: the estimated error of the {what} is {100 * estimate:.0f}% "
        "in the energy norm; raise the degree, refine the mesh, or ask for an accuracy"
    )
