"""A picture of the deformed surface, coloured by a field, above the plots of the paths."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...base.arrays import Array, Indices
from ...base.checks import listing
from ...base.errors import InputError
from ...fem.grid import GridBasis
from ...parallel.comm import together, total
from ...physics.tensors import principal, von_mises
from ...splines.search import lengths
from ..entries import Vibration
from ..frame import Frame
from ..maxima import NAMES, Maximum, maxima
from ..output.files import PathLike
from ..sample import CONTINUOUS, TENSOR_PARTS, VECTORS, Sample, pictured
from ..sites.located import Sites
from ..sites.paths import Curves
from ..skin.recovery import with_skin
from . import canvas
from .raster import Raster, best_view, view_from
from .surface import (
    QUADS,
    WHOLE,
    DrawnSurface,
    element_numbers,
    lifted,
    sample_surface,
    wanted_quads,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROOM = (8 * canvas.PIXELS, 6 * canvas.PIXELS)
_ROW = 2.5  # inches for the plots of one path
_MOST_PATHS = 40  # more rows would pass the size that viewers open
_SAME = 1e-3  # a value on the surface this close to the maximum is the maximum


class Shown(NamedTuple):
    """A number at each point: a component of a quantity, or without one its size."""

    title: str
    quantity: str
    component: int | None = None

    def of(self, sample: Sample) -> Array:
        """Return the values, of shape (m, q)."""
        values = sample[self.quantity]
        if self.component is not None:
            return np.asarray(values[self.component])
        return principal(values)[0] if self.quantity == "strain" else lengths(values)


def _parts(title: str, quantity: str, parts: Collection[str]) -> dict[str, Shown]:
    return {f"{quantity}_{p}": Shown(f"{title} {p}", quantity, k) for k, p in enumerate(parts)}


FIELDS = {
    "von_mises": Shown("Von Mises stress", "von_mises", 0),
    "displacement": Shown("Displacement", "displacement"),
    **_parts("Displacement", "displacement", "xyz"),
    "stress": Shown("Von Mises stress", "von_mises", 0),
    **_parts("Stress", "stress", TENSOR_PARTS),
    "principal": Shown("Principal stress 1", "principal", 0),
    **_parts("Principal stress", "principal", "123"),
    "strain": Shown("Principal strain 1", "strain"),
    **_parts("Strain", "strain", TENSOR_PARTS),
    "temperature": Shown("Temperature", "temperature", 0),
    "heat_flux": Shown("Heat flux", "heat_flux"),
    **_parts("Heat flux", "heat_flux", "xyz"),
    "estimated_error": Shown("Estimated error by element", "estimated_error", 0),
}


def field_named(name: str | None, quantities: Collection[str], dimension: int) -> Shown:
    """Return the field of this name, or the usual one. Refuse one that the quantities lack."""
    names = [
        key
        for key, shown in FIELDS.items()
        if shown.quantity in quantities and (dimension == 3 or not key.endswith("_z"))
    ]
    if name is None or name in names:
        return FIELDS[name or names[0]]
    close = [] if name in list(FIELDS) else get_close_matches(str(name), names, n=1)
    hint = f"did you mean {close[0]}" if close else f"it has {', '.join(names)}"
    raise InputError(f"this problem has no field {name!r} to draw; {hint}")


def write_picture(
    cases: Mapping[str, Frame],
    sites: Sites,
    path: PathLike,
    field: str | None,
    view: Sequence[float] | None,
    case: str | None,
) -> None:
    """Draw one of some named frames, by default the first, as rank 0 asks. The call is collective.

    Every rank samples its surface, and rank 0 draws.
    """
    comm = next(iter(cases.values())).comm
    field, view, case = comm.bcast((field, view, case))
    with together(comm):
        check_case(case, list(cases))
    name = case or next(iter(cases))
    frame = with_skin(cases[name])
    d = frame.dimension
    share = QUADS / total(comm, [wanted_quads(frame.pieces)])[0]
    with together(comm):
        shown, camera = field_named(field, pictured(frame), d), checked_view(view, d)
        if comm.rank == 0:
            canvas.check_picture(path)

        def values_of(basis: GridBasis) -> Array:
            """Return the field, a number for the element, and the displacement."""
            sample = Sample(frame, basis)
            moved = np.zeros_like(basis.x) if frame.conduction else sample.values
            return np.array([shown.of(sample), element_numbers(basis, share), *moved])

        parts = sample_surface(frame.pieces, share, values_of)
    curves = sites.tables(frame)[:_MOST_PATHS]
    peaks = maxima(frame, sites, [n for n in NAMES if n in (shown.quantity, "displacement")])
    gathered = comm.gather(parts)
    with together(comm):
        if gathered:
            surface = DrawnSurface.joined([part for rank in gathered for part in rank])
            _draw(surface, shown, camera, _caption(name, frame), curves, path, peaks)


def check_case(case: str | None, names: Sequence[str]) -> None:
    """Refuse the name of a load case, combination or mode that is not among these."""
    if case is not None and (not case or case not in names):
        known = f"it has {listing(names)}" if any(names) else "it has no load cases"
        raise InputError(f"this problem has no case {case!r} to draw; {known}")


def checked_view(view: Any, dimension: int) -> Array | None:
    """Return the frame of a user's view, or None if it is left to us."""
    if view is None:
        return np.eye(3) if dimension == 2 else None
    if dimension == 2:
        raise InputError("a 2D part is drawn in its plane, so it takes no view")
    try:
        azimuth, elevation = map(float, np.ravel(view))
    except (TypeError, ValueError):
        azimuth = elevation = np.nan
    if not (np.isfinite(azimuth) and abs(elevation) <= 90):
        raise InputError(
            f"view = {view!r} must be an azimuth, and an elevation from -90 to 90, in degrees"
        )
    return view_from(azimuth, elevation)


