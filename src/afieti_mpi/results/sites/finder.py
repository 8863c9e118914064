"""The search for the piece that holds a physical point, whichever rank owns it."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ...base.arrays import Array, Indices, Mask
from ...base.errors import InputError
from ...geometry.stacks import groups
from ...mesh.piece import Piece
from ...parallel.comm import raise_together, together, total
from ...splines.nurbs import Nurbs
from ...splines.search import locate, points_in_boxes

ANY_PATCH = -1
# A point whose parameter is this close to a knot lies on it, but for the error of locating it.
ON_KNOT = 1e-8

# This evaluates a field on one of this rank's pieces at parameters (n, d), giving (n, width).
Evaluate = Callable[[int, Array], Array]

# A hit is a point found in a piece: a row of these columns, followed by the field's values.
_POINT, _PATCH, _NUMBER, _DISTANCE, _THICKNESS, _VALUES = range(6)


@dataclass(frozen=True, eq=False)
class Spots:
    """Points that have been located once, and that all ranks know.

    Each table has a row per point: the rank, the index in its pieces, and the parameters. The row
    of a point outside the part is negative. The two differ next to an interface.
    """

    comm: MPI.Intracomm
    nearest: Array  # for continuous fields
    first: Array  # for fields that jump

    @property
    def found(self) -> Mask:
        """Tell which points lie in the part."""
        return np.asarray(self.nearest[:, 0] >= 0)

    def values(self, evaluate: Evaluate, width: int, *, continuous: bool) -> Array:
        """Evaluate a field at the points, giving (n, width), with NaN outside. Collective."""
        table = self.nearest if continuous else self.first
        values = np.zeros((len(table), width))
        mine = np.flatnonzero(table[:, 0] == self.comm.rank)
        with together(self.comm):
            for (index,), rows in groups(table[mine, 1].astype(int)):
                values[mine[rows]] = evaluate(index, table[mine[rows], 2:])
        return np.where(self.found[:, None], total(self.comm, values), np.nan)


class Finder:
    """A search that sends points to the ranks whose boxes hold them, and picks among the answers.

    Making one is collective.
    """

    def __init__(self, comm: MPI.Intracomm, pieces: Sequence[Piece], dimension: int) -> None:
        self.comm, self._pieces = comm, pieces
        self._piece_boxes = _boxes([piece.geometry for piece in pieces], dimension)
        blocks = _boxes([piece.whole.geometry for piece in pieces if piece.cutout], dimension)
        own = _around(self._piece_boxes), _around(np.r_[self._piece_boxes, blocks])
        self._patches = np.array([piece.patch for piece in pieces], dtype=int)
        boxes, wholes, last = zip(
            *comm.allgather((*own, self._patches.max(initial=0))), strict=True
        )
        self.patch_count = int(max(last)) + 1
        self._ranks = np.array([rank for rank, box in enumerate(boxes) if box[0][0] < np.inf])
        self._boxes, self._box = np.array(boxes)[self._ranks], _around(np.array(wholes))
        self.size = float(np.linalg.norm(self._box[1] - self._box[0]))
        farthest = float(np.linalg.norm(np.abs(self._box).max(axis=0)))
        self._round_off = 1e-12 * self.size + 1e-15 * farthest
        # Rounding to six digits can move a point this far; but a far-off part needs more digits.
        self.reach = min(5e-6 * max(farthest, self.size), 1e-3 * self.size)

    def values(
        self,
        points: Array,
        patches: Indices,
        evaluate: Evaluate,
        label: Callable[[int], str],
        *,
        continuous: bool,
    ) -> Array:
        """Evaluate a field at this rank's points, each in its patch or in `ANY_PATCH`.

        A `continuous` field comes from the nearest piece. Another comes from the first piece that
        the point touches, as far as six digits can tell. The call is collective, and raises
        InputError on every rank if a point is outside.
        """
        comm = self.comm
        queries = np.column_stack([np.arange(len(points)), patches, points])
        alike = len(set(comm.allgather(hashlib.blake2b(queries.tobytes()).digest()))) == 1
        if alike:
            queries = np.array_split(queries, comm.size)[comm.rank]
        hits = self._hits(queries, evaluate, self.reach)
        with together(comm):
            hits = self._choose(hits, continuous)
            lost = np.setdiff1d(queries[:, 0], hits[:, _POINT])
            if len(lost):
                index = int(lost[0])
                raise InputError(f"{label(index)}: {self.outside(points[index], patches[index])}")
        found = hits[:, _VALUES:]
        if not alike:
            return found
        shares = [share for share in comm.allgather(found) if len(share)]
        return np.concatenate(shares) if shares else found

    def spots(self, points: Array, patches: Indices, reach: float = 0.0) -> Spots:
        """Locate points that are the same on all ranks, maybe as far as `reach` from the part.

        The call is collective.
        """
        comm, width = self.comm, 2 + points.shape[1]

        def address(index: int, parameters: Array) -> Array:
            return np.column_stack([np.tile([comm.rank, index], (len(parameters), 1)), parameters])

        queries = np.column_stack([np.arange(len(points)), patches, points])
        mine = np.array_split(queries, comm.size)[comm.rank]
        hits = self._hits(mine, address, max(reach, self.reach))
        tables = np.full((2, len(mine), width), -1.0)
        for table, continuous in zip(tables, (True, False), strict=True):
            if len(hits):
                chosen = self._choose(hits, continuous)
                table[(chosen[:, _POINT] - mine[0, 0]).astype(int)] = chosen[:, _VALUES:]
        return Spots(comm, *np.concatenate(comm.allgather(tables), axis=1))

    def _hits(self, queries: Array, evaluate: Evaluate, reach: float) -> Array:
        """Find every hit of the queries, which are rows of a number, a patch and a point."""
        comm = self.comm
        parcels = [queries[:0]] * comm.size
        for box, rows in _candidates(queries, self._boxes, reach):
            parcels[self._ranks[box]] = queries[rows]
        received = comm.alltoall(parcels)
        with together(comm):
            senders = np.repeat(np.arange(comm.size), [len(parcel) for parcel in received])
            asked = np.concatenate(received)
            hits = self._search(asked, evaluate, reach)
            hits = hits[np.argsort(hits[:, _POINT], kind="stable")]
            rows = hits[:, _POINT].astype(int)
            hits[:, _POINT] = asked[rows, 0]
            answers = np.split(hits, np.searchsorted(senders[rows], np.arange(1, comm.size)))
        answered = [answer for answer in comm.alltoall(answers) if len(answer)]
        return np.concatenate(answered) if answered else np.zeros((0, _VALUES))

    def _search(self, queries: Array, evaluate: Evaluate, reach: float) -> Array:
        """Find the hits in this rank's pieces, and name each by its row of the queries.

        A point is located in a whole block, and then belongs to the lowest piece that has it.
        """
        hits = []
        for index, rows in _candidates(queries, self._piece_boxes, reach):
            piece = self._pieces[index]
            rows = rows[(queries[rows, 1] == ANY_PATCH) | (queries[rows, 1] == piece.patch)]
            parameters, distances = locate(piece.whole.geometry, queries[rows, 2:], reach)
            near = distances <= reach
            if piece.cutout:
                # The ranges overlap, so that round-off leaves no point between them.
                low, high = np.transpose(piece.cutout.box)
                near &= ((parameters > low + ON_KNOT / 2) | (low == 0)).all(axis=1)
                near &= (parameters <= high + ON_KNOT).all(axis=1)
                parameters = np.clip((parameters - low) / (high - low), 0, 1)
            if near.any():
                facts = piece.patch, piece.whole.number, distances[near], _thickness(piece.whole)
                values = evaluate(index, parameters[near])
                hits.append(np.column_stack([*np.broadcast_arrays(rows[near], *facts), values]))
        return np.concatenate(hits) if hits else np.zeros((0, _VALUES))

    def _choose(self, hits: Array, continuous: bool) -> Array:
        """Choose one hit for each point that has any, in the points' order."""
        hits = hits[np.lexsort(hits[:, [_NUMBER, _PATCH, _POINT]].T)]
        first = np.diff(hits[:, _POINT], prepend=-1) != 0
        least = np.minimum.reduceat(hits[:, _DISTANCE:_VALUES], np.flatnonzero(first))
        distance, thickness = least[np.cumsum(first) - 1].T
        # The middle of a thin layer is not on its interface.
        tie = 0 if continuous else np.minimum(1e-5 * self.size, 1e-2 * thickness)
        hits = hits[hits[:, _DISTANCE] <= distance + tie + self._round_off]
        return np.asarray(hits[np.diff(hits[:, _POINT], prepend=-1) != 0])

    def positions(self, spots: Spots) -> Array:
        """Return the points of the part that are nearest to some located ones. It is collective."""

        def evaluate(index: int, parameters: Array) -> Array:
            return self._pieces[index].geometry.at_points(parameters, derivatives=False).values.T

        return spots.values(evaluate, self._box.shape[1], continuous=True)

    def distances(self, points: Array, reach: float) -> Array:
        """Return how far points are from the part, or infinity beyond `reach`. It is collective."""
        if not len(points):
            return np.zeros(0)
        nearest = self.positions(self.spots(points, np.full(len(points), ANY_PATCH), reach))
        return np.asarray(np.nan_to_num(np.linalg.norm(nearest - points, axis=1), nan=np.inf))

    def crossing(self, start: Array, end: Array) -> tuple[float, float]:
        """Return the shares of a line's length between which it is near the part's box."""
        box = self._box + 0.01 * self.size * np.array([[-1], [1]])
        moving = end != start
        shares = np.sort((box - start)[:, moving] / (end - start)[moving], axis=0)
        return float(shares[0].max(initial=0)), float(shares[1].min(initial=1))

    def outside(self, point: Array, patch: int) -> str:
        """Word the refusal of a point that was not found."""
        at = f"({', '.join(f'{x:.12g}' for x in point)})"
        if patch != ANY_PATCH:
            return f"{at} is outside patch {patch}; move the point, or name no patch"
        return f"{at} is outside the part, {self.extent()}; give a point in it or on it"

    def extent(self) -> str:
        """Word where the part is."""
        spans = zip("xyz", *self._box, strict=False)
        box = ", ".join(f"{name} from {low:.8g} to {high:.8g}" for name, low, high in spans)
        return f"which lies within {box}"

    def refuse(self, message: str) -> None:
        """Raise an InputError that all ranks have come to. The call is collective."""
        raise_together(self.comm, InputError(message))


