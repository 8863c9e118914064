"""The lifting E of balancing, which makes a torn field continuous at little cost in energy.

Averaging the copies by the partition of unity L changes a field u by j = Z·F·L·u − u. The harmonic
extension H carries that change into each piece.

Where a thin layer of elements meets another side, j jumps between the two across the layer, and
its energy grows like the elements' aspect ratio. If that other side is free, H leaves it out of
the boundary. If it is held too, a first stage extends from the layer's side alone, and the result
is averaged again.

The result is continuous, so its masters are the glued dofs. Only across the cuts of a shared block
is it not smooth, and there L is applied once more.
"""

from collections.abc import Container
from itertools import groupby

import numpy as np
from petsc4py import PETSc

from ...base.arrays import Array, Indices, Mask
from ...constraints.constraints import Constraints
from ...constraints.space import Space
from ...kernels.dispatch import Map, in_turn
from ...operators.blocks import first_equal
from ...operators.torn import TornOperator
from ...parallel.clock import event
from ...parallel.comm import together, total
from ...parallel.petsc import Keeper, multiply
from ..glued import GluedSpace
from ..local.free_sides import FreeSides
from ..local.separable import fitted
from ..local.solver import LocalSolvers
from .averaging import Averaging

# From this aspect ratio on, leaving the free sides out saves more than its slower extension costs.
_FREE_ASPECT = 5.0
# A first stage adds a third to the cost of an iteration, which pays from this aspect ratio on.
_HELD_ASPECT = 40.0
# Either is set up piece by piece. So its block must have this many nodes, and its nodes times its
# aspect ratio must reach the second number.
_FEWEST_NODES, _LEAST_GAIN = 200, 10_000
# Their eigenvectors are dense, which limits the functions per direction.
_MOST_FUNCTIONS = 500