def magnification(surface: DrawnSurface, displacement: Array) -> float:
    """Choose a round factor that shows the deformation plainly, yet keeps the part recognisable."""
    spread = np.linalg.norm(np.ptp(displacement, axis=0))
    if spread <= 1e-10 * np.abs(displacement).max():
        return 1.0
    factor = 0.1 * np.linalg.norm(np.ptp(surface.points, axis=0)) / spread
    # No more than a twentieth of the quads' edges may be stretched by over a quarter.
    starts, ends = surface.quads[:, [0, 0]], surface.quads[:, [1, 2]]
    edges, moves = (values[ends] - values[starts] for values in (surface.points, displacement))
    squares = (edges * edges).sum(axis=2)
    proper = squares > 1e-12 * squares.max()
    strain = np.quantile(np.abs((edges * moves).sum(axis=2))[proper] / squares[proper], 0.95)
    factor /= max(1, factor * strain / 0.25)
    power = 10.0 ** np.floor(np.log10(factor))
    return float(power * max(step for step in (1, 2, 5) if step * power <= 1.001 * factor))


def _draw(
    surface: DrawnSurface,
    shown: Shown,
    view: Array | None,
    caption: str,
    curves: Sequence[Curves],
    path: PathLike,
    peaks: Mapping[str, Maximum],
) -> None:
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize

    values, elements, *moves = surface.values.T
    values, dimension = np.nan_to_num(values), len(moves)
    top, inside = float(values.max()), ""
    is_part = shown.quantity in VECTORS and shown.component is not None
    if (peak := peaks.get(shown.quantity)) and not is_part:  # the report's, and not the samples'
        if dimension == 2 or peak.on_surface or top >= peak.value - _SAME * abs(peak.value):
            values, top = np.minimum(values, peak.value), peak.value
        else:
            inside = f"  Inside up to {peak.value:.3g}."
    displacement = lifted(np.transpose(moves))
    factor = magnification(surface, displacement)
    deformed = replace(surface, points=surface.points + factor * displacement)
    if view is None:
        interest = 0.2 + np.abs(values) / (np.abs(values).max() or 1)
        view = best_view(deformed, interest, np.ptp(displacement, axis=0))
    raster = Raster(deformed, view, _ROOM)

    low, high = _scale(values, top, clipped=shown.quantity not in (*CONTINUOUS, "estimated_error"))
    # The colour map's ends are too dark for shading to show.
    palette = ListedColormap(colormaps["turbo"](np.linspace(0.05, 0.95, 256)))
    colours, firsts = ScalarMappable(Normalize(low, high), palette), surface.quads[:, 0]
    stepped = shown.quantity == "estimated_error"
    seen = values[firsts[raster.quads]] if stepped else raster.interpolate(values)
    pixels = _with_elements(raster, colours.to_rgba(seen)[:, :3], elements[firsts].astype(int))

    width, height = np.maximum(canvas.size_of(raster), (8 if curves else 5.5, 1.8))
    foot = _ROW * len(curves)
    figure = canvas.new_figure(width + 2.5, foot + height + 1.4)
    regions = surface.faces @ [WHOLE + 1, 1]
    canvas.show(figure, (1 + width / 2, foot + 0.5 + height / 2), raster, pixels, regions)
    canvas.draw_triad(figure, 0.55, foot + 0.55, view, dimension)
    length = min(height, 4.0)
    bar = canvas.new_axes(figure, width + 1.4, foot + 0.5 + (height - length) / 2, 0.2, length)
    if values.min() < low:
        arrows = "both" if top > high else "min"
    else:
        arrows = "max" if top > high else "neither"
    figure.colorbar(colours, cax=bar, extend=arrows)
    bar.ticklabel_format(axis="y", scilimits=(-3, 5), useOffset=False)
    bar.yaxis.set_offset_position("left")
    bar.tick_params(labelsize=9)
    title = f"{shown.title}: {canvas.shown(caption, 45)}" if caption else shown.title
    canvas.write(figure, 0.3, foot + height + 1.05, title, size=13, weight="bold")
    facts = f"On the surface from {values.min():.3g} to {top:.3g}.{inside}"
    if "displacement" in peaks:
        largest = peaks["displacement"].value
        facts += f"  Displacement up to {largest:.3g}, drawn × {factor:g}."
    canvas.write(figure, 0.3, foot + height + 0.8, facts, size=10)
    _draw_paths(figure, curves)
    canvas.save(figure, path)


