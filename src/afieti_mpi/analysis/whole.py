"""The coefficients of the user's patches, put together again where `split` has cut them."""

from collections.abc import Sequence
from functools import partial
from itertools import chain
from operator import itemgetter

import numpy as np

from ..base.arrays import Array, Mask
from ..base.errors import InputError
from ..constraints.space import Space
from ..parallel.comm import exchange
from ..results.solved import Derived

# A larger patch stays in pieces, since one rank would have to hold it all.
_MOST_DOFS = 2**22


def whole_patches(space: Space, field: Array) -> Derived[dict[int, Array]]:
    """Return a function that gives this rank's patches' coefficients. Only this call is collective.

    A cut patch goes to the rank of its first piece. Its knots have the cuts as C0 knots.
    """
    mesh, summary = space.mesh, space.mesh.summary
    arrays = [np.moveaxis(dofs, 0, -1) for dofs in space.by_piece(field)]
    if summary.pieces == summary.patches:
        return Derived(partial(_copied, [piece.patch for piece in mesh.pieces]), arrays)
    if summary.largest_patch[1] > _MOST_DOFS:
        return Derived(partial(_refuse, summary.largest_patch[0]), [])
    parcels: dict[int, list[tuple[int, int, Array, Mask]]] = {}
    for piece, home, dofs, ends in zip(mesh.pieces, mesh.homes, arrays, mesh.ends, strict=True):
        parcels.setdefault(int(home), []).append((piece.number, piece.patch, dofs, ends))
    received = sorted(chain.from_iterable(exchange(space.comm, parcels)), key=itemgetter(0))
    layout = [(patch, ends) for _, patch, _, ends in received]
    return Derived(partial(_assembled, layout), [dofs for _, _, dofs, _ in received])


def _copied(patches: Sequence[int], arrays: Sequence[Array]) -> dict[int, Array]:
    own = dict(zip(patches, arrays, strict=True))
    return {patch: own[patch].copy() for patch in sorted(own)}


def _assembled(layout: Sequence[tuple[int, Mask]], arrays: Sequence[Array]) -> dict[int, Array]:
    """Join pieces, each of which comes with its patch and the sides that are the patch's own."""
    patches: dict[int, list[tuple[Array, Mask]]] = {}
    for (patch, ends), dofs in zip(layout, arrays, strict=True):
        patches.setdefault(patch, []).append((dofs, ends))
    return {patch: _joined(pieces) for patch, pieces in patches.items()}


def _joined(arrays: list[tuple[Array, Mask]]) -> Array:
    """Join a patch's pieces, which come with the last axis fastest. Neighbours share a layer."""
    for axis in reversed(range(arrays[0][0].ndim - 1)):
        rows: list[tuple[list[Array], Array]] = []
        for dofs, ends in arrays:
            if ends[2 * axis]:
                rows.append(([dofs], ends))
            else:
                rows[-1][0].append(np.delete(dofs, 0, axis))
        arrays = [(np.concatenate(row, axis), ends) for row, ends in rows]
    return arrays[0][0]


def _refuse(patch: int, _: Sequence[Array]) -> dict[int, Array]:
    raise InputError(
        f"patch {patch} is split and has over {_MOST_DOFS:,} dofs, so no rank holds all its "
        "coefficients; use solution.vector with solver.control_points"
    )
