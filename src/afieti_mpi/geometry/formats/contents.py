"""What a geometry file holds, and the steps that all readers of patches share."""

import math
from collections.abc import Container, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.checks import shown
from ...base.errors import InputError
from ...base.limits import MAX_CONTROL_POINTS
from ..meshes.elements import ElementMesh
from ..nodes import NodeSet
from ..patch import Patch
from ..topology import Face, Interfaces

_PLANAR = 1e-12  # A surface lies in z = 0 if its z is below this fraction of its size.


class Connectivity(NamedTuple):
    """The nodes of a mesh tell how its patches meet, for as long as those are not replaced."""

    patches: tuple[Patch, ...]
    interfaces: Interfaces
    handedness: Array
    mesh: ElementMesh | None  # kept if a node set lies inside a patch, to merge it anew
    cracks: list[str]  # the warnings on faces that look joined, and that the nodes leave open


@dataclass(frozen=True)
class Records:
    """What a geometry file declares besides the shape and its labels."""

    source: str = ""  # the file's name, for messages
    joined: tuple[tuple[Face, Face], ...] = ()  # the pairs of faces that are interfaces
    # The faces that are boundary. Two that coincide, and are not a pair of `joined`, form a slit.
    apart: frozenset[Face] = frozenset()
    warnings: tuple[str, ...] = ()  # those that arose while the file was read
    connectivity: Connectivity | None = None  # the interfaces that a mesh's nodes give
    node_sets: tuple[NodeSet, ...] = ()  # a mesh's sets of nodes that cover no face
    leftovers: tuple[NodeSet, ...] = ()  # what its other sets of nodes have beyond their faces
    is_mesh: bool = False  # The parametric directions of merged elements mean nothing.

    def connectivity_of(self, patches: Sequence[Patch]) -> Connectivity | None:
        """Return what the nodes of a mesh tell, if these are still the mesh's own patches."""
        known = self.connectivity
        return known if known and known.patches == patches else None

    def joined_among(self, patches: Sequence[Patch]) -> tuple[tuple[Face, Face], ...]:
        """Return the pairs of faces that the file joins, by a mesh's nodes or else by records."""
        known = self.connectivity_of(patches)
        if known is None:
            return self.joined
        rows = zip(known.interfaces.patches.tolist(), known.interfaces.sides.tolist(), strict=True)
        return tuple(((p, s), (q, t)) for (p, q), (s, t) in rows)


class NamedId(int):
    """This id of a boundary or subdomain carries its name, so that one dictionary key has both."""

    name: str | None

    def __new__(cls, number: int, name: str | None = None) -> "NamedId":
        self = super().__new__(cls, number)
        self.name = name
        return self


def new_id(number: int, name: str | None, known: Container[int | str]) -> NamedId:
    """Return the key of a boundary or subdomain, and refuse an id that is taken."""
    if number in known:
        raise InputError(f"the id {number} is given twice")
    return NamedId(number, name)


@dataclass
class Contents:
    """A reader collects a file's patches, labels and `Records` here, with patches from 0."""

    patches: list[Patch] = field(default_factory=list)
    boundaries: dict[int | str, list[Face]] = field(default_factory=dict)
    subdomains: dict[int | str, list[int]] = field(default_factory=dict)
    joined: list[tuple[Face, Face]] = field(default_factory=list)
    apart: set[Face] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)
    of_mesh: Records = field(default_factory=Records)  # the records that only a mesh has
    planes: tuple[str, ...] = ()  # as those of an `ElementMesh`

    def plane(self) -> str:
        """Return the value of `plane` that the file's elements stand for."""
        if len(self.planes) > 1 or "generalised strain" in self.planes:
            raise InputError(
                f"its elements are of the kind {' and '.join(map(shown, self.planes))}; choose "
                'plane = "strain" or "stress" for all of them'
            )
        return self.planes[0] if self.planes else "strain"

    def join(self, first: Face, second: Face) -> None:
        """Declare an interface between two faces."""
        if first == second:
            raise InputError("an interface joins a face to itself; it needs two faces")
        self.joined.append((first, second))

    def records(self, source: str) -> Records:
        """Return the file's declarations in the form that a geometry keeps."""
        warnings = tuple(f"{source}: {warning}" for warning in self.warnings)
        joined, apart = tuple(self.joined), frozenset(self.apart)
        return replace(self.of_mesh, source=source, joined=joined, apart=apart, warnings=warnings)


def check_dimensions(parameters: int, space: int) -> None:
    """Refuse a patch unless it has 2 or 3 parameters, and as many coordinates or 3."""
    if parameters == 1:
        raise InputError("this is a one-dimensional curve, not a solid or a plane domain")
    if not 2 <= parameters <= space <= 3:
        raise InputError(
            f"a patch with {parameters} parameters and {space} coordinates is neither a solid "
            "nor a plane domain"
        )


def point_count(sizes: Sequence[int]) -> int:
    """Return a patch's number of control points, and refuse one above the limit."""
    count = math.prod(sizes)
    if count > MAX_CONTROL_POINTS:
        raise InputError(f"a patch has {count} control points; the limit is {MAX_CONTROL_POINTS}")
    return count


def side_of(number: int, dimension: int) -> int:
    """Convert a side that GeoPDEs or G+Smo numbers from 1 to its number from 0."""
    if not 1 <= number <= 2 * dimension:
        raise InputError(f"there is no side {number}; sides run from 1 to {2 * dimension}")
    return number - 1


def patch_of(
    knots: Sequence[Array], sizes: Sequence[int], points: Array, weights: Array | None
) -> Patch:
    """Build a patch from Cartesian control points, listed one per row with u fastest.

    A surface in the plane z = 0 becomes a 2D patch.
    """
    is_surface = points.shape[1] > len(knots)
    if is_surface and np.abs(points[:, 2]).max() <= _PLANAR * np.ptp(points, 0).max():
        points = points[:, :2]
    if weights is not None:
        weights = weights.reshape(sizes, order="F")
    return Patch(knots, points.reshape((*sizes, -1), order="F"), weights)
