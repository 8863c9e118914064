"""The estimated error of a solution in the energy norm, by element and by direction.

Where a direction has smooth knots, the error is what a smoother spline of the next degree misses of
the solution. Where it has too few, the degree is raised, and a few steps of CG on the
residual in that space give the error. This sees the jumps of traction between elements and patches.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ...base.arrays import Array
from ...constraints.space import Space
from ...discrete.system import System
from ...mesh.local import LocalMesh
from ...mesh.piece import Piece
from ...mesh.planning.enrichment import is_short, smoother
from ...operators.torn import TornOperator
from ...parallel.clock import Clock
from ...parallel.comm import Guard, together, total
from ...parallel.memory import shortage
from ...parallel.petsc import Keeper, multiply
from ...parallel.shells import krylov_solver
from ...problem.calls import CallRecord
from ...problem.settings import Settings
from ...results.frame import Equations, Frame, Origin
from ...results.norms import strain_energy
from ...results.sums import MOST_ORIGINS
from ...solvers.balancing.preconditioner import LocalCorrection
from ...solvers.balancing.transfer import Transfer
from ...solvers.checks import piece_energies
from ...solvers.glued import GluedSpace
from ...solvers.linear import scaled_case
from ...solvers.local.solver import LOCAL_SOLVERS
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


def estimated(frames: Sequence[Frame]) -> list[Frame]:
    """Return the frames of one solver with their errors, and those of their conductions.

    Modes, and frames that have their errors or have not converged, stay as they are. Collective.
    """
    first = frames[0]
    if first.equations is None or first.errors is not None or not first.run.convergence.converged:
        return list(frames)
    conductions = dict.fromkeys(heat for frame in frames for heat in frame.heats)
    known = {heat: estimated([heat])[0] for heat in conductions}
    found = _estimated(first.equations, frames)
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


def _estimated(equations: Equations, frames: Sequence[Frame]) -> list[Frame]:
    comm, mesh = frames[0].comm, equations.mesh
    short = any(
        is_short(basis, shape, mesh.summary.dofs)
        for piece in (mesh.pieces[batch.start] for batch in mesh.batches)
        for basis, shape in zip(piece.bases, piece.geometry.bases, strict=True)
    )
    if not total(comm, [short])[0]:
        return [_finished(frame, mesh, _smooth(frame, mesh)) for frame in frames]
    if _have_changed(comm, equations.records):
        return [_unknown(frame, _CHANGED) for frame in frames]
    rich = mesh.enrich()
    if shortage(comm, equations.choice.on(rich).own_bytes):
        return [_unknown(frame, "it would not fit in memory") for frame in frames]
    with Keeper(comm) as keep:
        residual = _Residual(keep, equations, rich)
        return [_with_residual(frame, residual, mesh, rich) for frame in frames]


def _with_residual(frame: Frame, residual: "_Residual", mesh: LocalMesh, rich: LocalMesh) -> Frame:
    origins = frame.origins
    if origins is None:
        return _unknown(frame, f"it sums a mode, or over {MOST_ORIGINS} sets of loads")
    if any(origin.loads is None for origin in origins):
        return _unknown(frame, "its loads are nodal forces")
    if _have_changed(frame.comm, [record for origin in origins for record in origin.records]):
        return _unknown(frame, _CHANGED)
    energies = residual.energies(residual.error(frame.dofs, origins))
    return _finished(frame, mesh, list(map(np.add, energies, _smooth(frame, rich))))


def _have_changed(comm: MPI.Intracomm, records: Sequence[CallRecord]) -> bool:
    with together(comm):
        changed = any(record.has_changed() for record in records)
    return bool(total(comm, [changed])[0])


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
        self._system = system = System(keep, rich, equations.supports, equations.robin, free=True)
        with together(comm):
            self._transfer = Transfer(Space(comm, equations.mesh), system.space)
            torn = TornOperator(system.operator)
        local = LOCAL_SOLVERS[Settings.local]
        glued = GluedSpace(Context(keep, system.constraints, local, "", Clock(), Guard()))
        self._method = Primal(keep, glued, system.operator, torn, LocalCorrection)
        self._ksp = krylov_solver(
            keep, "cg", self._method.preconditioner, "afieti_estimate_", 1e-2, _STEPS
        )

    def error(self, dofs: Sequence[Array], origins: Mapping[Origin, float]) -> Array:
        """Return the error, on the torn dofs, of a field that sums the solves of some origins."""
        system, method, constraints = self._system, self._method, self._system.constraints
        field, forces = np.empty(system.space.size), np.zeros(system.space.size)
        values = np.zeros(len(constraints.dirichlet.rows[0]))
        self._transfer.prolong(np.concatenate([np.empty(0), *dofs], axis=None), field)
        for origin, factor in origins.items():
            loading = system.loads.integrate(origin.loads or (), origin.temperatures)
            given = system.balanced(loading.forces, constraints.prescribed(origin.supports))
            case = scaled_case(system.operator, constraints, given)
            field -= factor * constraints.null_motion(given.prescribed)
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
        system, pieces = self._system, self._system.mesh.pieces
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


def _unknown(frame: Frame, reason: str) -> Frame:
    note = f"the error was not estimated, since {reason}"
    return replace(frame, run=replace(frame.run, notes=(*frame.run.notes, note)))


def _too_coarse(estimate: float, conduction: bool) -> str:
    what = "temperature's gradient" if conduction else "stress"
    return (
        f"the mesh is too coarse: the estimated error of the {what} is {100 * estimate:.0f}% "
        "in the energy norm; raise the degree, refine the mesh, or ask for an accuracy"
    )
