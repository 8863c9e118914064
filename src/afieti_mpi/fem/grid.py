"""A basis on a tensor grid of parameters, whose sums are taken one axis at a time."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from math import prod
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from ..base.arrays import Array, Indices
from ..splines.gauss import Rule
from ..splines.kronecker import along, kron_apply, outer
from ..splines.nurbs import Nurbs, Table, tabulate
from .basis import CellBasis, Entries
from .batch import PieceBatch

_ONE = np.ones((1, 1))


class GridBasis(CellBasis):
    """The product of one rule per axis, in each member. Its q points are in C order.

    On a side, the rule of the normal axis gives way to the side's one parameter.
    """

    def __init__(self, batch: PieceBatch, rules: Sequence[Rule]) -> None:
        self.batch, self.rules = batch, list(rules)
        if batch.side is not None:
            self.rules[batch.side // 2] = Rule.at(np.array([batch.side % 2], float))
        self.grid = [rule.points for rule in self.rules]
        self.shape = len(batch), prod(map(len, self.grid))
        self.members = np.arange(len(batch))[:, None]

    @classmethod
    def at(cls, batch: PieceBatch, grid: Sequence[Array]) -> Self:
        """Return the basis at these parameters along each axis, which all have the weight 1."""
        return cls(batch, [Rule.at(points) for points in grid])

    @cached_property
    def parameters(self) -> Array:
        grid = np.empty((len(self.grid), *map(len, self.grid)))
        for axis, points in enumerate(self.grid):
            grid[axis] = points.reshape(-1, *[1] * (len(grid) - 1 - axis))
        return grid.reshape(len(grid), -1)

    @cached_property
    def tables(self) -> list[Table]:
        """The B-splines of each axis that reach the grid. On a side, they are one layer."""
        tables = list(map(tabulate, self.batch.bases, self.grid))
        if self.batch.side is not None:
            axis, end = divmod(self.batch.side, 2)
            layer = end * (self.batch.bases[axis].size - 1)
            tables[axis] = Table(self.grid[axis], slice(layer, layer + 1), _ONE, 0 * _ONE)
        return tables

    def nodes(self, tables: Sequence[Table] | None = None) -> Indices:
        """Return the numbers (m, n₁, …, n_d) of the functions in `tables`, or in other tables."""
        numbers = self.batch.firsts
        for axis, (_, functions, _, _) in enumerate(tables or self.tables):
            stride = prod(basis.size for basis in self.batch.bases[axis + 1 :])
            numbers = numbers[..., None] + stride * np.arange(functions.start, functions.stop)
        return numbers

    def weights(self, tables: Sequence[Table] | None = None) -> Array | None:
        """Return the NURBS weights of the `nodes`, or None if their functions are B-splines."""
        if self.batch.weights is None:
            return None
        return self.batch.weights[:, *(table.functions for table in tables or self.tables)]

    def by_axis(self, values: Array) -> Array:
        """Give an array (…, m, q) the shape (…, m, q₁, …, q_d)."""
        every = np.broadcast_to(values, (*values.shape[:-1], self.shape[1]))
        return every.reshape(*values.shape[:-1], *map(len, self.grid))

    def of(self, batch: PieceBatch) -> Self:
        other, some = type(self)(batch, self.rules), np.isin(self.batch.charts, batch.charts)
        other.x, other.normals, other.dx = self.x[:, some], self.normals[:, some], self.dx[some]
        return other

    def _sums(self, functions: Nurbs, derivatives: bool) -> Array:
        tables = functions.tables(self._on_our_side(functions.bases, self.grid))
        return self._flat(functions.sums_on_grid(tables, derivatives))

    def _field(self, u: Array, derivatives: bool) -> Array:
        tables = self._tables(derivatives)
        return self._sum(tables, u.take(self.nodes(tables), 1), self.weights(tables), derivatives)

    def _weight(self, derivatives: bool) -> Array:
        tables = self._tables(derivatives)
        return self._sum(tables, np.asarray(self.weights(tables))[None], None, derivatives)

    def _offsets(self) -> Array:
        if not self.batch.is_affine:
            return self._map[0]
        d = len(self.grid)
        offsets = self.batch.jacobians.swapaxes(1, 2).reshape(-1, d) @ self.parameters
        return offsets.reshape(d, *self.shape)

    def _sizes(self) -> Array:
        return np.asarray(self.stretch * outer([rule.weights for rule in self.rules]).ravel())

    def _add_sums(self, out: Array, source: Array | None, fluxes: Array | None) -> None:
        tables = self._tables(fluxes is not None)
        sums = None if source is None else self.by_axis(source)
        waiting = [] if fluxes is None else list(self.by_axis(fluxes).swapaxes(0, 1))
        # From the last axis to the first. A flux joins the sums at the axis of its derivative.
        for axis, (_, _, values, slopes) in reversed(list(enumerate(tables, start=2))):
            sums = None if sums is None else along(values, sums, axis)
            if waiting:
                joining = along(slopes, waiting.pop(), axis)
                sums = joining if sums is None else sums + joining
                waiting = [along(values, flux, axis) for flux in waiting]
        weights = self.weights(tables)
        out[:, self.nodes(tables)] += sums if weights is None else sums * weights

    def _products(self, factors: Iterable[Array]) -> Iterator[Entries]:
        products, firsts, seconds = zip(*map(_pair_products, self.tables), strict=True)
        nodes, weights = self.nodes(), self.weights()
        left, right = (np.ravel_multi_index(np.ix_(*k), nodes.shape[1:]) for k in (firsts, seconds))
        rows, columns = (nodes.reshape(len(nodes), -1)[:, k].ravel() for k in (left, right))
        scale: Array | float = 1.0
        if weights is not None:
            weights = weights.reshape(len(nodes), -1)
            scale = weights[:, left] * weights[:, right]
        for factor in factors:
            yield Entries(
                rows, columns, np.ravel(kron_apply(products, self.by_axis(factor)) * scale)
            )

    def _tables(self, derivatives: bool) -> list[Table]:
        """Return `tables`. A gradient on a side needs the layers behind it too."""
        if derivatives and self.batch.side is not None:
            return list(map(tabulate, self.batch.bases, self.grid))
        return self.tables

    def _sum(
        self, tables: Sequence[Table], net: Array, weights: Array | None, derivatives: bool
    ) -> Array:
        """Return the `_sums` of a function whose net holds only the functions in the tables."""
        whole = [table._replace(functions=slice(None)) for table in tables]
        function = Nurbs(self.batch.bases, net, weights, centred=False)
        return self._flat(function.sums_on_grid(whole, derivatives))

    def _flat(self, sums: Array) -> Array:
        return sums.reshape(len(sums), -1, *self.shape)


def _pair_products(table: Table) -> tuple[csr_array, Indices, Indices]:
    """Return Nᵢ·Nⱼ, of shape (pairs, points), with the i and the j of the pairs that overlap."""
    values = csr_array(table.values)
    first, second = (values @ values.T).nonzero()
    return csr_array(values[first] * values[second]), first, second
