"""A problem as its user has stated it, and the steps that the resolution of each table shares."""

from __future__ import annotations  # help() then shows the aliases by their names.

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from ..base import checks
from ..base.arrays import Array
from ..base.checks import labelled, shown
from ..base.errors import InputError
from ..geometry.lattice import bounding_box
from ..geometry.model import (
    Geometry,
    faceted_of,
    facets_of,
    leftovers_named,
    nodes_named,
    records_of,
)
from ..geometry.nodes import NodeSet
from ..physics.properties import require
from .conditions import Place, Robin, SurfaceLoad
from .faceted import Skin
from .fields import Condition, Formula, Scalar, Vector, finite
from .places import acts_on_nodes, faces_of, patches_of
from .tables import (
    Analysis,
    Combination,
    Force,
    Heat,
    Load,
    Material,
    Mesh,
    Moment,
    Path,
    Section,
    Support,
)
from .tables.keys import OnFaces, OnPatches, entries

T = TypeVar("T")
R = TypeVar("R")

_ON_NODE = 2e4  # times the slack of a value, this covers coordinates with six digits


# Comparisons in expressions allow for the round-off in a computed point. That is a fraction of the
# part's size, and for a part far from the origin some units in the last place of its coordinates.
_SIZE_TOLERANCE = 1e-10
_ROUND_OFF = 1e-14


@dataclass(frozen=True, eq=False, repr=False)
class Tables:
    """The tables of a problem. `Problem` describes them, checks them and resolves them."""

    geometry: Geometry
    mesh: Mesh
    materials: Sequence[Material]
    supports: Sequence[Support] = ()
    loads: Sequence[Load] = ()
    probes: Sequence[Any] = ()
    exact: Sequence[float | str] | Mapping[str, Any] | None = None
    solver: Mapping[str, Any] | None = None
    combinations: Sequence[Combination] = ()
    heat: Sequence[Heat] = ()
    sections: Sequence[Section] = ()
    paths: Sequence[Path] = ()
    analysis: Analysis = Analysis()  # noqa: RUF009
    _source: str = field(default="", kw_only=True)  # Messages start with this file name.
    reading_seconds: float = field(default=0.0, init=False)  # how long its files took to read
    _set_aside: Sequence[str] = field(default=(), init=False)  # for another kind of analysis

    @cached_property
    def _slack(self) -> float:
        """Return the distance within which a comparison in an expression sees equality."""
        box = bounding_box(self.geometry.patches)
        size, distance = np.ptp(box, axis=0).max(), np.abs(box).max()
        return float(_SIZE_TOLERANCE * size + _ROUND_OFF * distance)


def instances(name: str, given: Any, kind: Any) -> tuple[Any, ...]:
    """Return the materials, supports or loads that a caller has listed, checked for their type."""
    listed = entries(given)
    for number, entry in enumerate(listed, start=1):
        if not isinstance(entry, kind):
            kinds = " or ".join(k.__name__ for k in getattr(kind, "__args__", [kind]))
            raise InputError(f"{name} {number} is {shown(entry)}, but must be a {kinds}")
    return listed


def label_of(problem: Tables, text: str) -> str:
    """Start a text with the name of the problem's file, if it has one."""
    return f"{problem._source}: {text}" if problem._source else text


def resolve_each(
    problem: Tables,
    kind: str,
    tables: Sequence[T],
    resolve: Callable[[Tables, str, str, T], R],
    own: bool = True,
) -> list[R]:
    """Call `resolve(problem, label, name, table)` for each table, and label its errors.

    The labels of tables that are not the problem's `own` do not name its file.
    """
    resolved = []
    for number, table in enumerate(tables, start=1):
        name = f"{kind} {number}"
        label = label_of(problem, name) if own else name
        with labelled(label):
            resolved.append(resolve(problem, label, getattr(table, "name", None) or name, table))
    return resolved


def place_of(problem: Tables, label: str, table: OnFaces) -> Place:
    """Return the part of the surface that a table picks."""
    if nodes := nodes_named(problem.geometry, entries(table.boundary)):
        if table.where is not None:
            raise InputError(
                f"where cannot narrow the node set {shown(nodes.name)}, which covers no face; "
                "give one of them"
            )
        return _on_nodes(problem, label, table, nodes, None)
    geometry, where, condition = problem.geometry, table.where, None
    if where is not None:
        condition = Condition(label, where, geometry.dimension)
        if records_of(geometry).is_mesh:
            condition.fit(partial(_skin, geometry), faceted_of(geometry))
    text = "" if where is None else shown(where).strip('"')
    place = Place(label, faces_of(table, geometry), condition, text)
    sets = leftovers_named(geometry, entries(table.boundary)) if acts_on_nodes(table) else []
    return _with_leftovers(problem, place, table, sets) if sets else place


