"""The static analysis: one set-up, and a checked solve for each load case."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from petsc4py import PETSc

from ..base.arrays import Array
from ..constraints.interfaces import Copies
from ..constraints.nullspace import free_modes, refuse_free_modes, spring_resistance
from ..constraints.space import Space
from ..constraints.supported import Prescribed, Supported
from ..mesh.choice import Choice
from ..mesh.local import LocalMesh
from ..operators.algebra import Operator
from ..operators.blocks import Blocks
from ..operators.sparse import SurfaceTerm
from ..operators.torn import TornOperator
from ..operators.volume import MassTerm, StiffnessTerm
from ..parallel.clock import Clock
from ..parallel.comm import together
from ..parallel.petsc import Keeper, multiply
from ..problem.conditions import AnyLoad, EssentialCondition, Robin
from ..problem.settings import Settings
from ..solvers.glued import GluedSpace
from ..solvers.linear import LinearSolver, RightHandSide, scaled_case
from ..solvers.method import Case, Method
from ..solvers.primal import Primal
from ..solvers.refinement import Outcome, Refinement
from .loads import Loading, LoadIntegrator
from .places import SupportAudit
from .relief import InertiaRelief


@dataclass(frozen=True, eq=False)
class LoadCase:
    """The nodal forces and the supports' values of one solve, in the user's units."""

    loading: Loading
    prescribed: Prescribed
    loads: Sequence[AnyLoad] | None = None  # behind the forces, unless a host has given those


class Static:
    """The discrete problem a(u, v) = f(v) under some supports, for any law. All is collective.

    `keep` owns its PETSc objects. A body
    that the supports and the `robin` conditions leave free is refused, unless `free` is set.

    Attributes:
        free_modes: The motions that nothing resists.
        operator: The stiffness K, plus the surface term S of any `robin` conditions.
    """

    def __init__(
        self,
        keep: Keeper,
        mesh: LocalMesh,
        supports: Sequence[EssentialCondition],
        choice: Choice,
        settings: Settings,
        prefix: str = "",
        clock: Clock | None = None,
        robin: Sequence[Robin] = (),
        free: bool = False,
    ) -> None:
        comm, clock = keep.comm, clock or Clock()
        self.mesh = mesh
        with clock.phase("numbering"), together(comm):
            self.space = Space(comm, mesh)
            copies = Copies(self.space)
        self.loads = LoadIntegrator(self.space)
        with clock.phase("supports"):
            self.audit = SupportAudit(comm, mesh, supports)
            self.constraints = Supported(keep, copies, supports)
            self.robin = self.loads.surface_terms(robin)
            springs = spring_resistance(self.space, self.robin) if robin else 0.0
            self.free_modes = free_modes(self.constraints.dirichlet, springs)
            if not free:
                refuse_free_modes(self.space, self.free_modes)
        with clock.phase("local"), together(comm):
            self.stiffness = StiffnessTerm.of(Blocks(mesh))
            self.surface = SurfaceTerm(mesh, self.robin) if robin else None
            terms = [self.stiffness, self.surface] if self.surface else [self.stiffness]
            self.operator = TornOperator(Operator.of(*terms))
        self.solver = LinearSolver(
            keep, self.constraints, self.free_modes, choice, settings, prefix, clock
        )
        self.context, self.settings = self.solver.context, settings
        self._mass: Operator | None = None

    @property
    def warnings(self) -> list[str]:
        """What the user should know of the set-up, and of a change of method."""
        return [*self.audit.warnings, *self.robin.warnings, *self.solver.warnings]

    def set_up_mass(self) -> Operator:
        """Return the mass M, or raise an InputError on all ranks for a bad density."""
        if self._mass is None:
            with together(self.space.comm):
                mass = MassTerm(self.stiffness.blocks)
            self._mass = Operator.of(mass)
        return self._mass

    @cached_property
    def relief(self) -> InertiaRelief | None:
        """The inertia that balances the loads of a free body."""
        if not self.free_modes:
            return None
        return InertiaRelief(self.space, self.free_modes, self.set_up_mass().times)

    def nodal_loading(self, forces: Array) -> Loading:
        """Share forces on the glued dofs among the copies, in proportion to their stiffness."""
        return Loading(multiply(self._averaging, forces))

    def right_hand_side(self, case: LoadCase) -> RightHandSide:
        """Return a load case with the inertia that balances it, if the body is free."""
        forces = case.loading.forces
        if self.relief:
            forces = forces - self.relief.inertia(forces)
        return RightHandSide(forces, case.prescribed)

    @cached_property
    def ksp(self) -> PETSc.KSP:
        """The Krylov solver. It is set up on first use, so that bad loads are refused before."""
        self.solver.set_operators(self.operator)
        return self.solver.ksp

    @property
    def method(self) -> Method:
        """The method at work."""
        _ = self.ksp
        return self.solver.method

    @property
    def primal(self) -> Primal:
        """The method if it works on the glued dofs, or else balancing."""
        return self.solver.set_up_primal()

    @property
    def glued(self) -> GluedSpace:
        """The glued dofs under the user's supports."""
        return self.solver.set_up_glued()

    @property
    def choice(self) -> Choice:
        """The method that has been chosen."""
        return self.solver.choice

    @choice.setter
    def choice(self, choice: Choice) -> None:
        self.solver.choice = choice

    def refinement(self, case: LoadCase) -> Refinement:
        """Return the checked iteration for a load case, with its right-hand side formed."""
        return self.solver.refinement(self.right_hand_side(case))

    def solve(self, case: LoadCase, guess: Array | None = None) -> Outcome:
        """Solve one load case, from zero or from a guess of its torn field."""
        _ = self.ksp
        return self.solver.solve(self.right_hand_side(case), guess).outcome

    def solve_each(
        self, cases: Sequence[LoadCase], guess: Array | None = None
    ) -> Iterator[Outcome]:
        """Solve load cases in turn, the first from any guess."""
        _ = self.ksp
        several = [self.right_hand_side(case) for case in cases]
        return (answer.outcome for answer in self.solver.solve_each(several, guess))

    def field(self, case: LoadCase, outcome: Outcome) -> Array:
        """Return the answer on the torn dofs, with the motion that the supports impose put back."""
        field = outcome.state.displacement + self.imposed(case)
        return field - self.relief.rigid_part(field) if self.relief else field

    def reactions(self, case: LoadCase, outcome: Outcome) -> Array:
        """Return the force along each direction that the supports constrain."""
        given = RightHandSide(case.loading.forces, case.prescribed)
        return self.solver.answer(given, outcome).reactions

    def in_units(self, case: LoadCase, pinned: bool = False) -> Case:
        """Return a load case in the operator's units, under the user's supports alone."""
        return scaled_case(self.operator, self.constraints, self.right_hand_side(case))

    def imposed(self, case: LoadCase) -> Array:
        """Return the motion without strain that the supports impose, on the torn dofs."""
        return self.constraints.null_motion(case.prescribed)

    @cached_property
    def _averaging(self) -> PETSc.Mat:
        weights = self.operator.weights
        return self.solver.context.keep.matrix(self.constraints.copies.averaging(weights))
