"""The placing of rasters on a matplotlib figure, without pyplot or a display."""

from __future__ import annotations

import os
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...base.arrays import Array, Indices
from ...base.errors import InputError
from ..output.files import PathLike, prepare_output, replacing
from .raster import Raster

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".svg", ".pdf")
PIXELS = 240  # per inch of a raster: more than the file's, which smooths the edges
_DPI = 150
INK = "#20242b"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # text stays text


def check_picture(path: PathLike) -> None:
    """Refuse a picture that could not be drawn or written, and create its folder."""
    if find_spec("matplotlib") is None:
        raise InputError(f"{path}: a picture needs matplotlib; pip install matplotlib")
    prepare_output(path)
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"{os.fspath(path)}: a picture's name must end in {' or '.join(SUFFIXES)}")


def new_figure(width: float, height: float) -> Figure:
    """Make a blank figure. Its size, and every place on it, is in inches."""
    from matplotlib.figure import Figure

    figure = Figure((width, height), dpi=_DPI, facecolor="white")
    figure.set_layout_engine("none")
    return figure


def new_axes(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Add axes at a place on the figure."""
    x, y = figure.get_size_inches()
    return figure.add_axes((left / x, bottom / y, width / x, height / y))


def write(figure: Figure, x: float, y: float, text: str, **style: Any) -> None:
    """Write text at a place on the figure, never as mathematics or TeX."""
    figure.text(x, y, text, transform=figure.dpi_scale_trans, color=INK, **PLAIN, **style)


def shown(text: str, limit: int) -> str:
    """Return a user's text in one line of at most `limit` characters."""
    text = "".join(c if c.isprintable() else " " for c in text)
    return text if len(text) <= limit else f"{text[: limit - 1]}…"


def size_of(raster: Raster) -> tuple[float, float]:
    """Return a raster's width and height in inches."""
    return raster.shape[1] / PIXELS, raster.shape[0] / PIXELS


def show(
    figure: Figure, centre: tuple[float, float], raster: Raster, colours: Array, regions: Indices
) -> Axes:
    """Shade the covered pixels' colours (k, 3), and outline the quads' regions.

    The axes' coordinates are the raster's columns and rows.
    """
    image = np.ones((*raster.shape, 3), np.float32)
    flat = (raster.view == np.eye(3)).all()
    image[raster.covered] = colours * (1 if flat else 0.66 + 0.36 * raster.brightness()[:, None])
    lines = raster.outlines(regions)
    # Where patches are many or thin, strong outlines would hide the colours.
    crowding = (lines & raster.covered).sum() / max(1, raster.covered.sum())
    image[lines] *= np.interp(crowding, [0.04, 0.3, 1], [0.2, 0.75, 0.9])
    width, height = size_of(raster)
    axes = new_axes(figure, centre[0] - width / 2, centre[1] - height / 2, width, height)
    pixels = (255 * np.clip(image, 0, 1)).round().astype(np.uint8)
    axes.imshow(pixels, origin="lower", aspect="auto", interpolation="hanning")
    axes.set_autoscale_on(False)
    axes.set_axis_off()
    return axes


def draw_triad(figure: Figure, x: float, y: float, view: Array, dimension: int) -> None:
    """Draw the directions of the coordinate axes, from the point (x, y)."""
    axes = new_axes(figure, x - 0.5, y - 0.5, 1, 1)
    axes.set(xlim=(-1.5, 1.5), ylim=(-1.5, 1.5))
    axes.set_axis_off()
    for name, (right, up, _) in zip("xyz"[:dimension], view.T, strict=False):
        if np.hypot(right, up) < 0.1:  # it points at the viewer
            continue
        axes.arrow(0, 0, right, up, head_width=0.12, length_includes_head=True, color=INK, lw=0.7)
        out = 1 + 0.27 / np.hypot(right, up)
        axes.text(out * right, out * up, name, ha="center", va="center", size=9, color=INK, **PLAIN)


def save(figure: Figure, path: PathLike) -> None:
    """Write the figure to a file, which is either whole or absent."""
    with replacing(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(draft, format=Path(path).suffix[1:].lower(), dpi=_DPI, facecolor="white")
