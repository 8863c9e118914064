"""The keys that several tables share, and their checks."""

from __future__ import annotations  # help() then shows the aliases by their names.

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, TypeVar
from unicodedata import category

from ...base import checks
from ...base.arrays import Array
from ...base.checks import labelled, shown
from ...base.errors import InputError
from .. import fields
from ..expressions.graph import Graph
from ..fields import Function, Scalar

T = TypeVar("T")
Integers: TypeAlias = int | Sequence[int] | Array
Labels: TypeAlias = int | str | Sequence[int | str] | Array
Point: TypeAlias = Sequence[float | str] | Array

positive = partial(checks.number, positive=True)


def patch_number(key: str, value: Any) -> int:
    """Check an integer. Its range is checked later, when the message can say what exists."""
    value = checks.plain(value)
    if not checks.is_integer(value):
        raise InputError(f"{key} = {shown(value)} must be an integer; patches count from 0")
    return int(value)


def _label(key: str, value: Any) -> int | str:
    value = checks.plain(value)
    if not (isinstance(value, str) or checks.is_integer(value)):
        raise InputError(f"{key} = {shown(value)} must be an integer id, or a name in quotes")
    return value if isinstance(value, str) else int(value)


def one_line(key: str, value: Any) -> str:
    """Check a name, which may be in any script."""
    if any(category(c) in ("Cc", "Cs", "Zl", "Zp") for c in checks.text(key, value)):
        raise InputError(f"{key} = {shown(value)} must be one line of printable characters")
    return str(value)


def _face(key: str, value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f'{key} = {shown(value)} must be "patch:side", such as "0:u1"')
    return str(value)


patch_numbers = partial(checks.several, check=patch_number)
_labels = partial(checks.several, check=_label)


def check_keys(table: object, **check_by_key: Callable[[str, Any], Any]) -> None:
    """Replace each value that is given by its checked, immutable form."""
    for key, check in check_by_key.items():
        if (value := getattr(table, key)) is not None:
            checks.store(table, **{key: check(key, value)})


def entries(value: Any) -> tuple[Any, ...]:
    """Return the items of a list, which may be empty, or a single item as a tuple of one."""
    if value is None:
        return ()
    return tuple(value) if checks.is_list(value) or hasattr(value, "__next__") else (value,)


def numbered(name: str, given: Any, make: Callable[[Any], T]) -> tuple[T, ...]:
    """Convert each of the `entries`, and start an error with its name and number, as "load 2"."""
    made = []
    for number, entry in enumerate(entries(given), start=1):
        with labelled(f"{name} {number}"):
            made.append(make(entry))
    return tuple(made)


def folded(key: str, value: Any) -> Scalar:
    """Check a number, an expression or a function. A constant expression gives its number."""
    checked = fields.scalar(key, value)
    if not isinstance(checked, str):
        return checked
    graph = Graph()
    return graph.numbers.get(fields.term_of(graph, key, checked), checked)


def constant(key: str, value: Any) -> float:
    """Check a number, or an expression such as "2 * pi * 50" that does not depend on the point."""
    if not isinstance(number := folded(key, value), float):
        raise InputError(f"{key} = {shown(value)} must be a number, and cannot depend on the point")
    return number


point = partial(checks.vector, check=constant)


def keys_of(kind: Any) -> list[str]:
    """Return the keys of a class's table. The file spells the keyword `from_` as `from`."""
    return [field.name.rstrip("_") for field in dataclasses.fields(kind) if field.name != "value"]


def instance_of(kind: type[T], given: Any) -> T:
    """Return an instance of a class as it is, or make one from a table of its keys."""
    if isinstance(given, kind):
        return given
    members = dataclasses.fields(kind)  # type: ignore[arg-type]
    keywords = {field.name.rstrip("_"): field for field in members}
    required = [key for key, field in keywords.items() if field.default is dataclasses.MISSING]
    table = checks.table(given, list(keywords), required)
    return kind(**{keywords[key].name: value for key, value in table.items()})


@dataclass(frozen=True, kw_only=True)
class OnPatches:
    """A table is placed in the volume by these keywords."""

    patches: Integers | None = None
    subdomain: Labels | None = None

    def __post_init__(self) -> None:
        checks.at_most_one(patches=self.patches, subdomain=self.subdomain)
        check_keys(self, patches=patch_numbers, subdomain=_labels)


@dataclass(frozen=True, kw_only=True)
class OnFaces:
    """A table is placed on the surface by these keywords."""

    boundary: Labels | None = None
    faces: str | Sequence[str] | None = None
    where: str | Function | None = None

    def __post_init__(self) -> None:
        checks.at_most_one(boundary=self.boundary, faces=self.faces)
        if self.boundary is None and self.faces is None and self.where is None:
            raise InputError('no place is given; add boundary, faces or where, or boundary = "all"')
        faces = partial(checks.several, check=_face)
        check_keys(self, boundary=_labels, faces=faces, where=fields.condition)
