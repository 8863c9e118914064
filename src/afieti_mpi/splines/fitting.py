"""Local fits by the splines of a basis: of those of another basis, and of sampled functions."""

from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array, eye_array, hstack

from ..base.arrays import Array, Indices, Mask
from .banded import MOST_DENSE_COLUMNS, Matrix, dense
from .basis import Basis, prolongation
from .gauss import Rule, gauss

# A function has the same share in two elements if the two differ by less than this part.
_TIE = 1e-6


@lru_cache(maxsize=64)
def restriction(coarse: Basis, fine: Basis) -> Matrix:
    """Return a banded left inverse T⁺ of the prolongation T, so that T⁺·T = I.

    It keeps the end values. Each other coefficient comes from an L² fit around its function: a fit
    of the coefficients themselves would double the solvers' iterations at degree 6. The matrix is
    sparse if the fine basis is long. It is cached, so do not write to it.
    """
    same = coarse.size == fine.size
    matrix = eye_array(fine.size, format="csr") if same else _fits_of_finer(coarse, fine)
    return dense(matrix) if fine.size <= MOST_DENSE_COLUMNS else matrix


@lru_cache(maxsize=256)
def projection(source: Basis, target: Basis) -> Matrix:
    """Return a banded map between any two bases, which keeps the end values.

    It is exact for the splines that both contain, and is `prolongation` if the target contains the
    source. It is cached, so do not write to it.
    """
    if target.contains(source):
        return prolongation(source, target)
    both = target.union(source)
    matrix = csr_array(restriction(target, both)) @ csr_array(prolongation(source, both))
    matrix.data[np.abs(matrix.data) < 1e-14] = 0
    matrix.eliminate_zeros()
    return dense(matrix) if source.size <= MOST_DENSE_COLUMNS else csr_array(matrix)


def _fits_of_finer(coarse: Basis, fine: Basis) -> csr_array:
    refine, rule = prolongation(coarse, fine), gauss(fine.edges, fine.degree + 1)
    values, first = fine.collocation(rule.points)[0], fine.first_functions(rule.points)
    starts = coarse.first_functions(fine.greville)
    margin = max(1, coarse.degree // 2)  # knot spans that a fit sees beyond its function's support
    entries, indices = [np.ones(1)], [np.array([0])]
    for j in range(1, coarse.size - 1):
        ends = [max(j - margin, 0), min(j + coarse.degree + 1 + margin, len(coarse.knots) - 1)]
        points = slice(*np.searchsorted(rule.points, coarse.knots[ends]))
        # The fit sees the fine functions from low to high, and the coarse ones from left to right.
        low, high = first[points][0], first[points][-1] + fine.degree + 1
        left, right = starts[low], starts[high - 1] + coarse.degree + 1
        window = dense(refine[low:high, left:right])
        samples = np.sqrt(rule.weights[points, None]) * dense(values[points, low:high])
        # The end coefficients are known, so their functions are subtracted from the data.
        data = np.eye(high - low)
        for end, is_seen in ((0, low == 0), (-1, high == fine.size)):
            if is_seen:
                data[:, end] -= window[:, end]
        columns = np.arange(left, right)
        fitted = window.any(axis=0) & (columns > 0) & (columns < coarse.size - 1)
        functions = samples @ window[:, fitted]
        norms = np.linalg.norm(functions, axis=0)
        fit = np.linalg.lstsq(functions / np.maximum(norms, 1e-300), samples @ data)[0]
        own = columns[fitted] == j
        entries.append(fit[own][0] / norms[own])
        indices.append(np.arange(low, high))
    entries.append(np.ones(1))
    indices.append(np.array([fine.size - 1]))
    row_starts = np.cumsum([0, *map(len, entries)])
    return csr_array((np.concatenate(entries), np.concatenate(indices), row_starts))


def end_functions(basis: Basis) -> Indices:
    """Return the functions that are 1 at a knot."""
    knots, p, size = basis.knots, basis.degree, basis.size
    return np.flatnonzero(knots[1 : size + 1] == knots[p : size + p])


def local_fit(basis: Basis, rule: Rule) -> tuple[csr_array, csr_array]:
    """Return a fit P that keeps moments, and the functions' values: both are (functions, samples).

    P reproduces every spline, interpolates at the ends and at the C0 knots, and leaves a rest that
    is orthogonal to all polynomials of degree p − 2 between those. In the last respect it stands in
    for the L² projection, whose matrix is full, to the order p + 1/2 in H^(1/2).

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
    sizes = np.where(inner, integrals[functions], 1)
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
    scales = np.where(inner, 1 / np.sqrt(sizes), 0)
    inverses = np.linalg.pinv(moments * scales[:, None])
    return np.asarray(scales[..., None] * inverses @ monomials(elements))
