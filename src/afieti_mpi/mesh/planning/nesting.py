"""Inserting knots until every copy of an edge or face can hold its master's functions."""

import numpy as np

from ...splines.basis import Basis
from ..chains import Bases, shapes_of
from ..entities import Entities, Masters


def nested(bases: Bases, entities: Entities) -> tuple[Bases, Masters]:
    """Insert knots until every copy of an edge or face can hold its master's functions.

    Return those bases and the masters, which are the coarsest copies.
    """
    while True:
        masters = entities.masters(shapes_of(bases))
        widened = _widened(bases, masters)
        if widened is None:
            return bases, masters
        bases = widened


def _widened(bases: Bases, masters: Masters) -> Bases | None:
    """Add to each basis what its masters have and it lacks. None if nothing is lacking."""
    numbers: dict[Basis, int] = {}
    table = np.array([[numbers.setdefault(b, len(numbers)) for b in row] for row in bases])
    distinct = list(numbers)
    shared = masters.axes >= 0
    pairs = 2 * (len(distinct) * table[:, None] + masters.along(table)) + masters.flips

    def members(pair: int) -> tuple[Basis, Basis]:
        ours, theirs = divmod(pair // 2, len(distinct))
        return distinct[ours], distinct[theirs].turned(bool(pair % 2))

    lacking = [p for p in np.unique(pairs[shared]).tolist() if not Basis.contains(*members(p))]
    if not lacking:
        return None
    result = [list(row) for row in bases]
    for patch, entity, axis in np.argwhere(shared & np.isin(pairs, lacking)):
        result[patch][axis] = result[patch][axis].union(members(pairs[patch, entity, axis])[1])
    return [tuple(row) for row in result]
