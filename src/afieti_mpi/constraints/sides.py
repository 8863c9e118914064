"""Interpolation and integration on one side of a batch of like pieces.

Arrays on a side keep all d parametric axes, the normal one with length 1. Before them come the
components, if there are any, and then the m pieces of the batch.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ..base.arrays import Array, Indices, Mask
from ..fem.batch import PieceBatch
from ..fem.grid import GridBasis
from ..mesh.faceted.rounded import square_to, unit
from ..mesh.piece import Piece
from ..physics.solid import rigid_motions
from ..splines.banded import BandedInverse, Matrix
from ..splines.basis import KNOT_TOLERANCE, Basis
from ..splines.gauss import Rule, gauss
from ..splines.kronecker import kron_apply

# Where the area element is below this fraction of its mean, as at a pole, coordinates with six
# digits leave fewer than three in the normal. It is then extrapolated from points that lie this
# fraction of an element further inside.
_DEGENERATE = 1e-3

# A side is collapsed if its area is below this fraction of what its piece's diameter would give.
_COLLAPSED = 1e-12

# Normals that differ by less than this are those of a plane whose coordinates have six digits.
FLAT = 1e-5

# A rigid motion of size 1 slides on a side if the mean square of its normal part is well below the
# first of these. The second is the round-off of that square.
_SLIDING, _ROUND_OFF = 1e-7, 1e-16


@dataclass(frozen=True, eq=False)
class SplitBasis:
    """A basis in which the function at each possible kink of the geometry is cut into two halves.

    The geometry may have a kink at each of its C0 knots. Each half has a normal of its own.
    """

    basis: Basis | None  # None across the side
    functions: Indices  # the function of the continuous basis that each one comes from
    halves: Indices  # −1 for the half before a kink, 1 for that after it, 0 for a whole function
    greville: Array  # for a half, on its own side of the kink
    inward: Array  # a short step from each Greville point into the smooth geometry beside it
    interpolator: Array | BandedInverse  # from values at the Greville points to coefficients
    rule: Rule  # Gauss's, on the elements
    table: Matrix  # (functions, points): the values at the rule's points


@lru_cache(maxsize=256)
def split_basis(geometry: Basis, fine: Basis) -> SplitBasis:
    """Return the field's basis `fine`, cut at the C0 knots of the geometry's basis."""
    kinks = np.array([t for t, smoothness in geometry.pairs if smoothness == 0] + [np.inf])
    breaks, smoothness = fine.edges[1:-1], np.array(fine.smoothness, dtype=int)
    nearest = kinks[np.searchsorted(kinks, breaks - KNOT_TOLERANCE)]
    cut = (smoothness == 0) & (nearest <= breaks + KNOT_TOLERANCE)
    basis = Basis(fine.degree, fine.breaks, tuple((smoothness - cut).tolist()))

    points, halves = basis.greville.copy(), np.zeros(basis.size, dtype=np.int64)
    before = np.flatnonzero(np.diff(points) == 0)
    halves[before], halves[before + 1] = -1, 1
    interpolator = fine.interpolator
    if cut.any():
        points[before] = np.nextafter(points[before], 0)
        first, (values, _) = basis.nonzero_functions(points)
        interpolator = BandedInverse.of_rows(values, first)
        # The geometry's knot may differ from the field's by round-off.
        points[before], points[before + 1] = np.nextafter(nearest[cut], 0), nearest[cut]

    element = np.searchsorted(geometry.edges[1:-1], points, side="right")
    low, high = geometry.edges[element], geometry.edges[element + 1]
    rule = gauss(fine.edges, fine.degree + 2)
    return SplitBasis(
        basis=basis,
        functions=np.arange(basis.size) - np.cumsum(halves == 1),
        halves=halves,
        greville=points,
        inward=_DEGENERATE * np.where(2 * points < low + high, high - low, low - high),
        interpolator=interpolator,
        rule=rule,
        table=basis.collocation(rule.points)[0].T,
    )


@lru_cache(maxsize=256)
def _end_function(size: int, end: int) -> SplitBasis:
    """Return what is left of a basis on the side at its start (0) or its end (1)."""
    point, one = np.array([float(end)]), np.ones((1, 1))
    return SplitBasis(
        basis=None,
        functions=np.array([end * (size - 1)]),
        halves=np.zeros(1, dtype=np.int64),
        greville=point,
        inward=np.zeros(1),
        interpolator=one,
        rule=Rule(point, np.ones(1)),
        table=one,
    )


class Sides:
    """The same side of pieces whose maps are of one kind, with the field's functions Rᵢ on it."""

    def __init__(self, pieces: Sequence[Piece], bases: tuple[Basis, ...], side: int) -> None:
        self.pieces, self.bases, self.side = pieces, bases, side
        self._axis, end = divmod(side, 2)
        self.are_faceted = np.array([side in piece.rounded for piece in pieces])
        # The functions are split at kinks, and may be a master's. So the batch gives only the maps.
        maps = [replace(piece, bases=piece.geometry.bases) for piece in pieces]
        self._batch = PieceBatch.of(maps, side=side)
        self.axes = [
            _end_function(fine.size, end) if k == self._axis else split_basis(coarse, fine)
            for k, (coarse, fine) in enumerate(zip(self._batch.bases, bases, strict=True))
        ]
        self.grid = [axis.greville for axis in self.axes]
        self._gauss = GridBasis(self._batch, [axis.rule for axis in self.axes])
        self.points = self._batch.geometry.values(self.grid)  # Greville's, (d, m, n₁, …, n_d)
        # Rᵢ = wᵢ·Nᵢ / W, where the weights wᵢ are the coefficients of W in the B-splines Nᵢ.
        self._denominator = self._batch.geometry.weight(self.grid)
        self.weights = self._coefficients(self._denominator) if self._batch.is_rational else 1.0

    def interpolate(self, values: Array) -> Array:
        """Return the coefficients of the field that has these values at the Greville points."""
        # Differences from one value keep a large shift out of the round-off.
        shift = values[:, :, *[slice(1)] * len(self.axes)]
        return shift + self._coefficients((values - shift) * self._denominator) / self.weights

    def areas(self) -> Array:
        """Return ∫Rᵢ dS for each function."""
        return self._integrate(1.0)

    def area_weights(self) -> Array:
        """Return the weights of the Gauss points for ∫ dS / W, of shape (m, q₁, …, q_d)."""
        return self._gauss.by_axis(self._gauss.dx / self._gauss.denominator)

    def normal_integrals(self) -> tuple[Array, Array, Array]:
        """Return ∫Rᵢ dS, ∫Rᵢ·n dS and ∫Rᵢ·n·nᵀ dS, where n is the outward unit normal."""
        areas = self.areas()
        if self._batch.is_affine:  # the normal is constant
            normals = self._gauss.normals[:, :, 0, *[None] * len(self.axes)]
            return areas, areas * normals, areas * (normals[:, None] * normals)
        normals = self._gauss.by_axis(self._gauss.normals)
        return areas, self._integrate(normals), self._integrate(normals[:, None] * normals)

    @cached_property
    def normals(self) -> Array:
        """The `normals_at` the Greville points."""
        return self.normals_at(self.grid, [axis.inward for axis in self.axes])

    def normals_at(self, grid: Sequence[Array], inward: Sequence[Array]) -> Array:
        """Return the outward unit normals on a grid. On facets, they are the smooth surface's.

        At a pole they are the limits from inside, taken by the steps `inward` from the points.
        """
        basis = GridBasis.at(self._batch, grid)
        normals, lengths = basis.normals, basis.stretch
        if (degenerate := lengths <= _DEGENERATE * lengths.mean(axis=1, keepdims=True)).any():
            grids = ([t + k * step for t, step in zip(grid, inward, strict=True)] for k in (1, 2))
            near, far = (GridBasis.at(self._batch, moved).normals for moved in grids)
            normals = np.where(degenerate, unit(2 * near - far, axis=0), normals)
        return basis.by_axis(basis.smoothed(normals))

    @cached_property
    def is_flat(self) -> bool:
        """Whether each side is a plane, as far as coordinates with six digits can tell."""
        normals = self.normals.reshape(*self.normals.shape[:2], -1)
        return bool(np.ptp(normals, axis=2).max() <= FLAT)

    @cached_property
    def nodal_normals(self) -> Array:
        """The `normals`, turned so that a rigid motion that slides on a side has no part in them.

        The coefficients of such a motion are its values at the control points, which lie off the
        surface. On a cylinder, say, the result is the radial direction at the control points.
        """
        if self.is_flat:
            return self.normals
        d, count = self.points.shape[:2]
        grid = [axis.rule.points for axis in self.axes]
        points, normals, controls, guesses = (
            np.moveaxis(vectors.reshape(d, count, -1), 0, 2)
            for vectors in (
                self._gauss.x,
                self.normals_at(grid, [0 * t for t in grid]),
                self.interpolate(self.points),
                self.normals,
            )
        )
        centres = points.mean(axis=1, keepdims=True)
        radii = np.abs(points - centres).max(axis=(1, 2), keepdims=True)

        def motions(at: Array) -> Array:
            modes = rigid_motions(((at - centres) / radii).reshape(-1, d))
            return modes.reshape(count, -1, *modes.shape[1:])

        leaks = np.einsum("snd,sndm->snm", normals, motions(points))
        squares, amplitudes = np.linalg.eigh(leaks.mT @ leaks / leaks.shape[1])
        amplitudes *= np.sqrt(_SLIDING / np.clip(squares, _ROUND_OFF, _SLIDING) - 1)[:, None]
        turned = square_to(guesses, motions(controls) @ amplitudes[:, None])
        return np.moveaxis(turned, 2, 0).reshape(self.points.shape)

    def are_collapsed(self, areas: Array) -> Mask:
        """Tell for each side whether it is only a line or a point, given its functions' areas."""
        diameters = np.array([piece.geometry.diameter for piece in self.pieces])
        totals = areas.reshape(len(areas), -1).sum(axis=1)
        return np.asarray(totals <= _COLLAPSED * diameters ** (len(self.axes) - 1))

    def _integrate(self, values: Array | float) -> Array:
        """Integrate values at the Gauss points against each function."""
        tables = [axis.table for axis in self.axes]
        return np.asarray(self.weights * kron_apply(tables, values * self.area_weights()))

    def _coefficients(self, values: Array | float) -> Array:
        return kron_apply([axis.interpolator for axis in self.axes], np.asarray(values))
