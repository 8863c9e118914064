"""A basis at scattered points, each of which has its own (p + 1)ᵈ functions."""

from collections.abc import Iterable, Iterator
from math import prod
from typing import Self

import numpy as np
from scipy.sparse import coo_array, csr_array

from ..base.arrays import Array, Indices
from ..mesh.cells.atlas import Points
from ..splines.nurbs import Nurbs
from .basis import CellBasis, Entries
from .batch import PieceBatch


class ScatteredBasis(CellBasis):
    """Any n points of a batch, given by their members (n,) and parameters (n, d).

    Unless they are those of a rule, each has the weight 1 in the parameters.
    """

    def __init__(self, batch: PieceBatch, members: Indices, parameters: Array) -> None:
        self.batch, self.shape = batch, (1, len(parameters))
        self._members, self._parameters = members, parameters
        self.members = members[None] if len(batch) > 1 else np.zeros((1, 1), int)
        self._given: Array | None = None  # the weights of a rule
        self._known: dict[bool, tuple[Indices, Array]] = {}  # the results of `_splines`

    @classmethod
    def of_rule(cls, batch: PieceBatch, rule: Points) -> Self:
        """Return the basis at those points of a rule that lie in the batch's charts."""
        if not (ours := np.isin(rule.chart, batch.charts)).all():
            rule = rule.take(ours)
        parameters = rule.parameters
        if batch.side is not None:
            parameters = np.insert(parameters, batch.side // 2, batch.side % 2, axis=1)
        basis = cls(batch, np.searchsorted(batch.charts, rule.chart), parameters)
        # A rule may have moved a position a hair, to the proper side of a jump in its integrand.
        basis.x, basis.normals = rule.positions.T[:, None], rule.normals.T[:, None]
        basis._given = rule.weights[None]
        return basis

    @property
    def parameters(self) -> Array:
        return self._parameters.T

    def functions(self) -> tuple[Indices, Array]:
        """Return the nodes (n, k) whose functions reach each point, and those functions' values."""
        nodes, (values,) = self._splines(False)
        return nodes, values / values.sum(axis=1, keepdims=True)

    def of(self, batch: PieceBatch) -> Self:
        return self.of_rule(batch, self.points())

    def _sums(self, functions: Nurbs, derivatives: bool) -> Array:
        at = np.transpose(self._on_our_side(functions.bases, self.parameters))
        return functions.sums_at(at, self._members, derivatives)[:, :, None]

    def _field(self, u: Array, derivatives: bool) -> Array:
        batch, shape = self.batch, self.batch.pieces[0].shape
        nets = np.stack([u[:, first : first + prod(shape)] for first in batch.firsts.tolist()], 1)
        nets = nets.reshape(len(u), -1, *shape)
        return self._sums(Nurbs(batch.bases, nets, batch.weights, centred=False), derivatives)

    def _weight(self, derivatives: bool) -> Array:
        return np.asarray(self._splines(derivatives)[1].sum(axis=2))[:, None, None]

    def _offsets(self) -> Array:
        return self.evaluate(self.batch.offsets)

    def _sizes(self) -> Array:
        sizes = self.stretch if self._given is None else self._given
        return np.broadcast_to(sizes, self.shape).copy()

    def _add_sums(self, out: Array, source: Array | None, fluxes: Array | None) -> None:
        nodes, functions = self._splines(fluxes is not None)
        for component, target in enumerate(out):
            shares: Array | float = 0.0 if source is None else functions[0] * source[component].T
            if fluxes is not None:
                shares += np.einsum("kna,kn->na", functions[1:], fluxes[component, :, 0])
            np.add.at(target, nodes.ravel(), np.ravel(shares))

    def _products(self, factors: Iterable[Array]) -> Iterator[Entries]:
        nodes, (values,) = self._splines(False)
        used, columns = np.unique(nodes, return_inverse=True)
        starts = nodes.shape[1] * np.arange(len(nodes) + 1)
        functions = csr_array((values.ravel(), columns.ravel(), starts), (len(nodes), len(used)))
        for factor in factors:
            matrix = coo_array(functions.T @ (functions * factor.T))
            yield Entries(used[matrix.row], used[matrix.col], matrix.data)

    def _splines(self, derivatives: bool) -> tuple[Indices, Array]:
        """Return the nodes (n, k) whose functions reach each point, and wᵢ·Nᵢ there, (1, n, k).

        With `derivatives`, those by each parameter follow the values.
        """
        if derivatives in self._known:
            return self._known[derivatives]
        batch, count = self.batch, self.shape[1]
        jet, columns = np.ones((1, count, 1)), np.zeros((count, 1), np.int64)
        for axis, (basis, points) in enumerate(zip(batch.bases, self.parameters, strict=True)):
            columns *= basis.size
            if axis not in batch.axes and not derivatives:  # one layer reaches a side
                columns += (batch.side or 0) % 2 * (basis.size - 1)
                continue
            first, (values, slopes) = basis.nonzero_functions(points)
            index = first[:, None] + np.arange(basis.degree + 1)
            shape = (count, columns.shape[1] * index.shape[1])
            columns = (columns[:, :, None] + index[:, None]).reshape(shape)
            products = jet[..., None] * values[:, None]
            if derivatives:
                products = np.concatenate([products, jet[:1, ..., None] * slopes[:, None]])
            jet = products.reshape(len(products), *shape)
        if batch.weights is not None:
            jet *= batch.weights.reshape(len(batch), -1)[self._members[:, None], columns]
        return self._known.setdefault(
            derivatives, (columns + batch.firsts[self._members, None], jet)
        )
