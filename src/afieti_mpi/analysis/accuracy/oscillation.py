"""The part of the error that stems from data which vary within an element.

A solution shows no trace of a layer, a peak or a wave that its elements are too long for. So the
residual is measured in a space that has the knots for them. A mesh that resolves its data pays only
for finding that out.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ...base.arrays import Array
from ...discrete.system import System
from ...fem.quadrature import place_quadrature, volume_quadrature
from ...mesh.cells.adaptive import subdivide
from ...mesh.cells.atlas import Cells
from ...mesh.local import LocalMesh
from ...mesh.piece import Piece
from ...mesh.planning.detail import detailed_bases
from ...operators.algebra import Operator
from ...parallel.comm import Steps, in_step, total
from ...parallel.memory import shortage
from ...parallel.petsc import Keeper
from ...problem.conditions import GivenTemperature
from ...problem.data import Datum, condition_data, is_rough, load_data
from ...results.frame import Equations, Frame, have_changed
from ...results.norms import strain_energy
from .pressure import pressure_terms
from .residual import Residual, Terms

# A larger detailed space gets only the few steps that find an error's local part.
_MOST_SOLVED = 40_000


class Missing(NamedTuple):
    """What is known of a frame's error e."""

    frame: Frame  # with the strain energy of a given temperature's features, which Gauss rules miss
    energies: list[Array] | str  # as `Frame.errors` lays them out, or why they are not known
    # 2·∫ σ : ∇e, by which the exact solution's energy differs from the sum of both. It is 0 under
    # forces alone, and negative where the mesh resists a support's values or a thermal strain.
    overlap: float = 0.0


def with_oscillation(
    equations: Equations,
    frames: Sequence[Frame],
    right_side: Callable[[System, Frame, Array], Terms | str],
    energies: Sequence[list[Array] | str],
) -> list[Missing]:
    """Raise the energies of each frame's error to those in the detailed space. Collective.

    Both see some of the same error, so they are not added.
    """
    comm, found = frames[0].comm, list(map(Missing, frames, energies))
    detailed = _detailed_mesh(equations, frames)
    if detailed is None or shortage(comm, equations.choice.on(detailed).own_bytes):
        return found
    with Keeper(comm) as keep:
        residual = Residual(keep, equations, detailed)
        # A missed layer changes the whole solution, and a missed load only that around it.
        whole = _is_graded(comm, equations.mesh) and residual.dofs <= _MOST_SOLVED
        solver = residual.set_up_solver() if whole else None
        for k, (frame, own) in enumerate(zip(frames, energies, strict=True)):
            field = residual.prolonged(frame.dofs)
            terms = right_side(residual.system, frame, field)
            if isinstance(own, str) or isinstance(terms, str):
                continue
            terms = [*terms, *pressure_terms(residual.system, frame)]
            if solver is None:
                error = residual.local_error(field, terms)
            else:
                error = residual.whole_error(solver, field, terms)
            (overlap,) = total(comm, [2 * error @ _stress_forces(residual.system, frame, field)])
            larger = list(map(np.maximum, own, residual.energies(error)))
            found[k] = Missing(_with_energy(frame, detailed), larger, overlap)
    return found


def _with_energy(frame: Frame, detailed: LocalMesh) -> Frame:
    """Return a frame whose thermal stress has its energy from the detailed cells. Collective."""
    if not frame.heated:
        return frame

    def on_cells(piece: Piece, finer: Piece) -> Piece:
        cutout = piece.cutout and replace(piece.cutout, whole=on_cells(piece.whole, finer.whole))
        return replace(piece, grain=finer.cells, cutout=cutout)

    pieces = tuple(map(on_cells, frame.pieces, detailed.pieces))
    return replace(frame, strain_energy=strain_energy(replace(frame, pieces=pieces)))


def _stress_forces(system: System, frame: Frame, field: Array) -> Array:
    """Return the nodal forces ∫ ∇v : σ of a frame, which is this torn field. Collective."""
    forces = Operator.of(system.stiffness).times(field)
    for origin, factor in (frame.origins or {}).items() if frame.heated else ():
        given = [load for load in origin.loads or () if isinstance(load, GivenTemperature)]
        forces -= factor * system.loads.integrate(given, origin.temperatures).forces
    for factor, pressure in pressure_terms(system, frame):
        forces -= factor * pressure.forces
    return forces


def _is_graded(comm: MPI.Intracomm, mesh: LocalMesh) -> bool:
    """Tell whether a material has features within some element. Collective."""
    blocks = (piece.whole for piece in mesh.pieces)
    return bool(total(comm, [any(b.grain and b.cells != b.bases for b in blocks)])[0])


def _detailed_mesh(equations: Equations, frames: Sequence[Frame]) -> LocalMesh | None:
    """Return the mesh with knots for the features of the data, if it lacks any. Collective."""
    comm, mesh = frames[0].comm, equations.mesh
    origins = [origin for frame in frames for origin in frame.origins or ()]
    held = [*equations.supports, *(support for origin in origins for support in origin.supports)]
    data = load_data(load for origin in origins for load in origin.loads or ())
    data = list(filter(is_rough, [*data, *condition_data([*held, *equations.robin])]))
    records = [*equations.records, *(record for origin in origins for record in origin.records)]
    graded = _is_graded(comm, mesh)
    if not (data or graded) or have_changed(comm, records):
        return None
    with in_step(comm) as steps:
        data = [datum for datum in data if _cuts_elements(mesh, datum, steps)]
    if not (data or graded):
        return None
    with_mass = any(frame.mode or frame.acceleration for frame in frames)
    detailed = mesh.respaced(partial(detailed_bases, data, with_mass))
    return detailed if detailed.summary.nodes > mesh.summary.nodes else None


def _cuts_elements(mesh: LocalMesh, datum: Datum, steps: Steps) -> bool:
    """Tell whether some element's Gauss rule may miss a feature of a datum. Collective."""
    if datum.place:
        whole = place_quadrature(mesh, datum.place, steps).cells
    else:
        whole = volume_quadrature(mesh, datum.patches, steps).cells
    integrand, cells = replace(whole.integrand, value=datum.formula), [whole.coarse, whole.fine]
    found = subdivide(whole.atlas, integrand, steps, Cells.joined(cells), effort=0)
    return bool(steps(np.array([len(found.fine)]))[0])
