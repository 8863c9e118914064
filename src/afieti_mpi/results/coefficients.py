"""The coefficients of the user's patches, put together again where they have been cut."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Mask
from ..base.errors import InputError
from ..constraints.cuts import Cuts
from ..parallel.comm import exchange

# A larger patch stays in pieces, since one rank would have to hold it all.
_MOST_DOFS = 2**22


@dataclass(frozen=True, eq=False)
class PatchCoefficients:
    """All pieces of the patches whose first piece is this rank's, in the order of their numbers."""

    patches: Sequence[int] = ()  # of each piece
    ends: Sequence[Mask] = ()  # the sides of each that are its patch's own
    arrays: Sequence[Array] = ()  # (n₁, …, n_d, components)
    too_large: int | None = None  # a patch that no rank may hold whole; the rest is then empty

    def joined(self) -> dict[int, Array]:
        """Return a new array for each patch. One that is cut has the cuts as C0 knots."""
        if self.too_large is not None:
            raise InputError(
                f"patch {self.too_large} is cut and has over {_MOST_DOFS:,} dofs, so no rank "
                "holds all its coefficients; use solution.vector with solver.control_points"
            )
        by_patch: dict[int, list[tuple[Array, Mask]]] = {}
        for patch, ends, dofs in zip(self.patches, self.ends, self.arrays, strict=True):
            by_patch.setdefault(patch, []).append((dofs, ends))
        return {patch: _joined(by_patch[patch]) for patch in sorted(by_patch)}


def gather_patches(cuts: Cuts, field: Array) -> PatchCoefficients:
    """Send each piece of a torn field to the rank of its patch's first piece. Collective."""
    space = cuts.space
    mesh, summary = space.mesh, space.mesh.summary
    largest, dofs_of_largest = summary.largest_patch
    is_whole = summary.pieces == summary.patches and not summary.cutouts
    if not is_whole and dofs_of_largest > _MOST_DOFS:
        return PatchCoefficients(too_large=largest)
    arrays = [np.moveaxis(dofs, 0, -1) for dofs in space.by_piece(cuts.unclamped(field))]
    if is_whole:
        return PatchCoefficients(mesh.patches.tolist(), list(mesh.ends), arrays)
    parcels: dict[int, list[_Part]] = {}
    for piece, home, dofs, ends in zip(mesh.pieces, mesh.homes, arrays, mesh.ends, strict=True):
        part = _Part(piece.whole.number, piece.patch, ends, piece.whole.shape, (), dofs)
        if cutout := piece.cutout:
            owned = tuple(segment.owned for segment in cutout.segments)
            part = part._replace(functions=owned, values=dofs[cutout.is_owned])
        parcels.setdefault(int(home), []).append(part)
    received = sorted(chain.from_iterable(exchange(space.comm, parcels)), key=itemgetter(0))
    blocks = [_block([*parts]) for _, parts in groupby(received, itemgetter(0))]
    if not blocks:
        return PatchCoefficients()
    patches, sides, nets = zip(*blocks, strict=True)
    return PatchCoefficients(patches, sides, nets)


class _Part(NamedTuple):
    """The coefficients of some functions of a block."""

    block: int
    patch: int
    ends: Mask
    shape: tuple[int, ...]  # of the block
    functions: tuple[slice, ...]  # empty if they are all
    values: Array


def _block(parts: list[_Part]) -> tuple[int, Mask, Array]:
    """Return the patch of a block, the sides that are its patch's own, and its coefficients."""
    first = parts[0]
    if not first.functions:
        return first.patch, first.ends, first.values
    values = np.empty((*first.shape, first.values.shape[-1]))
    for part in parts:
        values[part.functions] = part.values.reshape(values[part.functions].shape)
    return first.patch, np.any([part.ends for part in parts], axis=0), values


def _joined(pieces: list[tuple[Array, Mask]]) -> Array:
    """Join a patch's pieces, which come with the last axis fastest. Neighbours share a layer."""
    if len(pieces) == 1:
        return pieces[0][0].copy()
    for axis in reversed(range(pieces[0][0].ndim - 1)):
        rows: list[tuple[list[Array], Mask]] = []
        for dofs, ends in pieces:
            if ends[2 * axis]:
                rows.append(([dofs], ends))
            else:
                rows[-1][0].append(np.delete(dofs, 0, axis))
        pieces = [(np.concatenate(row, axis), ends) for row, ends in rows]
    return pieces[0][0]
