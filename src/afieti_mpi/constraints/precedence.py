"""Resolving supports that overlap at a node.

Later ones prevail. An earlier one constrains only the directions that are still free, and is met in
those as nearly as it can be.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ..base.arrays import Array, Indices
from ..problem.conditions import EssentialCondition
from .nodal import Conditions
from .rollers import TANGENT_SINE
from .runs import sums_by, times, trace_of, turns

# A projector's eigenvalues below this are round-off.
_ROUND_OFF = 1e-10


@dataclass(frozen=True, eq=False)
class Precedence:
    """The linear map from the conditions' values g to the nodes' values u.

    It is a sequence of steps u ← u + G·(g − u), each of which takes at most one condition per node.
    """

    node: Indices  # of each condition
    steps: list[tuple[Indices, Array]]  # the conditions, and their matrices G
    enforced: Array  # (conditions, c, c): projects onto the directions in which each is always met

    def __call__(self, wanted: Array) -> Array:
        """Return the nodes' values, (nodes, c), given those that the conditions ask for."""
        values = np.zeros((self.node.max(initial=-1) + 1, wanted.shape[1]))
        for rows, gains in self.steps:
            nodes = self.node[rows]
            values[nodes] += times(gains, wanted[rows] - values[nodes])
        return values


def order_conditions(node: Indices, projectors: Array, ranks: Array) -> Precedence:
    """Let conditions, in their order, fill each node's constrained subspace.

    `node` and `projectors` are those of the conditions, and `ranks` the subspaces' dimensions.
    """
    c = projectors.shape[1]
    fixed, enforced = np.zeros((len(ranks), c, c)), np.zeros_like(projectors)
    steps: list[tuple[Indices, Array]] = []
    # A direction that is tangent to fixed ones waits, and is taken only if no other can serve.
    for least in (TANGENT_SINE**2, _ROUND_OFF):
        for turn in turns(node):
            rows = turn[trace_of(fixed[node[turn]]) < ranks[node[turn]] - 0.5]
            if not len(rows):
                continue
            own = projectors[rows]
            if steps:
                free = np.eye(c) - fixed[node[rows]]
                squared_sines, vectors = np.linalg.eigh(free @ own @ free)
                vectors = vectors * (squared_sines > least)[:, None]
                gains = vectors / np.maximum(squared_sines, least)[:, None] @ vectors.mT @ own
                fixed[node[rows]] += vectors @ vectors.mT
            else:  # nothing is fixed yet
                gains = fixed[node[rows]] = own
            enforced[rows] += own @ gains
            steps.append((rows, gains))
    return Precedence(node, steps, enforced)


def with_idle_following(
    conditions: Conditions, supports: Sequence[EssentialCondition], wanted: Array
) -> Array:
    """Return what the conditions ask for, (conditions, c), once the idle ones have given way.

    An idle support takes the values of those that act on the same place, in the directions that
    they have in common. Between a roller and components, only the nodes tell which those are.
    """
    wanted, idle = wanted.copy(), np.array([support.idle for support in supports], bool)
    for key in dict.fromkeys(support.place.key for support in compress(supports, idle)):
        alike = np.array([support.place.key == key for support in supports])
        if len({type(support) for support in compress(supports, alike)}) == 1:
            continue
        rows = np.flatnonzero(alike[conditions.support])
        rows = rows[np.lexsort((idle[conditions.support[rows]], conditions.node[rows]))]
        numbers, node = np.unique(conditions.node[rows], return_inverse=True)
        projectors = conditions.projector[rows]
        # Two directions at the angle α span a second one with the eigenvalue α²/2.
        spans = np.linalg.eigvalsh(sums_by(node, projectors, len(numbers))) > TANGENT_SINE**2 / 2
        nodal = order_conditions(node, projectors, spans.sum(axis=1))(wanted[rows])
        follows = idle[conditions.support[rows]]
        wanted[rows[follows]] = times(projectors, nodal[node])[follows]
    return wanted
