"""NURBS functions on the unit square or cube, evaluated on tensor grids or at scattered points.

One class serves a patch's map, a face and a displacement, singly or in batches with equal bases.
Every array has the components first, then the direction of a derivative, then the member of the
batch if there is one, and the control points or the evaluation points last.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product, repeat
from math import prod
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Indices, Mask
from .banded import MOST_DENSE_COLUMNS, Matrix, from_rows
from .basis import Basis, interleaved, prolongation
from .kronecker import kron_apply

Box = Sequence[tuple[float, float]]

# Tables with more entries than this are not cached, which bounds the cache's memory.
_CACHED_ENTRIES = 20_000
# Scattered points are evaluated in runs that gather about this many numbers, to fit the cache.
_GATHERED = 2**17


class Table(NamedTuple):
    """The B-splines of one axis, tabulated at some parameters. It is shared: do not write to it."""

    points: Array
    functions: slice  # the range of the B-splines that do not vanish at all of the points
    values: Matrix  # (functions, points); sparse if there are many functions
    derivatives: Matrix


class Jet(NamedTuple):
    """The values of a NURBS function, with its first derivatives and its weight function."""

    values: Array  # (components, …)
    derivatives: Array  # (components, d, …); empty along axis 1 if they were not asked for
    weight: Array | None  # (…): the denominator W; None if the function is polynomial


@dataclass(frozen=True, eq=False)
class Nurbs:
    """The function Σ wᵢ·Nᵢ·cᵢ / W with W = Σ wᵢ·Nᵢ, or a batch of m such functions.

    The sums of a `centred` function run over differences from its mean coefficient, so that a part
    far from the origin loses no digits. Without centring, a field that vanishes on a side is
    exactly zero there.
    """

    bases: tuple[Basis, ...]
    coefficients: Array  # (components, n₁, …, n_d), or (components, m, n₁, …, n_d)
    weights: Array | None = None  # (n₁, …, n_d), or (m, n₁, …, n_d); None if all are equal
    centred: bool = True

    @staticmethod
    def batch(functions: Sequence["Nurbs"]) -> "Nurbs":
        """Join functions that have the same bases, and are all rational or all polynomial."""
        first = functions[0]
        coefficients = np.array([f.coefficients for f in functions]).swapaxes(0, 1).copy()
        weights = None if first.weights is None else np.array([f.weights for f in functions])
        return Nurbs(first.bases, coefficients, weights, first.centred)

    def members(self) -> list["Nurbs"]:
        """Split a batch of maps into single ones, each of which knows whether it is affine."""
        points = np.ascontiguousarray(self.coefficients.swapaxes(0, 1))
        weights = repeat(None) if self.weights is None else self.weights
        members = [*map(Nurbs, repeat(self.bases), points, weights, repeat(self.centred))]
        self.share_jacobians(members)
        return members

    def share_jacobians(self, members: Sequence["Nurbs"]) -> None:
        """Set the `jacobian` of each map that this batch was made of. It is faster all at once."""
        for member, affine, jacobian in zip(members, *self.affine_parts, strict=True):
            member.__dict__["jacobian"] = jacobian if affine else None

    @cached_property
    def origin(self) -> Array:
        """Return the mean coefficient of each function, with the net's axes kept at length 1."""
        axes, shape = len(self.bases), self.coefficients.shape
        size = prod(shape[-axes:])
        mean = np.asarray(self.coefficients.reshape(-1, size).sum(axis=1) / size)
        return mean.reshape(shape[:-axes] + (1,) * axes)

    @cached_property
    def diameter(self) -> float:
        """Return the diameter of the ball about `origin` that holds the control points."""
        return 2 * float(np.sqrt(((self.coefficients - self.origin) ** 2).sum(axis=0).max()))

    @cached_property
    def jacobian(self) -> Array | None:
        """Return the constant Jacobian ∂xᵢ/∂ξⱼ of a single map if it is affine, else None."""
        if self.weights is not None:
            return None
        affine, jacobians = self.affine_parts
        return jacobians[0] if affine[0] else None

    @cached_property
    def affine_parts(self) -> tuple[Mask, Array]:
        """Tell which maps of a batch are affine, and return the Jacobians (m, d, d) of those."""
        shape = self.coefficients.shape[-len(self.bases) :]
        points = self.coefficients.reshape(len(self.coefficients), -1, prod(shape)).swapaxes(0, 1)
        ends = [(n - 1) * prod(shape[k + 1 :]) for k, n in enumerate(shape)]
        jacobians = points[..., ends] - points[..., :1]
        indices = zip(self.bases, np.indices(shape).reshape(len(shape), -1), strict=True)
        misses = points - points[..., :1] - jacobians @ [b.greville[index] for b, index in indices]
        miss, edge, reach = (np.abs(a).max(axis=(1, 2)) for a in (misses, jacobians, points))
        return (miss <= 1e-13 * edge + 2e-15 * reach) & (self.weights is None), jacobians

    def side(self, side: int) -> "Nurbs":
        """Return the function on the side 2·axis + end, which has one parameter fewer."""
        axis, end = divmod(side, 2)
        layer, position = -end, axis - len(self.bases)  # the first layer of the net, or the last
        weights = None if self.weights is None else self.weights.take(layer, position)
        bases = self.bases[:axis] + self.bases[axis + 1 :]
        return Nurbs(bases, self.coefficients.take(layer, position), weights)

    def refined(self, bases: Sequence[Basis], box: Box | None = None) -> "Nurbs":
        """Express the function in larger bases, or only its part in `box`, stretched to [0, 1]."""
        box = box or [(0.0, 1.0)] * len(bases)
        axes = zip(self.bases, bases, box, strict=True)
        maps = [prolongation(coarse, fine, *span) for coarse, fine, span in axes]
        points, _, weights = self._projected(kron_apply(maps, self.homogeneous())[None])
        return Nurbs(tuple(bases), points, weights, self.centred)

    def on_grid(self, tables: Sequence[Table], derivatives: bool = True) -> Jet:
        """Evaluate the function on the tensor grid of one table per axis, by sum factorisation."""
        return self._projected(self.sums_on_grid(tables, derivatives))

    def sums_on_grid(self, tables: Sequence[Table], derivatives: bool) -> Array:
        """Return the `homogeneous` function on a grid, followed by its d `derivatives`."""
        return _sum_on_grid(self._net, tables, derivatives)

    def at_points(
        self, parameters: Array, members: Indices | None = None, derivatives: bool = True
    ) -> Jet:
        """Evaluate the function at parameters of shape (n, d), from above at a knot.

        For a batch, `members` says which of its functions to take at each point.
        """
        members = np.zeros(len(parameters), int) if members is None else members
        return self._projected(self.sums_at(parameters, members, derivatives), members)

    def sums_at(self, parameters: Array, members: Indices, derivatives: bool) -> Array:
        """Return the `homogeneous` function at some points, followed by its d `derivatives`."""
        count, net = len(parameters), self._flat_net
        jet = np.empty((1 + len(self.bases) if derivatives else 1, len(net), count))
        step = max(16, _GATHERED // (len(net) * prod(b.degree + 1 for b in self.bases)))
        for start in range(0, count, step):
            run = slice(start, start + step)
            jet[..., run] = _sum_at(net, self.bases, parameters[run], members[run], derivatives)
        return jet

    def tables(self, grid: Sequence[Array]) -> list[Table]:
        """Tabulate the bases on a tensor grid, which is given as one array per axis."""
        return [tabulate(basis, points) for basis, points in zip(self.bases, grid, strict=True)]

    def values(self, grid: Sequence[Array]) -> Array:
        """Return the values on a tensor grid of parameters, of shape (components, q₁, …, q_d)."""
        return self.on_grid(self.tables(grid), False).values

    def jet(self, grid: Sequence[Array]) -> tuple[Array, Array]:
        """Return the values and the derivatives (components, d, q₁, …, q_d) on a tensor grid."""
        return self.on_grid(self.tables(grid))[:2]

    def weight(self, grid: Sequence[Array]) -> Array | float:
        """Return the weight function W on a tensor grid of parameters, or 1 if it is constant."""
        if self.weights is None:
            return 1.0
        net = self._net.take(-1, axis=len(grid))
        return np.asarray(_sum_on_grid(net, self.tables(grid), derivatives=False)[0])

    def homogeneous(self) -> Array:
        """Return the coefficients, centred; if rational, times the weights and followed by them."""
        points = self.coefficients - self.origin if self.centred else self.coefficients
        if self.weights is None:
            return np.asarray(points)
        return np.concatenate([points * self.weights, self.weights[None]])

    @cached_property
    def _net(self) -> Array:
        """Return the homogeneous coefficients with the net's axes first, to be summed in turn."""
        return _net_first(self.homogeneous(), len(self.bases))

    @cached_property
    def _flat_net(self) -> Array:
        """Return the homogeneous coefficients with one row per component."""
        net = self.homogeneous()
        return net.reshape(len(net), -1)

    def _projected(self, jet: Array, members: Indices | None = None) -> Jet:
        """Apply the quotient rule, in place, to homogeneous values followed by derivatives."""
        values, weight = jet[0], None
        if self.weights is not None:
            values, weight = values[:-1], values[-1]
            inverse = 1 / weight
            values *= inverse
            for k in range(1, len(jet)):
                derivative = jet[k, :-1]
                derivative -= values * jet[k, -1]
                derivative *= inverse
        if self.centred:
            origin = self.origin
            values += origin if members is None else origin.reshape(len(origin), -1)[:, members]
        return Jet(values, jet[1:, : len(values)].swapaxes(0, 1), weight)


def tabulate(basis: Basis, points: Array) -> Table:
    """Tabulate a basis at parameters, in time and memory that are linear in their number."""
    points = np.asarray(points, dtype=float)
    if len(points) * min(basis.size, MOST_DENSE_COLUMNS) > _CACHED_ENTRIES:
        return _table(basis, points)
    return _cached_table(basis, points.tobytes())


def cofactors(jacobian: Array) -> tuple[Array, Array]:
    """Return det J and det J·J⁻ᵀ, for matrices on the first two axes.

    Column k of the second is normal to the surface on which ξₖ is constant.
    """
    result = np.empty(jacobian.shape)
    m = jacobian.squeeze() if jacobian[0, 0].size == 1 else jacobian  # scalars are quicker
    if len(m) == 2:
        result[0, 0], result[0, 1] = m[1, 1], -m[1, 0]
        result[1, 0], result[1, 1] = -m[0, 1], m[0, 0]
    else:
        for i, j in product(range(3), repeat=2):
            a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
            result[i, j] = m[a, c] * m[b, d] - m[a, d] * m[b, c]
    return np.asarray((jacobian[0] * result[0]).sum(axis=0)), result


def _net_first(coefficients: Array, axes: int) -> Array:
    """Move the last `axes` axes, those of the control net, to the front."""
    return np.ascontiguousarray(coefficients.transpose(*range(-axes, coefficients.ndim - axes)))


def _sum_on_grid(net: Array, tables: Sequence[Table], derivatives: bool) -> Array:
    """Sum B-splines times `net` (n₁, …, n_d, …) on a grid, giving (1 or 1 + d, …, q₁, …, q_d).

    Each step sums over the first axis and appends that of the points, which is one large matrix
    product however small the members of a batch are.
    """
    sums = [net[tuple([table.functions for table in tables])]]
    for _, _, values, slopes in tables[:-1]:
        rows = [part.reshape(values.shape[0], -1).T for part in sums]
        sums = [part @ values for part in rows]
        if derivatives:
            sums.append(rows[0] @ slopes)
    # The last products, which are the largest, are written straight into the result.
    _, _, values, slopes = tables[-1]
    size, points = values.shape
    factors = [(part, values) for part in sums]
    if derivatives:
        factors.append((sums[0], slopes))
    jet = np.empty((len(factors), sums[0].size // size, points))
    for k, (part, matrix) in enumerate(factors):
        if isinstance(matrix, np.ndarray):
            np.matmul(part.reshape(size, -1).T, matrix, out=jet[k])
        else:
            jet[k] = part.reshape(size, -1).T @ matrix
    return jet.reshape(len(jet), *net.shape[len(tables) :], *[len(t.points) for t in tables])


def _sum_at(
    net: Array, bases: Sequence[Basis], parameters: Array, members: Indices, derivatives: bool
) -> Array:
    """Sum B-splines times `net` at n scattered points, giving (1 or 1 + d, components, n)."""
    count, index = len(members), members[None]
    for basis, points in zip(bases, parameters.T, strict=True):
        order, first = basis.degree + 1, basis.first_functions(points)
        functions = first + (np.arange(order)[:, None] - first) % order  # interleaved
        index = (index[:, None] * basis.size + functions).reshape(-1, count)
    jet = net.take(index, axis=1)[None]
    for basis, points in zip(bases, parameters.T, strict=True):
        rows = jet.reshape(len(jet), len(net), basis.degree + 1, -1, count)
        jet = np.empty((len(rows) + 1 if derivatives else 1, len(net), *rows.shape[3:]))
        np.einsum("kcarn,an->kcrn", rows, _local_functions(basis, points, 0), out=jet[: len(rows)])
        if derivatives:
            np.einsum("carn,an->crn", rows[0], _local_functions(basis, points, 1), out=jet[-1])
    return jet[:, :, 0]


def _local_functions(basis: Basis, points: Array, derivative: int) -> Array:
    """Evaluate the p + 1 B-splines on each point's element, with number i in row i mod (p + 1)."""
    spline = interleaved(basis)
    if basis.size <= MOST_DENSE_COLUMNS:
        return np.ascontiguousarray(spline(points, derivative).T)
    # scipy walks from one point's element to the next's, so a long basis wants them sorted.
    ascending, positions = np.unique(points, return_inverse=True)
    return np.asarray(spline(ascending, derivative).T.take(positions, axis=1))


def _table(basis: Basis, points: Array) -> Table:
    first, jet = basis.nonzero_functions(points)
    start, last = (int(first.min()), int(first.max())) if len(points) else (0, 0)
    stop = last + basis.degree + 1
    values, derivatives = (from_rows(part, first - start, stop - start).T for part in jet)
    return Table(points, slice(start, stop), values, derivatives)


@lru_cache(maxsize=512)
def _cached_table(basis: Basis, points: bytes) -> Table:
    return _table(basis, np.frombuffer(points))
