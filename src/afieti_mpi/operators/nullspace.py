"""The projection off the null space of each piece's stiffness, such as its rigid motions."""

from collections.abc import Sequence

import numpy as np

from ..fem.batch import PieceBatch
from ..kernels.dispatch import InPlaceMap, projections
from ..mesh.piece import Piece
from .tangents import null_gradients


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
