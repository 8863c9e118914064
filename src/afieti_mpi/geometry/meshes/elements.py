"""A finite element mesh as a file gives it, and the kinds of element that it may hold."""

import re
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Indices
from ...base.errors import InputError
from ...splines.basis import Basis

# The place of each node in a lattice of three points per axis, in VTK's order.
_SQUARE = "00 20 22 02 10 21 12 01 11"
_CUBE = (
    "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021 "
    "011 211 101 121 110 112 111"
)


class Kind(NamedTuple):
    """A kind of element that can be part of a mesh."""

    dimension: int
    nodes: int


KINDS = {
    "vertex": Kind(0, 1),
    "line": Kind(1, 2),
    "line3": Kind(1, 3),
    "quad": Kind(2, 4),
    "quad8": Kind(2, 8),
    "quad9": Kind(2, 9),
    "hexahedron": Kind(3, 8),
    "hexahedron20": Kind(3, 20),
    "hexahedron27": Kind(3, 27),
}
_OTHER_KINDS = {
    "tetra": "a tetrahedron",
    "wedge": "a wedge (a prism)",
    "pyramid": "a pyramid",
    "triangle": "a triangle",
}

NOTHING: Indices = np.empty(0, int)


class Elements(NamedTuple):
    """Elements of one kind, which is a key of KINDS or else names what cannot be solved."""

    kind: str
    numbers: Indices  # (m,): as the file has them, for messages
    nodes: Indices  # (m, k): positions in the mesh's points, in VTK's order


class Group(NamedTuple):
    """A set that the file names or numbers. Elements count through all the mesh's `Elements`."""

    id: int | None
    name: str | None
    elements: Indices = NOTHING
    sides: Indices = NOTHING  # 6·element + side
    nodes: Indices = NOTHING
    exposed: Indices = NOTHING  # elements that stand for those of their sides which are outer

    @property
    def label(self) -> str:
        """Return the name, or else the id."""
        return self.name or str(self.id)


@dataclass
class ElementMesh:
    """A reader collects the nodes, elements and sets of a file here."""

    points: Array  # (n, 2) or (n, 3)
    elements: list[Elements]
    groups: list[Group] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    planes: tuple[str, ...] = ()  # the values of `plane` that its types of element stand for

    @property
    def count(self) -> int:
        """The number of elements."""
        return sum(len(part.numbers) for part in self.elements)

    def dimensions(self) -> Indices:
        """Return the dimension of each element, or −1 if its kind cannot be solved."""
        each = [KINDS[part.kind].dimension if part.kind in KINDS else -1 for part in self.elements]
        return np.repeat(np.array(each, int), [len(part.numbers) for part in self.elements])


class Numbering:
    """The positions of the nodes or elements that a file has numbered in any way."""

    def __init__(self, numbers: Indices, what: str) -> None:
        self._order, self._what = np.argsort(numbers, kind="stable"), what
        self.sorted = numbers[self._order]
        steps = np.diff(self.sorted)
        if not steps.all():
            raise InputError(f"{what} {self.sorted[steps.argmin()]} is defined twice")
        self._consecutive = len(numbers) > 0 and (steps == 1).all()

    def positions(self, numbers: Indices, elements: Indices | None = None) -> Indices:
        """Look numbers up. A message names the element of their row, if `elements` are given."""
        if self._consecutive:
            found = numbers - self.sorted[0]
            missing = (found < 0) | (found >= len(self.sorted))
        else:
            found = np.searchsorted(self.sorted, numbers)
            missing = found == np.searchsorted(self.sorted, numbers, side="right")
        if missing.any():
            index = tuple(np.argwhere(missing)[0])
            user = "" if elements is None else f" of element {elements[index[0]]}"
            raise InputError(f"{self._what} {numbers[index]}{user} is not defined")
        return np.asarray(self._order[found])


def unsolvable(number: int, kind: str) -> InputError:
    """Return the refusal of an element of this kind."""
    return InputError(
        f"element {number} is {_OTHER_KINDS.get(kind.rstrip('0123456789'), kind)}; only meshes of "
        "hexahedra alone, or of plane quadrilaterals alone, linear or quadratic, can be solved"
    )


def check_kinds(elements: list[Elements]) -> None:
    """Refuse elements of other kinds. Triangles are named last, as they may only bound a solid."""
    others = [part for part in elements if part.kind not in KINDS]
    if others:
        part = min(others, key=lambda part: bool(re.match("triangle|a line", part.kind)))
        raise unsolvable(part.numbers[0], part.kind)


def tagged(tags: Indices, start: int = 0) -> list[Group]:
    """Group consecutive elements, of which the first is number `start`, by an integer for each."""
    order = np.argsort(tags, kind="stable")
    values, firsts = np.unique(tags[order], return_index=True)
    parts = zip(values.tolist(), np.split(start + order, firsts[1:]), strict=False)
    return [Group(tag, None, members) for tag, members in parts]


@cache
def places(kind: str) -> Indices:
    """Return the place (k, d) of each node of a cell, as 0, 1 (the middle) or 2 per axis."""
    dimension, count = KINDS[kind]
    table = (_SQUARE if dimension == 2 else _CUBE).split()[:count]
    return np.array([list(map(int, place)) for place in table])


@cache
def bezier_map(kind: str) -> Array:
    """Return the matrix (p + 1, …, p + 1, k) from a cell's nodes to its Bézier control points.

    A cell of 8 or 20 nodes lacks the monomials that are quadratic along more than one axis.
    """
    nodes = places(kind) / 2
    count, dimension = nodes.shape
    degree = 1 if count == 2**dimension else 2
    lattice = np.array(list(np.ndindex(*[degree + 1] * dimension)))
    powers = lattice if len(lattice) == count else lattice[(lattice == 2).sum(axis=1) <= 1]
    at_nodes, on_lattice = ((x[:, None] ** powers).prod(axis=2) for x in (nodes, lattice / degree))
    matrix = (on_lattice @ np.linalg.inv(at_nodes)).reshape(*[degree + 1] * dimension, count)
    for _ in range(dimension):
        matrix = np.tensordot(np.asarray(Basis(degree).interpolator), matrix, (1, dimension - 1))
    return np.asarray(np.round(64 * matrix) / 64)  # The exact entries are multiples of 1/64.