def _boxes(maps: Sequence[Nurbs], dimension: int) -> Array:
    """Return the lowest and highest coordinates, (n, 2, d), of the control points of some maps."""
    nets = [geometry.coefficients.reshape(dimension, -1) for geometry in maps]
    starts = np.cumsum([0] + [net.shape[1] for net in nets])[:-1]
    joined = np.concatenate([np.zeros((dimension, 0)), *nets], axis=1).T
    return np.stack([f.reduceat(joined, starts) for f in (np.minimum, np.maximum)], axis=1)


def _around(boxes: Array) -> Array:
    """Return the box around some others, of which there may be none."""
    return np.array([boxes[:, 0].min(0, initial=np.inf), boxes[:, 1].max(0, initial=-np.inf)])


def _candidates(queries: Array, boxes: Array, reach: float) -> list[tuple[int, Indices]]:
    """List each box (n, 2, d) that some queries fall in or near, with their rows."""
    rows, box = points_in_boxes(queries[:, 2:], boxes + reach * np.array([[-1], [1]]))
    return [(number, np.sort(rows[found])) for (number,), found in groups(box)]


def _thickness(piece: Piece) -> float:
    """Return the least, over the axes, of the mean length of a piece's control polygons."""
    net = piece.geometry.coefficients
    steps = [np.diff(net, axis=axis) for axis in range(1, net.ndim)]
    return float(min(np.sqrt((s * s).sum(0)).mean() * s.shape[k] for k, s in enumerate(steps, 1)))
