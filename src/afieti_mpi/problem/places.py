"""From the ids, names and conditions that a user writes to patches and parts of the surface."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from ..base.checks import labelled, listing, shown, suggestion
from ..base.errors import InputError
from ..geometry.lattice import LatticeFaces
from ..geometry.model import (
    Geometry,
    boundaries_of,
    faceted_of,
    facets_of,
    leftovers_named,
    nodes_named,
    parse_face,
    records_of,
    subdomains_of,
)
from ..geometry.nodes import NodeSet
from ..geometry.topology import Face
from .conditions import Place
from .faceted import Skin
from .fields import Condition
from .stated import Tables
from .tables.keys import OnFaces, entries
from .tables.loads import Force, Moment
from .tables.supports import Heat, Support

T = TypeVar("T")

_ON_NODE = 2e4  # times the tolerance of a value, this covers coordinates with six digits
_skins: WeakKeyDictionary[Geometry, Skin] = WeakKeyDictionary()


def check_patches(patches: Sequence[int], geometry: Geometry) -> None:
    """Refuse patch numbers that the geometry does not have."""
    last = len(geometry.patches) - 1
    for patch in (min(patches), max(patches)):
        if not 0 <= patch <= last:
            raise InputError(f"there is no patch {shown(patch)}; patches run from 0 to {last}")


def patches_of(problem: Tables, table: Any) -> frozenset[int] | None:
    """Return the patches that a table picks, or None for all."""
    if table.subdomain is not None:
        groups = _named(
            "subdomain", table.subdomain, subdomains_of(problem.geometry), "use patches"
        )
        return frozenset(_union(groups))
    if table.patches is None:
        return None
    check_patches(table.patches, problem.geometry)
    return frozenset(table.patches)


def acts_on_nodes(table: Any) -> bool:
    """Tell whether a table acts on every node of a mesh's set, and not on its area alone."""
    if isinstance(table, Support):
        return not table._springy
    if isinstance(table, Heat):
        return table.flux is None and table.convection is None
    return isinstance(table, Force | Moment)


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
    place = Place(label, _faces(table, geometry), condition, text)
    sets = leftovers_named(geometry, entries(table.boundary)) if acts_on_nodes(table) else []
    return _with_leftovers(problem, place, table, sets) if sets else place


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
        tolerance = _ON_NODE * problem._tolerance
        given = lambda points: nodes.holds(points) & where(points, tolerance)  # noqa: E731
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


def _faces(table: Any, geometry: Geometry) -> Sequence[Face] | None:
    """Return the distinct faces of a support or surface load, or None for the outer boundary."""
    if table.faces is not None:
        count, dimension = len(geometry.patches), geometry.dimension
        with labelled("faces"):
            return tuple(dict.fromkeys(parse_face(face, count, dimension) for face in table.faces))
    if table.boundary is None:
        return None
    boundaries = boundaries_of(geometry)
    has_own_all = any(name == "all" for _, name, _ in boundaries)
    named = [label for label in table.boundary if has_own_all or label != "all"]
    groups = _named("boundary", named, boundaries, 'use "all", faces or where')
    if len(named) < len(table.boundary):
        return None
    if sides := [group for group in groups if isinstance(group, LatticeFaces)]:
        return LatticeFaces(sides[0].lattice, _union([group.sides for group in sides]))
    return _union(groups)


def _union(groups: Sequence[Sequence[T]]) -> tuple[T, ...]:
    return tuple(dict.fromkeys(member for group in groups for member in group))


def _named(
    kind: str,
    labels: Sequence[int | str],
    groups: Sequence[tuple[int, str | None, Sequence[T]]],
    remedy: str,
) -> list[Sequence[T]]:
    """Return the members of the boundaries or subdomains whose id or name is in `labels`."""
    members: list[Sequence[T]] = []
    names: dict[int | str, str] = {number: name for number, name, _ in groups if name}
    for label in dict.fromkeys(labels):
        if label in names and str(label) in names.values() and names[label] != str(label):
            raise InputError(
                f'{kind} {label} could be the one named "{label}", or {shown(names[label])}, which '
                "has that id; write the name in quotes"
            )
        found = [group for number, name, group in groups if label in (number, name)]
        found = found or [group for number, _, group in groups if label == str(number)]
        if not found:
            hint = suggestion(label, [name for _, name, _ in groups if name])
            known = [f"{number} ({shown(name)})" if name else number for number, name, _ in groups]
            have = f"geometry has {listing(known)}" if groups else f"geometry has none, so {remedy}"
            raise InputError(f"there is no {kind} {shown(label)}{hint}; the {have}")
        if not any(found):
            raise InputError(f"{kind} {shown(label)} is empty; {remedy}")
        members += found
    return members
