"""The meshes of a study: one of about so many dofs, or some that halve the elements in turn."""

import math
from bisect import bisect
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from itertools import product
from typing import TypeAlias

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...base.checks import labelled
from ...base.errors import InputError
from ...base.limits import MAX_FUNCTIONS
from ...geometry.gluing import find_topology
from ...geometry.model import records_of
from ...geometry.topology import Blocks
from ...problem.problem import Problem, with_mesh
from ...problem.tables.mesh import Mesh
from ..chains import find_families, node_count
from .knots import degree_of, requested_bases
from .plan import make_plan

# An element size, or the subdivisions of each direction.
_Fineness: TypeAlias = float | tuple[int, ...]

# Cuts, grades and supports add dofs to those of the plain knots. To allow for them, a search
# corrects its aim up to so many times.
_AIMS = 3
# The elements of a mesh file are cut by their length, if subdivisions miss by over this factor.
_NEAR = 1.1
_SIZES_PER_HALVING = 64  # that are tried


class Sizing:
    """Finer and coarser forms of a problem's mesh. They keep its other keys, but no `accuracy`."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._blocks = problem, Blocks.of(find_topology(problem.geometry))
        self._families = find_families(self._blocks.topology)
        counts = np.broadcast_to(problem.mesh.subdivisions or 1, problem.geometry.dimension)
        self._counts: tuple[int, ...] = tuple(counts.tolist())
        self._own = problem.mesh.element_size or self._counts
        self._degree = self._degree_of(self._mesh(self._own))
        self._dofs, self._nodes = cache(self._planned_dofs), cache(self._plain_nodes)

    @property
    def own_dofs(self) -> int:
        """The dofs of the problem's own mesh, or of its geometry's knots if it has none."""
        return self._dofs(self._own)

    def nearest(self, dofs: int) -> tuple[Mesh, int]:
        """Return the mesh that comes closest to so many dofs, and the number that it has."""

        def miss(fineness: _Fineness) -> float:
            return _factor_between(self._dofs(fineness), dofs)

        if self._problem.mesh.element_size:
            best = self._closest(dofs, self._sizes_around)
        else:
            best = self._closest(dofs, self._counts_around)
            if miss(best) > _NEAR and records_of(self._problem.geometry).is_mesh:
                best = min(best, self._closest(dofs, self._sizes_around), key=miss)
        return self._mesh(best), self._dofs(best)

    def halvings(self, count: int, degree: int | None, from_own: bool) -> list[Mesh]:
        """Return a mesh of a degree, and `count` more that each halve the elements of the last.

        Either the first is the problem's own, or the last is, as nearly as the knots allow.
        """
        if count >= MAX_FUNCTIONS.bit_length() - 1:
            raise InputError(
                f"{count} refinements would pass the limit of {MAX_FUNCTIONS} functions in one "
                "direction of a patch; ask for fewer"
            )
        factors, coarser = [2**level for level in range(count + 1)], 1 if from_own else 2**count
        series: list[_Fineness]
        if size := self._problem.mesh.element_size:
            first = self._longest_span / max(1, round(self._longest_span / size / coarser))
            series = [first / factor for factor in factors]
        else:
            counts = [max(1, round(n / coarser)) for n in self._counts]
            series = [tuple(factor * n for n in counts) for factor in factors]
        with labelled(self._problem.resolved.source), labelled("mesh"):
            meshes = [replace(self._mesh(each), degree=degree or self._degree) for each in series]
        self._degree_of(meshes[0])
        return meshes

    def _degree_of(self, mesh: Mesh) -> int:
        with labelled(self._problem.resolved.source), labelled("mesh"):
            return degree_of(with_mesh(self._problem, mesh), self._blocks.topology)

    def _closest(self, dofs: int, around: Callable[[float], Sequence[_Fineness]]) -> _Fineness:
        """Return the best of the meshes that `around` offers for a number of nodes."""
        tried, aim = [], dofs / self._problem.resolved.fields[0].laws[0].components
        for _ in range(_AIMS):
            tried.append(min(around(aim), key=lambda each: _factor_between(self._nodes(each), aim)))
            aim = dofs * self._nodes(tried[-1]) / self._dofs(tried[-1])
        if self._nodes(self._own) <= 2 * aim:  # so that it wins a tie
            tried.insert(0, self._own)
        return min(tried, key=lambda each: _factor_between(self._dofs(each), dofs))

    def _counts_around(self, nodes: float) -> list[_Fineness]:
        """Scale the own subdivisions to so many nodes, and round each direction down or up.

        Directions that run side by side through some interface are rounded alike, so that faces
        which match go on matching.
        """

        def scaled(most: int) -> tuple[int, ...]:
            return tuple(max(1, most * n // max(self._counts)) for n in self._counts)

        most = bisect(range(1, MAX_FUNCTIONS), nodes, key=lambda n: self._nodes(scaled(n)))
        linked = np.eye(len(self._counts), dtype=bool)
        for family in self._families:
            axes = list({axis for _, axis, _ in family.members})
            linked[np.ix_(axes, axes)] = True
        count, groups = connected_components(linked)
        steps = np.array([*product((0, 1), repeat=count)])[:, groups]
        return [tuple(counts) for counts in (scaled(most) + steps).tolist()]

    def _sizes_around(self, nodes: float) -> list[_Fineness]:
        """Return the element sizes that give just fewer than so many nodes, and just more."""

        def size(step: int) -> float:
            return float(f"{1.001 * self._longest_span / 2 ** (step / _SIZES_PER_HALVING):.4g}")

        steps = range(1, _SIZES_PER_HALVING * MAX_FUNCTIONS.bit_length())
        step = bisect(steps, nodes, key=lambda k: self._nodes(size(k)))
        return [size(step), size(step + 1)]

    @cached_property
    def _longest_span(self) -> float:
        patches = self._blocks.topology.patches
        bases = [patch.bases for patch in patches]
        return max(float(f.lengths(patches, f.knots(bases).edges).max()) for f in self._families)

    def _mesh(self, fineness: _Fineness) -> Mesh:
        bare = replace(self._problem.mesh, subdivisions=None, element_size=None, accuracy=None)
        if not isinstance(fineness, tuple):
            return replace(bare, element_size=fineness)
        return replace(bare, subdivisions=fineness if len(set(fineness)) > 1 else fineness[0])

    def _planned_dofs(self, fineness: _Fineness) -> int:
        return make_plan(with_mesh(self._problem, self._mesh(fineness))).dofs

    def _plain_nodes(self, fineness: _Fineness) -> float:
        """Count the nodes far quicker than a plan does. Beyond the limits, they are infinite."""
        mesh, degree = self._mesh(fineness), self._degree
        smoothness = degree - 1 if mesh.continuity is None else mesh.continuity
        try:
            bases = requested_bases(mesh, self._blocks, self._families, degree, smoothness)
        except InputError:
            return math.inf
        return node_count(bases)


def _factor_between(first: float, second: float) -> float:
    return max(first / second, second / first)
