"""The estimated error of a solution in the energy norm, by element and by direction.

Where a direction has smooth knots, the error is what a smoother spline of the next degree misses of
the solution. Where it has too few, or slender elements, the residual in an enriched space gives the
error. This sees the jumps of traction between elements and patches, boundary layers and locking.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from mpi4py import MPI

from ...base.arrays import Array
from ...discrete.system import System
from ...mesh.local import LocalMesh
from ...mesh.piece import Piece
from ...mesh.planning.enrichment import (
    MOST_FACTORED,
    MeshAxis,
    slenderness,
    smoother,
    volumes_and_areas,
)
from ...parallel.comm import total
from ...parallel.memory import shortage
from ...parallel.petsc import Keeper
from ...results.frame import Equations, Frame, Origin, have_changed
from ...results.norms import strain_energy
from ...results.sums import MOST_ORIGINS
from ...solvers.linear import RightHandSide
from ...splines.basis import Basis
from .blocks import PieceBlocks
from .concentrations import error_elsewhere
from .oscillation import with_oscillation
from .pressure import least_energy, pressure_terms, with_defects
from .residual import Residual, Terms
from .scales import Zones, share_that_counts
from .smoothing import detail_energies

# An estimate above this is a warning.
_COARSE = 0.1
# No mesh lowers the error at a force or a support without an area. That is only a note up to this
# estimate, whose square is the share of the energy that depends on the elements there.
_CONCENTRATED = 0.2
# A mesh may be locked if its local error times its elements' aspect ratio is above this.
_LOCKED = 0.8
# The exact solution may have no stress, so it keeps at least this share of the computed energy.
_LEAST_LEFT = 0.01
_CHANGED = "a Python function of its loads or supports has changed since the solve"

# Gives the right side of a frame in the enriched system, where it is this field; or why not.
RightSide: TypeAlias = Callable[[System, Frame, Array], Terms | str]


def estimated(frames: Sequence[Frame], missing: Sequence[list[Array] | str] = ()) -> list[Frame]:
    """Return the frames of one solver with their errors, and those of their conductions.

    Modes, and frames that have their errors or have not converged, stay as they are. Their
    `missing_energies` may be known already. Collective.
    """
    first = frames[0]
    done = first.mode or first.errors is not None
    if done or first.equations is None or not first.run.convergence.converged:
        return list(frames)
    conductions = dict.fromkeys(heat for frame in frames for heat in frame.heats)
    known = {heat: estimated([heat])[0] for heat in conductions}
    missing = missing or missing_energies(first.equations, frames, static_side)
    errors = with_oscillation(first.equations, frames, static_side, missing)
    found = [
        unknown(frame, energies)
        if isinstance(energies, str)
        else _finished(frame, first.equations.mesh, energies, overlap)
        for frame, energies, overlap in errors
    ]
    return [frame.with_heats([known[heat] for heat in frame.heats]) for frame in found]


def missing_energies(
    equations: Equations, frames: Sequence[Frame], right_side: RightSide
) -> list[list[Array] | str]:
    """Return the energy of each frame's error, as `Frame.errors` lays it out. Collective.

    In place of one that cannot be estimated stands the reason.
    """
    found = zip(frames, _of_equilibrium(equations, frames, right_side), strict=True)
    return [own if isinstance(own, str) else with_defects(frame, own) for frame, own in found]


def _of_equilibrium(
    equations: Equations, frames: Sequence[Frame], right_side: RightSide
) -> list[list[Array] | str]:
    comm, mesh = frames[0].comm, equations.mesh
    blocks = PieceBlocks(comm, mesh)
    directions = _directions(blocks)
    needs = [(d.is_short, d.is_enriched, d.aspect if d.may_lock else 0) for d in directions]
    short, enriched, aspect = total(comm, np.max([(0, 0, 0), *needs], axis=0), MPI.MAX)

    def without_residual(frame: Frame, reason: str) -> list[Array] | str:
        return reason if short else _smooth(frame, blocks, mesh)

    if not enriched:
        return [_smooth(frame, blocks, mesh) for frame in frames]
    if have_changed(comm, equations.records):
        return [without_residual(frame, _CHANGED) for frame in frames]
    rich = mesh.enrich()
    if shortage(comm, equations.choice.on(rich).own_bytes):
        return [without_residual(frame, "it would not fit in memory") for frame in frames]
    found: list[list[Array] | str] = []
    with Keeper(comm) as keep:
        residual, solver = Residual(keep, equations, rich), None
        is_cheap = residual.dofs <= MOST_FACTORED and (aspect or mesh.dimension == 2)
        for frame in frames:
            field = residual.prolonged(frame.dofs)
            terms = right_side(residual.system, frame, field)
            if isinstance(terms, str):
                found.append(without_residual(frame, terms))
                continue
            terms, smooth = (
                [*terms, *pressure_terms(residual.system, frame)],
                _smooth(frame, blocks, rich),
            )
            energies = [] if is_cheap else residual.energies(residual.local_error(field, terms))
            if is_cheap or (aspect and _may_be_locked(frame, [*energies, *smooth], aspect)):
                solver = solver or residual.set_up_solver()
                energies = residual.energies(residual.whole_error(solver, field, terms))
            found.append(list(map(np.add, energies, smooth)))
    return found


def _directions(blocks: PieceBlocks) -> list[MeshAxis]:
    """Return the axes of the blocks of each batch of this rank's pieces. Collective."""
    mesh, extents, outer = blocks.mesh, blocks.extents, blocks.outer
    sums = total(blocks.comm, blocks.is_first @ volumes_and_areas(extents, outer))
    slender = slenderness(extents, outer, sums)
    return [
        MeshAxis(basis, shape, largest, mesh.summary.dofs, mesh.components > 1)
        for batch in mesh.batches
        for basis, shape, largest in zip(
            mesh.pieces[batch.start].whole.bases,
            mesh.pieces[batch.start].whole.geometry.bases,
            slender[batch].max(axis=0),
            strict=True,
        )
    ]