def _caption(name: str, frame: Frame) -> str:
    """Return a frame's name, if it has one, with a mode's frequency or factor."""
    if not name or frame.mode is None:
        return name
    if isinstance(frame.mode, Vibration):
        return f"{name}, at frequency {frame.mode.frequency:.6g}"
    return f"{name}, at load factor {frame.mode.factor:.6g}"


def _scale(values: Array, top: float, clipped: bool) -> tuple[float, float]:
    """Return the ends of the colour scale. Round-off in a uniform field must not take it up.

    Nor may the peak at a sharp corner, in a field that is `clipped`.
    """
    low, high = float(values.min()), top
    usual = float(np.quantile(np.abs(values), 0.99))
    if clipped and usual > 0:
        low = -1.5 * usual if low < -3 * usual else low
        high = 1.5 * usual if high > 3 * usual else high
    if high - low > (1e-3 if clipped else 1e-6) * max(high, -low):
        return low, high
    return min(0, 2 * high), max(0, 2 * high) if high else 1


def _with_elements(raster: Raster, pixels: Array, elements: Indices) -> Array:
    """Darken the pixels between the quads' elements, unless those are too small to tell apart."""
    image, lines = raster.image_of(elements), np.zeros(raster.shape, bool)
    lines[1:] = image[1:] != image[:-1]
    lines[:, 1:] |= image[:, 1:] != image[:, :-1]
    seen = lines[raster.covered]
    pixels[seen] *= np.interp(seen.mean() if len(seen) else 0, [0.05, 0.2, 0.3], [0.5, 0.75, 1])
    return pixels


def _draw_paths(figure: "Figure", paths: Sequence[Curves]) -> None:
    """Plot the stress and the displacement of each path, and its temperature and heat flux."""
    width = figure.get_size_inches()[0]
    for row, (name, distance, _, found) in enumerate(reversed(paths)):
        plotted = ("stress", "displacement", "temperature", "heat_flux")
        keys, bottom = [key for key in plotted if key in found][:3], row * _ROW
        canvas.write(figure, 0.3, bottom + _ROW - 0.25, canvas.shown(name, 60), weight="bold")
        step = (width - 0.1) / len(keys)
        for column, key in enumerate(keys):
            left = 0.8 + column * step
            axes = canvas.new_axes(figure, left, bottom + 0.45, step - 0.8, _ROW - 1.05)
            values = found[key]
            parts = TENSOR_PARTS if key == "stress" else "xyz"
            noise = 1e-6 * np.nan_to_num(np.abs(values)).max()
            for k, curve in enumerate(values.T):
                if not k or (np.abs(curve) > noise).any():
                    axes.plot(distance, curve, f"C{k}", lw=1.2, label=parts[k])
            if key == "stress":
                axes.plot(distance, von_mises(values.T), "k--", lw=1.2, label="von Mises")
            if values.shape[1] > 1:
                axes.legend(fontsize=7, ncols=2, framealpha=0.6, handlelength=1.4)
            axes.set_title(key.replace("_", " "), size=9, loc="right")
            axes.set_xlabel("distance", size=8, labelpad=1)
            axes.set_xlim(0, distance[-1])
            axes.ticklabel_format(scilimits=(-3, 5), useOffset=False)
            axes.tick_params(labelsize=8)
            axes.yaxis.get_offset_text().set_fontsize(8)
            axes.grid(alpha=0.25)
