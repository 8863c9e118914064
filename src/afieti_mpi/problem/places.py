"""The ids and names that a user writes are resolved here to patches and faces."""

from collections.abc import Sequence
from typing import Any, TypeVar

from ..base.checks import labelled, listing, shown, suggestion
from ..base.errors import InputError
from ..geometry.lattice import LatticeFaces
from ..geometry.model import Geometry, boundaries_of, parse_face, subdomains_of
from ..geometry.topology import Face
from .tables import Force, Heat, Moment, Support

T = TypeVar("T")


def check_patches(patches: Sequence[int], geometry: Geometry) -> None:
    """Refuse patch numbers that the geometry does not have."""
    last = len(geometry.patches) - 1
    for patch in (min(patches), max(patches)):
        if not 0 <= patch <= last:
            raise InputError(f"there is no patch {shown(patch)}; patches run from 0 to {last}")


def patches_of(table: Any, geometry: Geometry) -> tuple[int, ...] | None:
    """Return the patches of a material or body force, or None if it covers all of them."""
    if table.subdomain is not None:
        return _union(_named("subdomain", table.subdomain, subdomains_of(geometry), "use patches"))
    if table.patches is None:
        return None
    check_patches(table.patches, geometry)
    return tuple(table.patches)


def acts_on_nodes(table: Any) -> bool:
    """Tell whether a table acts on every node of a mesh's set, and not on its area alone."""
    if isinstance(table, Support):
        return not table._springy
    if isinstance(table, Heat):
        return table.flux is None and table.convection is None
    return isinstance(table, Force | Moment)


def faces_of(table: Any, geometry: Geometry) -> Sequence[Face] | None:
    """Return the distinct faces of a support or surface load, or None for the outer boundary."""
    if table.faces is not None:
        count, dimension = len(geometry.patches), geometry.dimension
        with labelled("faces"):
            return tuple(dict.fromkeys(parse_face(face, count, dimension) for face in table.faces))
    if table.boundary is None:
        return None
    named = [label for label in table.boundary if label != "all"]
    groups = _named("boundary", named, boundaries_of(geometry), 'use "all", faces or where')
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
    for label in dict.fromkeys(labels):
        found = [group for group in groups if label in group[:2]]
        found = found or [group for group in groups if label == str(group[0])]
        if not found:
            hint = suggestion(label, [name for _, name, _ in groups if name])
            known = [f"{number} ({shown(name)})" if name else number for number, name, _ in groups]
            have = f"geometry has {listing(known)}" if groups else f"geometry has none, so {remedy}"
            raise InputError(f"there is no {kind} {shown(label)}{hint}; the {have}")
        if not any(group[2] for group in found):
            raise InputError(f"{kind} {shown(label)} is empty; {remedy}")
        members += [group[2] for group in found]
    return members