def _may_be_locked(frame: Frame, energies: list[Array], aspect: float) -> bool:
    """Tell whether a local error is so large that the whole may be far larger. Collective.

    A locked wave leaves a false strain of about its own over the elements' aspect ratio.
    """
    work = frame.work
    if work is None:
        work = 2 * strain_energy(replace(frame, temperatures=None))
    (missing,) = total(frame.comm, [sum(map(np.sum, energies))])
    return bool(0 < _LOCKED**2 * work < aspect**2 * missing)


def static_side(system: System, frame: Frame, _: Array) -> Terms | str:
    """The `RightSide` of a static answer or of a conduction."""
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


def _smooth(frame: Frame, blocks: PieceBlocks, rich: LocalMesh) -> list[Array]:
    """Return the energies of the directions whose degree has not been raised. Collective."""

    def targets(piece: Piece, enriched: Piece) -> tuple[Basis | None, ...]:
        axes = zip(piece.whole.bases, piece.whole.geometry.bases, enriched.whole.bases, strict=True)
        return tuple(
            smoother(b, shape) if b.degree == other.degree else None for b, shape, other in axes
        )

    pieces = frame.pieces
    return detail_energies(blocks, pieces, frame.dofs, list(map(targets, pieces, rich.pieces)))


def _finished(frame: Frame, mesh: LocalMesh, energies: list[Array], overlap: float) -> Frame:
    comm, work, stored = frame.comm, frame.work, frame.strain_energy
    if work is None and (frame.conduction or frame.heated):
        work = 2 * strain_energy(replace(frame, temperatures=None))
    if frame.conduction:
        energy = work or 0.0
    else:
        stored = strain_energy(frame) if stored is None else stored
        energy = max(2 * stored, least_energy(frame))
    blocks = PieceBlocks(comm, mesh)
    by_block = blocks.combined(np.array([own.sum() for own in energies]))
    (missing,) = total(comm, [by_block @ blocks.is_first])
    unrestrained = (work or 0.0) if frame.heated else 0.0
    counts = share_that_counts(missing, energy, unrestrained, frame)
    whole = (energy + missing) or 1.0
    scale = counts / max(whole + overlap, _LEAST_LEFT * whole)
    estimate, run = float(np.sqrt(scale * missing)), frame.run
    if estimate > _COARSE:
        by_block = error_elsewhere(frame, blocks, energies)
        if scale * total(comm, [by_block @ blocks.is_first])[0] > _COARSE**2:
            run = run.warned(_too_coarse(estimate, frame.conduction))
        elif estimate > _CONCENTRATED:
            run = run.warned(_concentrated(estimate))
        else:
            run = run.noted(_concentrated(estimate))
    is_warned = run.warnings != frame.run.warnings
    if counts and not is_warned and (zones := Zones(blocks)).count > 1:
        worst, patch = zones.worst(frame, counts * by_block)
        if worst > _COARSE:
            run = run.warned(_too_coarse(worst, frame.conduction, patch))
    errors = [scale * energy for energy in energies]
    return replace(
        frame, run=run, strain_energy=stored, work=work, estimated_error=estimate, errors=errors
    )


def unknown(frame: Frame, reason: str) -> Frame:
    """Return a frame with a note of why its error is not known."""
    note = f"the error was not estimated, since {reason}"
    return replace(frame, run=frame.run.noted(note))


def _too_coarse(estimate: float, conduction: bool, patch: int | None = None) -> str:
    what = "temperature's gradient" if conduction else "stress"
    norm = "the energy norm" if patch is None else f"the part around patch {patch}, taken alone"
    return (
        f"the mesh is too coarse: the estimated error of the {what} is {100 * estimate:.0f}% "
        f"in {norm}; raise the degree, refine the mesh, or ask for an accuracy"
    )


def _concentrated(estimate: float) -> str:
    return (
        f"the estimated error is {100 * estimate:.0f}% because a force or a support has no area, "
        "so that the energy there is unbounded on any mesh; use only values further away, or give "
        "it a width"
    )
