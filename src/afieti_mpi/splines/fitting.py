"""A local fit by splines that keeps the moments of what it fits.

The fit P reproduces every spline, interpolates at the ends and at the C0 knots, and leaves a rest
that is orthogonal to all polynomials of degree p − 2 between those. In the last respect it stands
in for the L² projection, whose matrix is full, to the order p + 1/2 in H^(1/2).
"""

import numpy as np
from scipy.sparse import csr_array, eye_array, hstack

from ..base.arrays import Array, Indices, Mask
from .basis import Basis
from .gauss import Rule

# A function has the same share in two elements if the two differ by less than this part.
_TIE = 1e-6


def end_functions(basis: Basis) -> Indices:
    """Return the functions that are 1 at a knot."""
    knots, p, size = basis.knots, basis.degree, basis.size
    return np.flatnonzero(knots[1 : size + 1] == knots[p : size + p])


def local_fit(basis: Basis, rule: Rule) -> tuple[csr_array, csr_array]:
    """Return P and the functions' values, both of shape (functions, samples).

    The samples are at the points of the rule, and then where the `end_functions` are 1. The rule
    takes the moments: it has as many points in each element, and may include a density. The basis
    may be discontinuous at some knots.
    """
    p, size, count = basis.degree, basis.size, len(basis.edges) - 1
    points, weights = (a.reshape(count, -1) for a in rule)
    first, (values, _) = basis.nonzero_functions(rule.points)
    functions = first[:: points.shape[1], None] + np.arange(p + 1)  # (elements, p + 1)
    values = values.reshape(count, -1, p + 1)

    def by_element(blocks: Array) -> csr_array:
        """Join blocks (elements, p + 1, points in each) into a matrix (functions, points)."""
        samples = np.arange(points.size).reshape(count, 1, -1)
        rows, columns = (a.ravel() for a in np.broadcast_arrays(functions[..., None], samples))
        return csr_array((blocks.ravel(), (rows, columns)), (size, points.size))

    ends = end_functions(basis)
    inner = ~np.isin(functions, ends)
    at_ends = eye_array(size, format="csc")[:, ends]
    table = csr_array(hstack([by_element(values.mT), at_ends]))

    # A first fit takes each coefficient from the elements in which its function is largest.
    shares, largest = np.einsum("eq,eqa->ea", weights, values), np.zeros(size)
    np.maximum.at(largest, functions, shares)
    used = inner & (shares >= (1 - _TIE) * largest[functions])
    parts = used / np.maximum(np.bincount(functions[used], minlength=size), 1)[functions]
    roots = np.sqrt(weights)
    fits = np.linalg.pinv(roots[..., None] * values) * roots[:, None]
    plain = csr_array(hstack([by_element(parts[..., None] * fits), at_ends]))

    # The moments of its rest on each element then go to the inner functions of that element.
    rest = (eye_array(table.shape[1]) - table.T @ plain).tocsr()[: points.size]
    spread = by_element(_moment_shares(points, weights, values, functions, inner))
    matrix = csr_array(plain + spread @ rest)
    matrix.eliminate_zeros()
    return matrix, table


def _moment_shares(
    points: Array, weights: Array, values: Array, functions: Indices, inner: Mask
) -> Array:
    """Return for each element the map from samples to the least spline that has their moments.

    The spline is made of the element's `inner` functions, and the result has the shape (elements,
    p + 1, samples). The moments are as many as those functions, and at most p.
    """
    count, p = len(points), functions.shape[1] - 1
    elements, powers = np.arange(count), np.arange(p)
    centres = points.mean(axis=1, keepdims=True)
    integrals = np.bincount(functions.ravel(), np.einsum("eq,eqa->ea", weights, values).ravel())
    sizes = integrals[functions] * inner
    reach = integrals[functions].sum(axis=1, keepdims=True)
    kept = powers < inner.sum(axis=1, keepdims=True)

    def monomials(others: Indices) -> Array:
        """Return each element's monomials times the weights, at the points of another."""
        scaled = (points[others] - centres) / reach
        return np.asarray(
            kept[..., None] * scaled[:, None] ** powers[:, None] * weights[others, None]
        )

    moments = np.zeros((count, p, p + 1))
    for step in range(-p, p + 1):
        others = np.clip(elements + step, 0, count - 1)
        same = functions[others, :, None] == functions[:, None]
        same[others != elements + step] = False
        moments += monomials(others) @ values[others] @ same
    scales = inner / np.sqrt(np.where(inner, sizes, 1))
    inverses = np.linalg.pinv(moments * scales[:, None])
    return np.asarray(scales[..., None] * inverses @ monomials(elements))
