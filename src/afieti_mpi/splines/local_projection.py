"""Fitting a basis in L² to splines that differ on each of its segments, wherever those end.

A coefficient is that of the L² projection on its function's support and a margin. `Segment.fit`
keeps values at the ends and at kinks, as a displacement needs. This fit does not, and so is nearly
orthogonal: the square of its norm is below 1.2 up to degree 4.
"""

from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array, eye_array, lil_array

from ..base.arrays import Array
from .banded import dense
from .gauss import gauss
from .segment import Segment


@lru_cache(maxsize=256)
def local_projection(segment: Segment) -> tuple[slice, csr_array]:
    """Return the functions of the whole basis whose fit sees a segment, and its share of the fit.

    The matrix has a row for each of them, and a column for each of the segment's own functions.
    The shares of a tiling add up, and give back a spline of the whole basis.
    """
    whole, own = segment.whole, segment.functions
    margin = max(1, whole.degree - 1)  # in knot spans
    reach = slice(max(own.start - margin, 0), min(own.stop + margin, whole.size))
    functions = np.arange(reach.start, reach.stop)
    lows = whole.knots.take(functions - margin, mode="clip")
    highs = whole.knots.take(functions + whole.degree + 1 + margin, mode="clip")
    matrix = lil_array(eye_array(len(functions), segment.basis.size, k=reach.start - own.start))
    for row in np.flatnonzero((lows < segment.start) | (highs > segment.end)).tolist():
        matrix[[row]] = _share(segment, functions[row], lows[row], highs[row])
    return reach, csr_array(matrix)


def _share(segment: Segment, function: int, low: float, high: float) -> Array:
    """Return a segment's share of one coefficient of the L² projection on [low, high]."""
    whole, order, start, end = segment.whole, segment.whole.degree + 1, segment.start, segment.end
    edges = whole.edges[(whole.edges >= low) & (whole.edges <= high)]
    points, weights = gauss(edges, order)
    first, last = whole.first_functions(points[[0, -1]])
    near = slice(first, last + order)
    table = dense(whole.collocation(points)[0][:, near])
    dual = np.linalg.inv(table.T @ (weights[:, None] * table))[function - first]
    points, weights = gauss(edges.clip(start, end), order)
    values = whole.collocation(points)[0][:, near] @ dual
    own = ((points - start) / (end - start)).clip(0, 1)
    return np.asarray(segment.basis.collocation(own)[0].T @ (weights * values))
