"""The low-order solve I·Ã₁⁻¹·Iᵀ, for blocks whose maps no Kronecker sum can follow.

A₁ is the stiffness of multilinear elements between the images of the Greville points, which is
spectrally close to that of the splines on any map. Ã₁ is its incomplete Cholesky factor, and I
takes values at those points to coefficients. The factor reaches only some elements far, so it needs
no shift beside a coarse space.
"""

from collections.abc import Sequence
from math import prod

import numpy as np

from ...base.arrays import Array
from ...kernels.dispatch import Map, kron_map, low_order
from ...mesh.piece import Piece
from ...operators.tangents import constant_tangents
from ...physics.incompressible import Mixed
from ...splines.banded import dense
from ...splines.nurbs import Nurbs, cofactors

# A block is judged and set up on its own, which pays from so many nodes on.
_FEWEST_NODES = 2000
# The interpolation is dense, which limits the functions per direction.
_MOST_FUNCTIONS = 400
# The map is judged in at most so many elements per direction, less this share of outliers.
_SAMPLES, _OUTLIERS = 12, 0.02
# Fast diagonalisation takes about twice the iterations once it misses the metric by this factor.
_INSEPARABLE = 8.0
# It is the better one all the same beyond this aspect ratio of the typical element, where
# multilinear ones lock and the factor is weak, or beyond this ratio of the elements' widths.
_SLENDER, _GRADED = 5.0, 8.0
_COLLAPSED = 1e-6  # as a share of the block's size


def suits(block: Piece) -> bool:
    """Tell whether the low-order solve is likely to beat fast diagonalisation by far."""
    if prod(block.shape) < _FEWEST_NODES or max(block.shape) > _MOST_FUNCTIONS:
        return False
    widths = [np.diff(basis.edges) for basis in block.bases]
    is_graded = any(along.max() > _GRADED * along.min() for along in widths)
    if is_graded or not block.law.uniform or isinstance(block.law, Mixed):
        return False
    picks = [np.unique(np.linspace(0, len(w) - 1, _SAMPLES).round().astype(int)) for w in widths]
    jacobians = block.geometry.jet([b.middles[k] for b, k in zip(block.bases, picks, strict=True)])[
        1
    ]
    steps = np.array(np.meshgrid(*map(np.take, widths, picks), indexing="ij"))
    sides = np.linalg.svd(np.moveaxis(jacobians * steps, (0, 1), (-2, -1)), compute_uv=False)
    if not sides.all() or np.log(sides[..., 0] / sides[..., -1]).mean() > np.log(_SLENDER):
        return False
    return _is_collapsed(block.geometry) or _inseparability(jacobians, steps) > _INSEPARABLE


def low_order_solve(
    block: Piece, functions: Sequence[slice], springs: Array, unit: float, mass: float
) -> Map | None:
    """Return the solve on a box of a block's B-splines, or None if single precision cannot.

    Args:
        functions: The box. Of NURBS, the map takes and gives the numerators' coefficients.
        springs: The stiffness that holds each dof, (c, n₁, …, n_d), as a multiple of its own.
        unit: That of the stiffness.
        mass: The density, in that unit, of a mass that is added to it.
    """
    geometry, d = block.geometry, len(block.bases)
    grid = [basis.greville[some] for basis, some in zip(block.bases, functions, strict=True)]
    # The kernel has single precision, so it gets lengths and moduli of about 1.
    tangent, size = constant_tangents([block], unit)[0], geometry.diameter
    points, modulus = (geometry.values(grid) - geometry.origin) / size, np.abs(tangent).max()
    solve = low_order(points, tangent / modulus, springs, mass * size**2 / modulus)
    if solve is None:
        return None
    factors = [
        np.linalg.inv(dense(basis.collocation(along)[0][:, some]))
        for basis, along, some in zip(block.bases, grid, functions, strict=True)
    ]
    up, down = (kron_map(own, len(springs)) for own in (factors, [m.T for m in factors]))
    numerators = geometry.weight(grid) / np.sqrt(modulus * size ** (d - 2))
    first, second = np.empty((2, *springs.shape))

    def apply(x: Array, out: Array) -> None:
        down(x, first)
        np.multiply(first, numerators, out=first)
        solve(first, second)
        np.multiply(second, numerators, out=second)
        up(second, out)

    return apply


def _inseparability(jacobians: Array, steps: Array) -> float:
    """Return the condition number of a metric against its separable fit, scaled to its diagonal.

    The Jacobians (d, d, n₁, …, n_d) are those of elements with these `steps` in the parameters.
    """
    d, normals = len(steps), cofactors(jacobians)[1]
    metric = np.einsum("ia...,ib...->...ab", normals, normals)
    diagonal = np.einsum("...aa->...a", metric)
    ratios = np.log(diagonal) - np.log(diagonal).mean(axis=-1, keepdims=True)
    fit = np.empty_like(ratios)
    for axis in range(d):
        along = ratios[..., axis].mean(axis=tuple(set(range(d)) - {axis}), keepdims=True)
        fit[..., axis] = np.exp(along + (along - along.mean()) / (d - 1))
    squares = np.moveaxis(steps, 0, -1) ** 2
    fit *= (diagonal / squares).sum(-1, keepdims=True) / (fit / squares).sum(-1, keepdims=True)
    values = np.linalg.eigvalsh(metric / np.sqrt(fit[..., None] * fit[..., None, :]))
    least = max(np.quantile(values[..., 0], _OUTLIERS), np.finfo(float).eps)
    return float(np.quantile(values[..., -1], 1 - _OUTLIERS) / least)


def _is_collapsed(geometry: Nurbs) -> bool:
    """Tell whether a side has no length along one of its axes."""
    d = len(geometry.bases)
    nets = (geometry.side(side).coefficients for side in range(2 * d))
    least = min(np.ptp(net, axis=axis).max() for net in nets for axis in range(1, d))
    return bool(least < _COLLAPSED * geometry.diameter)
