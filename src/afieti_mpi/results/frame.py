"""A frame: one field that an analysis has found, such as a load case or a mode, as plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from mpi4py import MPI

from ..base.arrays import Array, Mask
from ..base.errors import InputError
from ..mesh.forecast.choice import Choice
from ..mesh.local import LocalMesh
from ..mesh.piece import Piece
from ..parallel.comm import together, total
from ..physics.law import Law
from ..problem.calls import ROUND_OFF, CallRecord
from ..problem.conditions import AnyLoad, EssentialCondition, Exact, Robin
from ..problem.fields import Field
from ..splines.nurbs import Nurbs
from .coefficients import PatchCoefficients
from .entries import Acceleration, BucklingMode, HeatBalance, Reaction, Run, Vibration
from .skin.layer import SmoothSkin

# A solved spline on a piece's own bases, a given field of the points, or a sum of such.
PieceTemperature: TypeAlias = "Nurbs | Field | Blend"


class Blend(NamedTuple):
    """A temperature on one piece: spline + Σ factor·field + (1 − share)·reference temperature."""

    spline: Array | float  # coefficients in the piece's bases, or 0
    given: Mapping[Field, float]  # the factor of each field
    share: float

    @staticmethod
    def of(temperature: "PieceTemperature | None") -> "Blend":
        """Return any temperature in this form. None is the reference temperature."""
        if temperature is None:
            return Blend(0.0, {}, 0.0)
        if isinstance(temperature, Blend):
            return temperature
        if isinstance(temperature, Nurbs):
            return Blend(temperature.coefficients, {}, 1.0)
        return Blend(0.0, {temperature: 1.0}, 1.0)


class HeldPoints(NamedTuple):
    """Points at which the supports hold the body."""

    points: Array  # (n, d)
    projectors: Array  # (n, components, components): onto the directions that are held

    def hold(self, directions: Array) -> Mask:
        """Tell which points are held along unit directions (…, d), to within 6°."""
        held = np.linalg.norm(self.projectors @ directions[..., None], axis=(-2, -1))
        return np.asarray(held > np.cos(np.radians(6)))


@dataclass(frozen=True, eq=False)
class Equations:
    """The left side of a problem, which the estimate sets up again in a richer space."""

    mesh: LocalMesh
    choice: Choice
    supports: Sequence[EssentialCondition]
    robin: Sequence[Robin]
    records: Sequence[CallRecord]  # of the Python functions that the set-up has called
    held: HeldPoints  # this rank's
    sprung: HeldPoints  # likewise some points on springs, with their stiffest directions
    is_nominal: bool  # whether the size of the answer is arbitrary, as under a modulus of 1


@dataclass(frozen=True)
class Origin:
    """The right side of one static solve. Solves of the very same loads have equal origins."""

    loads: tuple[AnyLoad, ...] | None  # None for a host's nodal forces
    supports: tuple[EssentialCondition, ...]
    records: tuple[CallRecord, ...]  # of the Python functions among them
    temperatures: tuple[Any, ...] | None  # a spline for each piece, if they are solved
    iterations: int = field(compare=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Frame:
    """One rank's share of a displacement or a temperature, in the user's units.

    An entry that may be None is None on all ranks or on none. The lists follow `pieces`.
    """

    comm: MPI.Intracomm  # our private duplicate of the user's
    dimension: int
    pieces: Sequence[Piece]  # this rank's, maybe none; frames on one mesh share the object
    conduction: bool = False  # whether the field is a temperature, and not a displacement
    run: Run

    # The field, in three layouts.
    dofs: Sequence[Array]  # of each piece, (components, n₁, …, n_d)
    glued: Array  # (this rank's glued nodes, components)
    patches: PatchCoefficients

    # What a stress or a flux needs beside the field.
    # In a mixed form, the unknowns of each piece's `PressureSpace`; empty where it has none.
    pressures: Sequence[Array] | None = None
    temperatures: Sequence["PieceTemperature | None"] | None = None  # what strains each piece
    heats: tuple["Frame", ...] = ()  # the conductions behind `temperatures`
    conductors: Sequence[Law] | None = None  # their laws
    records: tuple[CallRecord, ...] = ()  # of the Python functions that a stress or a flux calls
    skin: SmoothSkin | None = None  # with it, samples show the smooth shape that facets stand for

    # Results that are linear in the loads.
    reactions: Sequence[Reaction] | None = None
    acceleration: Acceleration | None = None
    heat: HeatBalance | None = None
    # For each section, a row s and then a matrix Q: the resultants are s + Q·(those of the stress).
    # Q keeps the part that equilibrium leaves open, and is the same for all frames on a mesh.
    statics: Array | None = None
    equations: Equations | None = None
    # Where loads and supports without an area act: rows of a position in `pieces`, and parameters.
    thin: Sequence[Array] = ()
    origins: Mapping[Origin, float] | None = None  # the factor of each solve that it sums

    # Results that do not add up.
    mode: Vibration | BucklingMode | None = None
    prestress: "Frame | None" = None  # the static answer under which a mode buckles
    exact: Exact | None = None
    strain_energy: float | None = None  # if it is known without integrating
    # Likewise ∫ ∇u : C : ∇u dx, which counts the thermal strain too, and for a mode the springs.
    work: float | None = None
    noise: float = 0.0  # that integral for what the solver leaves of its error
    estimated_error: float | None = None
    errors: Sequence[Array] | None = None  # squared and relative, by direction: (d, e₁, …, e_d)

    @property
    def heated(self) -> bool:
        """Whether a temperature strains the body."""
        return self.temperatures is not None

    @property
    def splines(self) -> tuple[Nurbs, ...]:
        """The field on each piece."""
        return tuple(map(Piece.field, self.pieces, self.dofs))

    @property
    def all_records(self) -> list[CallRecord]:
        """Those of every Python function that a static solve has called for this frame."""
        own = [record for origin in self.origins or () for record in origin.records]
        of_heats = [record for heat in self.heats for record in heat.all_records]
        return [*(self.equations.records if self.equations else ()), *own, *of_heats]

    @property
    def unknowns(self) -> Array:
        """The torn dofs and then any pressures, in the form of a solve's guess."""
        return np.concatenate([np.empty(0), *self.dofs, *(self.pressures or ())], axis=None)

    def with_heats(self, heats: Sequence["Frame"]) -> "Frame":
        """Return the frame with these conductions, and with the worst of their estimated errors."""
        if not heats or self.heat is None:
            return self
        estimates = [heat.estimated_error for heat in heats if heat.estimated_error is not None]
        worst = max(estimates) if len(estimates) == len(heats) else None
        return replace(
            self,
            run=self.run.warned(*(warning for heat in heats for warning in heat.run.warnings)),
            heat=replace(self.heat, estimated_error=worst),
            heats=tuple(heats),
        )


def have_changed(
    comm: MPI.Intracomm, records: Sequence[CallRecord], tolerance: float = ROUND_OFF
) -> bool:
    """Tell whether a function returns other values than it did, on any rank. Collective."""
    with together(comm):
        changed = any(record.has_changed(tolerance) for record in records)
    return bool(total(comm, [changed])[0])


def refuse_changed(frames: Sequence[Frame]) -> None:
    """Refuse to go on if a function behind the stresses has changed since its use. Collective."""
    records = dict.fromkeys(record for frame in frames for record in frame.records)
    with together(frames[0].comm):
        for record in records:
            if record.has_changed():
                raise InputError(
                    f"{record.name}: the function no longer returns what it did for this solution, "
                    "whose stresses and fluxes need it; read them before its values change, or "
                    "give each step a function of its own"
                )
