"""The balancing preconditioner for the glued dofs, from the same local solvers as AF-IETI.

It is the sum of the coarse correction C and the local part E·P_u·A_σ⁻¹·P_u·Eᵀ. There, A_σ⁻¹ is the
shifted Neumann solve of each piece, P_u removes the null space of each piece that has one, and the
lifting E makes a torn field continuous. Distorted blocks have the local part of `overlapping.py`.
"""

import numpy as np
from petsc4py import PETSc

from ...base.arrays import Array, Mask
from ...mesh.local import LocalMesh
from ...operators.surface import SurfaceTerm
from ...operators.torn import TornOperator
from ...parallel.clock import event
from ...parallel.comm import together, total
from ...parallel.petsc import Keeper
from ...problem.settings import Settings
from ..glued import GluedSpace
from ..local.low_order import suits
from ..local.solver import LocalSolvers
from .coarse_correction import CoarseCorrection
from .coarse_space import CoarseSpace, cells_of
from .lifting import Lifting
from .overlapping import Overlapping

# Waves longer than a coarse cell belong to the coarse space. The Neumann solve would take them for
# far softer than the glued body lets them be, so it is shifted by this many times μ/H_c², where H_c
# is the longest edge of the piece's typical coarse cell. From 10 to 40 the counts hardly differ.
_SHIFT = 40.0
# Alone, a sliver between cuts is far softer than its neighbours let it be. So H_c is at most this
# many times its thickness.
_SLIVER = 4.0


class LocalCorrection:
    """The local part alone, as an `Inverse` for waves no longer than the `cells` of each piece.

    By default those are its elements. It leaves out any `skipped` pieces.
    """

    name, krylov, coarse, coarse_dofs = "balancing", "cg", None, 0
    description = "local part of the balancing preconditioner"

    def __init__(
        self,
        keep: Keeper,
        glued: GluedSpace,
        operator: TornOperator,
        cells: Array | None = None,
        skipped: Mask | None = None,
    ) -> None:
        context, self._operator = glued.context, operator
        self._guard, self.solver = context.guard, None
        with context.clock.phase("local"), together(context.comm):
            cells = cells_of(context.constraints.space) if cells is None else cells
            cells = np.minimum(cells, _SLIVER * _between_cuts(operator.mesh))
            shifts = _SHIFT * operator.mesh.moduli / operator.mesh.summary.stiffness / cells**2
            self._local = LocalSolvers(keep, operator, context.local, shifts, skipped)
        self._is_idle = skipped is not None and not total(context.comm, [(~skipped).sum()])[0]
        self._lifting = Lifting(keep, glued, operator, self._local)
        size = context.constraints.space.size
        self._spread = keep.vector(size)
        self._work = [keep.vector(size) for _ in range(2)]

    def apply(self, x: PETSc.Vec, y: PETSc.Vec, coarse: CoarseCorrection | None = None) -> None:
        """Write the image of x, to which any `coarse` correction is added."""
        lifting, (first, second) = self._lifting, self._work
        lifting.spread(x, self._spread)
        if coarse and self._is_idle:
            coarse.apply(self._spread.array_r, first.array_w)
            y.zeroEntries()
            lifting.gather(first, y)
            return
        lifting.apply_transposed(x, self._spread.array_r, first)
        with event("neumann"):
            self._guard(self._operator.remove_null, first.array_w)
            self._guard(self._local.neumann, first.array_r, second.array_w)
        lifting.apply(second, y, first)
        if coarse:
            coarse.apply(self._spread.array_r, second.array_w)
            first.axpy(1.0, second)
        lifting.gather(first, y)


class Balancing:
    """The `Inverse` of the balancing method. Several operators may share one coarse `space`."""

    name, krylov = "balancing", "cg"

    def __init__(
        self,
        keep: Keeper,
        glued: GluedSpace,
        operator: TornOperator,
        space: CoarseSpace | None = None,
    ) -> None:
        context, space = glued.context, space or CoarseSpace(glued.context)
        self._overlapping, distorted = _low_order(keep, glued, operator)
        self._local = LocalCorrection(keep, glued, operator, space.cell_sizes, distorted)
        self._coarse = CoarseCorrection(keep, space, operator)
        self.coarse, self.coarse_dofs = self._coarse.kind, space.prolongation.getSize()[1]
        self.solver = self._coarse.solver
        self.description = (
            f"balancing preconditioner\npieces {operator.mesh.summary.pieces}, "
            f"local solver {context.local}\ncoarse problem on {self.coarse_dofs} spline dofs:"
        )

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._local.apply(x, y, self._coarse)
        if self._overlapping:
            self._overlapping.add(x, y)


def _between_cuts(mesh: LocalMesh) -> Array:
    """Return each piece's least length along an axis that is cut, or infinity."""
    lengths = np.full(len(mesh.pieces), np.inf)
    for k, cutout in mesh.cutouts.items():
        lengths[k] = mesh.extents[k, [not segment.is_whole for segment in cutout.segments]].min()
    return lengths


def _low_order(
    keep: Keeper, glued: GluedSpace, operator: TornOperator
) -> tuple[Overlapping | None, Mask | None]:
    """Return the local part of the pieces that the low-order solve suits, and which they are.

    It sees no springs, and a user who names a local solver gets that one. Collective.
    """
    context = glued.context
    if context.local != Settings.local or any(isinstance(t, SurfaceTerm) for t in operator.terms):
        return None, None
    with context.clock.phase("local"), together(context.comm):
        chosen = np.array([suits(piece.whole) for piece in operator.mesh.pieces], bool)
    if not total(context.comm, [chosen.sum()])[0]:
        return None, None
    overlapping = Overlapping(keep, glued, operator, chosen)
    has_failed = total(context.comm, [not overlapping.is_sound])[0]
    return (None, None) if has_failed else (overlapping, chosen)
