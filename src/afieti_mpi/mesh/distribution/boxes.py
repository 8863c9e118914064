"""Dealing a box of equal patches by arithmetic, so that each rank makes only its own share.

Along each axis a patch is the first, the last or one between. So the plan of a sample with three
patches per direction tells all about the whole box.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ...base.arrays import Indices
from ...geometry.lattice import Lattice, grids_of
from ...geometry.model import Geometry
from ...physics.law import Law
from ...problem.data import all_data, is_rough, rough_materials
from ...problem.materials import material_numbers
from ...problem.problem import Problem
from ...splines.basis import Basis
from ...splines.nurbs import Nurbs
from ..chains import Bases, shapes_of
from ..entities import Masters
from ..local import Share, Spaces, Tiling
from ..planning.plan import anchored_places, make_plan
from .shares import places_in

_SAMPLE = 3
# The estimate needs a whole plan to follow rough loads. Beyond so many patches it goes without.
_MANY = 4096


def is_even_box(problem: Problem) -> bool:
    """Tell whether a problem is a box, larger than its sample, whose patches are all alike."""
    patches, mesh = problem.geometry.patches, problem.mesh
    return (
        isinstance(patches, Lattice)
        and max(patches.counts) > _SAMPLE
        and not (mesh.refine or mesh.grade or problem.resolved.accuracy or mesh.split != 1)
        and not material_numbers(problem).strides[0]
        and not anchored_places(problem)
        and not rough_materials(problem)
        and (len(patches) > _MANY or not any(map(is_rough, all_data(problem))))
    )


class BoxDistributor:
    """The `Distributor` of an even box. Its work is that of the ranks that it is asked about.

    The box is cut into about one tile per rank. The patches stand in line tile by tile, and each
    rank takes an equal stretch of the line.
    """

    cutouts = 0

    def __init__(self, problem: Problem, laws: Sequence[Law], ranks: int) -> None:
        lattice = problem.geometry.patches
        assert isinstance(lattice, Lattice)
        self._lattice, self._counts, self.ranks = lattice, np.array(lattice.counts), ranks
        few = np.minimum(self._counts, _SAMPLE)
        size = np.multiply(lattice.size, few / self._counts)
        self._sample = sample = Lattice(tuple(size.tolist()), tuple(few.tolist()))
        geometry = Geometry(sample, tolerance=problem.geometry.tolerance)
        plan = make_plan(problem, laws[: len(sample)], geometry)
        # The sample's last patches move to where the box ends.
        cells = sample.cells(np.arange(len(sample)))
        moved = self._maps(np.where(cells == few - 1, self._counts - 1, cells)).members()
        topology = replace(plan.topology, patches=tuple(moved))
        copies = np.where((cells == 1) & (few == _SAMPLE), self._counts - 2, 1).prod(axis=1)
        self.plan = replace(plan, body=topology, topology=topology, copies=copies)

        self._firsts = -(-len(lattice) * np.arange(ranks + 1) // ranks)
        tiles = min(grids_of(ranks, len(few)), key=self._tiling_cost)
        self._edges = [
            np.unique(n * np.arange(k + 1) // k) for n, k in zip(lattice.counts, tiles, strict=True)
        ]

    @property
    def imbalance(self) -> float:
        return float(np.diff(self._firsts).max() / self._firsts[-1] * (len(self._firsts) - 1))

    def share(self, rank: int) -> Share:
        plan, masters, (cells, like, holders) = self.plan, self.plan.masters, self._own(rank)
        numbers, maps = self._lattice.numbers(cells), self._maps(cells)
        corners = maps.coefficients.reshape(plan.dimension, len(cells), 2**plan.dimension).T
        holders = places_in(_known(numbers, holders), holders)
        return Share(
            dimension=plan.dimension,
            degree=plan.degree,
            tolerance=plan.tolerance,
            maps=(maps,) if len(cells) else (),
            numbers=numbers,
            patches=numbers,
            handedness=plan.topology.handedness[like],
            masters=Masters(holders, masters.entity[like], masters.axes[like], masters.flips[like]),
            parts=plan.topology.parts[like],
            boxes=np.stack([corners[0], corners[-1]], axis=1),
            extents=plan.extents[like],
            outer=plan.topology.outer[like],
            ends=plan.ends[like],
            exposed=plan.exposed[like],
            homes=np.full(len(cells), rank),
            ties=(),
            covers=(),
        )

    def spaces(self, bases: Bases, ranks: Iterable[int]) -> tuple[list[Spaces], Indices]:
        # The coarse space gives a family one basis, and parallel families of a box get the same.
        nodes, spaces = int(shapes_of(bases)[0].prod()), []
        for cells, _, holders in map(self._own, ranks):
            known = self._lattice.cells(_known(self._lattice.numbers(cells), holders))
            spaces.append(Spaces([bases[0]] * len(known), nodes * self._places(known)))
        return spaces, nodes * self._firsts

    def tilings(self, bases: Bases) -> dict[int, Tiling]:
        return {}

    def _own(self, rank: int) -> tuple[Indices, Indices, Indices]:
        """Return a rank's cells, their likes in the sample, and their entities' masters."""
        cells, sample = self._cells(np.arange(*self._firsts[rank : rank + 2])), self._sample
        kinds = np.where(cells == self._counts - 1, np.subtract(sample.counts, 1), cells.clip(0, 1))
        like = sample.numbers(kinds)
        steps = sample.cells(self.plan.masters.patch[like]) - kinds[:, None]
        return cells, like, self._lattice.numbers(cells[:, None] + steps)

    def _maps(self, cells: Indices) -> Nurbs:
        bases = (Basis(1),) * len(self._counts)
        return Nurbs(bases, np.moveaxis(self._lattice.nets(cells), -1, 0).copy())

    def _tiling_cost(self, tiles: tuple[int, ...]) -> float:
        """Return the surface of a tile per patch, with a penalty if the tiles differ."""
        sides = self._counts / tiles
        return float((1 / sides).sum() * (1 + np.mod(self._counts, tiles).any() / 4))

    def _places(self, cells: Indices) -> Indices:
        """Return where the patches at some positions stand in the line."""
        before, within = np.zeros((2, len(cells)), np.int64)  # the patches before a tile, and in it
        inner, volume = 1, len(self._lattice)
        for edges, count, along in zip(self._edges, self._lattice.counts, cells.T, strict=True):
            tile = np.searchsorted(edges, along, side="right") - 1
            width, volume = edges[tile + 1] - edges[tile], volume // count
            before += edges[tile] * inner * volume
            within = within * width + along - edges[tile]
            inner = inner * width
        return np.asarray(before + within)

    def _cells(self, places: Indices) -> Indices:
        """Return the positions (n, d) of the patches that stand at some places in the line."""
        lows, widths, inner, volume = [], [], np.ones_like(places), len(self._lattice)
        for edges, count in zip(self._edges, self._lattice.counts, strict=True):
            volume //= count
            tile = np.searchsorted(edges, places // (inner * volume), side="right") - 1
            lows.append(edges[tile])
            widths.append(edges[tile + 1] - edges[tile])
            places, inner = places - lows[-1] * inner * volume, inner * widths[-1]
        cells = np.stack(lows, axis=1)
        for axis in reversed(range(len(lows))):
            places, offset = np.divmod(places, widths[axis])
            cells[:, axis] += offset
        return cells


def _known(own: Indices, holders: Indices) -> Indices:
    return np.concatenate([own, np.setdiff1d(holders, own)])