_skins: WeakKeyDictionary[Geometry, Skin] = WeakKeyDictionary()


def _skin(geometry: Geometry) -> Skin:
    if geometry not in _skins:
        _skins[geometry] = Skin(facets_of(geometry))
    return _skins[geometry]


def _on_nodes(
    problem: Tables, label: str, table: OnFaces, nodes: NodeSet, where: Condition | None
) -> Place:
    """Return the edges and lone nodes of a set, or those of their points that a `where` picks."""
    dimension, given = problem.geometry.dimension, nodes.where
    if where is not None:
        slack = _ON_NODE * problem._slack
        given = lambda points: nodes.holds(points) & where(points, slack)  # noqa: E731
    condition = Condition(label, given, dimension)
    faces = tuple(sorted({*nodes.faces, *nodes.outer})) if _rolls(table) else nodes.faces
    return Place(label, faces, condition, shown(nodes.name).strip('"'))


def _rolls(table: OnFaces) -> bool:
    return isinstance(table, Support) and table.normal is not None


def _with_leftovers(problem: Tables, place: Place, table: OnFaces, sets: list[NodeSet]) -> Place:
    """Add to a place the nodes that its sets have beyond their faces."""
    label, first = place.label, sets[0]
    if isinstance(table, Force | Moment):
        if place.where or len(entries(table.boundary)) > 1:
            raise InputError(
                f"the node set {shown(first.name)} has nodes beyond its faces, which share the "
                "load by their number; give it a load of its own, with no where"
            )
        nodes = _on_nodes(problem, label, table, first.as_points(), None)
        return replace(place, leftovers=(nodes,), ratio=first.ratio)
    leftovers = []
    for rest in sets:
        if rest.is_inner and _rolls(table):
            raise InputError(
                f"the node set {shown(rest.name)} has nodes inside the body, where a roller has no "
                "normal; hold x, y or z"
            )
        if rest.whole:
            leftovers.append(replace(place, faces=rest.whole))
        if len(rest.curves):
            leftovers.append(_on_nodes(problem, label, table, rest, place.where))
    return replace(place, leftovers=tuple(leftovers))


def volume_of(problem: Tables, table: OnPatches) -> frozenset[int] | None:
    """Return the patches that a table picks, or None for all."""
    patches = patches_of(table, problem.geometry)
    return None if patches is None else frozenset(patches)


def point_of(problem: Tables, key: str, value: Any) -> Array:
    """Return a point or a direction, which must have the geometry's dimension."""
    checks.check_length(key, value, problem.geometry.dimension)
    return np.array(value, dtype=float)


def field_of(problem: Tables, label: str, parts: Sequence[tuple[str, Scalar]]) -> Formula:
    """Return the field that has these components, each of which comes with its key."""
    return Formula(label, parts, problem.geometry.dimension, lambda: problem._slack)


def vector_field_of(problem: Tables, label: str, key: str, value: Vector) -> Formula:
    """Return a field with one component per axis."""
    dimension = problem.geometry.dimension
    if callable(value):
        return Formula(f"{label}: {key}", value, dimension, lambda: 0.0)
    checks.check_length(key, value, dimension)
    return field_of(problem, label, [(f"{key}[{i}]", part) for i, part in enumerate(value)])


def robin_of(
    place: Place,
    name: str,
    key: str,
    formula: Formula,
    components: int,
    load: SurfaceLoad | None = None,
    normal: bool = False,
) -> Robin:
    """Return a surface term from its coefficient, which has one value or one per component."""

    def coefficient(points: Array, normals: Array) -> Array:
        values = finite(formula(points), points, f"{place.label}: {key}")
        require(values.min(axis=1) >= 0, points, place.label, f"{key} is negative")
        shape = normals[:, :, None] * normals[:, None] if normal else np.eye(components)
        return np.asarray(values[:, :, None] * shape)

    return Robin(place, name, coefficient, formula, load, normal)
