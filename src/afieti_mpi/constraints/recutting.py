"""Moving a field between two ways of dealing the same blocks to the same ranks."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Indices
from ..parallel.comm import exchange, total
from ..splines.basis import Basis
from .cuts import Cuts


class _Owner(NamedTuple):
    """A piece, with the box of its block's functions that it owns."""

    block: int
    bases: tuple[Basis, ...]  # of the block
    rank: int
    member: int  # its place among that rank's pieces
    first: Indices  # the first function that reaches it
    box: Indices  # (2, d): the first that it owns, and the first beyond those

    def part(self, box: Indices) -> tuple[slice, ...]:
        """Return where a box of the block's functions lies in the piece's dofs."""
        return slice(None), *map(slice, *(box - self.first))


def recut(torn: Array, source: Cuts, target: Cuts) -> Array | None:
    """Return a continuous torn field on other pieces, or None if their blocks differ. Collective.

    The owners of each block meet on a rank that its number picks, so no rank learns of them all.
    """
    comm = target.space.comm
    notices: dict[int, list[tuple[int, _Owner]]] = defaultdict(list)
    for role, cuts in enumerate((source, target)):
        for owner in _owners(cuts):
            notices[owner.block % comm.size].append((role, owner))
    blocks: dict[int, tuple[list[_Owner], list[_Owner]]] = defaultdict(lambda: ([], []))
    for role, owner in chain.from_iterable(exchange(comm, notices)):
        blocks[owner.block][role].append(owner)
    alike = all(old and new and old[0].bases == new[0].bases for old, new in blocks.values())
    if total(comm, [not alike])[0]:
        return None

    orders = defaultdict(list)
    for old, new in chain.from_iterable(product(*owners) for owners in blocks.values()):
        box = np.array([np.maximum(old.box[0], new.box[0]), np.minimum(old.box[1], new.box[1])])
        if (box[0] < box[1]).all():
            orders[old.rank].append((old, new, box))
    given, parcels = source.space.by_piece(source.unclamped(torn)), defaultdict(list)
    for old, new, box in chain.from_iterable(exchange(comm, orders)):
        parcels[new.rank].append((new.member, new.part(box), given[old.member][old.part(box)]))
    space, owned = target.space, np.zeros(target.space.size)
    pieces = space.by_piece(owned)
    for member, index, values in chain.from_iterable(exchange(comm, parcels)):
        pieces[member][index] = values
    return space.scatter(target.cutting.times(owned[space.dofs]))


def _owners(cuts: Cuts) -> Iterator[_Owner]:
    for member, piece in enumerate(cuts.space.mesh.pieces):
        ranges = [(0, 0, size) for size in piece.shape]
        if piece.cutout:
            ranges = [
                (s.functions.start, s.owned.start, s.owned.stop) for s in piece.cutout.segments
            ]
        table, whole = np.transpose(ranges), piece.whole
        yield _Owner(whole.number, whole.bases, cuts.space.comm.rank, member, table[0], table[1:])
