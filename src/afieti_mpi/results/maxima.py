"""The largest displacement, stress, temperature and heat flux in the body."""

from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..base.arrays import Array
from ..mesh.cutouts import in_block, order_of
from ..mesh.piece import Piece
from ..parallel.comm import together, total
from .frame import Blend, Frame
from .peaks import TIE, Boxes, ParameterBoxes, Peaked, Point, Search, size_of, summit
from .sample import Sample, quantities
from .sites.located import Sites
from .skin.recovery import with_skin
from .tiles import element_at, grids, search_tiles

NAMES = ("displacement", "von_mises", "temperature", "heat_flux")
# Each level's cells are four times finer, and their excess sixteen times smaller.
_MOST_LEVELS = 6
# The boxes around a narrow feature reach this far, as shares of its element.
_AROUND = 0.25 ** np.arange(1, 7)


class Maximum(NamedTuple):
    """The largest value of a quantity, and where it is."""

    value: float
    at: list[float]
    on_surface: bool  # whether that point is known to lie on the body's surface


def maxima(
    frame: Frame,
    sites: Sites | None,
    names: Collection[str] = NAMES,
    visit: Callable[[Sample], None] | None = None,
) -> dict[str, Maximum]:
    """Return the maxima of those of some quantities that a solution has. The call is collective.

    Of equal values, the first gives the place. No value at a probe or on a path of the `sites` is
    larger. If a field is not finite, the result is empty. `visit` is shown the samples that cover
    this rank's pieces, before any finer search.
    """
    frame = with_skin(frame)
    comm, boxes = frame.comm, Boxes(frame)
    searches = {name: Search(boxes, name) for name in names if name in quantities(frame)}
    finite = True
    with together(comm), np.errstate(all="ignore"):
        for basis in grids(frame.pieces, search_tiles):
            sample = Sample(frame, basis)
            for name, search in searches.items():
                values = size_of(sample, name)
                finite = finite and bool(np.isfinite(values).all())
                search.add_tile(sample.members, basis.grid, values)
            if visit and finite:
                visit(sample)
        for cells in _around_features(frame):
            for name in searches.keys() & {"von_mises", "temperature"}:
                searches[name].add_cells(cells)
    if total(comm, [not finite])[0]:
        return {}
    for level in range(_MOST_LEVELS + 1):
        own = [(search.best, search.is_open) for search in searches.values()]
        bests, are_open = total(comm, np.reshape(own, (-1, 2)), MPI.MAX).T
        for search, best in zip(searches.values(), bests, strict=True):
            search.best = best
        if level == _MOST_LEVELS or not are_open.any():
            break
        with together(comm), np.errstate(all="ignore"):
            for search in searches.values():
                search.deepen()

    found = {name: _summit(boxes, name, search) for name, search in searches.items()}
    if sites is None:
        return found
    for name, value, point in _at_sites(frame, sites):
        if name in found and value > (peak := found[name]).value:
            tied = value <= peak.value + TIE * abs(value)
            found[name] = peak._replace(value=value) if tied else Maximum(value, point, False)
    return found


def _summit(boxes: Boxes, name: str, search: Search) -> Maximum:
    """Climb from the first of the best points, on its rank or on all that share it. Collective."""
    comm, leader = boxes.frame.comm, search.leader()
    piece = boxes.frame.pieces[leader.member] if leader else None
    order = (piece.patch, *order_of(piece, [*leader.parameters])) if leader and piece else None
    orders = comm.allgather(order)
    owner = orders.index(min(filter(None, orders)))
    shared = None
    if leader and piece and piece.cutout and comm.rank == owner:
        shared = piece.whole.number, piece.whole.bases, _in_block(piece, leader)
    top = None
    if shared := comm.bcast(shared, root=owner):
        number, bases, start = shared

        def on_grid(lines: list[Array]) -> Array:
            with together(comm), np.errstate(all="ignore"):
                own = boxes.in_block(name, number, lines)
            return total(comm, own, MPI.MAX)

        top = summit(start, bases, on_grid)
    found = None
    with together(comm), np.errstate(all="ignore"):
        if leader and piece and comm.rank == owner:
            members, whole = [leader.member], piece.whole
            top = top or summit(leader, whole.bases, lambda t: boxes.values(name, members, t)[0])
            at = whole.geometry.at_points(top.parameters[None], derivatives=False).values[:, 0]
            outer = any(top.parameters[side // 2] == side % 2 for side in whole.outer)
            found = Maximum(float(max(top.value, search.best)), at.tolist(), outer)
    maximum: Maximum = comm.bcast(found, root=owner)
    return maximum


def _in_block(piece: Piece, point: Point) -> Point:
    """Return a point of a cutout in the parameters of its block."""
    assert piece.cutout is not None
    parameters = [in_block(piece, axis, t) for axis, t in enumerate(point.parameters[:, None])]
    spacing = point.spacing * np.ptp(piece.cutout.box, axis=1)
    return point._replace(parameters=np.concatenate(parameters), spacing=spacing)


def _around_features(frame: Frame) -> Iterator[ParameterBoxes]:
    """Yield nested boxes around the peaks of given temperatures, which a grid may step over."""
    for member, temperature in enumerate(frame.temperatures or ()):
        peaked = [given for given in Blend.of(temperature).given if isinstance(given, Peaked)]
        for parameters in (peak for given in peaked for peak in given.peaks):
            ends = []
            for basis, t in zip(frame.pieces[member].bases, parameters, strict=True):
                element = element_at(basis, t)
                ends.append(basis.edges[element : element + 2])
            low, high = np.transpose(ends)
            reach = np.outer(_AROUND, high - low)
            lows = np.maximum(parameters - reach, low)
            highs = np.minimum(parameters + reach, np.nextafter(high, 0))
            unknown = np.full(len(reach), np.inf)
            yield ParameterBoxes(np.full(len(reach), member), lows, highs, unknown, unknown)


def _at_sites(frame: Frame, sites: Sites) -> Iterator[tuple[str, float, list[float]]]:
    """Yield each quantity's largest value on each path, and at the probes. Collective."""
    tables = [(curves.points, curves.values) for curves in sites.tables(frame)]
    if probes := sites.at_probes(frame):
        columns = {key: np.array([p[key] for p in probes]) for key in NAMES if key in probes[0]}
        tables.append((np.array([probe["at"] for probe in probes]), columns))
    for points, values in tables:
        for name in values.keys() & NAMES:
            rows = values[name].reshape(len(points), -1)
            sizes = rows[:, 0] if rows.shape[1] == 1 else np.linalg.norm(rows, axis=1)
            best = np.nan_to_num(sizes, nan=-np.inf).argmax()
            yield name, float(sizes[best]), points[best].tolist()
