"""A part as the user gives it: patches, with labels on their faces. Checked as it is made."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from numbers import Integral, Real
from reprlib import repr as brief
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import InputError
from ..limits import MAX_DEGREE, MAX_FUNCTIONS, MAX_MAGNITUDE, MAX_PATCHES
from ..splines.basis import KNOT_TOLERANCE, Basis
from ..splines.nurbs import Nurbs
from .topology import SIDES, Face, face_name

T = TypeVar("T")


class Boundary(NamedTuple):
    id: int
    name: str | None
    faces: tuple[Face, ...]


class Subdomain(NamedTuple):
    id: int
    name: str | None
    patches: tuple[int, ...]


@dataclass(frozen=True)
class Records:
    """What a geometry file says besides the shape and its labels."""

    source: str = ""  # the file's name, for messages
    joined: tuple[tuple[Face, Face], ...] = ()  # pairs that it declares glued
    apart: frozenset[Face] = frozenset()  # two of these that coincide, not joined, are a slit
    warnings: tuple[str, ...] = ()


class NamedId(int):
    """The id of a boundary or subdomain that has a name too. As a key it takes the name along."""

    name: str | None

    def __new__(cls, number: int, name: str | None = None) -> "NamedId":
        self = super().__new__(cls, number)
        self.name = name
        return self


@dataclass(frozen=True, eq=False, init=False)
class Patch:
    """A NURBS map of the square or the cube. It keeps read-only copies of its arrays.

    `knots` has an open knot vector for each of the d directions, on any range. `control_points`
    has shape (n₁, …, n_d, d) and is not multiplied by `weights`, of shape (n₁, …, n_d). The
    degrees follow from the counts: n control points of degree p take n + p + 1 knots.
    """

    knots: tuple[Array, ...]
    control_points: Array
    weights: Array | None

    def __init__(
        self,
        knots: Iterable[ArrayLike],
        control_points: ArrayLike,
        weights: ArrayLike | None = None,
    ) -> None:
        vectors = tuple(_numbers(k, "knots") for k in _listed(knots, "knots", "knot vectors"))
        if any(vector.ndim != 1 for vector in vectors):
            raise InputError("knots must be a list of knot vectors, one for each direction")
        points = _numbers(control_points, "control_points")
        _check_points(points, len(vectors))
        if weights is not None:
            weights = _numbers(weights, "weights")
            if weights.shape != points.shape[:-1]:
                raise InputError(f"weights has shape {weights.shape}, not {points.shape[:-1]}")
            check_weights(weights)
        vars(self).update(knots=vectors, control_points=points, weights=weights)
        self._bases  # noqa: B018 (checks the knots)

    def __repr__(self) -> str:
        degrees = tuple(basis.degree for basis in self._bases)
        return f"<Patch of degrees {degrees}, with {self.control_points.shape[:-1]} control points>"

    @cached_property
    def _bases(self) -> tuple[Basis, ...]:
        sizes = self.control_points.shape
        return tuple(map(checked_basis, self.knots, sizes, "uvw"))

    @cached_property
    def _nurbs(self) -> Nurbs:
        dimension, weights = len(self.knots), self.weights
        points = self.control_points.transpose(dimension, *range(dimension)).copy()
        if weights is None or weights.min() == weights.max():
            return Nurbs(self._bases, points)
        return Nurbs(self._bases, points, weights.copy())


@dataclass(frozen=True, eq=False)
class Geometry:
    """The patches of a part. Their interfaces are found from the shape.

    `boundaries` maps an id or a name to faces such as "0:u1", and `subdomains` to patch numbers.
    A name gets its position, from 1, as its id. A single patch without boundaries has one for each
    side. Faces within `tolerance` of each other, relative to their diameter, are glued;
    `glue="all"` also joins those that a file keeps apart. In 2D, `plane` is "strain" or "stress".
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

    def __post_init__(self) -> None:
        vars(self).update(patches=_checked_patches(self.patches))
        self._check_options()
        count, dimension = len(self.patches), self.dimension
        if any(face[0] >= count for pair in self._records.joined for face in pair):
            raise InputError(f"{self._records.source} joins patches that are gone; start afresh")
        face = partial(parse_face, patches=count, dimension=dimension)
        faces = _groups(self.boundaries, "boundary", face)
        if count == 1 and not faces:
            faces = {side + 1: ((0, side),) for side in range(2 * dimension)}
        members = _groups(self.subdomains, "subdomain", partial(_patch_number, patches=count))
        vars(self).update(
            tolerance=float(self.tolerance),
            boundaries={key: tuple(map(face_name, group)) for key, group in faces.items()},
            subdomains=members,
            _boundaries=tuple(Boundary(*entry) for entry in _labelled(faces)),
            _subdomains=tuple(Subdomain(*entry) for entry in _labelled(members)),
        )

    def __repr__(self) -> str:
        return (
            f"<Geometry in {self.dimension}D: patches {len(self.patches)}, "
            f"boundaries {len(self._boundaries)}, subdomains {len(self._subdomains)}>"
        )

    @property
    def dimension(self) -> int:
        return len(self.patches[0].knots)

    @classmethod
    def read(cls, path: str | os.PathLike[str], **keywords: Any) -> "Geometry":
        """From a GeoPDEs .txt, G+Smo .xml or MFEM .mesh file. Keywords replace what it gives."""
        from .formats.file import read_geometry  # the readers build on this module

        return read_geometry(path, **keywords)

    def _check_options(self) -> None:
        tolerance: Any = self.tolerance
        if not isinstance(tolerance, Real) or isinstance(tolerance, bool) or not 0 < tolerance < 1:  # type: ignore[operator]
            raise InputError(
                f"tolerance = {brief(tolerance)} must be a number between 0 and 1: "
                "it is relative to a face's diameter"
            )
        for key, (first, second) in {
            "glue": ("auto", "all"),
            "plane": ("strain", "stress"),
        }.items():
            value = getattr(self, key)
            if not isinstance(value, str) or value not in (first, second):
                raise InputError(f'{key} = {brief(value)} must be "{first}" or "{second}"')
        if self.plane == "stress" and self.dimension == 3:
            raise InputError('plane = "stress" is for 2D, and this geometry is 3D; leave it out')


