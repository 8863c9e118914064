"""This module reads the cards of an Abaqus or CalculiX input file into parts, instances and sets.

General readers of meshes are not used for it: they drop surfaces, repeated sets and the placing of
instances.
"""

import re
from collections.abc import Iterable
from copy import deepcopy
from pathlib import Path

import numpy as np

from ...base.arrays import Array
from ...base.checks import labelled, listing, shown
from ...base.errors import InputError
from ..meshes.elements import ElementMesh
from .abaqus_assembly import Assembly, Instance
from .abaqus_cards import MAKE_MESH, Card, Deck, fields, key, spaced, spelled_out
from .abaqus_part import DeckPart, Members, Set
from .text import integer, reals, whole

_JOIN = {"TIE", "EQUATION", "MPC", "CONTACTPAIR", "CONTACT", "EMBEDDEDELEMENT", "RIGIDBODY"}
_JOIN |= {"COUPLING", "DISTRIBUTINGCOUPLING"}
_CHANGE = {"MODELCHANGE", "IMPERFECTION", "REFINEMESH", "SYMMETRICMODELGENERATION"}
_FRAME = {"HEADING", "PREPRINT", "ASSEMBLY", "ENDASSEMBLY", "ENDSTEP", "PART", "INSTANCE"}
# CalculiX sorts the cards by keyword before it reads them. All others come after these.
_RANKS = {"NODE": 0, "ELEMENT": 1, "ELSET": 2, "NSET": 3, "SURFACE": 4}
_ROLES = {"NSET": "nodes", "ELSET": "elements"}
_FACE = re.compile("[SE][1-6]|SPOS|SNEG")
_MOST_LISTED = 40  # keywords in the warning; real decks have fewer
_MOST_WARNINGS = 10  # of single cards and sets


def read_abaqus(text: str, folder: Path) -> ElementMesh:
    """Read the text of an input file, whose includes are found from this folder."""
    model = _Model()
    for opening, cards in _scopes(Deck(folder).cards(text)):
        model.read(opening, cards)
    mesh = Assembly(model.instances).mesh
    remarks = [*dict.fromkeys(mesh.warnings)]
    if len(remarks) > _MOST_WARNINGS:
        rest = f"{len(remarks) - _MOST_WARNINGS + 1} more cards or sets are read only in part"
        remarks[_MOST_WARNINGS - 1 :] = [rest]
    mesh.warnings = [*remarks, *model.unread_warnings()]
    return mesh


def _scopes(cards: Iterable[Card]) -> list[tuple[Card | None, list[Card]]]:
    """Return each *PART, then each *INSTANCE, with the cards inside it; and last all the rest."""
    scopes: list[tuple[Card, list[Card]]] = []
    outside: list[Card] = []
    current = outside
    for card in cards:
        if card.keyword in ("PART", "INSTANCE"):
            scopes.append((card, current := [card]))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = outside
        else:
            current.append(card)
    return [*sorted(scopes, key=lambda scope: scope[0].keyword == "INSTANCE"), (None, outside)]


