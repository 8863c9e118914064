"""The nodes, elements and sets of one part of an Abaqus or CalculiX input file."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Indices
from ...base.checks import shown
from ...base.errors import InputError
from ..meshes.elements import KINDS, Elements, unsolvable
from .abaqus_cards import Card, fields, key, spaced
from .text import integer, reals, whole

_PLANE = "(?:CP[SE]G?|DC2D|D?CAX)"
# Shells and beams without a section only mark the faces and edges of cells.
_SHELL = "(?:D?S|M3D|SFM3D)"
_KINDS = {
    "D?C3D8": "hexahedron",
    "D?C3D20": "hexahedron20",
    "C3D27": "hexahedron27",
    f"(?:{_PLANE}|{_SHELL})4": "quad",
    f"(?:{_PLANE}|{_SHELL})8": "quad8",
    f"(?:{_PLANE}|{_SHELL})9": "quad9",
    "T[23]D2|B[23][13]": "line",
    "T[23]D3|B[23]2": "line3",
    "DCOUP[23]D": "vertex",  # It only marks the reference node of a coupling.
}
_OTHER_KINDS = {
    "AC": "an acoustic element",
    r"\w*3D(4|10)": "a tetrahedron",
    r"\w*3D(6|15)": "a wedge (a prism)",
    r"\w*3D(5|13)": "a pyramid",
    f"{_PLANE}[36]": "a triangle",
    r"D?S[C\d]|STRI|SAX|M3D|R3D": "a shell",
    r"B\d|PIPE|FRAME": "a beam",
}
# What the types say of a plane mesh. gmsh writes M3D9 in place of a CPS9.
_PLANES = {
    "CPS|M3D9": "stress",
    "CPEG": "generalised strain",
    "CPE": "strain",
    "D?CAX": "axisymmetric",
}
# The node that stands at each place of VTK's order, where the two differ.
_ORDERS = {"hexahedron27": [*range(20), 26, 24, 23, 25, 21, 22, 20], "line3": [0, 2, 1]}


class Members(NamedTuple):
    """Some nodes or elements of an instance, which is empty for the set's own part.

    `role` is "nodes", "elements", or what is meant of the elements: "their nodes", their "outer"
    faces, or a face such as "S1" or "SPOS".
    """

    instance: str
    numbers: Indices | range
    role: str


@dataclass
class Set:
    """A set of nodes or elements, or a surface. `position` is that of the first card to name it."""

    name: str
    position: int
    members: list[Members] = field(default_factory=list)
    internal: bool = False
    in_surface: bool = False
    in_section: bool = False


@dataclass
class DeckPart:
    """A part, an instance, or the model outside them. Its elements hold the nodes' numbers."""

    nodes: list[Array] = field(default_factory=list)  # rows of a number and three coordinates
    elements: list[Elements] = field(default_factory=list)
    sets: dict[tuple[str, str], Set] = field(default_factory=dict)  # by keyword and the name's key
    refusals: list[InputError] = field(default_factory=list)
    shells: list[InputError] = field(default_factory=list)  # refusals, unless there are solid cells
    planes: set[str] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)

    def named(self, keyword: str, name: str, card: Card) -> Set:
        """Return a set that a card names, which is made if it is new."""
        spelling = name.replace('"', "")
        found = self.sets.setdefault((keyword, key(name)), Set(spelling, card.position))
        if card.position < found.position:
            found.name, found.position = spelling, card.position
        return found

    def add_nodes(self, card: Card) -> None:
        """Read a *NODE card. Coordinates that are left out are 0."""
        if key(card.parameters.get("SYSTEM", "R")) != "R":
            raise InputError("only Cartesian coordinates are read, not those of another SYSTEM")
        lines = [line.rstrip(", \t") for line in card.data.split("\n")]
        lines = [line + ",0" * (3 - line.count(",")) for line in lines if line]
        values = reals(spaced("\n".join(lines)))
        widths = np.array([line.count(",") + 1 for line in lines], int)
        if len(values) != widths.sum():
            raise InputError("each line should be a number and up to 3 coordinates, between commas")
        rows = values[(np.cumsum(widths) - widths)[:, None] + np.arange(4)]
        if (surplus := (widths != 4) & (widths != 7)).any():  # A normal may follow.
            self.warnings.append(
                f"{card.place}: numbers after the third coordinate are not read, as at node "
                f"{rows[surplus.argmax(), 0]:.0f}"
            )
        self.nodes.append(rows)
        if name := card.parameters.get("NSET"):
            self.named("NSET", name, card).members.append(Members("", whole(rows[:, 0]), "nodes"))

    def add_elements(self, card: Card) -> None:
        """Read an *ELEMENT card. Other kinds are refused once it is known that the part is used."""
        card.refuse("FILE", "OFFSET", "SOLIDELEMENTNUMBERING")
        name = key(card.required("TYPE"))
        kind = _looked_up(name, {f"(?:{stem})(?:[A-Z]+5?)?$": k for stem, k in _KINDS.items()})
        if kind is None:
            self.refusals += _refusal(card, _looked_up(name, _OTHER_KINDS) or "an element")
            rows = np.empty((0, 1), int)
        else:
            rows = _element_rows(card.data, 1 + KINDS[kind].nodes)
            nodes = rows[:, 1:][:, _ORDERS[kind]] if kind in _ORDERS else rows[:, 1:]
            self.elements.append(Elements(kind, rows[:, 0], nodes))
            if (plane := _looked_up(name, _PLANES)) and len(rows):
                self.planes.add(plane)
            elif re.match(_SHELL, name):
                self.shells += _refusal(card, "a shell")
        if group := card.parameters.get("ELSET"):
            self.named("ELSET", group, card).members.append(Members("", rows[:, 0], "elements"))


def _looked_up(name: str, table: dict[str, str]) -> str | None:
    """Return the value of the first pattern with which a type's name starts."""
    return next((value for pattern, value in table.items() if re.match(pattern, name)), None)


def _refusal(card: Card, what: str) -> list[InputError]:
    """Return the refusal of a card's first element, if it has any."""
    what = f"{what} of the type {shown(key(card.parameters['TYPE']))}"
    first = [integer(word) for word in fields(card.data.lstrip()[:100])[:1]]
    return [InputError(f"{card.place}: {unsolvable(number, what)}") for number in first]


def _element_rows(data: str, width: int) -> Indices:
    """Return each element's number and nodes.

    An element starts on a new line, and may go on over several. Surplus numbers on its last line
    are passed over, as CalculiX does.
    """
    text = spaced(data)
    values = whole(reals(text))
    starts, position, missing = [], 0, 0
    for count in map(len, map(str.split, text.split("\n"))):
        if count and missing <= 0:
            starts.append(position)
            missing = width
        elif count >= width:  # This line is the next element, and no continuation.
            break
        position, missing = position + count, missing - count
        if missing <= -width:
            raise InputError(f"element {values[starts[-1]]} has far more than {width - 1} nodes")
    if missing > 0:
        raise InputError(f"element {values[starts[-1]]} has fewer than {width - 1} nodes")
    return np.asarray(values[np.array(starts, int)[:, None] + np.arange(width)])
