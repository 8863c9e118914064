"""The continuity of a mixed form's pressure across the cuts of blocks that ranks share.

The *glued* pressures are the blocks' unknowns, each held by the piece that owns its function. The
*torn* ones are the pieces' own. Z takes the former to the latter by knot insertion, and the local
L² fit L takes them back, so that L·Z = I.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.sparse import block_diag, csr_array, eye_array

from ..base.arrays import Array, Indices
from ..fem.pressure import pressure_bounds, pressure_on
from ..mesh.local import LocalMesh
from ..parallel.petsc import Keeper, viewing
from ..parallel.rows import Rows, bounds_of
from ..splines.local_projection import local_projection
from ..splines.segment import Segment
from .cuts import Cuts, kronecker
from .space import Space

# Gives along one axis some functions of a block, and a matrix from their coefficients.
_AxisMap: TypeAlias = Callable[[Segment], tuple[slice, csr_array]]


class PressureGluing:
    """Z and L where no block with a pressure is cut, so that both are the identity.

    Every method is collective, and may return the very array that it is given.

    Attributes:
        owned: For each of this rank's glued pressures, the torn one that stands for it.
    """

    is_cut = False

    def __init__(self, keep: Keeper, mesh: LocalMesh) -> None:
        self._comm, self._bounds = keep.comm, pressure_bounds(mesh.pieces)
        self.owned: Indices = np.arange(self._bounds[-1])

    def torn(self, glued: Array) -> Array:
        """Return Z times glued pressures."""
        return glued

    def summed(self, volumes: Array) -> Array:
        """Return Zᵀ times torn volumes."""
        return volumes

    def fitted(self, torn: Array) -> Array:
        """Return L times torn pressures, which may jump at the cuts."""
        return torn

    def shared(self, volumes: Array) -> Array:
        """Return Lᵀ times glued volumes."""
        return volumes

    def summed_rows(self, rows: Rows) -> Rows:
        """Return Zᵀ times a matrix."""
        return rows

    def glued_matrix(self, matrix: csr_array) -> Rows:
        """Return Zᵀ·A·Z, given this rank's block of A."""
        return Rows.diagonal(self._comm, matrix, bounds_of(self._comm, len(self.owned)))

    def prolongation(self) -> Rows:
        """Return Z."""
        return self.glued_matrix(csr_array(eye_array(len(self.owned))))

    def of_blocks(self) -> Rows:
        """Return the matrix of ones that gives each piece in turn all its block's pressures."""
        return self.prolongation()


class GluingAcrossCuts(PressureGluing):
    """The same where some are cut. `scalar` has the same pieces in the pressure's bases."""

    is_cut = True

    def __init__(self, keep: Keeper, mesh: LocalMesh, scalar: LocalMesh) -> None:
        super().__init__(keep, mesh)
        space = Space(keep.comm, scalar)
        self._pieces, self._cuts, self._cutouts = mesh.pieces, Cuts(space), space.mesh.cutouts
        mixed = np.flatnonzero(np.diff(self._bounds)).tolist()
        self._cut = [k for k in mixed if k in mesh.cutouts]
        nodes = [space.bounds[k] + pressure_on(mesh.pieces[k]).functions for k in mixed]
        self._nodes = np.concatenate([np.empty(0, int), *nodes])  # of the torn pressures
        self.owned = np.flatnonzero(self._cuts.is_owned[self._nodes])
        bounds = bounds_of(keep.comm, len(self.owned))
        entries = self._nodes[self.owned], bounds[keep.comm.rank] + np.arange(len(self.owned)), 1.0
        self._placing = Rows.of(keep.comm, space.nodes, bounds, entries)
        self._rows = self._mapped(lambda segment: (segment.functions, segment.clamping))
        self._prolongation = _Products(keep, self._rows)
        self._sharing = _Products(keep, self._mapped(_sharing))

    def torn(self, glued: Array) -> Array:
        return self._prolongation.times(glued)

    def summed(self, volumes: Array) -> Array:
        return self._prolongation.transposed_times(volumes)

    def fitted(self, torn: Array) -> Array:
        return self._sharing.transposed_times(torn)

    def shared(self, volumes: Array) -> Array:
        return self._sharing.times(volumes)

    def summed_rows(self, rows: Rows) -> Rows:
        return self._rows.transposed_times(rows)

    def glued_matrix(self, matrix: csr_array) -> Rows:
        return self.summed_rows(self._rows.after(matrix))

    def prolongation(self) -> Rows:
        return self._rows

    def of_blocks(self) -> Rows:
        return self._mapped(_all_functions, to_blocks=True)

    def _mapped(self, along: _AxisMap, to_blocks: bool = False) -> Rows:
        """Return a map from the glued pressures that on each cutout is a Kronecker product.

        Its rows are the unknowns of each piece in turn, or those of each one's block.
        """
        space = self._cuts.space
        uncut = space.bounds[-1 - len(self._cutouts)]
        functions, blocks = {}, [eye_array(uncut, format="csr")[self._nodes[self._nodes < uncut]]]
        for k in self._cut:
            ranges, factors = zip(*map(along, self._cutouts[k].segments), strict=True)
            piece = self._pieces[k].whole if to_blocks else self._pieces[k]
            functions[k] = list(ranges)
            # Products are left out only across axes of one element, on which a factor is I.
            blocks.append(kronecker(factors)[pressure_on(piece).functions])
        fetching = self._cuts.spreading(functions) @ self._placing
        return fetching.after(csr_array(block_diag(blocks, "csr")))


class _Products:
    """A distributed matrix, which multiplies this rank's parts of vectors."""

    def __init__(self, keep: Keeper, rows: Rows) -> None:
        self._matrix = keep.matrix(rows)
        self._right, self._left = keep.view(rows.width), keep.view(rows.matrix.shape[0])

    def times(self, values: Array) -> Array:
        product = np.empty(self._left.getLocalSize())
        with viewing(self._right, values) as x, viewing(self._left, product) as y:
            self._matrix.mult(x, y)
        return product

    def transposed_times(self, values: Array) -> Array:
        product = np.empty(self._right.getLocalSize())
        with viewing(self._left, values) as x, viewing(self._right, product) as y:
            self._matrix.multTranspose(x, y)
        return product


def _sharing(segment: Segment) -> tuple[slice, csr_array]:
    functions, fit = local_projection(segment)
    return functions, csr_array(fit.T)


def _all_functions(segment: Segment) -> tuple[slice, csr_array]:
    return slice(0, segment.whole.size), csr_array(eye_array(segment.whole.size))
