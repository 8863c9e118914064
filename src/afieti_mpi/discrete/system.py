"""The discrete equations of one field on one mesh: (K + S)·u = f under the supports."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..base.arrays import Array
from ..constraints.interfaces import Copies
from ..constraints.nullspace import free_modes, refuse_free_modes, spring_resistance
from ..constraints.pressures import GluingAcrossCuts, PressureGluing
from ..constraints.space import Space
from ..constraints.supported import Prescribed, Supported
from ..fem.pressure import pressure_bounds, pressure_space
from ..mesh.chains import Bases
from ..mesh.local import LocalMesh
from ..mesh.planning.plan import Plan
from ..operators.algebra import Operator
from ..operators.blocks import DiagonalBlocks
from ..operators.pressure import PressureBlocks
from ..operators.volume import MassTerm, StiffnessTerm
from ..parallel.clock import Clock
from ..parallel.comm import together, total
from ..parallel.petsc import Keeper
from ..physics.incompressible import Mixed
from ..problem.conditions import AnyLoad, EssentialCondition, Exact, Robin
from ..results.frame import Frame
from ..solvers.bulk import BulkTerm
from ..solvers.linear import Answer, RightHandSide
from ..solvers.pressure import GluedPressure
from ..splines.basis import Basis
from .audit import SupportAudit
from .loads import Loading, LoadIntegrator
from .relief import InertiaRelief


@dataclass(frozen=True, eq=False)
class LoadCase:
    """The nodal forces and the supports' values of one solve, in the user's units."""

    loading: Loading
    prescribed: Prescribed
    loads: Sequence[AnyLoad] | None = None  # behind the forces, unless a host has given those
    exact: Exact | None = None  # its manufactured solution
    heat: Frame | None = None  # the conduction whose thermal strain is among the forces


class System:
    """The space, the constraints and the operator of any law. Making it is collective.

    `keep` owns its PETSc objects. A body that the supports and the `robin` conditions leave free is
    refused, unless `free` is set.

    Attributes:
        operator: The stiffness K, plus the surface term S of any `robin` conditions.
        pressure: The other blocks of a mixed form, after `set_up_pressure`.
        free_modes: The motions that nothing resists.
        relief: The inertia that balances the loads, if there are such motions.
    """

    def __init__(
        self,
        keep: Keeper,
        mesh: LocalMesh,
        supports: Sequence[EssentialCondition],
        robin: Sequence[Robin] = (),
        free: bool = False,
        clock: Clock | None = None,
    ) -> None:
        comm, clock = keep.comm, clock or Clock()
        self.mesh, self._keep = mesh, keep
        with clock.phase("numbering"), together(comm):
            self.space = Space(comm, mesh)
            copies = Copies(self.space)
        self._is_mixed = any(isinstance(piece.law, Mixed) for piece in mesh.pieces)
        pressures = pressure_bounds(mesh.pieces)[-1] if self._is_mixed else 0
        self.loads = LoadIntegrator(self.space, pressures)
        with clock.phase("supports"):
            self.audit = SupportAudit(comm, mesh, supports)
            self.constraints = Supported(keep, copies, supports)
            self.robin = self.loads.surface_terms(robin)
            springs = spring_resistance(self.space, self.robin) if robin else 0.0
            self.free_modes = free_modes(self.constraints.dirichlet, springs)
            if not free:
                refuse_free_modes(self.space, self.free_modes)
        with clock.phase("local"), together(comm):
            self.stiffness = StiffnessTerm.of(DiagonalBlocks(mesh))
            self.surface = self.robin.term(mesh) if robin else None
        self.operator = Operator.of(self.stiffness)
        if self.surface:
            self.operator += Operator.of(self.surface)
        self._mass: Operator | None = None
        self.pressure: GluedPressure | None = None
        self._bulk: BulkTerm | None = None
        self.relief = None
        if self.free_modes:
            self.loads.inertia = self.set_up_mass().times
            self.relief = InertiaRelief(self.space, self.free_modes, self.loads.inertia)

    def set_up_mass(self) -> Operator:
        """Return the mass M, or raise an InputError on all ranks for a bad density. Collective."""
        if self._mass is None:
            with together(self.space.comm):
                mass = MassTerm(self.stiffness.blocks)
            self._mass = Operator.of(mass)
        return self._mass

    def set_up_pressure(self) -> None:
        """Set `pressure` if any material is nearly incompressible. Collective."""
        if total(self.space.comm, [self._is_mixed])[0]:
            with together(self.space.comm):
                blocks = PressureBlocks(self.stiffness.blocks)
            self.pressure = GluedPressure(blocks, _pressure_gluing(self._keep, self.mesh))

    def set_up_bulk(self) -> BulkTerm | None:
        """Return the stiffness that stands for any pressure, once it is eliminated. Collective."""
        if self.pressure and self._bulk is None:
            self._bulk = BulkTerm(self._keep, self.pressure)
        return self._bulk

    def balanced(
        self, forces: Array, prescribed: Prescribed, swelling: Array | None = None
    ) -> RightHandSide:
        """Return torn forces less the inertia that balances them on a free body. Collective."""
        if self.relief:
            forces = forces - self.relief.inertia(forces)
        return RightHandSide(forces, prescribed, swelling)

    def right_hand_side(self, case: LoadCase) -> RightHandSide:
        """Return the `balanced` data of a load case. Collective."""
        return self.balanced(case.loading.forces, case.prescribed, case.loading.swelling)

    def centred(self, answer: Answer) -> Answer:
        """Return an answer less the rigid motion that a free body's pins have left. Collective."""
        if not self.relief:
            return answer
        return replace(answer, field=answer.field - self.relief.rigid_part(answer.field))


def _pressure_gluing(keep: Keeper, mesh: LocalMesh) -> PressureGluing:
    """Relate the pieces' pressures to their blocks'. Collective."""
    is_cut = any(isinstance(mesh.pieces[k].law, Mixed) for k in mesh.cutouts)
    if mesh.summary.cutouts and total(keep.comm, [is_cut])[0]:
        return GluingAcrossCuts(keep, mesh, mesh.respaced(_pressure_bases))
    return PressureGluing(keep, mesh)


def _pressure_bases(plan: Plan) -> Bases:
    """Return those of each block's pressure, or the smallest if it has none."""
    laws, numbers = plan.law_numbers
    return [
        pressure_space(bases).bases if isinstance(laws[law], Mixed) else (Basis(1),) * len(bases)
        for bases, law in zip(plan.bases, numbers.tolist(), strict=True)
    ]
