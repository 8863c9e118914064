"""The functions of like pieces at the points of one rule, on which a form is a few lines.

The functions are Rᵢ = wᵢ·Nᵢ/W, with the B-splines Nᵢ, the NURBS weights wᵢ and W = Σ wᵢ·Nᵢ. This
module holds the map, the measure and the quotient rule. How the B-splines are summed depends on
whether the points form a tensor grid (`grid.py`) or are scattered (`scattered.py`).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np

from ..base.arrays import Array, Indices, Mask
from ..kernels.dispatch import differentiate, invert
from ..mesh.cells.atlas import Points
from ..mesh.regions import rows
from ..splines.basis import KNOT_TOLERANCE, Basis
from ..splines.nurbs import Nurbs, cofactors
from .batch import PieceBatch


class Interpolated(NamedTuple):
    """A field with c components at the points."""

    values: Array  # (c, m, q)
    gradient: Array  # (c, d, m, q): ∂uᵢ/∂xⱼ; zero where det J is


class Entries(NamedTuple):
    """Entries of a matrix between nodes. Those in the same place add up."""

    rows: Indices
    columns: Indices
    values: Array


class CellBasis(ABC):
    """A batch of pieces, or of sides, at some points.

    Every array has the components first, and ends in the two axes of `shape`. On a grid these are
    the m members and the q points of each; n scattered points have the shape (1, n). What is
    constant on an affine piece may have a last axis of length 1, which broadcasts.
    """

    batch: PieceBatch
    shape: tuple[int, int]
    members: Indices  # the position in the batch of each point's piece; it broadcasts to `shape`

    @property
    @abstractmethod
    def parameters(self) -> Array:
        """The points' parameters, (d, q)."""

    @cached_property
    def x(self) -> Array:
        """The physical points, (d, m, q)."""
        return np.asarray(self._offsets() + self.batch.corners[:, self.members])

    @cached_property
    def jacobians(self) -> Array:
        """J = ∂xᵢ/∂ξⱼ, (d, d, m, q)."""
        if self.batch.is_affine:
            return self.batch.jacobians[:, :, self.members]
        return self._map[1]

    @property
    def determinants(self) -> Array:
        """det J, (m, q)."""
        return self._inverse[0]

    @cached_property
    def normals(self) -> Array:
        """The outward unit normals (d, m, q), or zero where a side collapses. A volume has none."""
        if self.batch.side is None:
            return np.empty((0, *self.shape))
        return np.broadcast_to(self._surface[1], (len(self.batch.bases), *self.shape))

    def smoothed(self, normals: Array) -> Array:
        """Return a side's normals (d, m, q), with those of the smooth surface on any facets."""
        side, pieces = self.batch.side or 0, enumerate(self.batch.pieces)
        faceted = [(k, piece.rounded[side]) for k, piece in pieces if side in piece.rounded]
        if not faceted:
            return normals
        members = np.broadcast_to(self.members, self.shape).ravel()
        order = np.argsort(members, kind="stable")
        starts = np.searchsorted(members[order], np.arange(len(self.batch) + 1))
        along = np.tile(self.parameters[self.batch.axes].T, (self.shape[0], 1))
        points, smooth = rows(self.x), rows(normals).copy()
        for k, rounded in faceted:
            own = order[starts[k] : starts[k + 1]]
            smooth[own] = rounded.normals(along[own], points[own], smooth[own])
        return smooth.T.reshape(normals.shape)

    @property
    def stretch(self) -> Array:
        """The volume, or on a side the area, per unit of the parameters, (m, q)."""
        return np.abs(self.determinants) if self.batch.side is None else self._surface[0]

    @cached_property
    def dx(self) -> Array:
        """The measure: ∫f is Σ f·dx. It has the full `shape`, and is 0 at points left out."""
        return self._sizes()

    @cached_property
    def denominator(self) -> Array | float:
        """W, (m, q)."""
        return self._weight(False)[0, 0] if self.batch.is_rational else 1.0

    def leave_out(self, points: Mask) -> None:
        """Take some points out of the rule."""
        self.dx[points] = 0

    def values(self, u: Array) -> Array:
        """Return the values (c, m, q) of a field (c, nodes)."""
        return _quotient(self._field(u, False)[0], len(u))

    def interpolate(self, u: Array) -> Interpolated:
        """Return the values and the gradient of a field (c, nodes)."""
        sums, inverses = self._field(u, True), self._inverse[1]
        if self.batch.is_affine:
            return Interpolated(sums[0], _times(inverses, sums[1:].swapaxes(0, 1)))
        return Interpolated(*differentiate(sums, self.batch.is_rational, inverses))

    def evaluate(self, functions: Nurbs) -> Array:
        """Return the values (c, m, q) of one function for each member, in any bases."""
        count = len(functions.coefficients)
        values = _quotient(self._sums(functions, False)[0], count)
        if functions.centred:
            values += functions.origin.reshape(count, -1)[:, self.members]
        return values

    def integrate(self, out: Array, source: Array | None = None, flux: Array | None = None) -> None:
        """Add ∫ (Rᵢ·source + ∇Rᵢ·flux) to the field `out`.

        This is the transpose of `interpolate`, whose two results the source and the flux resemble.
        """
        if flux is None:
            assert source is not None
            self._add_sums(out, source * (self.dx / self.denominator), None)
            return
        fluxes, scale = _times(self._inverse[1].swapaxes(0, 1), flux), self.dx
        if self.batch.is_rational:  # ∂Rᵢ = wᵢ·(∂Nᵢ − Nᵢ·∂W/W)/W
            (weight,), slopes = np.split(self._weight(True)[:, 0], [1])
            drift = np.einsum("ck...,k...->c...", fluxes, slopes) / weight
            source, scale = -drift if source is None else source - drift, scale / weight
        self._add_sums(out, None if source is None else source * scale, fluxes * scale)

    def gradient_factors(self) -> Array:
        """Return the F, (d or d + 1, d, m, q), in ∂Rᵢ/∂xⱼ = wᵢ·(Σₖ F[k, j]·∂Nᵢ/∂ξₖ + F[d, j]·Nᵢ).

        The last term is there only if the functions are rational.
        """
        factors = self._inverse[1].swapaxes(0, 1)
        if not self.batch.is_rational:
            return factors
        (weight,), slopes = np.split(self._weight(True)[:, 0], [1])
        drift = np.einsum("kj...,k...->j...", factors, slopes) / weight
        return np.asarray(np.concatenate([factors, -drift[None]]) / weight)

    def matrices(self, coefficients: Iterable[Array]) -> Iterator[Entries]:
        """Yield the matrix ∫ Rᵢ·k·Rⱼ for each coefficient k, of shape (m, q)."""
        scale = self.dx / self.denominator**2
        return self._products(k * scale for k in coefficients)

    def sample(self, function: Callable[[Array, Array], Array]) -> Array:
        """Evaluate a function of points and normals, (n, d) each, giving (components, m, q).

        It need not be defined at the points that are left out, where the result is 0.
        """
        points, normals = rows(self.x), rows(self.normals)
        if self.dx.all():
            return np.ascontiguousarray(function(points, normals).T).reshape(-1, *self.shape)
        inside = np.flatnonzero(self.dx)
        found = function(points[inside], normals[inside])
        values = np.zeros((found.shape[1], *self.shape))
        rows(values)[inside] = found
        return values

    def frames(self) -> tuple[Array, Array]:
        """Return the points (n, d) and the Jacobians (n, d, d), as a law takes them."""
        d = len(self.x)
        everywhere = np.broadcast_to(self.jacobians, (d, d, *self.shape))
        return rows(self.x), everywhere.reshape(d, d, -1).transpose(2, 0, 1)

    def points(self, chosen: Mask | None = None) -> Points:
        """Return some of the points as a plain rule; by default, those that are not left out."""
        chosen = self.dx > 0 if chosen is None else chosen
        return Points(
            np.broadcast_to(self.batch.charts[self.members], self.shape)[chosen],
            self.parameters[self.batch.axes][:, np.nonzero(chosen)[1]].T,
            self.x[:, chosen].T,
            self.normals[:, chosen].T,
            self.dx[chosen],
        )

    @abstractmethod
    def of(self, batch: PieceBatch) -> Self:
        """Return the same rule on some of the members, which may have other bases."""

    @abstractmethod
    def _sums(self, functions: Nurbs, derivatives: bool) -> Array:
        """Sum the `homogeneous` form of one function for each member, in any bases.

        The result (1 or 1 + d, components, m, q) has the values, and then the derivatives by ξ.
        """

    @abstractmethod
    def _field(self, u: Array, derivatives: bool) -> Array:
        """Return the `_sums` of Σ uᵢ·Rᵢ."""

    @abstractmethod
    def _weight(self, derivatives: bool) -> Array:
        """Return the `_sums` of W."""

    @abstractmethod
    def _offsets(self) -> Array:
        """Return the points less their pieces' corners."""

    @abstractmethod
    def _sizes(self) -> Array:
        """Return the volume or the area that each point stands for."""

    @abstractmethod
    def _add_sums(self, out: Array, source: Array | None, fluxes: Array | None) -> None:
        """Add wᵢ·Σ (Nᵢ·source + ∂Nᵢ/∂ξₖ·fluxₖ), summed over the points, to a field."""

    @abstractmethod
    def _products(self, factors: Iterable[Array]) -> Iterator[Entries]:
        """Yield wᵢ·wⱼ·Σ Nᵢ·Nⱼ·factor, summed over the points, for each factor."""

    @cached_property
    def _map(self) -> tuple[Array, Array]:
        """The `_offsets` and the `jacobians` of a curved map."""
        return differentiate(self._sums(self.batch.offsets, True), self.batch.is_rational, None)

    @cached_property
    def _inverse(self) -> tuple[Array, Array]:
        """det J and J⁻ᵀ, which is zero where det J is."""
        return invert(self.jacobians)

    @cached_property
    def _surface(self) -> tuple[Array, Array]:
        """The `stretch` and the `normals` of a side."""
        axis, end = divmod(self.batch.side or 0, 2)
        signs = np.array([piece.handedness for piece in self.batch.pieces]) * (2 * end - 1)
        vectors = cofactors(self.jacobians)[1][:, axis] * signs[self.members]
        lengths = np.sqrt((vectors**2).sum(axis=0))
        return lengths, vectors / np.where(lengths > 0, lengths, 1)

    def _on_our_side(self, bases: Sequence[Basis], parameters: Iterable[Array]) -> list[Array]:
        """Return the parameters along each axis at which to evaluate a function in other bases.

        Its knots may differ from the field's by round-off. A point between the two moves, so that
        it lies on the same side of a kink for both.
        """
        found = []
        for other, own, points in zip(bases, self.batch.bases, parameters, strict=True):
            for theirs, ours in _shifted_knots(other, own):
                below = np.minimum(points, np.nextafter(theirs, 0))
                points = np.where(points < ours, below, np.maximum(points, theirs))
            found.append(points)
        return found


@lru_cache(maxsize=256)
def _shifted_knots(other: Basis, own: Basis) -> list[tuple[float, float]]:
    """Return the pairs of knots, one of each basis, that differ by round-off."""
    near = own.edges[np.searchsorted(own.edges, np.array(other.breaks) - KNOT_TOLERANCE)].tolist()
    pairs = zip(other.breaks, near, strict=True)
    return [(theirs, ours) for theirs, ours in pairs if 0 < abs(theirs - ours) <= KNOT_TOLERANCE]


def _quotient(sums: Array, count: int) -> Array:
    """Return `count` components, divided by the denominator if one follows them."""
    return sums if len(sums) == count else sums[:count] / sums[count]


def _times(matrices: Array, vectors: Array) -> Array:
    """Multiply the vectors (c, d, m, q) by the matrices (d, d, m, q) of their points."""
    if matrices.shape[-1] > 1:
        return np.asarray(np.einsum("jk...,ck...->cj...", matrices, vectors))
    result, order = np.empty(vectors.shape), (0, 2, 1, 3)
    each = np.ascontiguousarray(matrices[..., 0].transpose(2, 0, 1))
    np.matmul(each, vectors.transpose(order), out=result.transpose(order))
    return result
