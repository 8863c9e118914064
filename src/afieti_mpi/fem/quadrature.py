"""The quadrature of a place, or of a load, that may be finer than the mesh.

Elements on which the integrand is smooth keep their Gauss rule, on a tensor grid. The others are
replaced by scattered points, from the cells that the adaptive subdivision has made inside them.
In a volume those points are dear, so cells that no switch cuts are joined to a finer tensor grid.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, starmap
from math import prod

import numpy as np

from ..base.arrays import Array, Indices, Mask
from ..geometry.stacks import groups
from ..mesh.cells.adaptive import Subdivision, Sum, common_atlas, subdivide
from ..mesh.cells.atlas import Cells, Points
from ..mesh.cells.integrand import Integrand
from ..mesh.cells.lines import Join
from ..mesh.cells.parts import THIN
from ..mesh.cutouts import least_in_blocks
from ..mesh.local import LocalMesh
from ..mesh.regions import candidate_sides, chart_of, rows
from ..problem.conditions import Place
from ..problem.fields import Formula, HalfSpace
from ..splines.basis import Basis
from ..splines.gauss import Rule, gauss
from .basis import CellBasis
from .batch import EXTRA_POINTS, PieceBatch, batches_of
from .grid import GridBasis
from .scattered import ScatteredBasis
from .tiles import scattered_runs, tiles

# The points per axis of the rules that check a total, by the number of axes.
_QUICK_ORDER, _CAREFUL_ORDER = {1: 5, 2: 3, 3: 2}, {1: 10, 2: 8, 3: 6}
# On this share of an element a function of any degree is nearly a parabola, so few points will do.
_SHORT, _SHORT_ORDER = 0.1, 4
_GRID_GAIN = 10  # a scattered point costs at least as much as this many of a tensor grid


@dataclass(frozen=True, eq=False)
class Quadrature:
    """A rule on some sides, or some volumes, of this rank's pieces. Each of them is a chart."""

    mesh: LocalMesh
    groups: Sequence[PieceBatch]
    cells: Subdivision
    broken: tuple[int, ...] = ()  # charts whose blocks are not `whole` on another rank

    @cached_property
    def fine_order(self) -> int:
        """The number of Gauss points per axis of a cell, which in a volume are costly."""
        degree, is_volume = self.mesh.degree, self.cells.atlas.m == 3
        return max(degree // 2, 1) + EXTRA_POINTS if is_volume else degree + EXTRA_POINTS

    @cached_property
    def scattered(self) -> list[tuple[PieceBatch, Points]]:
        """The points inside the elements that are not resolved, by group."""
        return self.fine_points(self.cells, self.fine_order)

    def fine_points(self, cells: Subdivision, order: int) -> list[tuple[PieceBatch, Points]]:
        """Return by group the points of a rule of some order on a subdivision's fine cells."""
        parts = list(cells.fine_rule(order))
        return self._by_group(Points.joined(parts)) if parts else []

    def fine_bases(
        self, select: Callable[[list[PieceBatch]], Iterable[PieceBatch]] = iter
    ) -> Iterator[CellBasis]:
        """Yield the bases on the unresolved elements of volumes, in the batches of `select`."""
        grids, points = self._fine_grids
        for batch in select(
            [g[own] for g in self.groups if (own := np.isin(g.charts, [*grids])).any()]
        ):
            for member, chart in enumerate(batch.charts.tolist()):
                for basis in tiles(batch[[member]], grids[chart]):
                    if chart in self.masks:
                        basis.leave_out(
                            self.masks[chart][self._elements(basis)].reshape(basis.shape)
                        )
                    yield basis
        for group, rule in points:
            for batch in select([group]):
                yield from scattered_runs(batch, rule)

    @cached_property
    def _fine_grids(self) -> tuple[dict[int, list[Rule]], list[tuple[PieceBatch, Points]]]:
        """Return by chart the rules between its cells' ends, and the other charts' points."""
        cells, atlas, grids = self.cells, self.cells.atlas, {}
        charts, (low, high) = atlas.chart_of[cells.fine.span], atlas.corners(cells.fine)
        for (chart,), own in () if cells.integrand.where else groups(charts):
            axes = zip(atlas.charts[chart].bases, low[:, own], high[:, own], strict=True)
            edges = [np.unique(np.r_[basis.edges, a, b].round(14)) for basis, a, b in axes]
            is_cheap = prod(len(e) - 1 for e in edges) <= _GRID_GAIN * len(own)
            if is_cheap and (cells.switches[:, own] < 0).all():
                grids[chart] = list(map(self._line_rule, atlas.charts[chart].bases, edges))
        if not grids:
            return {}, self.scattered
        rest = ~np.isin(charts, [*grids])
        others = replace(cells, fine=cells.fine[rest], switches=cells.switches[:, rest])
        return grids, self.fine_points(others, self.fine_order)

    def _line_rule(self, basis: Basis, edges: Array) -> Rule:
        """Return a Gauss rule between some edges, with fewer points in the short intervals."""
        elements = np.searchsorted(basis.breaks, (edges[1:] + edges[:-1]) / 2)
        is_short = np.diff(edges) < _SHORT * np.diff(basis.edges)[elements]
        parts = [
            np.array(gauss(edges, order))[:, kept.repeat(order)]
            for order, kept in (
                (self.fine_order, ~is_short),
                (min(self.fine_order, _SHORT_ORDER), is_short),
            )
        ]
        both = np.hstack(parts)
        return Rule(*np.ascontiguousarray(both[:, both[0].argsort()]))

    def _elements(self, basis: GridBasis) -> tuple[Indices, ...]:
        """Return the index that picks the element of each point of a grid."""
        bases = self.cells.atlas.charts[basis.batch.charts[0]].bases
        lines = [(bases[k].breaks, basis.grid[k]) for k in basis.batch.axes]
        return np.ix_(*(np.searchsorted(*line, side="right") for line in lines))

    def bases_at(self, points: Points) -> Iterator[ScatteredBasis]:
        """Yield the bases at some other points of the charts."""
        for group, own in self._by_group(points):
            yield from scattered_runs(group, own)

    def _by_group(self, points: Points) -> list[tuple[PieceBatch, Points]]:
        """Return each group that has some of the points, with those points."""
        number = np.empty(len(self.whole), int)
        for k, group in enumerate(self.groups):
            number[group.charts] = k
        order = np.argsort(number[points.chart], kind="stable")
        runs = np.split(
            order, np.searchsorted(number[points.chart[order]], range(1, len(self.groups)))
        )
        return [
            (g, points.take(run)) for g, run in zip(self.groups, runs, strict=False) if len(run)
        ]

    @cached_property
    def whole(self) -> Mask:
        """The charts on which all elements keep their Gauss rule."""
        whole = np.asarray(self._regular == self.cells.atlas.elements.prod(axis=0))
        whole[[*self.broken]] = False
        return whole

    def agreed(self, join: Join) -> "Quadrature":
        """Return the rule with a volume `whole` only if all of its block is. Collective.

        A whole volume may take a spline rule, which is right only as a sum over the block.
        """
        if not self.mesh.summary.cutouts or self.cells.atlas.m < self.mesh.dimension:
            return self
        whole, broken = np.ones((len(self.mesh.pieces), 1)), []
        for group in self.groups:
            whole[group.indices, 0] = self.whole[group.charts]
        least = least_in_blocks(self.mesh, whole, join)
        for group in self.groups:
            broken += group.charts[(least < whole)[group.indices, 0]].tolist()
        return replace(self, broken=(*self.broken, *broken)) if broken else self

    @cached_property
    def masks(self) -> dict[int, Mask]:
        """By chart, the elements that keep their Gauss rule, if only some do."""
        atlas, coarse = self.cells.atlas, self.cells.coarse
        partial = np.flatnonzero(~self.whole & (self._regular > 0)).tolist()
        masks = {chart: np.zeros(atlas.elements[:, chart], bool) for chart in partial}
        charts = atlas.chart_of[coarse.span]
        some = ~self.whole[charts]
        ends = (end.T[some].astype(int).tolist() for end in (coarse.low, coarse.high))
        for chart, low, high in zip(charts[some].tolist(), *ends, strict=True):
            masks[chart][tuple(map(slice, low, high))] = True
        return masks

    @cached_property
    def regular(self) -> list[PieceBatch]:
        """The groups, with only those charts on which some elements keep their Gauss rule."""
        return [some for g in self.groups if len(some := g[self._regular[g.charts] > 0])]

    def restrict(self, basis: GridBasis) -> GridBasis:
        """Leave out of a basis the elements that do not keep their Gauss rule, and return it."""
        batch, kept = basis.batch, np.ones(basis.shape, bool)
        partial = [
            (k, self.masks[c]) for k, c in enumerate(batch.charts.tolist()) if c in self.masks
        ]
        if partial:
            elements = self._elements(basis)
            for member, mask in partial:
                kept[member] = mask[elements].ravel()
            basis.leave_out(~kept)
        return basis

    @cached_property
    def surfaces(self) -> list[GridBasis]:
        """The Gauss rules of the `regular` charts, if they are sides."""
        bases = [self.restrict(GridBasis(group, group.gauss)) for group in self.regular]
        for basis in bases:
            basis.leave_out(~self.cells.integrand.inside(rows(basis.x)).reshape(basis.shape))
        return bases

    def surface_bases(self) -> Iterator[CellBasis]:
        """Yield the bases that make up a rule on sides."""
        return chain(self.surfaces, *starmap(scattered_runs, self.scattered))

    def surface_points(self) -> Iterator[Points]:
        """Yield all points of a rule on sides."""
        return (basis.points() for basis in self.surface_bases())

    @cached_property
    def areas(self) -> Array:
        """The area that the rule covers on each side."""
        areas = np.zeros(len(self.whole))
        for basis in self.surfaces:
            areas[basis.batch.charts] += basis.dx.sum(axis=1)
        for _, points in self.scattered:
            np.add.at(areas, points.chart, points.weights)
        return areas

    @cached_property
    def quick_check(self) -> list[Points]:
        """A cheap rule with other points, which needs no basis and ignores the elements."""
        return list(self.of_cells(_QUICK_ORDER[self.cells.atlas.m], 2))

    def careful_check(self) -> Iterator[Points]:
        """Yield the parts of a rule with other points, and of a higher order than this one."""
        return self.of_cells(_CAREFUL_ORDER[self.cells.atlas.m], self.fine_order + 1)

    def of_cells(self, coarse: int, fine: int) -> Iterator[Points]:
        """Yield the parts of a rule with so many points per axis of the coarse and fine cells."""
        return chain(self.cells.coarse_rule(coarse), self.cells.fine_rule(fine))

    def resolving(self, label: str, value: Formula | None, allreduce: Sum) -> "Quadrature":
        """Return the rule that resolves a value too, which often is this one. Collective."""
        if value is None or value.tame:
            return self
        old = self.cells
        integrand = replace(old.integrand, label=label, value=value)
        new = subdivide(old.atlas, integrand, allreduce, Cells.joined([old.coarse, old.fine]))
        same = len(new.coarse) == len(old.coarse) and np.array_equal(new.switches, old.switches)
        same = same and np.array_equal(new.coarse.high, old.coarse.high)
        rule = Quadrature(self.mesh, self.groups, new)
        if same and np.array_equal(new.fine.high, old.fine.high):
            vars(rule).update(vars(self), cells=new)  # the points that are known stay valid
        return rule

    def within(self, half: HalfSpace, allreduce: Sum) -> "Quadrature":
        """Return the rule on the part of its place in a half-space. Collective."""
        old = self.cells
        integrand = old.integrand.within(half)
        new = subdivide(old.atlas, integrand, allreduce, Cells.joined([old.coarse, old.fine]))
        return Quadrature(self.mesh, self.groups, new)

    @cached_property
    def _regular(self) -> Array:
        """The number of each chart's elements that keep their Gauss rule."""
        atlas, coarse = self.cells.atlas, self.cells.coarse
        sizes = (coarse.high - coarse.low).prod(axis=0)
        return np.bincount(atlas.chart_of[coarse.span], sizes, len(atlas.charts))


def place_quadrature(mesh: LocalMesh, place: Place, allreduce: Sum) -> Quadrature:
    """Return the rule on what a place picks of this rank's sides. Collective, through `add`."""
    integrand = Integrand(place.label, place.where, None, mesh.tolerance, _diameter(mesh))
    return _quadrature(mesh, candidate_sides(mesh, place), mesh.dimension - 1, integrand, allreduce)


def volume_quadrature(
    mesh: LocalMesh, patches: frozenset[int] | None, allreduce: Sum
) -> Quadrature:
    """Return the rule on this rank's pieces of some patches, or of all. Collective."""
    pieces = enumerate(mesh.pieces)
    owners = [(k, None) for k, piece in pieces if patches is None or piece.patch in patches]
    integrand = Integrand("", None, None, mesh.tolerance, _diameter(mesh))
    return _quadrature(mesh, owners, mesh.dimension, integrand, allreduce)


def _quadrature(
    mesh: LocalMesh,
    owners: Sequence[tuple[int, int | None]],
    axes: int,
    integrand: Integrand,
    allreduce: Sum,
) -> Quadrature:
    charts = [chart_of(mesh.pieces[k], side) for k, side in owners]
    if axes == mesh.dimension:  # a load in a volume may be a product with a law
        pairs = zip(charts, owners, strict=True)
        charts = [chart._replace(bases=mesh.pieces[k].cells) for chart, (k, _) in pairs]
    atlas = common_atlas(charts, mesh.dimension, axes, mesh.degree, allreduce)
    cells = subdivide(atlas, integrand, allreduce, atlas.spans)
    return Quadrature(mesh, batches_of(mesh, owners), cells)


def _diameter(mesh: LocalMesh) -> float:
    """Return the diagonal of the box around the body's largest part."""
    return float(np.linalg.norm(np.diff(mesh.summary.part_boxes, axis=1), axis=2).max())


def least_area(mesh: LocalMesh) -> float:
    """Return the area below which a place counts as a line or a point."""
    if mesh.dimension == 2:
        return 1e-3 * mesh.tolerance
    # Where lines end or cross, cells become so small that Gauss points fall within the tolerance.
    return max(1e-3 * mesh.tolerance * mesh.summary.thinnest, (THIN * mesh.tolerance) ** 2)
