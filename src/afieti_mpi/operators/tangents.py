"""The tangents and densities of a batch's laws, evaluated and checked for the kernels."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..fem.batch import PieceBatch
from ..fem.tiles import slabs
from ..geometry.stacks import numbered
from ..kernels.arguments import Rules, Tangents
from ..mesh.piece import Piece
from ..mesh.regions import rows
from ..physics.law import Law
from ..physics.properties import require
from ..splines.gauss import MIDDLE

# An asymmetry or a flux below this share of a tangent's largest entry is taken for round-off.
_ROUND_OFF = 1e-10


def tangents_of(pieces: Sequence[Piece], rules: Sequence[Rules], unit: float) -> Tangents:
    """Return the pieces' tangents in the given unit. Those that vary are evaluated on demand."""
    law, d = pieces[0].law, len(pieces[0].bases)
    null = null_gradients(law, d)
    antisymmetric = law.components == d and np.allclose(null, -null.swapaxes(1, 2))
    strain_only = antisymmetric and len(null) == d * (d - 1) // 2
    if law.uniform:
        return Tangents(law.components, strain_only, constant=constant_tangents(pieces, unit))
    return Tangents(law.components, strain_only, slabs=_slabs(pieces, rules, unit))


def constant_tangents(pieces: Sequence[Piece], unit: float) -> Array:
    """Return the tangents of uniform laws in the given unit, of shape (pieces, c, d, c, d)."""
    d = len(pieces[0].bases)
    laws, numbers = numbered([piece.law for piece in pieces])
    return np.asarray((np.array([_constant_tangent(law, d) for law in laws]) / unit)[numbers])


def densities_of(pieces: Sequence[Piece], rules: Sequence[Rules], unit: float) -> Array:
    """Return the density of each piece in the given unit, or of each point if any is graded."""
    laws, numbers = numbered([piece.law for piece in pieces])
    if all(law.density is None or law.density.uniform for law in laws):
        origin = np.zeros((1, len(rules[0])))
        return np.asarray(np.concatenate([_density(law, origin) for law in laws])[numbers] / unit)
    parts = slabs(PieceBatch.of(pieces), rules)
    densities = [_density(slab.batch.pieces[0].law, rows(slab.x)) for slab in parts]
    return np.concatenate(densities) / unit


def middle_densities(pieces: Sequence[Piece], unit: float) -> Array:
    """Return the density at the middle of each of some like pieces, in the given unit."""
    return densities_of(pieces, [(MIDDLE,) * len(pieces[0].bases)] * len(pieces), unit)


@lru_cache(maxsize=256)
def null_gradients(law: Law, dimension: int) -> Array:
    """Return the gradients of the law's null modes but the constants, of shape (modes, c, d)."""
    modes = law.null_modes(np.eye(dimension + 1, dimension))  # at the unit vectors, then at 0
    return np.asarray((modes[:-1] - modes[-1])[:, :, law.components :].T, dtype=float)


def _density(law: Law, points: Array) -> Array:
    if law.density is None:
        raise InputError("the mass needs a density for every material")
    return law.density(points)


@lru_cache(maxsize=256)
def _constant_tangent(law: Law, dimension: int) -> Array:
    origin = np.zeros((1, dimension))
    tangent = np.array(law.tangent(origin), dtype=float)
    _check(law, origin, tangent)
    return np.asarray(tangent[0])


def _slabs(pieces: Sequence[Piece], rules: Sequence[Rules], unit: float) -> Iterator[Array]:
    """Yield the tangents. A law refuses bad values itself, so one slab shows if it is sound."""
    checked = set()
    for slab in slabs(PieceBatch.of(pieces), rules):
        law, (points, jacobians) = slab.batch.pieces[0].law, slab.frames()
        tangent = np.divide(law.tangent(points, jacobians), unit, order="C")
        if law not in checked or not np.isfinite(tangent.sum()):
            _check(law, points, tangent)
            checked.add(law)
        yield tangent


def _check(law: Law, points: Array, tangent: Array) -> None:
    """Refuse a tangent for which the kernels or the solvers would be wrong."""
    (count, d), c = points.shape, law.components
    matrices = tangent.reshape(count, c * d, c * d)

    def refuse_unless(holds: Array, fault: str) -> None:
        require(holds, None if law.uniform else points, "", f"the material's stiffness {fault}")

    size = np.abs(matrices).max(axis=(1, 2), keepdims=True)
    refuse_unless(np.isfinite(size), "is not finite")
    asymmetry = np.abs(matrices - matrices.swapaxes(1, 2)).max(axis=(1, 2), keepdims=True)
    refuse_unless(asymmetry <= _ROUND_OFF * size, "is not symmetric")
    null = np.linalg.qr(null_gradients(law, d).reshape(-1, c * d).T)[0]
    flux = np.abs(matrices @ null).max(axis=(1, 2), keepdims=True, initial=0)
    refuse_unless(flux <= _ROUND_OFF * size, "resists one of its own null modes")
    regular = matrices + size * (null @ null.T)
    try:
        np.linalg.cholesky(regular)
    except np.linalg.LinAlgError:
        lowest = np.linalg.eigvalsh(regular)[:, 0]
        refuse_unless(lowest > lowest.min(), "is not positive definite")
