"""The instances of an Abaqus or CalculiX input file are placed and numbered here as one mesh."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ...base.arrays import Array, Indices
from ...base.checks import labelled, shown
from ...base.errors import InputError
from ..meshes.elements import NOTHING, ElementMesh, Elements, Group, Numbering, unsolvable
from .abaqus_part import DeckPart, Set
from .text import whole

_SIDES = {3: (4, 5, 2, 1, 3, 0), 2: (2, 1, 3, 0)}  # of the faces S1, S2, …
_OF_SHELLS = {"SNEG": 1, "SPOS": 2}  # On a cell, CalculiX takes them for these faces.


class Instance(NamedTuple):
    """A part in its place. It is shifted, and then turned about the axis through two points."""

    name: str
    part: DeckPart
    shift: Array = np.zeros(3)
    axis: Array = np.zeros((2, 3))
    degrees: float = 0.0

    def placed(self, points: Array) -> Array:
        """Move the part's points (n, 3) to their place."""
        points = points + self.shift
        if not self.degrees:
            return points
        start, end = self.axis
        axis = (end - start) / np.abs(end - start).max()  # so that its squares do not underflow
        turn = Rotation.from_rotvec(self.degrees % 360 * axis / np.linalg.norm(axis), degrees=True)
        return np.asarray(turn.apply(points - start) + start)


class Assembly:
    """The `mesh` of some instances, which are given by the keys of their names."""

    def __init__(self, instances: dict[str, Instance]) -> None:
        self.mesh = ElementMesh(np.empty((0, 3)), [])
        # By instance and "node" or "element": their numbering, and the position of the first.
        self._numberings: dict[tuple[str, str], tuple[Numbering, int]] = {}
        for home, instance in instances.items():
            with labelled(f"instance {shown(instance.name)}" if home else ""):
                self._place(home, instance)
        parts = [instance.part for instance in instances.values()]
        self._dimensions = self.mesh.dimensions()
        self._dimension = self._dimensions.max(initial=0)
        if self._dimension == 2:
            if shells := [refusal for part in parts for refusal in part.shells]:
                raise shells[0]
            self.mesh.planes = tuple(sorted({plane for part in parts for plane in part.planes}))
        several = sum(bool(part.elements) for part in parts) > 1
        for home, (name, part, *_) in instances.items():
            for key, found in sorted(part.sets.items(), key=lambda item: item[1].position):
                taken = home and (several or key in instances[""].part.sets)
                label = f"{name}.{found.name}" if taken else found.name
                title = f"*{key[0]} {shown(label)}"
                with labelled(title):
                    self.mesh.groups += self._groups(home, title, label, found)

    def _place(self, home: str, instance: Instance) -> None:
        mesh, part = self.mesh, instance.part
        if part.refusals:
            raise next((e for e in part.refusals if "triangle" not in str(e)), part.refusals[0])
        mesh.warnings += part.warnings
        rows = self._last_definitions(np.concatenate([np.empty((0, 4)), *part.nodes]))
        nodes, start = Numbering(whole(rows[:, 0]), "node"), len(mesh.points)
        elements = np.concatenate([NOTHING, *(block.numbers for block in part.elements)])
        self._numberings[home, "node"] = nodes, start
        self._numberings[home, "element"] = Numbering(elements, "element"), mesh.count
        for kind, numbers, corners in part.elements:
            mesh.elements.append(Elements(kind, numbers, start + nodes.positions(corners, numbers)))
        mesh.points = np.concatenate([mesh.points, instance.placed(rows[:, 1:])])

    def _last_definitions(self, rows: Array) -> Array:
        """Keep only the last row of each node, and warn if it moves the node."""
        order = np.argsort(rows[:, 0], kind="stable")
        again = np.flatnonzero(np.diff(rows[order, 0]) == 0)
        earlier, later = order[again], order[again + 1]
        if (moved := (rows[earlier] != rows[later]).any(axis=1)).any():
            number = rows[later[moved.argmax()], 0]
            self.mesh.warnings.append(f"node {number:.0f} is given two places; the last one holds")
        return np.delete(rows, earlier, axis=0)

    def _groups(self, home: str, title: str, label: str, found: Set) -> Iterator[Group]:
        """Yield the group of a set, unless it only serves to spell out a surface."""
        by_role: dict[str, list[Indices]] = defaultdict(lambda: [NOTHING])
        missing = []
        for instance, numbers, role in found.members:
            what = "node" if role == "nodes" else "element"
            numbering, start = self._numberings[instance or home, what]
            defined, lacking = _defined(numbers, numbering.sorted)
            by_role[role].append(start + numbering.positions(defined))
            missing += [(lacking.min(), what)] if len(lacking) else []
        if missing:
            number, what = min(missing)
            if number < 1:  # meshio writes gmsh's signed entities as a set.
                self.mesh.warnings.append(f"{title} is not read, since {number} is no {what}")
                return
            self.mesh.warnings.append(f"{title}: {what} {number} is not defined, and is left out")
        group = self._group(label, {role: np.concatenate(p) for role, p in by_role.items()})
        lower = group.elements[self._dimensions[group.elements] < self._dimension]
        if found.in_section and len(lower):
            number = np.concatenate([part.numbers for part in self.mesh.elements])[lower[0]]
            raise unsolvable(number, "a beam, a truss or a shell, since it has a section")
        helper = found.internal or re.search(r"_S\d$", label, re.IGNORECASE)
        if found.in_section or not (found.in_surface and helper):
            yield group

    def _group(self, label: str, by_role: dict[str, Indices]) -> Group:
        """Make a group from the positions of its nodes and elements, by their `Members.role`."""
        elements, sides = by_role.pop("elements", NOTHING), [NOTHING]
        nodes, outer = [by_role.pop("nodes", NOTHING)], [by_role.pop("outer", NOTHING)]
        if len(owners := by_role.pop("their nodes", NOTHING)):
            start = 0
            for block in self.mesh.elements:
                rows = owners[(start <= owners) & (owners < start + len(block.numbers))] - start
                nodes.append(block.nodes[rows].ravel())
                start += len(block.numbers)
        for role, owners in by_role.items():
            if role in _OF_SHELLS:
                skin = self._dimensions[owners] < self._dimension
                outer.append(owners[skin])
                owners = owners[~skin]
            face = _OF_SHELLS.get(role) or int(role[1])
            if face > len(_SIDES.get(self._dimension, ())):
                raise InputError(f"its elements have no face S{face}")
            sides.append(6 * owners + _SIDES[self._dimension][face - 1])
        return Group(None, label, elements, *map(np.concatenate, (sides, nodes, outer)))


def _defined(numbers: Indices | range, known: Indices) -> tuple[Indices, Indices]:
    """Split numbers into those that are among the sorted `known`, and the others.

    A range may have gaps, so only an end beyond all known numbers is missed, or else the first
    number of a range that holds none.
    """
    if not isinstance(numbers, range):
        found = np.searchsorted(known, numbers) < np.searchsorted(known, numbers, side="right")
        return numbers[found], numbers[~found]
    low, high = np.searchsorted(known, [numbers.start, numbers.stop])
    inside = known[low:high]
    inside = inside[(inside - numbers.start) % numbers.step == 0]
    if not len(inside):
        return inside, np.array([numbers.start])
    return inside, np.array([numbers[-1]]) if numbers[-1] > known[-1] else NOTHING
