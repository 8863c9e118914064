"""A problem as its user has stated it, and the steps that the resolution of each table shares."""

from __future__ import annotations  # help() then shows the aliases by their names.

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..base import checks
from ..base.arrays import Array
from ..base.checks import labelled, shown
from ..base.errors import InputError
from ..geometry.lattice import bounding_box
from ..geometry.model import Geometry
from ..physics.properties import require
from .conditions import Place, Robin, SurfaceLoad
from .fields import Formula, Scalar, Vector, finite
from .tables.keys import entries
from .tables.loads import Combination, Load
from .tables.material import Material
from .tables.mesh import Mesh
from .tables.requests import Analysis, Path, Section
from .tables.supports import Heat, Support

_RUBBERY = 0.45  # the least Poisson's ratio of a rubber

T = TypeVar("T")
R = TypeVar("R")


# Comparisons in expressions allow for the round-off in a computed point. That is a fraction of the
# part's size, and for a part far from the origin some units in the last place of its coordinates.
_SIZE_TOLERANCE = 1e-10
_ROUND_OFF = 1e-14


@dataclass(frozen=True, eq=False, repr=False)
class Tables:
    """The tables of a problem. `Problem` describes them, checks them and resolves them."""

    geometry: Geometry
    mesh: Mesh = Mesh()  # noqa: RUF009
    materials: Sequence[Material] = ()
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
    def _tolerance(self) -> float:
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


def point_of(problem: Tables, key: str, value: Any) -> Array:
    """Return a point or a direction, which must have the geometry's dimension."""
    checks.check_length(key, value, problem.geometry.dimension)
    return np.array(value, dtype=float)


def field_of(problem: Tables, label: str, parts: Sequence[tuple[str, Scalar]]) -> Formula:
    """Return the field that has these components, each of which comes with its key."""
    return Formula(label, parts, problem.geometry.dimension, lambda: problem._tolerance)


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


def is_nominal(tables: Tables) -> bool:
    """Tell whether the size of the answer is arbitrary: it is manufactured, or a modulus is 1."""
    return tables.exact is not None or any(map(_has_unit_modulus, tables.materials))


def _has_unit_modulus(material: Material) -> bool:
    """Tell whether a modulus is 1, and the material is no rubber, for which 1 MPa is ordinary."""
    match material.poisson, entries(material.lame):
        case float(poisson), _ if poisson >= _RUBBERY:
            return False
        case _, (float(first), float(shear)) if first >= 2 * _RUBBERY * (first + shear):
            return False
    return 1 in (*entries(material.young), *entries(material.lame))
