"""The values of idle supports, where rollers and supports of components share a place.

An idle support takes the values of those that act on the same place, in the directions that they
have in common. Between a roller and components, only the nodes tell which directions those are.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from ..base.arrays import Array
from ..problem.conditions import EssentialCondition
from .nodal import Conditions
from .precedence import order_conditions
from .rollers import TANGENT_SINE
from .runs import sums_by, times


def with_idle_following(
    conditions: Conditions, supports: Sequence[EssentialCondition], wanted: Array
) -> Array:
    """Return what the conditions ask for, (conditions, c), once the idle ones have given way."""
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
