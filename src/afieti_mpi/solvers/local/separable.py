"""The two local solvers that replace each component's block of A by a Kronecker sum Â."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from math import prod
from weakref import WeakKeyDictionary

import numpy as np

from ...base.arrays import Array, Indices
from ...fem.batch import PieceBatch
from ...fem.grid import GridBasis
from ...geometry.stacks import equal_keys
from ...kernels.stiffness import Stiffness
from ...operators.forms import BatchOperator, PieceOperator
from ...operators.tangents import middle_densities
from ...splines.basis import Basis
from ...splines.gauss import MIDDLE, gauss
from .diagonalization import KroneckerSolver, diagonalize
from .kronecker_sum import Direction, KroneckerSum

# The pieces of a batch have at most this many nodes together, unless it is a single piece. That is
# enough to hide the cost of Python, and keeps the temporary arrays small.
_NODES_PER_BATCH = 50_000
# The logarithm of a coefficient stays this close to its mean. Next to a singular point of the map
# it is unbounded, and would spoil the eigenproblems.
_LARGEST_DEVIATION = 15.0
# With at most this many functions per direction, the scaling alone follows a coefficient about as
# well as a fit does, and the pieces then need no eigenproblems of their own.
_TOO_FEW_TO_FIT = 4
# A node with next to no mass counts with this share of the piece's mean, in a geometric mean.
_LIGHTEST = 1e-3

# The fits of each stiffness, by the numbers of their pieces. They hold their eigenpairs, which do
# not depend on σ, for as long as the stiffness lives.
_fits: WeakKeyDictionary[Stiffness, dict[bytes, KroneckerSum]] = WeakKeyDictionary()


def parametric(
    operators: Sequence[PieceOperator], shifts: Sequence[float]
) -> Iterator[KroneckerSolver]:
    """Yield solvers whose Â is that of a cube, with the piece's diameter as its side."""
    uniform = cache(Direction.uniform)
    for operator, shift in zip(operators, shifts, strict=True):
        piece, unit, sigma = operator.piece, operator.batch.forms.unit, operator.batch.sigma
        d, side = len(piece.bases), piece.geometry.diameter
        tangent = piece.law.tangent(*GridBasis(PieceBatch.of([piece]), [MIDDLE] * d).frames())
        moduli = side ** (d - 2) / unit * np.einsum("pcaca->pca", tangent)
        density = sigma * middle_densities([piece], unit) if sigma else np.zeros(1)
        matrix = KroneckerSum([uniform(basis) for basis in piece.bases], moduli, density * side**d)
        yield from diagonalize(matrix, np.array([shift * side**d]), None)


def geometric(
    operators: Sequence[PieceOperator], shifts: Sequence[float]
) -> Iterator[KroneckerSolver]:
    """Yield solvers of s·Â·s, where Â fits the operator's profile and s gives it A's diagonal.

    Like pieces are set up together, and so are their small eigenproblems.
    """
    all_shifts = np.array(shifts)
    solvers: dict[int, KroneckerSolver] = {}
    for group, matrix, scalings in fitted(operators):
        density = operators[group[0]].batch.stiffness.density[[operators[k].index for k in group]]
        made = diagonalize(matrix, all_shifts[group] * density, scalings)
        solvers.update(zip(group, made, strict=True))
    return (solvers[k] for k in range(len(operators)))


def fitted(operators: Sequence[PieceOperator]) -> Iterator[tuple[list[int], KroneckerSum, Array]]:
    """Yield the numbers of some like operators, with their Â and the diagonals of their s."""
    uniform = cache(Direction.uniform)
    for group in _groups(operators):
        batch = operators[group[0]].batch
        indices = np.array([operators[k].index for k in group])
        stiffness, fits = batch.stiffness, _fits.setdefault(batch.stiffness, {})
        if (key := indices.tobytes()) not in fits:
            fits[key] = _fit(batch, indices, uniform)
        matrix, diagonal = fits[key], stiffness.diagonal[indices]
        if batch.mass:
            inertia = batch.sigma * batch.mass.diagonal[indices]
            matrix = replace(matrix, masses=_fit_masses(matrix, inertia / diagonal))
            diagonal += inertia
        yield group, matrix, np.sqrt(diagonal / matrix.diagonals()[0])


def _groups(operators: Sequence[PieceOperator]) -> Iterator[list[int]]:
    """Yield the numbers of operators that have the same batch and quadrature."""
    for group in equal_keys((id(operator.batch), id(operator.rules)) for operator in operators):
        count = max(1, _NODES_PER_BATCH // prod(operators[group[0]].piece.shape))
        yield from (group[start : start + count] for start in range(0, len(group), count))


def _fit(
    batch: BatchOperator, indices: Indices, uniform: Callable[[Basis], Direction]
) -> KroneckerSum:
    """Fit separable coefficients to the profiles of some pieces that have the same rules.

    The fit is by least squares on the logarithms. Along an axis, k follows the coefficient of the
    derivative along that axis, and m follows the mean of the other coefficients.
    """
    profile, bases = batch.stiffness.profile(indices), batch.forms.pieces[0].bases
    moduli, no_mass = np.exp(profile.mean), np.zeros(len(indices))
    is_cut = batch.forms.pieces[0].cutout is not None
    is_small = max(basis.size for basis in bases) <= _TOO_FEW_TO_FIT and not is_cut
    if profile.deviations is None or is_small:
        return KroneckerSum([uniform(basis) for basis in bases], moduli, no_mass)
    directions = []
    for axis, (basis, rule) in enumerate(zip(bases, batch.forms.rules[indices[0]], strict=True)):
        # The axes are piece, component, point, and the direction of the derivative.
        deviations = profile.deviations[axis].swapaxes(1, 2)
        along = deviations[..., axis]
        across = (deviations.sum(axis=-1) - along) / (len(bases) - 1)
        logarithms = np.clip([along, across], -_LARGEST_DEVIATION, _LARGEST_DEVIATION)
        direction = Direction(basis, rule.points, *(rule.weights * np.exp(logarithms)))
        if is_cut:  # its block's rule has too few points at the cuts for a piece alone
            points, weights = gauss(basis.edges, basis.degree + 1)
            resampled = np.apply_along_axis(partial(np.interp, points, rule.points), -1, logarithms)
            stiffness, mass = weights * np.exp(resampled)
            direction = Direction(basis, points, stiffness, mass, measured=direction)
        directions.append(direction)
    return KroneckerSum(directions, moduli, no_mass)


def _fit_masses(matrix: KroneckerSum, ratios: Array) -> Array:
    """Return the multiple of M̂ per piece that stands to Â as σ·M does to K, on their diagonals."""
    stiffness, mass = matrix.diagonals()
    multiples = (ratios * stiffness / mass).reshape(len(ratios), -1)
    floor = _LIGHTEST * multiples.mean(axis=1, keepdims=True) + np.finfo(float).tiny
    return np.asarray(np.exp(np.log(np.maximum(multiples, floor)).mean(axis=1)))
