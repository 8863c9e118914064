"""The estimated error of a solution in the energy norm, by element and by direction.

Where a direction has smooth knots, the error is what a smoother spline of the next degree misses of
the solution. Where it has too few, the degree is raised, and a few steps of CG on the
residual in that space give the error. This sees the jumps of traction between elements and patches.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from ..base.arrays import Array
from ..constraints.space import Space
from ..mesh.enrichment import is_short, smoother
from ..mesh.local import LocalMesh
from ..mesh.piece import Piece
from ..parallel.comm import together, total
from ..parallel.memory import shortage
from ..parallel.petsc import Keeper, multiply
from ..parallel.shells import krylov_solver
from ..problem.conditions import AnyLoad, EssentialCondition, Robin
from ..problem.records import Record
from ..problem.settings import Settings
from ..results.details import detail_energies
from ..results.norms import strain_energy
from ..results.solved import Solved
from ..results.sums import MOST_ORIGINS
from ..solvers.balancing import LocalCorrection
from ..solvers.checks import piece_energies
from ..solvers.method import Case
from ..solvers.primal import Primal
from ..solvers.transfer import Transfer
from ..splines.basis import Basis
from ..splines.nurbs import Nurbs
from .static import LoadCase, Static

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


@dataclass(frozen=True)
class Origin:
    """What one solve was asked, which the estimate needs again in the enriched space.

    Solves of the very same loads and supports have equal origins.
    """

    loads: tuple[AnyLoad, ...] | None  # None for a host's nodal forces
    supports: tuple[EssentialCondition, ...]
    records: tuple[Record, ...]  # of the Python functions among them
    temperatures: tuple[Nurbs, ...] | None = None  # if they are solved
    iterations: int = dataclasses.field(default=0, compare=False)


class Estimator:
    """Estimates the errors of solutions on one mesh, also after their solver closes. Collective."""

    def __init__(self, static: Static, records: Sequence[Record]) -> None:
        self._comm, self._mesh, self._records = static.space.comm, static.mesh, records
        self._supports, self._choice = static.constraints.dirichlet.supports, static.choice
        self._robin: Sequence[Robin] = static.robin.conditions

    def __call__(self, solutions: Sequence[Solved]) -> list[Solved]:
        """Return the solutions with their `errors`, and the estimate among their facts."""
        comm, mesh = self._comm, self._mesh
        short = any(
            is_short(basis, shape, mesh.summary.dofs)
            for piece in (mesh.pieces[batch.start] for batch in mesh.batches)
            for basis, shape in zip(piece.bases, piece.geometry.bases, strict=True)
        )
        if not total(comm, [short])[0]:
            return [self._finished(solved, self._smooth(solved, mesh)) for solved in solutions]
        if self._have_changed(self._records):
            return [_unknown(solved, _CHANGED) for solved in solutions]
        rich = mesh.enrich()
        if shortage(comm, self._choice.on(rich).own_bytes):
            return [_unknown(solved, "it would not fit in memory") for solved in solutions]
        with Keeper(comm) as keep:
            static = Static(
                keep, rich, self._supports, self._choice, Settings(), robin=self._robin, free=True
            )
            residual = _Residual(static, Space(comm, mesh))
            return [self._with_residual(solved, residual, rich) for solved in solutions]

    def _with_residual(self, solved: Solved, residual: "_Residual", rich: LocalMesh) -> Solved:
        origins = solved.origins
        if origins is None:
            return _unknown(solved, f"it sums a mode, or over {MOST_ORIGINS} sets of loads")
        if any(origin.loads is None for origin in origins):
            return _unknown(solved, "its loads are nodal forces")
        if self._have_changed([record for origin in origins for record in origin.records]):
            return _unknown(solved, _CHANGED)
        energies = residual.energies(residual.error(solved.dofs, origins))
        return self._finished(solved, list(map(np.add, energies, self._smooth(solved, rich))))

    def _have_changed(self, records: Sequence[Record]) -> bool:
        with together(self._comm):
            changed = any(record.has_changed() for record in records)
        return bool(total(self._comm, [changed])[0])

    def _smooth(self, solved: Solved, rich: LocalMesh) -> list[Array]:
        """Return the energies of the directions that have not been enriched."""

        def targets(piece: Piece, enriched: Piece) -> tuple[Basis | None, ...]:
            axes = zip(piece.bases, piece.geometry.bases, enriched.bases, strict=True)
            return tuple(smoother(b, shape) if b == other else None for b, shape, other in axes)

        with together(self._comm):
            pieces = self._mesh.pieces
            return detail_energies(pieces, solved.dofs, list(map(targets, pieces, rich.pieces)))

    def _finished(self, solved: Solved, energies: list[Array]) -> Solved:
        comm, mesh, facts = self._comm, self._mesh, dict(solved.facts)
        work = solved.work
        if work is None and (solved.conduction or solved.heated):
            work = 2 * strain_energy(replace(solved, temperatures=None))
        if solved.conduction:
            energy = work or 0.0
        else:
            if facts.get("strain_energy") is None:
                facts["strain_energy"] = strain_energy(solved)
            energy = 2 * facts["strain_energy"]
            if solved.heated:
                energy = max(energy, _LEAST_STRESS**2 * (work or 0.0))
        largest = max((np.abs(dofs).max() for dofs in solved.dofs), default=0.0)
        size = np.linalg.norm(np.ptp(mesh.summary.part_boxes, axis=(0, 1)))
        gradient = _LEAST_GRADIENT * total(comm, [largest], MPI.MAX)[0] / size
        stiffness = (mesh.moduli * mesh.extents.prod(axis=1)).sum()
        missing, least = total(comm, [sum(map(np.sum, energies)), stiffness * gradient**2])
        whole = (max(energy, least) + missing) or 1.0
        facts["estimated_error"] = estimate = float(np.sqrt(missing / whole))
        if estimate > _COARSE:
            facts["warnings"] = [*facts["warnings"], _too_coarse(estimate, solved.conduction)]
        errors = [energy / whole for energy in energies]
        return replace(solved, facts=facts, work=work, errors=errors)


class _Residual:
    """The enriched problem, on which the error of each solve is found. All is collective."""

    def __init__(self, static: Static, space: Space) -> None:
        context = static.context
        self._static, self._pieces = static, space.mesh.pieces
        with together(context.comm):
            self._transfer = Transfer(space, static.space)
        self._system = Primal(static.glued, static.operator, LocalCorrection)
        self._ksp = krylov_solver(
            context.keep, "cg", self._system.preconditioner, "afieti_estimate_", 1e-2, _STEPS
        )

    def error(self, dofs: Sequence[Array], origins: Mapping[Origin, float]) -> Array:
        """Return the error, on the torn dofs, of a field that sums the solves of some origins."""
        static, system = self._static, self._system
        field = np.empty(static.space.size)
        self._transfer.prolong(np.concatenate([np.empty(0), *dofs], axis=None), field)
        sums: list[Array | float] = [0.0, 0.0]
        for origin, factor in origins.items():
            case = self._case(origin)
            field -= factor * static.imposed(case)
            part = static.in_units(case, pinned=False)
            sums = [sums[0] + factor * part.forces, sums[1] + factor * part.values]
        loads = Case(*map(np.asarray, sums))
        x = system.unknowns(loads, field)
        with Keeper(static.space.comm) as keep:
            forces, step = keep.vectors(system.matrix)
            forces.array_w[:] = system.right_hand_side(loads) - multiply(system.matrix, x)
            self._ksp.solve(forces, step)
            static.context.guard.raise_together(static.space.comm)
            x = x + np.nan_to_num(step.array_r, nan=0.0, posinf=0.0, neginf=0.0)
        return np.asarray(system.state(loads, x).displacement - field)

    def _case(self, origin: Origin) -> LoadCase:
        static = self._static
        loading = static.loads.integrate(origin.loads or (), origin.temperatures)
        return LoadCase(loading, static.constraints.prescribed(origin.supports))

    def energies(self, error: Array) -> list[Array]:
        """Divide each piece's energy of an error among its elements and enriched directions."""
        static, pieces = self._static, self._static.mesh.pieces
        wholes = static.operator.unit * piece_energies(static.context, static.operator, error)
        with together(static.space.comm):
            targets = [
                tuple(
                    None if own == rich else own for own, rich in zip(p.bases, q.bases, strict=True)
                )
                for p, q in zip(self._pieces, pieces, strict=True)
            ]
            shares = [
                s + 1e-200 for s in detail_energies(pieces, static.space.by_piece(error), targets)
            ]
            return [
                whole * (share / share.sum()) for whole, share in zip(wholes, shares, strict=True)
            ]


def _unknown(solved: Solved, reason: str) -> Solved:
    note = f"the error was not estimated, since {reason}"
    return replace(solved, facts=solved.facts | {"notes": [*solved.facts.get("notes", ()), note]})


def _too_coarse(estimate: float, conduction: bool) -> str:
    what = "temperature's gradient" if conduction else "stress"
    return (
        f"the mesh is too coarse: the estimated error of the {what} is {100 * estimate:.0f}% "
        "in the energy norm; raise the degree, refine the mesh, or ask for an accuracy"
    )
