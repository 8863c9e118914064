"""What a problem will cost, and what its supports and loads pick, without solving it."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..fem.batch import PieceBatch
from ..fem.footprint import footprint, footprint_warnings
from ..fem.quadrature import least_area, place_quadrature
from ..fem.spread import on_area, without_area
from ..geometry.measures import volume
from ..geometry.topology import Face, Topology
from ..mesh.distribution.shares import local_mesh
from ..mesh.local import LocalMesh
from ..mesh.planning.plan import Plan, make_plan
from ..mesh.regions import NO_AREA, NO_NODE, coordinate_range, nothing_picked
from ..problem.conditions import (
    AnyLoad,
    Dirichlet,
    EssentialCondition,
    Resultant,
    Robin,
    Roller,
    SurfaceLoad,
)
from ..problem.problem import Problem

_POINTS = 600  # kept of each place, to draw


@dataclass(frozen=True, eq=False)
class Picked:
    """What one support or load picks."""

    name: str
    area: float  # of a body force, the volume; of an edge or a corner, 0
    faces: tuple[Face, ...]
    points: Array  # (n, d): some of a support's nodes, or of a load's quadrature points
    held_area: float | None = None  # of a support, the area that it holds on this mesh


@dataclass(frozen=True, eq=False)
class Survey:
    """What `inspect` reports of a problem."""

    topology: Topology
    dofs: int
    supports: list[Picked]
    loads: list[Picked]
    warnings: list[str]
    heat: list[Picked]
    plan: Plan
    mesh: LocalMesh


def survey(problem: Problem) -> Survey:
    """Mesh a problem on one rank, and refuse it if a support or a load picks nothing."""
    plan = make_plan(problem)
    mesh = local_mesh(plan)
    warnings = [*plan.body.warnings, *problem.resolved.warnings]

    def pick(name: str, condition: EssentialCondition | Robin | AnyLoad) -> Picked:
        if isinstance(condition, Dirichlet | Roller):
            picked, found = _support(mesh, condition)
        elif isinstance(condition, Robin | SurfaceLoad | Resultant):
            picked, found = _on_place(mesh, name, condition)
        else:
            return _body(plan, name, condition.patches)
        warnings.extend(found)
        return picked

    solid, conduction = problem.resolved.solid, problem.resolved.heat
    supports = [pick(*named) for named in solid.named] if solid else []
    loads = [pick(f"load {k + 1}", load) for k, load in enumerate(solid.natural if solid else ())]
    heat = [pick(*named) for named in conduction.named] if conduction else []
    return Survey(plan.body, plan.dofs, supports, loads, warnings, heat, plan, mesh)


def _body(plan: Plan, name: str, patches: frozenset[int] | None) -> Picked:
    numbers = range(len(plan.body.patches)) if patches is None else patches
    size = sum(volume(plan.body.patches[number]) for number in numbers)
    return Picked(name, size, (), np.zeros((0, plan.dimension)))


def _support(mesh: LocalMesh, support: EssentialCondition) -> tuple[Picked, list[str]]:
    """Return what a support picks, which may be nodes on a line, and the warnings on it."""
    found = footprint(mesh, support.place, np.asarray, _alone)
    asked, held, nodes, _ = found.sums.tolist()
    if not nodes:
        box = coordinate_range(mesh, support.place)
        raise nothing_picked(support.place, box, NO_NODE)
    faces: set[Face] = set()
    points = []
    for sides in found.sides:
        points.append(sides.points[:, sides.chosen].T)
        # The rim of a picked face lies on its neighbours too, which are not worth listing.
        listed = sides.chosen.reshape(len(sides.batch), -1).any(axis=1)
        faces |= _faces(sides.batch[listed & ((sides.asked > 0) | (not asked))])
    picked = Picked(support.name, asked, tuple(sorted(faces)), _some(points), held)
    return picked, footprint_warnings(support.place, found.sums)


def _on_place(
    mesh: LocalMesh, name: str, condition: Robin | SurfaceLoad | Resultant
) -> tuple[Picked, list[str]]:
    """Return what a load or a spring picks, and the warning if that has no area."""
    place = condition.place
    rule = place_quadrature(mesh, place, np.asarray)
    spread = on_area(rule, np.asarray)
    is_force = (
        condition.total if isinstance(condition, SurfaceLoad) else isinstance(condition, Resultant)
    )
    if is_force and not spread.size:
        spread = without_area(rule, _alone)
    if not spread.size:
        raise nothing_picked(
            place, coordinate_range(mesh, place), "nothing" if is_force else NO_AREA
        )
    used, thin = rule.areas > least_area(mesh), spread.thin
    if thin is not None:
        used[thin.chart] = True
    faces = tuple(
        sorted(set().union(*(_faces(group[used[group.charts]]) for group in rule.groups)))
    )
    points = _some([some.positions for some in spread.points()])
    if thin is not None:
        return Picked(name, 0.0, faces, points), [spread.warning(place.label)]
    return Picked(name, spread.size, faces, points), []


def _alone(values: Array, boxes: Array | None = None, around: Array | None = None) -> Array:
    """Join the arrays of one rank."""
    return values


def _faces(group: PieceBatch) -> set[Face]:
    return {(piece.patch, group.side or 0) for piece in group.pieces}


def _some(points: list[Array]) -> Array:
    """Return a few of the points, with about as many from each array."""
    random = np.random.default_rng(0)
    chosen = np.concatenate([random.permutation(some)[:_POINTS] for some in points])
    return np.asarray(random.permutation(chosen)[:_POINTS])
