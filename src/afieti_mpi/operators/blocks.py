"""One rank's pieces in batches: all that the stiffness and the mass have in common."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import groupby, pairwise
from typing import TypeVar

import numpy as np
from scipy.sparse import csr_array

from ..base.arrays import Array
from ..fem.batch import PieceBatch
from ..kernels.dispatch import InPlaceMap, projections
from ..mesh.local import LocalMesh
from ..mesh.piece import Piece, sharing_key
from .forms import BatchForms, CurvedForms, forms_of
from .tangents import null_gradients

_T = TypeVar("_T")


class DiagonalBlocks:
    """The diagonal blocks of a matrix on the torn dofs, one per piece.

    If they are `factored`, affine pieces take the product of curved ones.

    Attributes:
        bounds: Where each piece's dofs start in a torn vector, and where the last one's end.
        slices: The same, as one slice per piece.
        forms: Those of each run of like pieces, which hold only one of a set of translates.
    """

    def __init__(self, mesh: LocalMesh, factored: bool = False) -> None:
        self.mesh, pieces = mesh, mesh.pieces
        self.bounds = np.cumsum([0, *(mesh.components * mesh.shapes[: len(pieces)].prod(axis=1))])
        self.slices = [slice(*ends) for ends in pairwise(self.bounds.tolist())]
        runs = [
            _distinct(list(run))
            for batch in mesh.batches
            for _, run in groupby(pieces[batch], lambda piece: piece.law.uniform)
        ]
        make = CurvedForms if factored else forms_of
        self.forms: list[BatchForms] = [make(p, mesh.summary.stiffness) for p, _ in runs]
        self._indices = [indices for _, indices in runs]  # of each piece, in its run's forms

    def on(self, mesh: LocalMesh) -> "DiagonalBlocks":
        """Return the blocks of the same pieces in other bases."""
        return self if mesh is self.mesh else DiagonalBlocks(mesh)

    def null_space_projections(self) -> list[InPlaceMap]:
        """Return the projection of each piece off the null space of its law."""
        return self.per_piece([null_space_projections(forms.pieces) for forms in self.forms])

    def per_piece(self, items: Sequence[Sequence[_T]]) -> list[_T]:
        """List the item of every piece, given one for each distinct piece of each run."""
        pairs = zip(items, self._indices, strict=True)
        return [distinct[k] for distinct, indices in pairs for k in indices]

    def vector(self, arrays: Sequence[Array]) -> Array:
        """Do the same for arrays, and join those of all pieces into one flat array."""
        parts = [array[indices] for array, indices in zip(arrays, self._indices, strict=True)]
        return np.concatenate([np.empty(0), *parts], axis=None)

    def matrix(self, assemble: Callable[[BatchForms, list[int]], csr_array]) -> csr_array:
        """Assemble each run with the indices of its pieces, and join the results."""
        return _block_diagonal(list(map(assemble, self.forms, self._indices)))

    def mean_by_node(self, torn: Array) -> Array:
        """Return the mean of a torn vector over the components of each node."""
        parts, components = [np.empty(0)], self.mesh.components
        for batch in self.mesh.batches:
            own = torn[self.bounds[batch.start] : self.bounds[batch.stop]]
            parts.append(own.reshape(batch.stop - batch.start, components, -1).mean(axis=1))
        return np.concatenate(parts, axis=None)


def _distinct(pieces: list[Piece]) -> tuple[list[Piece], list[int]]:
    """Return like pieces without their translates, and each piece's index among those."""
    if pieces[0].geometry.jacobian is None or not pieces[0].law.uniform or len(pieces) == 1:
        return pieces, list(range(len(pieces)))
    # Most translates are the same to the last digit, which is far quicker to see.
    same = first_equal((id(p.law), np.asarray(p.geometry.jacobian).tobytes()) for p in pieces)
    firsts: dict[Hashable, int] = {}
    original = {k: firsts.setdefault(sharing_key(pieces[k]), k) for k in sorted(set(same))}
    distinct, indices = np.unique([original[k] for k in same], return_inverse=True)
    return [pieces[k] for k in distinct.tolist()], indices.tolist()


def first_equal(keys: Iterable[Hashable]) -> list[int]:
    """Return for each key the position of the first one that equals it."""
    firsts: dict[Hashable, int] = {}
    return [firsts.setdefault(key, k) for k, key in enumerate(keys)]


def _block_diagonal(blocks: list[csr_array]) -> csr_array:
    """Join square blocks in one pass, and empty the list to free each as it is copied.

    scipy's `block_diag` goes through coordinates, which takes longer than the assembly itself.
    """
    if len(blocks) == 1:
        return blocks.pop()
    size, entries = sum(block.shape[0] for block in blocks), sum(block.nnz for block in blocks)
    index = np.int32 if entries <= np.iinfo(np.int32).max else np.int64
    values, columns = np.empty(entries), np.empty(entries, index)
    row_starts = np.zeros(size + 1, index)
    row = size
    while blocks:
        block = blocks.pop()
        row, entries = row - block.shape[0], entries - block.nnz
        values[entries : entries + block.nnz] = block.data
        np.add(block.indices, index(row), out=columns[entries : entries + block.nnz])
        row_starts[row : row + len(block.indptr)] = block.indptr + index(entries)
    return csr_array((values, columns, row_starts), shape=(size, size))


def null_space_projections(pieces: Sequence[Piece]) -> Sequence[InPlaceMap]:
    """Return the maps x ← (I − R·Rᵀ)·x of like pieces.

    The columns of R are an orthonormal basis of the law's null modes on a piece. These are affine
    fields, so their coefficients are their values at the control points.
    """
    law, d = pieces[0].law, len(pieces[0].bases)
    offsets = PieceBatch.of(pieces).offsets.refined(pieces[0].bases).coefficients
    points = offsets.reshape(d, len(pieces), -1).swapaxes(0, 1)
    points = points - points.mean(axis=2, keepdims=True)
    # Orthonormal coordinates along the principal axes keep a slender piece's spin accurate.
    coordinates, lengths, axes = np.linalg.svd(points.swapaxes(1, 2), full_matrices=False)
    modes = np.einsum("mia,kba,kb->kibm", null_gradients(law, d), axes, lengths)
    modes = modes.reshape(len(pieces), law.components * d, modes.shape[-1])
    basis = np.linalg.svd(modes, full_matrices=False)[0]
    return projections(law.components, coordinates.swapaxes(1, 2), basis @ basis.swapaxes(1, 2))
