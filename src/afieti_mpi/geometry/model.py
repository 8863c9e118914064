"""A geometry is defined here: its patches, and the labels on their faces and volumes."""

from __future__ import annotations  # help() then shows the aliases by their names.

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..base import checks
from ..base.arrays import Array
from ..base.checks import labelled, shown
from ..base.errors import InputError
from . import sweeps
from .facets import ElementFaces, outer_facets
from .formats import writers
from .formats.contents import Contents
from .formats.contents import NamedId as NamedId
from .formats.contents import Records as Records
from .formats.file import read_contents
from .gluing import find_topology
from .lattice import Elsewhere, FaceNames, Lattice, bounding_box, sampled_points
from .meshes.merge import merge
from .nodes import NodeSet, united
from .objects import contents_of_splines
from .patch import Patch as Patch
from .patch import check_patch_count
from .topology import SIDES, Face, face_name

T = TypeVar("T")


class Boundary(NamedTuple):
    """A boundary is a labelled set of faces, each a pair of a patch and a side."""

    id: int
    name: str | None
    faces: Sequence[Face]


class Subdomain(NamedTuple):
    """A subdomain is a labelled set of patches."""

    id: int
    name: str | None
    patches: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Geometry:
    """A geometry is a part made of NURBS patches, whose interfaces are found from their shape.

    It is immutable, and `dataclasses.replace` gives a changed copy. `Geometry.read` reads one from
    a file. Gaps, overlaps and folds are checked later, when a solver is set up.

    Args:
        patches: The `Patch` objects, all 2D or all 3D. They are numbered from 0.
        boundaries: A dictionary from an integer id or a name to faces. A face is written as
            "patch:side", such as "0:u1", with the sides u0, u1, v0, v1, w0 and w1. A name also
            gets its position, from 1, as an id. A single patch without boundaries gets the ids
            1 to 4 or 6 for its sides.
        subdomains: A dictionary from an integer id or a name to patch numbers.
        tolerance: Faces are glued if their gap is below this fraction of their diameter, and of
            four times the thickness of the thinner patch.
        glue: With "auto", coincident faces that a file keeps apart form a slit. With "all", they
            are glued too.
        plane: A 2D geometry is in plane "strain" or in plane "stress". The types of a deck's
            elements set the default. An "axisymmetric" section must be revolved to be solved.

    Raises:
        InputError: An argument is invalid, or names a patch or a side that does not exist.
    """

    patches: Sequence[Patch]
    boundaries: Mapping[Any, Sequence[str]] = field(default_factory=dict)
    subdomains: Mapping[Any, Sequence[int]] = field(default_factory=dict)
    tolerance: float = 5e-4
    glue: str = "auto"
    plane: str = "strain"
    _records: Records = field(default=Records(), kw_only=True)
    _boundaries: tuple[Boundary, ...] = field(init=False)
    _subdomains: tuple[Subdomain, ...] = field(init=False)
    # What each `where` has been found to pick of a mesh's facets. An outline takes this along.
    _faceted: dict[str, Any] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        checks.store(self, patches=_checked_patches(self.patches))
        self._check_options()
        count, dimension = len(self.patches), self.dimension
        if any(face[0] >= count for pair in self._records.joined for face in pair):
            raise InputError(f"{self._records.source} joins patches that are gone; start afresh")
        face = partial(parse_face, patches=count, dimension=dimension)
        box_sides = _lattice_sides(self.boundaries, self.patches)
        faces = box_sides or _groups(self.boundaries, "boundary", face)
        if count == 1 and not faces:
            faces = {side + 1: ((0, side),) for side in range(2 * dimension)}
        members = _groups(self.subdomains, "subdomain", partial(_patch_number, patches=count))
        names = self.boundaries
        if not box_sides:
            names = {key: tuple(map(face_name, group)) for key, group in faces.items()}
        checks.store(
            self,
            tolerance=float(self.tolerance),
            boundaries=dict(names),
            subdomains=members,
            _boundaries=tuple(Boundary(*entry) for entry in _with_ids(faces)),
            _subdomains=tuple(Subdomain(*entry) for entry in _with_ids(members)),
        )

    def __repr__(self) -> str:
        return (
            f"<Geometry in {self.dimension}D: patches {len(self.patches)}, "
            f"boundaries {len(self._boundaries)}, subdomains {len(self._subdomains)}>"
        )

    def _repr_svg_(self) -> str:
        """Draw the patches' edges, for a notebook."""
        return writers.sketch([patch._nurbs for patch in self.patches])

    @property
    def dimension(self) -> int:
        """The dimension of space is 2 or 3, and equals that of every patch."""
        if isinstance(self.patches, Lattice | Elsewhere):
            return len(bounding_box(self.patches).T)
        return len(self.patches[0].knots)

    @classmethod
    def read(cls, path: str | os.PathLike[str], **keywords: Any) -> Geometry:
        """Read a geometry from a file of NURBS patches, or from a finite element mesh.

        Patches come from GeoPDEs .txt, G+Smo .xml, MFEM NURBS .mesh or GoTools .g2 files. A mesh of
        hexahedra or of quadrilaterals comes from gmsh .msh, Abaqus or CalculiX .inp, VTK .vtk or
        .vtu, or Medit .mesh files. Its elements are merged into blocks, each of which is a patch,
        and its sets become boundaries and subdomains.

        Args:
            path: The file's path. Its text tells the format where it can, and else its suffix.
            **keywords: Arguments of `Geometry`, such as `plane="stress"`. They replace what the
                file gives.

        Returns:
            The geometry, with the file's boundaries and subdomains. Its patches are numbered from
            0, in the file's order.

        Raises:
            InputError: The file cannot be read, is damaged, or holds something other than a solid
                or a plane domain. The message names the file, and the line or element.
        """
        source = _shown_path(path)
        with labelled(source):
            contents = read_contents(os.fsdecode(path))
        return cls._holding(contents, source, keywords)

    @classmethod
    def of(cls, splines: Any, **keywords: Any) -> Geometry:
        """Make a geometry from the splines of splinepy or geomdl.

        Args:
            splines: A plane surface or a volume, a list or container of them, or a splinepy
                `Multipatch`, whose boundary ids are kept. They are read by their attributes.
            **keywords: Arguments of `Geometry`, such as `boundaries`.

        Returns:
            The geometry, with a patch for each spline.

        Raises:
            InputError: An object is not such a spline, or is a curve or a surface in 3D.
        """
        return cls._holding(contents_of_splines(splines), "", keywords)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the geometry as a G+Smo .xml or a GeoPDEs .txt file.

        The file has the interfaces and slits, and the boundaries and subdomains with their ids and
        names. It does not have `tolerance`, `plane`, or a mesh's node sets that cover no face.

        Args:
            path: The file's path, whose suffix chooses the format.

        Raises:
            InputError: The suffix is another, the file cannot be written, or the patches fold,
                overlap or do not match.
        """

        def document() -> writers.Document:
            topology = find_topology(self)
            outer = {(patch, side) for patch, side in np.argwhere(topology.outer).tolist()}
            rest = sorted(outer.difference(*(boundary.faces for boundary in self._boundaries)))
            labels = self._boundaries, self._subdomains
            return writers.Document(
                self.patches, topology.interfaces, *labels, rest, self._records.apart
            )

        with labelled(_shown_path(path)):
            writers.write(Path(os.fsdecode(path)), document)

    def extruded(self, height: float) -> Geometry:
        """Return the solid that a 2D geometry sweeps out from z = 0 to a height.

        Args:
            height: The z at which the solid ends. It may be negative.

        Returns:
            The solid, with the same patch numbers, boundaries and subdomains. The new boundaries
            "bottom" and "top" lie at z = 0 and at the height. If the section has a boundary of
            such a name, that becomes "section bottom" or "section top", with a warning.

        Raises:
            InputError: The geometry is 3D, or the height is 0 or not a number.
        """
        height = self._sweep_size("extrude", height)
        solids = sweeps.extruded(tuple(self.patches), height)
        return self._swept(solids, ("bottom", "top"), sweeps.below)

    def revolved(self, degrees: float) -> Geometry:
        """Return the solid that a 2D geometry sweeps out as it turns about its y axis.

        Args:
            degrees: The angle, up to 360. It is right-handed, so a positive one takes the x axis
                towards −z. The section may touch the axis.

        Returns:
            The solid, with the same patch numbers, boundaries and subdomains. Unless the turn is
            whole, its cuts are the boundaries "start", at z = 0, and "end". If the section has a
            boundary of such a name, that becomes "section start" or "section end", with a warning.

        Raises:
            InputError: The geometry is 3D or crosses the axis, or the angle is 0 or beyond 360.
        """
        degrees = self._sweep_size("revolve", degrees)
        if abs(degrees) > 360:
            raise InputError(f"revolve = {degrees:g} is more than a whole turn, of 360 degrees")
        solids = sweeps.revolved(tuple(self.patches), degrees)
        side = 1.0 if self.patches[0].control_points[..., 0].mean() > 0 else -1.0
        caps = () if abs(degrees) == 360 else ("start", "end")
        return self._swept(solids, caps, partial(sweeps.turned_back, side=side))

    def _sweep_size(self, key: str, value: float) -> float:
        if self.dimension != 2:
            raise InputError(f"{key} is for a 2D geometry, and this one is 3D")
        if not (size := checks.number(key, value)):
            raise InputError(f"{key} = 0 gives no volume")
        return size

    def _swept(
        self, solids: list[Patch], caps: tuple[str, ...], section: Callable[[Array], Array]
    ) -> Geometry:
        """Carry the labels over to solids whose w sides are the caps, and whose others are ours."""
        records, names = self._records, {boundary.name for boundary in self._boundaries}
        boundaries: dict[int | str, Sequence[str]] = {}
        for key, (number, name, _) in zip(self.boundaries, self._boundaries, strict=True):
            label = NamedId(number, f"section {name}") if name in caps else key
            boundaries[label] = self.boundaries[key]
        for end, cap in enumerate(caps):
            boundaries[cap] = [face_name((patch, 4 + end)) for patch in range(len(solids))]
        warnings = [
            f'the section\'s boundary "{cap}" is now "section {cap}", as "{cap}" is a new face'
            for cap in caps
            if cap in names
        ]
        records = replace(
            records,
            joined=records.joined_among(self.patches),
            warnings=(*records.warnings, *warnings),
            connectivity=None,
            node_sets=tuple(replace(nodes, section=section) for nodes in records.node_sets),
            leftovers=tuple(replace(nodes, section=section) for nodes in records.leftovers),
        )
        return replace(
            self, patches=solids, boundaries=boundaries, plane="strain", _records=records
        )

    @classmethod
    def _holding(cls, contents: Contents, source: str, keywords: Mapping[str, Any]) -> Geometry:
        boundaries, subdomains = contents.boundaries.items(), contents.subdomains.items()
        given: dict[str, Any] = {
            "patches": contents.patches,
            "boundaries": {key: [*map(face_name, faces)] for key, faces in boundaries if faces},
            "subdomains": {key: patches for key, patches in subdomains if patches},
            "_records": contents.records(source),
        }
        if "plane" not in keywords:
            with labelled(source):
                given["plane"] = contents.plane()
        return cls(**{**given, **keywords})

    def _check_options(self) -> None:
        if not checks.is_number(self.tolerance) or not 0 < self.tolerance < 1:
            raise InputError(
                f"tolerance = {shown(self.tolerance)} must be a number between 0 and 1: "
                "it is relative to a face's diameter"
            )
        checks.choice("glue", self.glue, ("auto", "all"))
        checks.choice("plane", self.plane, ("strain", "stress", "axisymmetric"))
        if self.plane != "strain" and self.dimension == 3:
            raise InputError(
                f"plane = {shown(self.plane)} is for 2D, and this geometry is 3D; leave it out"
            )


def boundaries_of(geometry: Geometry) -> tuple[Boundary, ...]:
    """Return the geometry's boundaries, each with its id, its name and its faces."""
    return geometry._boundaries


