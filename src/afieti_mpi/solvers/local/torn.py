"""The local solvers of all of one rank's pieces, as block-diagonal maps on the torn dofs."""

from contextlib import ExitStack, closing
from functools import partial

import numpy as np

from ...base.arrays import Array
from ...kernels.dispatch import InPlaceMap, Map, in_turn
from ...operators.blocks import shared
from ...operators.torn import TornOperator
from .solver import LocalSolver, LocalSolverFactory, make_solvers
from .springs import SprungNeumann

# Translates differ in the last digits of their shifts, and share a solver if this many agree.
_SHIFT_DIGITS = 6
# While σ·ρ is below this share of its shift, a piece is as good as floating. Its Neumann solve then
# leaves the null modes of K to the coarse space, as it does without a mass.
_HEAVY = 1e-3


class LocalSolvers:
    """The four maps of `LocalSolver` on this rank's part of torn vectors, with no communication.

    The Neumann solve of piece k is shifted by `shifts[k]`, in the operator's units, and its result
    is projected off the piece's null space, if it has one. It is symmetric on the range of the
    operator's `remove_null`. The maps see the mass and surface terms. `keep` closes the solvers.
    """

    def __init__(
        self, keep: ExitStack, operator: TornOperator, factory: LocalSolverFactory, shifts: Array
    ) -> None:
        rounded = np.round(np.log(shifts), _SHIFT_DIGITS).tolist()
        keys = list(zip(map(id, operator.operators), rounded, strict=True))
        sources = shared(keys, lambda k: k)  # the first piece that has the same solver
        distinct = sorted(set(sources))
        operators = [operator.operators[k] for k in distinct]
        made = make_solvers(factory, operators, shifts[distinct].tolist())
        by_source: dict[int, LocalSolver] = {}
        keep.callback(_close, by_source)
        by_source.update(zip(distinct, made, strict=True))
        self.solvers = solvers = [by_source[k] for k in sources]
        each = partial(in_turn, parts=operator.blocks.slices)
        heavy = np.zeros(len(shifts), dtype=bool)
        if operator.mass:
            heavy = operator.volume.sigma * operator.mass.densities >= _HEAVY * shifts
        projections = operator.projections(skipped=heavy)
        self.neumann: Map = each([solver.neumann for solver in solvers], projections)
        if operator.mass and not heavy.all():
            self.neumann = _after(each(projections), self.neumann, operator.blocks.bounds[-1])
        self.schur = operator.joined([solver.schur for solver in solvers])
        self.extend: Map = each([solver.extend for solver in solvers])
        self.extend_transposed: Map = each([solver.extend_transposed for solver in solvers])
        if operator.surface is not None:
            sprung = SprungNeumann(operator, self.neumann, self.extend, self.extend_transposed)
            self.neumann = keep.enter_context(closing(sprung))


def _after(project: InPlaceMap, solve: Map, size: int) -> Map:
    work = np.empty(size)

    def apply(x: Array, out: Array) -> None:
        work[:] = x
        project(work)
        solve(work, out)

    return apply


def _close(solvers: dict[int, LocalSolver]) -> None:
    for solver in solvers.values():
        solver.close()
