"""What the preconditioners ask of one piece, and the local solvers that a user can name."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from ...kernels.dispatch import Map
from ...operators.batch import PieceOperator
from .exact import ExactSolver
from .separable import geometric, parametric


class LocalSolver(Protocol):
    """A solver for one piece's A = K + σ·M, or for a symmetric approximation of it.

    Γ is the set of dofs on the piece's whole boundary, and I is the rest. Each map takes and gives
    all the piece's dofs. It reads only those that it needs, and writes zero where it has no value.
    """

    @property
    def neumann(self) -> Map:
        """The Neumann solve (A + shift·M₁)⁻¹, where M₁ is the mass of unit density."""

    @property
    def schur(self) -> Map:
        """The Schur complement A_ΓΓ − A_ΓI·A_II⁻¹·A_IΓ, which maps Γ to Γ."""

    @property
    def extend(self) -> Map:
        """The harmonic extension −A_II⁻¹·A_IΓ, which maps Γ to I."""

    @property
    def extend_transposed(self) -> Map:
        """The transpose of the harmonic extension, which maps I to Γ."""

    def close(self) -> None:
        """Free what the garbage collector does not, such as PETSc's objects."""


# A factory makes a piece's solver from its operator and the shift of its Neumann solve.
LocalSolverFactory: TypeAlias = Callable[[PieceOperator, float], LocalSolver]


@dataclass(frozen=True)
class BatchedFactory:
    """A factory that is faster when `together` is given many operators and shifts at once."""

    together: Callable[[Sequence[PieceOperator], Sequence[float]], Iterable[LocalSolver]]

    def __call__(self, operator: PieceOperator, shift: float) -> LocalSolver:
        (solver,) = self.together([operator], [shift])
        return solver


def make_solvers(
    factory: LocalSolverFactory, operators: Sequence[PieceOperator], shifts: Sequence[float]
) -> Iterable[LocalSolver]:
    """Yield the factory's solver for each operator and shift, in their order."""
    if isinstance(factory, BatchedFactory):
        return factory.together(operators, shifts)
    return map(factory, operators, shifts)


LOCAL_SOLVERS: dict[str, LocalSolverFactory] = {
    "geometric": BatchedFactory(geometric),
    "parametric": BatchedFactory(parametric),
    "exact": ExactSolver,
}