def subdomains_of(geometry: Geometry) -> tuple[Subdomain, ...]:
    """Return the geometry's subdomains, each with its id, its name and its patches."""
    return geometry._subdomains


def records_of(geometry: Geometry) -> Records:
    """Return what the geometry's file declares besides the shape and its labels."""
    return geometry._records


def facets_of(geometry: Geometry) -> ElementFaces:
    """Return the outer faces of the elements of a geometry that was read from a mesh."""
    joined = geometry._records.joined_among(geometry.patches)
    return outer_facets(geometry.patches, {face for pair in joined for face in pair})


def faceted_of(geometry: Geometry) -> dict[str, Any]:
    """Return the store of what each expression has been found to pick of a mesh's facets."""
    return geometry._faceted


def outline_of(geometry: Geometry) -> Geometry:
    """Return the geometry's labels and size without its patches, for the ranks that do not plan."""
    if isinstance(geometry.patches, Lattice):
        return geometry
    outline, records, patches = copy(geometry), geometry._records, geometry.patches
    checks.store(
        outline,
        patches=Elsewhere(len(patches), bounding_box(patches), sampled_points(patches)),
        boundaries={},
        subdomains={},
        _records=replace(records, joined=(), apart=frozenset(), warnings=(), connectivity=None),
    )
    return outline


