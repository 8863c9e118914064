"""The solution along straight lines, with the stress linearised through the wall, and as CSV."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array, Mask
from ...base.errors import InputError
from ...mesh.piece import Piece
from ...physics.tensors import COLUMNS, ROWS, as_matrices, tresca, von_mises
from ...problem.conditions import Line
from ...splines.gauss import Rule, gauss
from ..frame import Frame
from ..output.files import PathLike
from ..output.table import write_rows
from ..sample import TENSOR_PARTS, quantities
from .finder import ANY_PATCH, ON_KNOT, Finder, Spots
from .points import as_users_see, at_spots, onto_part

# The integrals take this many equal panels of the material, and one more for each element.
_PANELS, _ORDER = 128, 4
# The boundaries of the part and of its elements are sought in rounds of so many steps, until they
# are known to this share of the line's length in the material.
_STEPS, _MOST_ROUNDS, _PRECISION = 16, 9, 2e-6
# More boundaries of elements than this are so close together that their places matter little.
_MOST_SOUGHT = 1024
# A line that meets the surface at a smaller angle, in radians, runs along it.
_GRAZING = 0.01
_SHOWN = ("displacement", "stress", "von_mises", "temperature", "heat_flux")


class Curves(NamedTuple):
    """A solution at the n points of a path."""

    name: str
    distance: Array  # (n,)
    points: Array  # (n, d)
    values: dict[str, Array]  # each (n, components), with NaN in a hole


class LocatedPath:
    """A line's points and quadrature rule, located once. Making it is collective.

    Raises:
        InputError: On every rank, if the line misses the part.
    """

    def __init__(self, finder: Finder, pieces: Sequence[Piece], line: Line) -> None:
        self.name, self._finder, self._pieces = line.name, finder, pieces
        labels = [f"{line.label}: {key}" for key in ("from", "to")]
        ends = np.array([line.start, line.end], dtype=float)
        self._ends, _, self.notes = onto_part(finder, ends, np.full(2, ANY_PATCH), labels)
        self._length = float(np.linalg.norm(self._ends[1] - self._ends[0]))
        self._shares = np.linspace(0, 1, line.points)
        self.spots = finder.spots(self._points(self._shares), np.full(line.points, ANY_PATCH))
        missed = f"{line.label}: it does not run through the part, {finder.extent()}"
        if not self._length:
            finder.refuse(missed)
        self._walls, breaks = self._survey()
        if not len(self._walls):
            finder.refuse(missed)
        self._rule = self._rule_over(breaks)
        self._nodes = self._located(self._rule.points)

    def table(self, frame: Frame) -> Curves:
        """Return the solution at the path's points. The call is collective."""
        values = at_spots(frame, self.spots, [n for n in _SHOWN if n in quantities(frame)])
        return Curves(self.name, self._length * self._shares, self._points(self._shares), values)

    def report(self, frame: Frame) -> dict[str, Any]:
        """Return the path's entry in the report. A point in a hole has None. It is collective."""
        inside = self.spots.found.tolist()
        _, distance, points, found = self.table(frame)
        entry: dict[str, Any] = {
            "name": self.name,
            "distance": distance,
            "points": points,
            "thickness": self._length * (self._rule.weights @ self._nodes.found),
        }
        for name, values in found.items():
            rows = zip(as_users_see(name, values), inside, strict=True)
            entry[name] = [row if there else None for row, there in rows]
        return entry if frame.conduction else entry | self._linearised(frame)

    def _linearised(self, frame: Frame) -> dict[str, Any]:
        """Return the mean of the stress, and what its best linear fit adds where the wall starts.

        Both are taken over the material alone. On a solid wall of thickness t they are ∫σ ds / t
        and 6·∫σ·(t/2 − s) ds / t². The equivalent stresses at the wall's two ends take only the
        bending in the plane across the path, as the codes for pressure vessels do.
        """
        inside = self._nodes.found
        stress = at_spots(frame, self._nodes, ["stress"])["stress"][inside]
        shares, weights = (column[inside] for column in self._rule)
        middle = weights @ shares / weights.sum()
        arms = shares - middle
        slope = (weights * arms) @ stress / max(weights @ arms**2, 1e-300)
        membrane, slope = as_matrices(np.array([weights @ stress / weights.sum(), slope]))
        start, end = self._walls[0, 0] - middle, self._walls[-1, 1] - middle
        along = np.append(self._ends[1] - self._ends[0], 0.0)[:3] / self._length
        across = np.eye(3) - np.outer(along, along)
        linearised = {}
        for name, arm in (("membrane", 0.0), ("start", start), ("end", end)):
            parts = (membrane + arm * across @ slope @ across)[ROWS, COLUMNS, None]
            linearised[name] = {"von_mises": von_mises(parts)[0], "tresca": tresca(parts)[0]}
        return {"membrane": membrane, "bending": start * slope, "linearised": linearised}

    def _points(self, shares: Array) -> Array:
        return np.asarray(self._ends[0] + np.outer(shares, self._ends[1] - self._ends[0]))

    def _located(self, shares: Array) -> Spots:
        """Locate the points of an integral, which stay on their own side of an interface."""
        spots = self._finder.spots(self._points(shares), np.full(len(shares), ANY_PATCH))
        return replace(spots, first=spots.nearest)

    def _rule_over(self, breaks: Array) -> Rule:
        """Return a Gauss rule over the walls, whose panels each lie in one element."""
        rules, whole = [], np.diff(self._walls).sum()
        for low, high in self._walls:
            even = np.linspace(low, high, 1 + max(_STEPS, round(_PANELS * (high - low) / whole)))
            rules.append(gauss(np.union1d(even, breaks[(low < breaks) & (breaks < high)]), _ORDER))
        return Rule(*map(np.concatenate, zip(*rules, strict=True)))

    def _survey(self) -> tuple[Array, Array]:
        """Return the walls (n, 2), where the line is in the material, and the elements' boundaries.

        All are shares of the line's length. A step is divided if its ends lie in different
        elements, or lie outside but so near the part that a wall may be between them.
        """
        first, last = self._finder.crossing(*self._ends)
        grids = np.linspace(first, max(first, last), _PANELS + 1)[None]
        shares, inside, breaks = np.zeros(0), np.zeros(0, bool), np.zeros(0)
        for _ in range(_MOST_ROUNDS):
            marks = self._elements(grids.ravel()).reshape(*grids.shape, -1)
            outside, step = marks[..., 0] < 0, grids[0, 1] - grids[0, 0]
            shares, index = np.unique(np.r_[shares, grids.ravel()], return_index=True)
            inside = np.r_[inside, ~outside.ravel()][index]
            gaps = np.full(grids.shape, np.inf)
            gaps[outside] = self._gaps(grids[outside], 1.01 * step)
            near = gaps[:, :-1] + gaps[:, 1:] <= 1.01 * step
            change, rim = np.diff(marks, axis=1).any(axis=2), np.diff(outside, axis=1)
            if len(breaks) <= _MOST_SOUGHT:
                breaks = (grids[:, :-1] + step / 2)[change]
            sought = change if len(breaks) <= _MOST_SOUGHT else rim
            if near.sum() <= _MOST_SOUGHT:  # or else the line runs beside the surface
                sought = sought | near
            material = np.diff(shares) @ (inside[:-1] & inside[1:])
            if not sought.any() or step <= _PRECISION * material:
                break
            grids = np.linspace(grids[:, :-1][sought], grids[:, 1:][sought], _STEPS + 1, axis=1)
        return self._walls_among(shares, inside), breaks

    def _walls_among(self, shares: Array, inside: Mask) -> Array:
        """Return the runs (n, 2) of the samples that are inside, with their ends on the surface.

        A point counts as inside within the finder's reach of the part, which may be much for a thin
        wall. So each end moves to where the distance from the part, as it falls outside, is zero.
        """
        turns = np.flatnonzero(np.diff(inside))
        inward = np.where(inside[turns], -1, 1)
        outer = np.where(inside[turns], shares[turns + 1], shares[turns])
        inner = np.where(inside[turns], shares[turns], shares[turns + 1])
        step = np.abs(inner - outer) + self._finder.reach / self._length
        both = np.r_[outer, outer - inward * step]
        near, far = self._gaps(both, 3 * step.max(initial=0)).reshape(2, -1)
        with np.errstate(all="ignore"):
            sine = (far - near) / step
            crossed = np.isfinite(sine) & (sine > _GRAZING)
            ends = np.where(crossed, outer + inward * near / sine, inner)
        # An end of the line that is inside starts or ends a wall too.
        walls = np.r_[shares[:1][inside[:1]], ends, shares[-1:][inside[-1:]]].reshape(-1, 2)
        return np.asarray(walls[walls[:, 1] > walls[:, 0]])

    def _gaps(self, shares: Array, reach: float) -> Array:
        """Return the distances from the part, up to a `reach`. All are shares of the length."""
        return self._finder.distances(self._points(shares), reach * self._length) / self._length

    def _elements(self, shares: Array) -> Array:
        """Return the piece and the element's indices at each point, or −1 outside the part."""

        def marks(member: int, parameters: Array) -> Array:
            piece = self._pieces[member]
            along = zip(piece.bases, parameters.T - ON_KNOT, strict=True)
            index = [np.searchsorted(basis.edges[1:-1], t) for basis, t in along]
            return np.column_stack([np.full(len(parameters), piece.number), *index])

        found = self._located(shares).values(marks, 1 + self._ends.shape[1], continuous=False)
        return np.nan_to_num(found, nan=-1)


def write_table(path: PathLike, cases: Mapping[str, Sequence[Curves]]) -> None:
    """Write a row for each point of each path in each case. In a hole, the values are left empty.

    A problem without load cases has one whose name is empty, and gets no column for it.
    """
    rows = [row for case, lines in cases.items() for line in lines for row in _rows(case, line)]
    if not rows:
        raise InputError(f"{path}: the problem has no [[path]], whose values a CSV file would hold")
    write_rows(path, rows)


def _rows(case: str, line: Curves) -> Iterator[dict[str, str | float]]:
    names = ({"case": _as_text(case)} if case else {}) | {"path": _as_text(line.name)}
    columns = {"distance": line.distance} | dict(zip("xyz", line.points.T, strict=False))
    for name, values in line.values.items():
        parts = TENSOR_PARTS if name == "stress" else "xyz"
        keys = [name] if values.shape[1] == 1 else [f"{name}_{part}" for part in parts]
        columns |= zip(keys, values.T, strict=False)
    for row in zip(*(column.tolist() for column in columns.values()), strict=True):
        yield {**names, **{key: x for key, x in zip(columns, row, strict=True) if isfinite(x)}}


def _as_text(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet could take for a formula or a number."""
    return name if name[:1].isalpha() else f"'{name}"