class _Model:
    """The parts and instances of a file. What stands outside them is a nameless instance."""

    def __init__(self) -> None:
        self.instances = {"": Instance("", DeckPart())}
        self._parts: dict[str, DeckPart] = {}
        self._unread: dict[str, Card] = {}
        self._part = self.instances[""].part

    def read(self, opening: Card | None, cards: list[Card]) -> None:
        """Take in the cards of a part or an instance, or those outside them."""
        with labelled(opening.place if opening else ""):
            self._part = self._opened(opening) if opening else self.instances[""].part
        for card in sorted(cards, key=lambda card: _RANKS.get(card.keyword, len(_RANKS))):
            with labelled(card.place):
                self._read(card)

    def unread_warnings(self) -> list[str]:
        """Return a warning that lists the keywords which were not read, if there are any."""
        cards = sorted(self._unread.values(), key=lambda card: card.position)
        keywords = listing([card.written for card in cards], _MOST_LISTED)
        remarks = [f"only the mesh and its sets are read, not {keywords}"]
        if joins := sorted(card.written for card in cards if card.keyword in _JOIN):
            remarks.append(f"so nothing is joined by {listing(joins)}")
        if changes := sorted(card.written for card in cards if card.keyword in _CHANGE):
            remarks.append(f"the mesh is not changed by {listing(changes)}")
        return ["; ".join(remarks)] if cards else []

    def _opened(self, card: Card) -> DeckPart:
        """Make the part, or the instance's copy of one, that a *PART or an *INSTANCE starts."""
        name = card.required("NAME")
        if card.keyword == "PART":
            self._parts[key(name)] = DeckPart()
            return self._parts[key(name)]
        card.refuse("INSTANCE", "LIBRARY")
        part = card.required("PART")
        if key(part) not in self._parts or key(name) in self.instances:
            raise InputError(f"it needs a new name, and a *PART named {shown(part)}")
        copy = deepcopy(self._parts[key(part)])
        self.instances[key(name)] = Instance(name.replace('"', ""), copy, *_motion(card.data))
        return copy

    def _read(self, card: Card) -> None:
        match card.keyword:
            case "NODE":
                self._part.add_nodes(card)
            case "ELEMENT":
                self._part.add_elements(card)
            case "NSET" | "ELSET":
                self._add_set(card)
            case "SURFACE" if _surface_type(card) in ("ELEMENT", "NODE"):
                self._add_surface(card)
            case keyword if keyword in MAKE_MESH and (keyword != "SYSTEM" or card.data.strip()):
                raise InputError(
                    "it makes or moves a mesh, and is not supported; write the mesh out"
                )
            case keyword if keyword not in _FRAME:
                self._unread.setdefault(keyword, card)
                name = "ELSET", key(card.parameters.get("ELSET", ""))
                if keyword.endswith("SECTION") and name in self._part.sets:
                    self._part.sets[name].in_section = True
                return
        if unknown := [*map(shown, card.unknown_parameters())]:
            self._part.warnings.append(f"{card.place}: {listing(unknown)} is unknown, and not read")

    def _add_set(self, card: Card) -> None:
        target = self._part.named(card.keyword, card.required(card.keyword), card)
        target.internal |= "INTERNAL" in card.parameters
        instance, role = key(card.parameters.get("INSTANCE", "")), _ROLES[card.keyword]
        if instance not in self.instances:
            raise InputError(f"there is no instance {shown(instance)}")
        if card.keyword == "NSET" and (source := card.parameters.get("ELSET")) is not None:
            for word in fields(source or card.data):
                self._extend(target, "ELSET", word, instance, "their nodes")
            if not source:
                return
        if "GENERATE" in card.parameters:
            for line in filter(None, map(str.split, spaced(card.data).split("\n"))):
                first, last, step = [*map(integer, line), 1, 1][:3]
                if len(line) not in (2, 3) or step < 1 or last < first:
                    raise InputError("each line should be a first and a last number, and a step")
                target.members.append(Members(instance, range(first, last + 1, step), role))
        elif re.search(r"[^\d\s,-]", card.data):
            for word in dict.fromkeys(fields(card.data)):
                self._extend(target, card.keyword, word, instance, role)
        else:
            numbers = whole(reals(card.data.replace(",", " ")))
            target.members.append(Members(instance, numbers, role))

    def _add_surface(self, card: Card) -> None:
        card.refuse("COMBINE", "CROP")
        target = self._part.named("SURFACE", card.required("NAME"), card)
        of_nodes = _surface_type(card) == "NODE"
        for word, *rest in filter(None, map(fields, card.data.split("\n"))):
            if of_nodes:
                self._extend(target, "NSET", word, "", "nodes")
            elif not rest or _FACE.fullmatch(key(rest[0])):
                face = key(rest[0]) if rest else "outer"
                self._extend(target, "ELSET", word, "", face, in_surface=True)
            else:
                raise InputError(f"{shown(rest[0])} is not a face; they are S1 to S6")

    def _extend(
        self,
        target: Set,
        keyword: str,
        word: str,
        instance: str,
        role: str,
        in_surface: bool = False,
    ) -> None:
        """Add what a number or a set's name stands for. Either may start with an instance."""
        name = key(word)
        prefix, dot, rest = name.partition(".")
        if dot and prefix in self.instances:
            instance, name = prefix, rest
        if name.isdecimal():
            target.members.append(Members(instance, range(integer(name), integer(name) + 1), role))
            return
        part = self.instances[instance].part if instance else self._part
        found = part.sets.get((keyword, name))
        if found is None:
            raise InputError(f"there is no *{keyword} named {shown(word)} before it")
        found.in_surface |= in_surface
        # Sets of sets would otherwise double in length at each level.
        known = {(at, id(numbers), given) for at, numbers, given in target.members}
        for at, numbers, given in [*found.members]:
            members = Members(at or instance, numbers, role if keyword == "ELSET" else given)
            if (members.instance, id(numbers), members.role) not in known:
                target.members.append(members)


def _surface_type(card: Card) -> str:
    return spelled_out(key(card.parameters.get("TYPE", "ELEMENT")), ("ELEMENT", "NODE"))


def _motion(data: str) -> tuple[Array, Array, float]:
    """Return an instance's translation, two points on its axis and its angle, with 0 for gaps."""
    rows = [reals(line) for line in spaced(re.sub(r"\n[ \t]*,", "\n0,", data)).split("\n")]
    shift, turn, *rest = [*(row for row in rows if len(row)), np.empty(0), np.empty(0)]
    if len(shift) <= 3 and len(turn) <= 7 and not any(map(len, rest)):
        shift, turn = np.pad(shift, (0, 3 - len(shift))), np.pad(turn, (0, 7 - len(turn)))
        axis, degrees = turn[:6].reshape(2, 3), turn[6]
        if not degrees or (axis[0] != axis[1]).any():
            return shift, axis, degrees
    raise InputError("its lines should be a translation, then two points and an angle")
