"""Gauss–Legendre quadrature on each element of one direction."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array


class Rule(NamedTuple):
    """A quadrature rule on [0, 1], whose points are in ascending order."""

    points: Array
    weights: Array

    @staticmethod
    def at(points: Array) -> "Rule":
        """Return points that only sample a function, each with the weight 1."""
        return Rule(points, np.ones(len(points)))


MIDDLE = Rule.at(np.array([0.5]))


def gauss(edges: Array, order: int) -> Rule:
    """Return the rule with `order` Gauss points in each interval between the edges."""
    points, weights = _legendre(order)
    widths = edges[1:, None] - edges[:-1, None]
    return Rule((edges[:-1, None] + widths * points).ravel(), (widths * weights).ravel())


@cache
def _legendre(order: int) -> Rule:
    points, weights = np.polynomial.legendre.leggauss(order)
    return Rule((points + 1) / 2, weights / 2)
