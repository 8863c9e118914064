"""What the preconditioners ask of one piece, and those maps on all of one rank's torn dofs."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import Protocol, TypeAlias

import numpy as np

from ...base.arrays import Array, Mask
from ...kernels.dispatch import InPlaceMap, Map, in_turn
from ...operators.blocks import first_equal
from ...operators.forms import PieceOperator
from ...operators.torn import TornOperator
from .exact import ExactSolver
from .separable import geometric, parametric
from .springs import SprungNeumann

# Translates differ in the last digits of their shifts, and share a solver if this many agree.
_SHIFT_DIGITS = 6
# While σ·ρ is below this share of its shift, a piece is as good as floating. Its Neumann solve then
# leaves the null modes of K to the coarse space, as it does without a mass.
_HEAVY = 1e-3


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


# A factory yields the solver of each of some pieces, from their operators and the shifts of their
# Neumann solves. It gets them all at once, since like pieces are quicker to set up together.
LocalSolverFactory: TypeAlias = Callable[
    [Sequence[PieceOperator], Sequence[float]], Iterable[LocalSolver]
]
LOCAL_SOLVERS: dict[str, LocalSolverFactory] = {
    "geometric": geometric,
    "parametric": parametric,
    "exact": partial(map, ExactSolver),
}


class LocalSolvers:
    """The four maps of `LocalSolver` on this rank's part of torn vectors, with no communication.

    `name` is the setting `local`. The Neumann solve of piece k is shifted by `shifts[k]`, in the
    operator's units, and its result is projected off the piece's null space, if it has one. It is
    symmetric on the range of the operator's `remove_null`. The maps see the mass and surface terms.
    The Neumann solve is zero on any `skipped` pieces. `keep` closes the solvers.
    """

    def __init__(
        self,
        keep: ExitStack,
        operator: TornOperator,
        name: str,
        shifts: Array,
        skipped: Mask | None = None,
    ) -> None:
        rounded = np.round(np.log(shifts), _SHIFT_DIGITS).tolist()
        sources = first_equal(zip(map(id, operator.operators), rounded, strict=True))
        distinct = sorted(set(sources))
        operators = [operator.operators[k] for k in distinct]
        made = LOCAL_SOLVERS[name](operators, shifts[distinct].tolist())
        by_source = {k: keep.enter_context(closing(s)) for k, s in zip(distinct, made, strict=True)}
        self.solvers = solvers = [by_source[k] for k in sources]
        each = partial(in_turn, parts=operator.blocks.slices)
        heavy = np.zeros(len(shifts), dtype=bool)
        if operator.mass:
            heavy = operator.volume.sigma * operator.mass.densities >= _HEAVY * shifts
        projections = operator.projections(skipped=heavy)
        neumanns = [solver.neumann for solver in solvers]
        for k in () if skipped is None else np.flatnonzero(skipped).tolist():
            neumanns[k] = _zero
        self.neumann: Map = each(neumanns, projections)
        if operator.mass and not heavy.all():
            self.neumann = _after(each(projections), self.neumann, operator.blocks.bounds[-1])
        self.schur = operator.joined([solver.schur for solver in solvers])
        self.extend: Map = each([solver.extend for solver in solvers])
        self.extend_transposed: Map = each([solver.extend_transposed for solver in solvers])
        if operator.surface is not None:
            sprung = SprungNeumann(operator, self.neumann, self.extend, self.extend_transposed)
            self.neumann = keep.enter_context(closing(sprung))


def _zero(_: Array, out: Array) -> None:
    out[:] = 0


def _after(project: InPlaceMap, solve: Map, size: int) -> Map:
    work = np.empty(size)

    def apply(x: Array, out: Array) -> None:
        work[:] = x
        project(work)
        solve(work, out)

    return apply
