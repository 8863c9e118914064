"""The points of a study: the ranks and the mesh of each. They are found on one rank."""

from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import InputError
from ..geometry.lattice import Lattice
from ..mesh.planning.sizing import Sizing
from ..problem.problem import Problem
from ..problem.tables.mesh import Mesh
from .arguments import overrides
from .study import Report, compact_box

Tables = dict[str, dict[str, Any]]

_PATCHES_PER_RANK = 8
_DOFS_PER_RANK = 30_000  # of a part that has no mesh to take them from
_UNEVEN = 1.25  # a mesh that misses its dofs by over this factor gets a warning


class StudyPoint(NamedTuple):
    """One solve of a study."""

    ranks: int
    tables: Tables  # what it changes in the problem file
    mesh: Mesh | None = None  # in place of the problem's
    halves: bool = False  # whether its elements are half as long as those of the point before
    is_final: bool = True  # or else its mesh is coarse on purpose, and its warnings are not shown


class Schedule(NamedTuple):
    """A study's points, with the entries and the warnings that its report has of them."""

    points: list[StudyPoint]
    entries: Report
    warnings: list[str]


def schedule(problem: Problem, options: Namespace, counts: list[int]) -> Schedule:
    """Return the study that the options ask for, on some rising numbers of ranks."""
    if options.kind == "convergence":
        return _halving_elements(problem, options, counts[-1])
    if options.kind == "strong":
        points = [StudyPoint(ranks, overrides(options)) for ranks in counts]
        return Schedule(points, {}, _refining_warnings(problem))
    lattice = problem.geometry.patches
    if isinstance(lattice, Lattice) and not (problem.mesh.refine or options.dofs_per_rank):
        return _growing_box(problem, lattice, options, counts)
    if options.patches_per_rank:
        raise InputError(
            f'{options.problem}: --patches-per-rank grows a shape = "box" of equal patches, as in '
            "cube; this part keeps its patches, so give --dofs-per-rank"
        )
    return _growing_mesh(problem, options, counts)


def _growing_box(
    problem: Problem, lattice: Lattice, options: Namespace, counts: list[int]
) -> Schedule:
    """The patches keep their size and their mesh, and the box gets more of them."""
    each, edges = (
        options.patches_per_rank or _PATCHES_PER_RANK,
        np.divide(lattice.size, lattice.counts),
    )
    points = []
    for ranks in counts:
        patches = compact_box(ranks * each, problem.geometry.dimension)
        box = {"patches": list(patches), "size": (edges * patches).tolist()}
        points.append(StudyPoint(ranks, overrides(options) | {"geometry": box}))
    return Schedule(points, {"patches_per_rank": each}, _refining_warnings(problem))


def _growing_mesh(problem: Problem, options: Namespace, counts: list[int]) -> Schedule:
    """The part keeps its shape and its patches, and its mesh gets finer."""
    sizing, mesh = Sizing(problem), problem.mesh
    each = options.dofs_per_rank or sizing.own_dofs
    if problem.resolved.accuracy and not (
        options.dofs_per_rank or mesh.subdivisions or mesh.element_size
    ):
        each = max(each, _DOFS_PER_RANK)
    points, misses = [], []
    for ranks in counts:
        nearest, dofs = sizing.nearest(each * ranks)
        points.append(StudyPoint(ranks, overrides(options), nearest))
        if not 1 / _UNEVEN <= dofs / ranks / each <= _UNEVEN:
            misses.append(f"{dofs / ranks:,.0f} on {ranks}")
    warnings = _set_aside_warnings(problem)
    if misses:
        warnings.append(
            f"the part's knots allow no mesh with about {each:,} dofs per rank on some numbers of "
            f"ranks: it has {', '.join(misses)}; a larger --dofs-per-rank is met more closely"
        )
    return Schedule(points, {"dofs_per_rank": each}, warnings)


def _halving_elements(problem: Problem, options: Namespace, ranks: int) -> Schedule:
    sizing, last, tables = Sizing(problem), options.refinements, overrides(options)
    points = [
        StudyPoint(ranks, tables, mesh, halves=level > 0, is_final=level == last)
        for degree in sorted(set(options.degrees or [None]))
        for level, mesh in enumerate(sizing.halvings(last, degree, bool(options.subdivisions)))
    ]
    return Schedule(points, {}, _set_aside_warnings(problem))


def _refining_warnings(problem: Problem) -> list[str]:
    if not (accuracy := problem.resolved.accuracy):
        return []
    return [
        f"each point refines its own mesh to accuracy = {accuracy:g}: the set-up and the solve "
        "are those of the last mesh, from an earlier answer, and the last three columns count "
        "all steps; give --subdivisions and no accuracy to time one whole solve"
    ]


def _set_aside_warnings(problem: Problem) -> list[str]:
    if not (accuracy := problem.mesh.accuracy):
        return []
    return [f"accuracy = {accuracy:g} is set aside, since this study chooses its own meshes"]
