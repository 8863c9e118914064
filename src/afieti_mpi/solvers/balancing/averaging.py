"""The partition of unity L of balancing, from torn fields that may jump to the glued dofs.

Between blocks it averages the copies by their stiffness. Across the cuts of a shared block, it
first fits the block's smooth functions to the pieces' fields, locally and in L². Always L·Z = I.
"""

import numpy as np
from petsc4py import PETSc

from ...base.arrays import Array
from ...constraints.interfaces import Copies, by_component
from ...constraints.space import dofs_of
from ...mesh.piece import Cutout
from ...parallel.petsc import Keeper
from ...splines.kronecker import along


class Averaging:
    """L and its transpose, given the stiffness of each node. Every method is collective."""

    def __init__(self, keep: Keeper, copies: Copies, weights: Array) -> None:
        space, mesh = copies.space, copies.space.mesh
        self._fits: list[_Fit] = []
        self._fitted: PETSc.Vec | None = None
        if not mesh.summary.cutouts:
            self._matrix = keep.matrix(copies.averaging(weights))
            return
        # The fits of a cutout reach a few functions beyond its own.
        reaches = {k: [s.reach for s in cutout.segments] for k, cutout in mesh.cutouts.items()}
        counts, scales = np.diff(space.bounds), [np.ones(space.bounds[-1 - len(reaches)])]
        for k, reach in reaches.items():
            counts[k] = np.prod([some.stop - some.start for some in reach])
            own = mesh.cutouts[k].weights(reach)
            scales.append(np.ones(counts[k]) if own is None else 1 / own.ravel())
        rows = copies.cuts.spreading(reaches) @ copies.block_averaging(weights)
        bounds = np.r_[0, np.cumsum(counts)]
        dofs = dofs_of(bounds, space.components)
        self._matrix = keep.matrix(by_component(rows.scaled(np.concatenate(scales)), dofs))
        self._fitted = keep.vector(dofs.size)
        self._whole = slice(space.components * len(scales[0]))
        for k, cutout in mesh.cutouts.items():
            fitted = slice(*space.components * bounds[k : k + 2])
            self._fits.append(_Fit(cutout, mesh.pieces[k].weights, space.slices[k], fitted))

    def mean(self, torn: PETSc.Vec, out: PETSc.Vec, add: bool = False) -> None:
        """Write L times a torn field, or `add` it."""
        if self._fitted is not None:
            given, fitted = torn.array_r, self._fitted.array_w
            fitted[self._whole] = given[self._whole]
            for fit in self._fits:
                fit.apply(given, fitted)
            torn = self._fitted
        if add:
            self._matrix.multTransposeAdd(torn, out, out)
        else:
            self._matrix.multTranspose(torn, out)

    def share(self, forces: PETSc.Vec, out: PETSc.Vec, add: bool = False) -> None:
        """Write Lᵀ times glued forces, or `add` it."""
        if self._fitted is None:
            if add:
                self._matrix.multAdd(forces, out, out)
            else:
                self._matrix.mult(forces, out)
            return
        self._matrix.mult(forces, self._fitted)
        fitted, torn = self._fitted.array_w, out.array_w
        shares: list[tuple[slice, Array]] = [(self._whole, fitted[self._whole])]
        shares += [(fit.torn, fit.transposed(fitted)) for fit in self._fits]
        for part, values in shares:
            own = torn[part].reshape(values.shape)
            if add:
                own += values
            else:
                own[:] = values


class _Fit:
    """One cutout's share of the fits, which changes only the layers beside its cuts."""

    def __init__(self, cutout: Cutout, weights: Array | None, torn: slice, fitted: slice) -> None:
        segments = cutout.segments
        self.torn, self._fitted, self._weights = torn, fitted, weights
        self._shape = (-1, *(s.reach.stop - s.reach.start for s in segments))
        starts = [s.functions.start - s.reach.start for s in segments]
        own = (
            slice(first, first + s.basis.size) for first, s in zip(starts, segments, strict=True)
        )
        self._own = (slice(None), *own)
        # Along the axes that are still to come, only the piece's own functions have values.
        self._steps = [
            (axis, [(*[slice(None)] * axis, some, *self._own[axis + 1 :]) for some in ends], block)
            for axis, segment in enumerate(segments, start=1)
            for *ends, block in segment.fit
        ]

    def apply(self, torn: Array, fitted: Array) -> None:
        """Write the piece's part of a fitted vector."""
        values = fitted[self._fitted].reshape(self._shape)
        own = values[self._own]
        if self._weights is None:
            own[:] = torn[self.torn].reshape(own.shape)
        else:
            np.multiply(torn[self.torn].reshape(own.shape), self._weights, out=own)
        for axis, (rows, columns), block in self._steps:
            values[rows] = along(block, values[columns], axis)

    def transposed(self, fitted: Array) -> Array:
        """Return the piece's forces, and overwrite its part of the fitted ones."""
        values = fitted[self._fitted].reshape(self._shape)
        for axis, (rows, columns), block in reversed(self._steps):
            forces = along(block.T, values[rows], axis)
            values[rows] = 0
            values[columns] += forces
        own = values[self._own]
        return own if self._weights is None else own * self._weights
