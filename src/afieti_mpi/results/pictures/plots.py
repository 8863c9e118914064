"""Plots of the solution along the paths, in rows at the foot of a picture."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...physics.tensors import von_mises
from ..sample import TENSOR_PARTS
from ..sites.paths import Curves
from . import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ROW = 2.5  # inches per path
MOST_PATHS = 40  # more rows would pass the size that viewers open


def draw_paths(figure: Figure, paths: Sequence[Curves]) -> None:
    """Plot the stress and the displacement of each path, and its temperature and heat flux."""
    width = figure.get_size_inches()[0]
    for row, (name, distance, _, found) in enumerate(reversed(paths)):
        keys = [
            key for key in ("stress", "displacement", "temperature", "heat_flux") if key in found
        ]
        keys, bottom = keys[:3], row * ROW
        canvas.write(figure, 0.3, bottom + ROW - 0.25, canvas.shown(name, 60), weight="bold")
        for column, key in enumerate(keys):
            step = (width - 0.1) / len(keys)
            axes = canvas.new_axes(
                figure, 0.8 + column * step, bottom + 0.45, step - 0.8, ROW - 1.05
            )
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