def nodes_named(geometry: Geometry, labels: Sequence[int | str]) -> NodeSet | None:
    """Return the union of the node sets with these ids or names, or None if they name none.

    These are the sets of a mesh that cover no face. A boundary of the same label comes first.
    """
    found = _node_sets(geometry, labels)
    if not found:
        return None
    for label in labels:
        if label not in found:
            raise InputError(
                f"the node set {shown(next(iter(found)))} covers no face, so it cannot be listed "
                f"with {shown(label)}; give each a table of its own"
            )
        _check_reached(found[label])
    return united([nodes for group in found.values() for nodes in group])


def leftovers_named(geometry: Geometry, labels: Sequence[int | str]) -> list[NodeSet]:
    """Return what the node sets with these ids or names have beyond the faces of their boundary."""
    return _check_reached(_leftovers(geometry, labels))


def _leftovers(geometry: Geometry, labels: Sequence[int | str]) -> list[NodeSet]:
    wanted = set(map(str, labels))
    names = {name or str(k) for k, name, _ in geometry._boundaries if wanted & {name, str(k)}}
    return [nodes for nodes in geometry._records.leftovers if nodes.name in names]


def _check_reached(sets: list[NodeSet]) -> list[NodeSet]:
    for nodes in sets:
        if not nodes.faces:
            raise InputError(
                f"the node set {shown(nodes.name)} has nodes inside a patch, which can be reached "
                "only while the mesh and its labels are as they were read"
            )
    return sets


