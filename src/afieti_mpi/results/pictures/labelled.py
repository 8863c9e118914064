"""A picture of a geometry with the numbers and names that a problem file refers to."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import ndimage

from ...base.arrays import Array, Indices
from ...geometry.topology import Face, Topology, face_name
from ...mesh.piece import Piece
from ...physics.elasticity import Isotropic
from ..output.files import PathLike
from . import canvas
from .raster import Raster, best_view
from .surface import QUADS, WHOLE, DrawnSurface, lifted, sample_surface, wanted_quads

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Boundaries = Sequence[tuple[str, Sequence[Face]]]
Picked = Sequence[tuple[str, Array]]

_BARE = "#e3e6ea"
_FILLS = "5b9bd5 f2a04a 6cbf63 e8706f a98bd3 4cc3c7 e6cf4f ee9bc9 b08968 a9d18e 9dc3e6 8c96a3"
_MARKS = (("#c1121f", "o"), ("#0b3d91", "^"), ("#0a6b2d", "s"), ("#111111", "v"), ("#7b1fa2", "D"))
_FEW_FACES = 60  # up to here, sides are named
_MOST_LABELS = 300
_MOST_POINTS = 600  # of one support or load
_MOST_ENTRIES = 36  # of one kind, in the legend
_FONT = 8.5


class _Label(NamedTuple):
    text: str
    places: Array  # (k, 2): columns and rows where it may stand, best first
    colour: str | None = None  # of its box


def draw_geometry(
    topology: Topology, boundaries: Boundaries, picked: Picked, path: PathLike
) -> None:
    """Draw the patches, the labelled boundaries, and the points that supports and loads pick.

    A 3D part is drawn from two opposite sides.
    """
    canvas.check_picture(path)
    surface, flat = _surface(topology), topology.dimension == 2
    if flat:
        rasters = [Raster(surface, np.eye(3), (9 * canvas.PIXELS, 7 * canvas.PIXELS))]
    else:
        view = best_view(surface, np.ones(len(surface.points)))
        slender = np.divide(*Raster(surface, view, (999, 999)).shape) < 0.4
        room = (11 if slender else 6) * canvas.PIXELS, 6 * canvas.PIXELS
        rasters = [Raster(surface, view * [[s], [1], [s]], room) for s in (1, -1)]

    # A face in several boundaries takes the colour of the smallest.
    owners = np.full((len(topology.patches), WHOLE + 1), -1)
    for number in sorted(range(len(boundaries)), key=lambda k: -len(boundaries[k][1])):
        owners[tuple(np.array(boundaries[number][1], dtype=int).reshape(-1, 2).T)] = number

    width, height = np.maximum(canvas.size_of(rasters[0]), (4, 1)) + 1.1
    across = 2 if not flat and width < 8 else 1
    down = len(rasters) // across
    page = max(across * width + 0.4, 7.5)
    entries = min(len(boundaries), _MOST_ENTRIES + 1) + min(len(picked), _MOST_ENTRIES + 1)
    columns = int(page // 3)
    foot = 0.25 + 0.21 * -(-entries // columns)
    figure = canvas.new_figure(page, foot + down * height + 0.9)
    for number, raster in enumerate(rasters):
        x = page / 2 + 0.2 + (number % across - (across - 1) / 2) * width
        y = foot + (down - 0.5 - number // across) * height
        axes = _draw_view(figure, (x, y), raster, topology, boundaries, owners)
        _draw_points(axes, raster, picked)
        if flat:
            _draw_scales(axes, raster)
        else:
            canvas.draw_triad(figure, x - width / 2 + 0.35, y - height / 2 + 0.45, raster.view, 3)

    top = foot + down * height + 0.55
    count = len(topology.patches)
    title = "1 patch" if count == 1 else f"{count:,} patches"
    if not flat:
        title += ", from two opposite sides"
    ends = np.array([surface.points.min(axis=0), surface.points.max(axis=0)])
    ends[np.abs(ends) <= 1e-9 * np.ptp(ends, axis=0).max()] = 0  # round-off
    spans = zip("xyz"[: topology.dimension], *ends, strict=False)
    box = ",  ".join(f"{name} from {low:.6g} to {high:.6g}" for name, low, high in spans)
    canvas.write(figure, 0.3, top, title, size=13, weight="bold")
    canvas.write(figure, 0.3, top - 0.25, box, size=10)
    key = "White labels are patches, or patch:side. Coloured labels are boundaries."
    canvas.write(figure, 0.3, top - 0.47, key, size=10)
    if entries:
        _draw_legend(figure, boundaries, picked, columns)
    canvas.save(figure, path)


def _surface(topology: Topology) -> DrawnSurface:
    law, pieces = Isotropic((0, 1), topology.dimension), []  # a piece needs a law; any will do
    for number, (patch, outer) in enumerate(zip(topology.patches, topology.outer, strict=True)):
        if outer.any() or topology.dimension == 2:
            sides = tuple(np.flatnonzero(outer).tolist())
            pieces.append(Piece(patch, patch.bases, law, number, outer=sides))
    share = QUADS / wanted_quads(pieces)
    return DrawnSurface.joined(sample_surface(pieces, share, lambda basis: basis.x[:1]))


def _draw_view(
    figure: Figure,
    centre: tuple[float, float],
    raster: Raster,
    topology: Topology,
    boundaries: Boundaries,
    owners: Indices,
) -> Axes:
    from matplotlib.colors import to_rgba_array

    faces = raster.surface.faces
    regions = faces @ [WHOLE + 1, 1]
    palette = to_rgba_array([*map(_fill, range(len(boundaries))), _BARE])[:, :3]
    colours = palette[owners.ravel()[regions[raster.quads]]]
    axes = canvas.show(figure, centre, raster, colours, regions)

    places = dict(_roomy_places(raster, regions))
    if topology.dimension == 2:
        places |= _draw_sides(axes, raster, topology, owners)
    few = topology.outer.sum() <= _FEW_FACES
    labels, named, numbered = [], set(), set()
    for (patch, side), spots in places.items():
        if side != WHOLE and few:
            labels.append(_Label(face_name((patch, side)), spots))
        elif patch not in numbered and (side == WHOLE or topology.dimension == 3):
            labels.append(_Label(str(patch), spots))
            numbered.add(patch)
    tags = []
    for face, spots in places.items():
        if (owner := int(owners[face])) >= 0 and owner not in named:
            tags.append(_Label(canvas.shown(boundaries[owner][0], 24), spots, _fill(owner)))
            named.add(owner)
    tagged = {tag.text for tag in tags if ":" in tag.text}  # a side that is listed by its own name
    labels = [label for label in labels if label.text not in tagged]
    _draw_labels(axes, [*labels, *tags] if few else [*tags, *labels])
    return axes


def _roomy_places(raster: Raster, regions: Indices) -> Iterator[tuple[Face, Array]]:
    """Yield the faces that show most, each with pixels from its middle outwards."""
    room = np.asarray(ndimage.distance_transform_edt(~raster.outlines(regions)[::2, ::2]))
    image = raster.image_of(regions)[::2, ::2]
    rows, columns = np.nonzero((image >= 0) & (room > 1))
    order = np.argsort(image[rows, columns], kind="stable")
    seen, starts = np.unique(image[rows, columns][order], return_index=True)
    groups = np.split(order, starts[1:])
    for k in sorted(range(len(seen)), key=lambda k: -len(groups[k]))[:_MOST_LABELS]:
        pixels = np.column_stack([columns[groups[k]], rows[groups[k]]])
        clear = room[rows[groups[k]], columns[groups[k]]]
        middle = pixels[clear > 0.9 * clear.max()].mean(axis=0)
        merit = np.minimum(clear, 0.9 * clear.max()) - 0.05 * np.hypot(*(pixels - middle).T)
        best = np.argsort(-merit)
        patch, side = divmod(int(seen[k]), WHOLE + 1)
        yield (patch, side), 2 * pixels[best[:: 1 + len(best) // 200]]


def _draw_sides(
    axes: Axes, raster: Raster, topology: Topology, owners: Indices
) -> dict[Face, Array]:
    """In 2D, colour the boundaries' sides. Return pixels along each side, from its middle."""
    from matplotlib.collections import LineCollection

    curves = {}
    for patch, side in np.argwhere(topology.outer | (owners[:, :4] >= 0)).tolist():
        shape = topology.patches[patch]
        edges = shape.bases[1 - side // 2].edges
        along = np.union1d(edges, np.linspace(0, 1, min(33 + 8 * len(edges), 1000)))
        end = np.array([side % 2.0])
        grid = [end, along] if side // 2 == 0 else [along, end]
        curves[patch, side] = raster.project(lifted(shape.values(grid).reshape(2, -1).T))[:, :2]
    owned = [face for face in curves if owners[face] >= 0]
    colours = [_fill(owners[face]) for face in owned]
    lines = [curves[face] for face in owned]
    axes.add_collection(LineCollection(lines, colors=colours, linewidths=3, clip_on=False))
    lengths = {face: np.hypot(*np.diff(curve, axis=0).T).sum() for face, curve in curves.items()}
    return {
        face: curves[face][np.argsort(np.abs(np.linspace(-1, 1, len(curves[face]))))]
        for face in sorted(curves, key=lambda face: -lengths[face])[:_MOST_LABELS]
    }


def _draw_labels(axes: Axes, labels: list[_Label]) -> None:
    """Put each label at its first free place. A boundary's may stand aside, with a line to it."""
    taken = np.zeros((0, 4))  # centres and half sizes
    em = _FONT / 72 * canvas.PIXELS
    turns = np.radians([90, 270, 45, 135, 225, 315, 0, 180])  # above and below are tried first
    aside = em * np.array([(r * np.cos(t), r * np.sin(t)) for r in (2.2, 3.2, 4.2) for t in turns])
    for text, own, colour in labels:
        half = em * np.array([0.33 * len(text) + 0.35, 0.85])
        places = np.vstack([own, own[0] + aside]) if colour else own
        clash = np.abs(places[:, None] - taken[:, :2]) < half + taken[:, 2:]
        free = ~np.any(np.all(clash, axis=2), axis=1)
        if free.any():
            k = int(free.argmax())
            box = {"boxstyle": "round,pad=0.2", "facecolor": colour or "white", "linewidth": 0.7}
            box |= {"edgecolor": canvas.INK} if colour else {"edgecolor": "none", "alpha": 0.8}
            x, y = places[k]
            label = axes.text(x, y, text, ha="center", va="center", bbox=box, **canvas.PLAIN)
            label.set(size=_FONT, color="black", weight="bold" if colour else "normal", zorder=5)
            if k >= len(own):
                axes.plot(*np.array([own[0], places[k]]).T, c=canvas.INK, lw=0.7, clip_on=False)
            taken = np.vstack([taken, [x, y, *half]])


def _draw_points(axes: Axes, raster: Raster, picked: Picked) -> None:
    """Mark the points that supports and loads pick, faintly where the surface hides them."""
    farthest = ndimage.minimum_filter(raster.nearness, 3)
    for (_, points), (colour, marker) in zip(picked, cycle(_MARKS), strict=False):
        if len(points):
            chosen = np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS]
            x, y, near = raster.project(lifted(points[chosen])).T
            behind = ndimage.map_coordinates(np.maximum(farthest, -1e9), [y, x], order=0)
            seen, size = near >= behind - 8, 50 if len(points) < 10 else 14
            for some, alpha in ((~seen, 0.12), (seen, 0.9)):
                dots = axes.scatter(x[some], y[some], size, colour, marker=marker, alpha=alpha)
                dots.set(edgecolor="white", linewidth=0.4, clip_on=False, zorder=4)