class Lifting:
    """E, from torn vectors to glued ones, and its transpose. Every method is collective."""

    def __init__(
        self, keep: Keeper, glued: GluedSpace, operator: TornOperator, local: LocalSolvers
    ) -> None:
        context, self._glued = glued.context, glued
        space, copies = context.constraints.space, context.constraints.copies
        self._guard = context.guard
        with context.clock.phase("constraints"):
            self._averaging = Averaging(keep, copies, operator.weights)
            held = _held_sides(context.constraints, operator)
        with context.clock.phase("local"), together(context.comm):
            nodes = space.mesh.shapes[space.mesh.wholes].prod(axis=1)
            lengths = _end_elements(operator)
            suited = (nodes >= _FEWEST_NODES) & (space.shapes.max(axis=1) <= _MOST_FUNCTIONS)
            suited &= context.local == "geometric"
            least = np.where(suited, _LEAST_GAIN / nodes, np.inf)[:, None, None]
            thin = held & (_aspects(lengths, held) > np.maximum(_HELD_ASPECT, least))
            freed = held & (_aspects(lengths, ~held) > np.maximum(_FREE_ASPECT, least))
            first_stage = _extensions(operator, thin, with_sides=True)
            own = _extensions(operator, held & freed.any(axis=(1, 2), keepdims=True))
            self._first_stage = [(space.slices[k], stage) for k, stage in first_stage.items()]
            self._extend, self._extend_transposed = _joined(local, own, space.slices)
        self._is_staged = bool(total(context.comm, [len(self._first_stage)])[0])
        self._is_cut = space.mesh.summary.cutouts > 0
        self._masters = space.dofs[copies.masters].ravel().astype(np.intp)
        self._boundary = _boundary_dofs(space, held, own) if self._is_cut else self._masters[:0]
        self._change = keep.vector(space.size if self._is_staged else 0)
        self._mean = keep.vector(glued.size, glued.block)

    def spread(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """Write the transpose of `gather`, to a vector that is zero or holds an earlier result."""
        if self._is_cut:
            self._averaging.share(x, out)
        else:
            out.array_w[self._masters] = x.array_r

    def gather(self, torn: PETSc.Vec, y: PETSc.Vec) -> None:
        """Add the glued dofs of a continuous torn vector to y."""
        if self._is_cut:
            self._averaging.mean(torn, y, add=True)
            return
        # Clipping spares the check of the bounds.
        np.take(torn.array_r, self._masters, out=self._mean.array_w, mode="clip")
        y.axpy(1.0, self._mean)

    def apply(self, field: PETSc.Vec, mean: PETSc.Vec, rest: PETSc.Vec) -> None:
        """Write E·field as a glued `mean` plus `gather` of `rest`. The field is overwritten."""
        if self._is_staged:
            field.copy(self._change)
            self._average(self._change, mean)
            with event("extend"):
                self._guard(self._add_first_stage, self._change.array_r, field.array_w)
        self._average(field, mean)
        with event("extend"):
            self._guard(self._extend, field.array_r, rest.array_w)
        rest.array_w[self._boundary] = field.array_r[self._boundary]

    def apply_transposed(self, x: PETSc.Vec, spread: Array, forces: PETSc.Vec) -> None:
        """Write the torn forces Eᵀ·x, given the `spread` of x too."""
        with event("extend"):
            self._guard(self._extend_transposed, spread, forces.array_w)
        forces.array_w[self._boundary] += spread[self._boundary]
        self._glued.prolongation.multTransposeAdd(forces, x, self._mean)
        self._share(forces)
        if self._is_staged:
            with event("extend"):
                self._guard(self._first_stage_transposed, forces.array_r, self._change.array_w)
            self._glued.prolongation.multTranspose(self._change, self._mean)
            self._share(self._change)
            forces.axpy(1.0, self._change)

    def _average(self, field: PETSc.Vec, mean: PETSc.Vec) -> None:
        """Write the mean F·L·u, and replace the field u by its change j."""
        self._averaging.mean(field, mean)
        self._glued.zero_constrained(mean.array_w)
        field.scale(-1.0)
        self._glued.prolongation.multAdd(mean, field, field)

    def _share(self, forces: PETSc.Vec) -> None:
        """Replace torn forces f by Lᵀ·Fᵀ·g − f, for the glued forces g in `_mean`."""
        self._glued.zero_reactions(self._mean.array_w)
        forces.scale(-1.0)
        self._averaging.share(self._mean, forces, add=True)

    def _add_first_stage(self, change: Array, field: Array) -> None:
        for part, extension in self._first_stage:
            extended = np.empty_like(change[part])
            extension.extend(change[part], extended)
            field[part] += extended

    def _first_stage_transposed(self, forces: Array, out: Array) -> None:
        out[:] = 0
        for part, extension in self._first_stage:
            extension.extend_transposed(forces[part], out[part])


def _held_sides(constraints: Constraints, operator: TornOperator) -> Mask:
    """Return the sides, (pieces, d, 2), that have a neighbour, a support or springs. Collective."""
    space, d = constraints.space, constraints.space.dimension
    marks = np.zeros((len(constraints.copies.masters), space.components))
    marks[constraints.dirichlet.nodes] = 1
    marks = multiply(constraints.set_up_prolongation(), marks)
    if operator.surface is not None:
        marks[operator.surface.dofs] = 1
    held = ~space.mesh.outer.reshape(-1, d, 2)
    for batch in space.mesh.batches:
        first, last = space.components * space.bounds[[batch.start, batch.stop]]
        dofs = marks[first:last].reshape(-1, space.components, *space.shapes[batch.start])
        for axis, end in np.ndindex(d, 2):
            inside = dofs.take(-end, axis + 2)[:, :, *[slice(1, -1)] * (d - 1)]
            held[batch, axis, end] |= inside.any(axis=tuple(range(1, d + 1)))
    return held


def _boundary_dofs(space: Space, held: Mask, freed: Container[int]) -> Indices:
    """Return the torn dofs from which H extends: all sides, or the held ones of `freed` pieces."""
    marks = np.zeros(space.size, bool)
    for k, dofs in enumerate(space.by_piece(marks)):
        for axis, end in np.argwhere(held[k] | (k not in freed)).tolist():
            np.moveaxis(dofs, axis + 1, 0)[-end] = True
    return np.flatnonzero(marks)


def _end_elements(operator: TornOperator) -> Array:
    """Return the mean thickness of the layer of elements at each side, of shape (pieces, d, 2)."""
    mesh = operator.mesh
    shares = np.empty((len(mesh.pieces), mesh.dimension, 2))
    for batch in mesh.batches:
        shares[batch] = [np.diff(basis.edges)[[0, -1]] for basis in mesh.bases[batch.start]]
    return shares * mesh.extents[..., None]


def _aspects(lengths: Array, others: Mask) -> Array:
    """Return the largest aspect ratio of each side's layer where it meets some other sides."""
    longest = np.where(others, lengths, 0).max(axis=2)
    across = (longest[:, None] * (1 - np.eye(lengths.shape[1]))).max(axis=2)
    return np.asarray(np.round(across[..., None] / lengths, 6))


def _extensions(
    operator: TornOperator, sides: Mask, with_sides: bool = False
) -> dict[int, FreeSides]:
    """Return the extension from the given sides, for each piece that has any."""
    chosen = np.flatnonzero(sides.any(axis=(1, 2))).tolist()
    operators = operator.operators
    firsts = first_equal((id(operators[k]), sides[k].tobytes()) for k in chosen)
    sources = [chosen[first] for first in firsts]
    distinct, made = sorted(set(sources)), {}
    for group, matrix, scalings in fitted([operators[k] for k in distinct]):
        for number, k in enumerate(distinct[member] for member in group):
            made[k] = FreeSides(matrix, number, scalings[number], sides[k], with_sides)
    return {k: made[source] for k, source in zip(chosen, sources, strict=True)}


def _joined(local: LocalSolvers, own: dict[int, FreeSides], slices: list[slice]) -> tuple[Map, Map]:
    """Return H and Hᵀ on torn vectors. The pieces between our own keep their compiled runs."""
    if not own:
        return local.extend, local.extend_transposed
    parts, forwards, backwards = [], [], []
    for extension, group in groupby(range(len(slices)), own.get):
        run = list(group)
        start, solvers = slices[run[0]].start, [extension or local.solvers[k] for k in run]
        within = [slice(slices[k].start - start, slices[k].stop - start) for k in run]
        parts.append(slice(start, slices[run[-1]].stop))
        forwards.append(in_turn([solver.extend for solver in solvers], parts=within))
        backwards.append(in_turn([solver.extend_transposed for solver in solvers], parts=within))
    return in_turn(forwards, parts=parts), in_turn(backwards, parts=parts)
