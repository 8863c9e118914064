"""Dealing pieces to ranks, by recursive bisection of their centres."""

import numpy as np

from ...base.arrays import Array, Indices


def partition(centres: Array, costs: Array, ranks: int) -> Indices:
    """The rank of each piece: equal costs, with neighbours kept together."""
    owners = np.empty(len(costs), dtype=np.int64)
    size = np.ptp(centres, axis=0).max() or 1.0
    centres = np.round((centres - centres.min(axis=0)) / size, 9)  # rows of a grid must tie
    pending = [(np.arange(len(costs)), 0, min(ranks, len(costs)))]
    while pending:
        pieces, first, count = pending.pop()
        if count == 1:
            owners[pieces] = first
            continue
        low, high, share = _bisect(centres[pieces], costs[pieces], count)
        pending += [(pieces[low], first, share), (pieces[high], first + share, count - share)]
    return owners


def _bisect(centres: Array, costs: Array, ranks: int) -> tuple[Indices, Indices, int]:
    """Cut across the longest axis, unless another evens the load clearly better."""
    share = ranks // 2
    cuts = np.arange(share, len(costs) - (ranks - share) + 1)  # every rank gets a piece
    axes = np.argsort(-np.ptp(centres, axis=0), kind="stable")
    choices = []
    for turn in range(len(axes)):
        order = np.lexsort(centres[:, np.roll(axes, -turn)[::-1]].T)
        before = np.cumsum(costs[order])[cuts - 1]
        load = np.maximum(before / share, (costs.sum() - before) / (ranks - share))
        choices.append((load.min() * 1.05**turn, order, cuts[load.argmin()]))
    _, order, cut = min(choices, key=lambda choice: choice[0])
    return order[:cut], order[cut:], share
