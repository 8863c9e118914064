"""The PETSc objects on the glued dofs that a host couples its own physics to, in its units."""

from contextlib import ExitStack
from functools import cached_property, partial

from mpi4py import MPI
from petsc4py import PETSc

from ..operators.algebra import Operator
from ..parallel.comm import total
from ..parallel.hosting import lend, one_thread
from ..parallel.petsc import Keeper, new_vector
from ..parallel.shells import ShellWithDiagonal, shell_matrix, shell_preconditioner
from ..solvers.assembly import assembled_stiffness
from ..solvers.primal import supported_inverse
from .static import Static

# The preconditioner of a free body sees a mass of at least this share of the stiffness's diagonal,
# which is far above round-off and, but for very thin parts, below the lowest elastic mode.
_LEAST_SHIFT = 1e-10


class HostObjects:
    """Makes each object on first use, which is collective."""

    def __init__(self, static: Static) -> None:
        self._static, self._keep = static, static.solver.context.keep
        # Each pair from `shifted`, with its owner and the references that we hold ourselves.
        self._lent: list[tuple[Keeper, PETSc.Mat, PETSc.PC, int]] = []
        self._keep.callback(self._free_shifted, everything=True)

    @cached_property
    def control_points(self) -> PETSc.Vec:
        space, masters = self._static.space, self._static.constraints.copies.masters
        return self._keep(new_vector(space.comm, space.points[masters], space.dimension))

    @cached_property
    def stiffness(self) -> PETSc.Mat:
        return self._matrix(self._keep, self._static.operator, "glued stiffness, matrix-free")

    @cached_property
    def mass(self) -> PETSc.Mat:
        glued, mass = self._static.solver.set_up_glued(), self._static.set_up_mass()
        diagonal = mass.unit * mass.diagonal()
        action = glued.supported(partial(glued.product, mass), mass.unit, held=0.0)
        shell = ShellWithDiagonal(
            action, "glued mass, matrix-free", partial(glued.diagonal, diagonal, held=0.0)
        )
        return shell_matrix(self._keep, shell, glued.size, glued.block)

    @cached_property
    def assembled(self) -> PETSc.Mat:
        with one_thread():
            return assembled_stiffness(self._keep, self._static.constraints, self._static.operator)

    @cached_property
    def preconditioner(self) -> PETSc.PC:
        with one_thread(), self._static.solver.context.clock.stage("setup"):
            return self._preconditioner(self._keep, self.stiffness, 0.0)

    def shifted(self, sigma: float) -> tuple[PETSc.Mat, PETSc.PC]:
        """Return new references to K + σM and to its PC. Pairs that the host has dropped go."""
        self._free_shifted()
        keep = Keeper(self._keep.comm)
        with ExitStack() as on_error:
            on_error.push(keep)
            operator = self._static.operator + sigma * self._static.set_up_mass()
            matrix = self._matrix(keep, operator, f"glued K + {sigma:g} M, matrix-free")
            preconditioner = self._preconditioner(keep, matrix, sigma, operator)
            on_error.pop_all()
        ours = matrix.getRefCount() + preconditioner.getRefCount()
        self._lent.append((keep, matrix, preconditioner, ours))
        return lend(matrix), lend(preconditioner)

    def _free_shifted(self, everything: bool = False) -> None:
        lent, self._lent = self._lent, []
        used = [mat.getRefCount() + pc.getRefCount() > ours for _, mat, pc, ours in lent]
        kept = [False] * len(lent) if everything else total(self._keep.comm, used, MPI.MAX)
        for pair, keep_it in zip(lent, kept, strict=True):
            if keep_it:
                self._lent.append(pair)
            else:
                pair[0].close()

    def _matrix(self, keep: Keeper, operator: Operator, description: str) -> PETSc.Mat:
        glued = self._static.solver.set_up_glued()
        action = glued.supported(partial(glued.product, operator), operator.unit)
        shell = ShellWithDiagonal(
            action, description, lambda: glued.diagonal(operator.unit * operator.diagonal())
        )
        return shell_matrix(keep, shell, glued.size, glued.block)

    def _preconditioner(
        self, keep: Keeper, matrix: PETSc.Mat, sigma: float, operator: Operator | None = None
    ) -> PETSc.PC:
        static, solver = self._static, self._static.solver
        if static.free_modes and sigma < (least := self._least_shift()):
            sigma, operator = least, static.operator + least * static.set_up_mass()
        if sigma and operator:
            inverse = solver.set_up_inverse(keep, operator)
        else:
            inverse = solver.set_up_primal().inverse
        shell = supported_inverse(solver.set_up_glued(), inverse, static.operator.unit)
        return shell_preconditioner(keep, shell, matrix)

    def _least_shift(self) -> float:
        sums = [
            each.diagonal().sum() for each in (self._static.operator, self._static.set_up_mass())
        ]
        stiffness, mass = total(self._keep.comm, sums)
        return float(_LEAST_SHIFT * stiffness / mass)
