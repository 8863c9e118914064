"""The local part of balancing on distorted blocks: Lᵀ, the low-order solve, and L again.

No harmonic extension would follow such a block's map. So where ranks share one, its pieces overlap
instead, each with a box of the block's own smooth functions. The squares of their weights add to 1.
"""

import numpy as np
from petsc4py import PETSc

from ...base.arrays import Array, Mask
from ...constraints.interfaces import by_component
from ...constraints.space import dofs_of
from ...kernels.dispatch import Map, in_turn
from ...mesh.piece import Piece
from ...operators.torn import TornOperator
from ...parallel.clock import event
from ...parallel.comm import together
from ...parallel.petsc import Keeper, multiply
from ...parallel.rows import Rows
from ...splines.kronecker import outer
from ..glued import GluedSpace
from ..local.low_order import low_order_solve

# A box reaches so many functions beyond those that its piece owns, and one more for each degree.
# With two fewer, the iterations double.
_OVERLAP = 1
# The springs on a held dof, and on the rim of a box inside its block, in the dof's own stiffness.
_HELD, _RIM = 100.0, 1.0


class Overlapping:
    """The sum of the low-order solves on some `chosen` pieces. Every method is collective.

    Attributes:
        is_sound: Whether this rank has been able to factorise them all.
    """

    def __init__(
        self, keep: Keeper, glued: GluedSpace, operator: TornOperator, chosen: Mask
    ) -> None:
        context, mesh, c = glued.context, operator.mesh, glued.block
        copies, self._guard = context.constraints.copies, context.guard
        boxes = {k: _Window(mesh.pieces[k]) for k in np.flatnonzero(chosen).tolist()}
        nodes = [copies.cuts.at(k, np.ix_(*box.functions)) for k, box in boxes.items()]
        bounds = np.cumsum([0, *(some.size for some in nodes)])
        entries = np.arange(bounds[-1]), np.concatenate([bounds[:0], *nodes], axis=None), 1.0
        picked = Rows.of(context.comm, bounds[-1], mesh.rank_bounds, entries)
        shares = picked @ copies.block_averaging(operator.weights)
        scales = np.concatenate([np.empty(0), *(box.scales for box in boxes.values())], axis=None)
        self._matrix = keep.matrix(by_component(shares.scaled(scales), dofs_of(bounds, c)))
        self._forces, self._field = (keep.vector(c * int(bounds[-1])) for _ in range(2))

        # A dof that is held in a slanted direction only is left to the projection F.
        free, held = np.ones((glued.size // c, c)), context.constraints.dirichlet
        free[held.nodes] = ~np.isclose(np.einsum("nii->ni", held.projectors), 1)
        is_held = multiply(self._matrix, free) == 0
        parts, solves = [slice(*c * bounds[k : k + 2]) for k in range(len(boxes))], []
        with context.clock.phase("local"), together(context.comm):
            for (k, box), part in zip(boxes.items(), parts, strict=True):
                mass = operator.volume.sigma * operator.mass.densities[k] if operator.mass else 0.0
                solves.append(box.solve(is_held[part], mesh.summary.stiffness, mass))
        self.is_sound = all(solves)
        self._solve = in_turn([solve for solve in solves if solve], parts=parts)

    def add(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Add the image of x to y."""
        self._matrix.mult(x, self._forces)
        with event("neumann"):
            self._guard(self._solve, self._forces.array_r, self._field.array_w)
        self._matrix.multTransposeAdd(self._field, y, y)


class _Window:
    """A piece's box of its block's functions.

    Attributes:
        functions: Their numbers along each axis.
        scales: The weight of each in the overlap, over its NURBS weight.
    """

    def __init__(self, piece: Piece) -> None:
        self._block, self._ranges, ramps = piece.whole, [], []
        for axis, basis in enumerate(self._block.bases):
            owned = piece.cutout.segments[axis].owned if piece.cutout else slice(0, basis.size)
            reach = _OVERLAP + basis.degree
            self._ranges.append(
                slice(max(owned.start - reach, 0), min(owned.stop + reach, basis.size))
            )
            middles = np.arange(basis.size)[self._ranges[-1]] + 0.5
            rise, fall = (
                np.clip(0.5 + (middles - end) / (2 * reach), 0, 1)
                for end in (owned.start, owned.stop)
            )
            ramps.append(np.where(owned.start > 0, rise, 1) - fall * (owned.stop < basis.size))
        self.functions = [np.arange(some.start, some.stop) for some in self._ranges]
        self.scales: Array = np.sqrt(outer(ramps))
        if self._block.geometry.weights is not None:
            self.scales /= self._block.net(self._ranges)[1]

    def solve(self, is_held: Mask, unit: float, mass: float) -> Map | None:
        """Return the `low_order_solve`, given which dofs the supports hold."""
        springs = _HELD * is_held.reshape(-1, *self.scales.shape)
        for axis, (some, size) in enumerate(zip(self._ranges, self._block.shape, strict=True)):
            for end, is_inside in ((0, some.start > 0), (-1, some.stop < size)):
                if is_inside:
                    np.moveaxis(springs, axis + 1, 0)[end] += _RIM
        return low_order_solve(self._block, self._ranges, springs, unit, mass)