_FACE = re.compile(r"\s*(-?[0-9]{1,18})\s*:\s*(\w+)\s*")


def parse_face(text: object, patches: int, dimension: int) -> Face:
    """The face written as "patch:side", in a geometry of so many patches."""
    sides = SIDES[: 2 * dimension]
    match = _FACE.fullmatch(text) if isinstance(text, str) else None
    if match is None:
        raise InputError(f'{brief(text)} is not a face; write patch:side, such as "0:u1"')
    patch, side = int(match[1]), match[2].lower()
    if side not in sides:
        raise InputError(f"{brief(text)} names no side; the sides are {' '.join(sides)}")
    if not 0 <= patch < patches:
        raise InputError(f"{brief(text)} names no patch; patches run from 0 to {patches - 1}")
    return patch, sides.index(side)


def check_counts(degree: int, size: int) -> None:
    """Refuse a degree and a number of control points that no direction can have."""
    if not 1 <= degree <= MAX_DEGREE:
        raise InputError(f"the degree is {degree}; it must be from 1 to {MAX_DEGREE}")
    if size <= degree:
        raise InputError(f"degree {degree} needs at least {degree + 1} control points, not {size}")
    if size > MAX_FUNCTIONS:
        raise InputError(f"{size} control points along a direction; the limit is {MAX_FUNCTIONS}")


def check_weights(weights: Array) -> None:
    for weight in (weights.min(), weights.max()):
        if not weight > 0:
            raise InputError(f"a weight is {weight:g}; weights must be positive")
        if not 1 / MAX_MAGNITUDE <= weight <= MAX_MAGNITUDE:
            limits = f"{1 / MAX_MAGNITUDE:g} and {MAX_MAGNITUDE:g}"
            raise InputError(f"a weight is {weight:g}; weights must lie between {limits}")


def checked_basis(knots: Array, size: int, direction: str = "") -> Basis:
    """The basis of `size` functions on these knots, which like patches share."""
    try:
        return _basis(knots.tobytes(), size)
    except InputError as error:
        along = f" along {direction}" if direction else ""
        raise InputError(f"{len(knots)} knots for {size} control points{along}: {error}") from None


