"""What a method is built from, and what the checked iteration needs of it."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field

from mpi4py import MPI
from petsc4py import PETSc

from ..base.arrays import Array
from ..constraints.constraints import Constraints
from ..operators.algebra import Operator
from ..operators.torn import TornOperator
from ..parallel.clock import Clock
from ..parallel.comm import Guard
from ..parallel.petsc import Keeper
from ..problem.settings import Settings


@dataclass(frozen=True, eq=False)
class Context:
    """What every part of one solver shares, whichever operator it works with."""

    keep: Keeper  # owns the PETSc objects
    constraints: Constraints
    prefix: str = ""  # of the PETSc options
    local: str = Settings.local
    coarse: str = Settings.coarse
    clock: Clock = field(default_factory=Clock)
    guard: Guard = field(default_factory=Guard)

    @property
    def comm(self) -> MPI.Intracomm:
        return self.constraints.space.comm


@dataclass(frozen=True, eq=False)
class ScaledCase:
    """One right-hand side, in the operator's units."""

    forces: Array  # f, on the torn dofs
    values: Array  # g, along each constrained direction
    swelling: Array | None = None  # ∫ q·tr ε dx of a thermal strain, for each of the pressures q


@dataclass(frozen=True, eq=False)
class Pressed:
    """This rank's share of the pressure of a mixed form, in the operator's units."""

    pressure: Array  # p
    forces: Array  # Bᵀ·p, on the torn dofs
    work: float  # p·C·p
    energies: Array  # about ∫ p²/μ dx on each piece, which is how much the stress counts


@dataclass(frozen=True, eq=False)
class TornState:
    """This rank's share of an answer, in the operator's units."""

    displacement: Array  # u, on the torn dofs
    reactions: Array  # along each constrained direction, as exerted on the body
    violation: float  # the largest jump across an interface or miss of a support, on any rank
    pressed: Pressed | None = None


class Method(ABC):
    """A linear system for the constrained problem, with its preconditioner M.

    Vectors x and residuals are in the method's own unknowns. Every call is collective.

    Attributes:
        name: The value of `method` that asks for it.
        operator: The A of the system. Another form of the same product may be put in its place.
        approximation: The operator that M is built from, which often is A.
        krylov: The KSP type that suits the system.
        coarse: The value of `coarse` that names how its coarse problem is solved, if it has one.
    """

    name: str
    context: Context
    operator: Operator
    approximation: TornOperator
    matrix: PETSc.Mat
    preconditioner: PETSc.PC
    krylov: str
    coarse: str | None
    coarse_dofs: int

    @abstractmethod
    def right_hand_side(self, case: ScaledCase) -> Array:
        """Return this rank's part of the right-hand side."""

    @abstractmethod
    def precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Write y = M·x, whatever a host has made of the PC."""

    @abstractmethod
    def state(self, case: ScaledCase, x: Array) -> TornState:
        """Return the displacement and the reactions that x stands for."""

    @abstractmethod
    def unknowns(self, case: ScaledCase, displacement: Array) -> Array:
        """Return the x that suits a guess of the continuous displacement, on the torn dofs."""

    @abstractmethod
    def error_energies(self, residual: Array, correction: Array) -> Array:
        """Estimate a(e, e) on each piece, for the error e behind a residual r. M·r is given too."""

    def square(self, residual: Array, correction: Array) -> float:
        """Return this rank's share of the squared norm of a residual r, given M·r too."""
        return float(residual @ correction)

    def shortcuts(self) -> AbstractContextManager[None]:
        """Skip redundant work. This is valid only with the `krylov` type and a zero first guess."""
        return nullcontext()


class Displacements(Method):
    """A method for the displacement alone. A pressure is coupled to it through these three maps."""

    @abstractmethod
    def lifting(self, case: ScaledCase) -> Array:
        """Return the torn displacement that x = 0 stands for, but for the pieces' rigid motions."""

    @abstractmethod
    def moved(self, x: Array) -> Array:
        """Return what x adds to that."""

    @abstractmethod
    def add_load(self, forces: Array, out: Array) -> None:
        """Add the transpose of `moved`, for torn forces that are in equilibrium on each piece."""