def _draw_scales(axes: Axes, raster: Raster) -> None:
    """In 2D, draw the coordinates along the bottom and the left."""
    from matplotlib.ticker import MaxNLocator

    axes.set_axis_on()
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_position(("outward", 16))
    for k, axis in enumerate((axes.xaxis, axes.yaxis)):
        low, high = raster.surface.points[:, k].min(), raster.surface.points[:, k].max()
        count = max(1, int(canvas.size_of(raster)[k]))
        ticks = np.array(MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(low, high))
        ticks = ticks[np.abs(ticks - (low + high) / 2) <= 0.501 * (high - low)]
        places = raster.project(np.outer(ticks, np.eye(3)[k]))[:, k]
        axis.set_ticks(places, [f"{tick + 0:.10g}" for tick in ticks], size=8)


def _draw_legend(figure: Figure, boundaries: Boundaries, picked: Picked, columns: int) -> None:
    from matplotlib.lines import Line2D

    handles, texts = [], []
    fills = [(_fill(number), "s") for number in range(len(boundaries))]
    for entries, marks, size in ((boundaries, fills, 10), (picked, cycle(_MARKS), 5)):
        for (label, _), (colour, marker) in zip(entries[:_MOST_ENTRIES], marks, strict=False):
            handles.append(Line2D([], [], color=colour, marker=marker, markersize=size, lw=0))
            texts.append(canvas.shown(label, 38))
        if len(entries) > _MOST_ENTRIES:
            handles.append(Line2D([], [], lw=0))
            texts.append(f"and {len(entries) - _MOST_ENTRIES:,} more")
    blanks = [" "] * len(handles)  # matplotlib would drop a label that starts with an underscore
    legend = figure.legend(
        handles, blanks, loc="lower center", ncols=columns, frameon=False, fontsize=9
    )
    for entry, text in zip(legend.get_texts(), texts, strict=True):
        entry.set(text=text, **canvas.PLAIN)


def _fill(number: int) -> str:
    colours = _FILLS.split()
    return f"#{colours[number % len(colours)]}"