def opened_for(
    geometry: Geometry, labels: Sequence[int | str], by_node: Sequence[int | str] = ()
) -> Geometry:
    """Return the geometry itself, unless the labels name node sets that lie inside its patches.

    Then its mesh is merged anew, into more patches, whose faces hold those nodes. Of a set that
    covers faces, the other nodes count only if its label is also in `by_node`.
    """
    records = geometry._records
    known, found = records.connectivity, _node_sets(geometry, labels).values()
    named = [nodes for group in found for nodes in group] + _leftovers(geometry, by_node)
    if all(nodes.faces for nodes in named) or not (known and known.mesh):
        return geometry
    options = {key: getattr(geometry, key) for key in ("tolerance", "glue", "plane")}
    read = Geometry._holding(merge(known.mesh), records.source, options)
    as_read = (known.patches, read._boundaries, read._subdomains)
    if as_read != (geometry.patches, geometry._boundaries, geometry._subdomains):
        return geometry
    contents = merge(known.mesh, {nodes.name for nodes in named})
    return Geometry._holding(contents, records.source, options)


def _node_sets(geometry: Geometry, labels: Sequence[int | str]) -> dict[int | str, list[NodeSet]]:
    """Return the node sets of each label that has any."""
    sets = geometry._records.node_sets
    if not sets:
        return {}
    taken = {str(label) for b in geometry._boundaries for label in (b.id, b.name)}
    found = {
        label: [nodes for nodes in sets if label == nodes.id or str(label) == nodes.name]
        for label in labels
        if str(label) not in taken
    }
    return {label: group for label, group in found.items() if group}