@lru_cache(maxsize=256)
def _basis(data: bytes, size: int) -> Basis:
    knots = np.frombuffer(data)
    degree = len(knots) - size - 1
    check_counts(degree, size)
    if not (worst := np.abs(knots).max()) <= MAX_MAGNITUDE:
        raise InputError(f"a knot is {worst:g}; knots must be finite, within {MAX_MAGNITUDE:g}")
    slack = KNOT_TOLERANCE * (knots[-1] - knots[0])
    # Copies of a multiple knot may differ in their last digits, either way.
    rising = np.maximum.accumulate(knots)
    if (drops := np.flatnonzero(rising - knots > 1e-6 * max(slack, 0))).size:
        raise InputError(f"the knots decrease, from {rising[drops[0]]} to {knots[drops[0]]}")
    if knots[-1] <= knots[0]:
        raise InputError("the knots are all equal; they must span a range")
    scaled = (rising - rising[0]) / (rising[-1] - rising[0])
    for end, distances in (("first", scaled), ("last", 1 - scaled)):
        if (count := np.count_nonzero(distances <= KNOT_TOLERANCE)) != degree + 1:
            raise InputError(
                f"the {end} knot has multiplicity {count} (counting those within "
                f"{KNOT_TOLERANCE:g} of the range), but an open knot vector of degree {degree} "
                f"has {degree + 1}"
            )
    basis = Basis.from_knots(degree, scaled)
    for knot, smoothness in basis.pairs:
        if smoothness < 0:
            raise InputError(
                f"the knot {knots[0] + knot * (knots[-1] - knots[0]):g} has multiplicity "
                f"{degree - smoothness}, above the degree {degree}, so the patch falls apart "
                "there; make it two patches"
            )
    return basis


def _numbers(values: Any, name: str) -> Array:
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "fiuO":
            raise TypeError
        array = np.array(array, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must hold real numbers, in rows of equal length") from None
    array.flags.writeable = False
    return array


def _check_points(points: Array, dimension: int) -> None:
    if dimension not in (2, 3):
        raise InputError(f"a patch has 2 or 3 knot vectors, not {dimension}")
    if dimension == 2 and points.ndim == 3 and points.shape[-1] == 3:
        raise InputError("this is a surface in 3D; only solids and plane domains can be solved")
    if points.shape[dimension:] != (dimension,) or not points.size:
        wanted = "(n1, n2, 2)" if dimension == 2 else "(n1, n2, n3, 3)"
        raise InputError(f"control_points has shape {points.shape}, not {wanted}")
    if not np.abs(points).max() <= MAX_MAGNITUDE:
        index = np.argwhere(~(np.abs(points) <= MAX_MAGNITUDE))[0].tolist()
        raise InputError(
            f"control point {tuple(index[:-1])} has {'xyz'[index[-1]]} = {points[*index]:g}; "
            f"coordinates must be finite, within {MAX_MAGNITUDE:g}"
        )


def _listed(values: Any, name: str, members: str) -> tuple[Any, ...]:
    try:
        if isinstance(values, str | bytes | Mapping):
            raise TypeError
        items = iter(values)
    except TypeError:
        raise InputError(f"{name} must be a list of {members}, not {brief(values)}") from None
    return tuple(items)


def _checked_patches(given: Any) -> tuple[Patch, ...]:
    patches = (given,) if isinstance(given, Patch) else _listed(given, "patches", "Patch objects")
    if not 1 <= len(patches) <= MAX_PATCHES:
        raise InputError(f"a geometry has 1 to {MAX_PATCHES} patches, not {len(patches)}")
    for number, patch in enumerate(patches):
        if not isinstance(patch, Patch):
            raise InputError(f"patch {number} is {brief(patch)}, not a Patch")
        if len(patch.knots) != len(patches[0].knots):
            raise InputError(
                f"patch {number} is {len(patch.knots)}D, but patch 0 is {len(patches[0].knots)}D"
            )
    return patches


def _patch_number(value: Any, patches: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or not 0 <= int(value) < patches:
        raise InputError(f"{brief(value)} is no patch; patches run from 0 to {patches - 1}")
    return int(value)


def _groups(given: Any, kind: str, parse: "partial[T]") -> dict[Any, tuple[T, ...]]:
    """The distinct members of each boundary or subdomain."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"give each {kind} in a dictionary, by id or name, not as {brief(given)}")
    groups = {}
    for key, members in given.items():
        if not isinstance(key, str | Integral) or isinstance(key, bool):
            raise InputError(f"a {kind} has an integer id or a name, not {brief(key)}")
        try:
            members = [members] if isinstance(members, str | Integral) else members
            groups[key] = tuple(dict.fromkeys(map(parse, _listed(members, "it", "its members"))))
        except InputError as error:
            raise InputError(f"{kind} {brief(key)}: {error}") from None
    return groups


def _labelled(groups: Mapping[Any, T]) -> Iterable[tuple[int, str | None, T]]:
    """The id, name and members of each group. A name whose position is taken gets a new id."""
    spare = max([len(groups), *(int(key) for key in groups if not isinstance(key, str))])
    for position, (key, members) in enumerate(groups.items(), start=1):
        if not isinstance(key, str):
            yield int(key), getattr(key, "name", None), members
        elif position in groups:
            yield (spare := spare + 1), key, members
        else:
            yield position, key, members
