"""A drawing of a part's edges as SVG, for notebooks."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from ..base.arrays import Array
from ..splines.nurbs import Nurbs

_ROOM = np.array([520, 360])  # pixels
_MOST_PATCHES = 2000  # Of more, an even selection is drawn, so that the notebook stays small.
# Rightwards and upwards on the page, as seen from an azimuth of −58° and an elevation of 26°.
_VIEW = np.array([[0.848, 0.530, 0.0], [-0.232, 0.372, 0.899]])


def sketch(patches: Sequence[Nurbs]) -> str:
    """Return the edges of the patches in parallel projection, with z up, or in 2D with y up."""
    some = patches[:: 1 + (len(patches) - 1) // _MOST_PATCHES]
    view = _VIEW if len(patches[0].bases) == 3 else np.eye(2)
    curves = [edge @ view.T * [1, -1] for patch in some for edge in _edges(patch)]
    points = np.concatenate(curves)
    low, spans = points.min(axis=0), np.ptp(points, axis=0)
    scale = 1 / ((spans / _ROOM).max() or 1)
    width, height = np.ceil(spans * scale + 8).astype(int)
    pixels = ((curve - low) * scale + 4 for curve in curves)
    lines = dict.fromkeys("M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in line) for line in pixels)
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}">'
        f'<path fill="none" stroke="#3a76b0" stroke-linejoin="round" d="{"".join(lines)}"/></svg>'
    )


def _edges(patch: Nurbs) -> list[Array]:
    """Return points (n, d) along each edge of a patch."""
    d, edges = len(patch.bases), []
    for axis, basis in enumerate(patch.bases):
        along = np.linspace(0, 1, min(16 * len(basis.edges), 200))
        along = basis.edges if basis.degree == 1 else np.union1d(along, basis.edges)
        points = patch.values([along if k == axis else np.array([0.0, 1.0]) for k in range(d)])
        points = np.moveaxis(points, (1 + axis, 0), (-2, -1))
        edges += [points[corner] for corner in product((0, 1), repeat=d - 1)]
    return edges