def _shown_path(path: object) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{shown(path)} is not the path of a geometry file")
    return checks.shown_path(os.fsdecode(path))


_FACE = re.compile(r"\s*(-?[0-9]{1,18})\s*:\s*(\w+)\s*")


def parse_face(text: object, patches: int, dimension: int) -> Face:
    """Return the patch and side of a face written as "patch:side", and check that both exist."""
    sides = SIDES[: 2 * dimension]
    match = _FACE.fullmatch(text) if isinstance(text, str) else None
    if match is None:
        raise InputError(f'{shown(text)} is not a face; write patch:side, such as "0:u1"')
    patch, side = int(match[1]), match[2].lower()
    if side not in sides:
        raise InputError(f"{shown(text)} names no side; the sides are {' '.join(sides)}")
    if not 0 <= patch < patches:
        raise InputError(f"{shown(text)} names no patch; patches run from 0 to {patches - 1}")
    return patch, sides.index(side)


def _lattice_sides(given: Any, patches: Sequence[Patch]) -> dict[Any, Any]:
    """Return the faces of the boundaries if all are sides of this very box, and else nothing.

    Such faces are not listed one by one, so that a box of any size takes no memory.
    """
    names = given.values() if isinstance(given, Mapping) else ()
    if names and all(isinstance(n, FaceNames) and n.faces.lattice is patches for n in names):
        return {key: side.faces for key, side in given.items()}
    return {}


def _checked_patches(given: Any) -> Sequence[Patch]:
    if isinstance(given, Lattice | Elsewhere):
        check_patch_count(len(given))
        return given
    if isinstance(given, Patch):
        return (given,)
    patches = checks.members("patches", given, "Patch objects")
    check_patch_count(len(patches))
    for number, patch in enumerate(patches):
        if not isinstance(patch, Patch):
            raise InputError(f"patch {number} is {shown(patch)}, not a Patch")
        if len(patch.knots) != len(patches[0].knots):
            raise InputError(
                f"patch {number} is {len(patch.knots)}D, but patch 0 is {len(patches[0].knots)}D"
            )
    return patches


def _patch_number(value: Any, patches: int) -> int:
    if not checks.is_integer(value) or not 0 <= value < patches:
        raise InputError(f"{shown(value)} is no patch; patches run from 0 to {patches - 1}")
    return int(value)


def _groups(given: Any, kind: str, parse: Callable[[Any], T]) -> dict[Any, tuple[T, ...]]:
    """Return the distinct, parsed members of each boundary or subdomain."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"give each {kind} in a dictionary, by id or name, not as {shown(given)}")
    groups = {}
    for key, members in given.items():
        if not (isinstance(key, str) or checks.is_integer(key)):
            raise InputError(f"a {kind} has an integer id or a name, not {shown(key)}")
        single = isinstance(members, str) or checks.is_integer(members)
        with labelled(f"{kind} {shown(key)}"):
            members = [members] if single else checks.members("it", members, "its members")
            groups[key] = tuple(dict.fromkeys(map(parse, members)))
    return groups


def _with_ids(groups: Mapping[Any, T]) -> Iterable[tuple[int, str | None, T]]:
    """Yield each group's id, name and members. A name whose position is taken gets a new id."""
    spare = max([len(groups), *(int(key) for key in groups if not isinstance(key, str))])
    for position, (key, members) in enumerate(groups.items(), start=1):
        if not isinstance(key, str):
            yield int(key), getattr(key, "name", None), members
        elif position in groups:
            spare += 1
            yield spare, key, members
        else:
            yield position, key, members
