"""The rendering of a surface: the choice of a view, and a depth buffer.

matplotlib has none, and sorting polygons gets large ones beside small ones wrong.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Indices, Mask
from .surface import DrawnSurface

_AT_ONCE = 2**16  # rows or pixels of triangles
_MARGIN = 4.25  # pixels; not whole, so that straight edges miss the pixels' centres
_ELEVATION = 26  # degrees
_LIGHT = np.array([-0.33, 0.45, 0.83])


class _Buffers(NamedTuple):
    nearness: Array
    triangle: Indices  # or −1


class Raster:
    """A surface in parallel projection. Images are (rows, columns), with row 0 at the bottom.

    The rows of `view` point rightwards, upwards and towards the viewer. `room` has the most
    columns and rows.
    """

    def __init__(self, surface: DrawnSurface, view: Array, room: tuple[int, int]) -> None:
        self.surface, self.view = surface, view
        seen = surface.points @ view.T
        self._low, spans = seen.min(axis=0), np.ptp(seen, axis=0)[:2]
        self.scale = 1 / float((spans / (np.array(room) - 2 * _MARGIN)).max())  # pixels per length
        columns, rows = np.ceil(spans * self.scale + 2 * _MARGIN).astype(int).tolist()
        self.shape = rows, columns

    def project(self, points: Array) -> Array:
        """Return the column, the row and the nearness of points (n, 3), all in pixels."""
        return np.asarray((points @ self.view.T - self._low) * self.scale + _MARGIN)

    @property
    def nearness(self) -> Array:
        """Return the depth buffer: how near the surface is at each pixel, or −∞ if absent."""
        return self._buffers.nearness

    @cached_property
    def covered(self) -> Mask:
        """Tell which pixels show the surface."""
        return np.asarray(self._buffers.triangle >= 0)

    @cached_property
    def quads(self) -> Indices:
        """Return the quadrilateral that each covered pixel shows."""
        return np.asarray(self._triangles // 2)

    def image_of(self, numbers: Indices) -> Indices:
        """Return the image that has each quadrilateral's number at its pixels, and −1 elsewhere."""
        image = np.full(self.shape, -1)
        image[self.covered] = numbers[self.quads]
        return image

    def interpolate(self, values: Array) -> Array:
        """Interpolate values (n,) from the surface's points to the covered pixels."""
        rows, columns = np.nonzero(self.covered)
        planes = self._planes(values)[:, self._triangles]
        return np.asarray(planes[0] + planes[1] * columns + planes[2] * rows)

    def brightness(self) -> Array:
        """Shade the covered pixels from 0 to 1, under a light above the viewer's left shoulder."""
        normals = self.surface.normals @ self.view.T
        light = self.interpolate(normals @ _LIGHT)
        # Normals point in or out, so turn those of a triangle that shows its back.
        return np.asarray(np.clip(light * np.sign(self._areas[self._triangles]), 0, 1))

    def outlines(self, regions: Indices) -> Mask:
        """Mark the pixels where the quads' regions meet, or the surface hides more of itself."""
        image = self.image_of(regions)
        nearness = np.where(self.covered, self.nearness, np.nan)
        lines = np.zeros(self.shape, bool)
        for marks, region, near in ((lines, image, nearness), (lines.T, image.T, nearness.T)):
            steps = np.abs(np.diff(near, axis=0))
            edge = region[1:] != region[:-1]
            edge[1:-1] |= steps[1:-1] > 6 + 3 * np.maximum(steps[2:], steps[:-2])
            marks[1:] |= edge
            marks[:-1] |= edge
        return lines

    @cached_property
    def _triangles(self) -> Indices:
        """Return the triangle that each covered pixel shows."""
        return np.asarray(self._buffers.triangle[self.covered])

    @cached_property
    def _corners(self) -> Array:
        """Return the projected triangles, of shape (3 coordinates, 3 corners, triangles)."""
        return np.asarray(self.project(self.surface.points).T[:, self.surface.triangles.T])

    @cached_property
    def _areas(self) -> Array:
        """Return twice the signed area of each triangle in the image."""
        x, y = self._corners[:2, 1:] - self._corners[:2, :1]
        return np.asarray(x[0] * y[1] - x[1] * y[0])

    def _planes(self, values: Array) -> Array:
        """Fit a + b·column + c·row to the values on each triangle, giving (3, triangles)."""
        first, *others = values[self.surface.triangles.T]
        (x, y), rise = self._corners[:2, 1:] - self._corners[:2, :1], others - first
        areas = np.where(self._areas == 0, np.inf, self._areas)
        b, c = (rise[0] * y[1] - rise[1] * y[0]) / areas, (rise[1] * x[0] - rise[0] * x[1]) / areas
        return np.array([first - b * self._corners[0, 0] - c * self._corners[1, 0], b, c])

    @cached_property
    def _buffers(self) -> _Buffers:
        """Return the nearness and the number of the nearest triangle at each pixel."""
        planes = self._planes(self.project(self.surface.points)[:, 2])
        nearness, nearest = np.full(self.shape, -np.inf), np.full(self.shape, -1)
        for triangle, row, column in self._fragments():
            near = planes[0, triangle] + planes[1, triangle] * column + planes[2, triangle] * row
            pixel = row * self.shape[1] + column
            np.maximum.at(nearness.ravel(), pixel, near)
            wins = near == nearness.ravel()[pixel]
            nearest.ravel()[pixel[wins]] = triangle[wins]
        return _Buffers(nearness, nearest)

    def _fragments(self) -> Iterator[tuple[Indices, Indices, Indices]]:
        """Yield triangles, with the rows and columns of the pixels that they cover."""
        bottom, top = np.ceil(self._corners[1].min(axis=0)), np.ceil(self._corners[1].max(axis=0))
        for triangle, row in _members(bottom, np.where(np.abs(self._areas) > 1e-6, top, bottom)):
            x, y = self._corners[:2, :, triangle]
            left, right = np.full(len(row), np.inf), np.full(len(row), -np.inf)
            for i, j in ((0, 1), (1, 2), (0, 2)):
                crosses = (y[i] <= row) != (y[j] <= row)
                at = x[i] + (x[j] - x[i]) * (row - y[i]) / np.where(crosses, y[j] - y[i], np.nan)
                left, right = np.fmin(left, at), np.fmax(right, at)
            for span, column in _members(np.ceil(left - 1e-6), np.ceil(right + 1e-6)):
                yield triangle[span], row[span], column


def _members(starts: Array, stops: Array) -> Iterator[tuple[Indices, Indices]]:
    """Yield the members of ranges, some at a time, each with the number of its range."""
    counts = (stops - starts).astype(int)
    firsts = np.cumsum(counts) - counts
    for low, high in pairwise(np.flatnonzero(np.diff(firsts // _AT_ONCE, prepend=-1, append=-1))):
        which = np.repeat(np.arange(low, high), counts[low:high])
        yield which, starts[which].astype(int) + np.arange(len(which)) + firsts[low] - firsts[which]


def view_from(azimuth: float, elevation: float) -> Array:
    """Return the view with z up from a direction in degrees: from x towards y, and towards z."""
    turn, tilt = np.radians([azimuth, elevation])
    right = np.array([-np.sin(turn), np.cos(turn), 0])
    toward = np.array([np.cos(tilt) * right[1], -np.cos(tilt) * right[0], np.sin(tilt)])
    return np.array([right, np.cross(toward, right), toward])


def best_view(surface: DrawnSurface, interest: Array, motion: Array | float = 0.0) -> Array:
    """Choose the oblique view that shows the most area, weighted by the points' `interest`.

    z is up. But a slender part lies across the picture, and bends in its plane, as far as the
    size of its `motion` along each axis tells.
    """
    spans = np.ptp(surface.points, axis=0)
    axes = np.eye(3)
    if spans.max() > 2.5 * np.median(spans):
        along = axes[spans.argmax()]
        merit = np.array([1, 1.5, 2]) * (motion + 0.1 * np.max(motion) + 1e-300) * (1 - along)
        up = axes[merit.argmax()]
        axes = np.array([along, np.cross(up, along), up])
    best, highest = axes, -1.0
    for height, degrees in product((1, -1), (-58, -122, 58, 122, -32, 32, -148, 148)):
        view = view_from(degrees, height * _ELEVATION) @ axes
        raster = Raster(surface, view, (160, 160))
        score = raster.interpolate(interest).sum() / raster.scale**2 * (1 if height > 0 else 0.8)
        if score > 1.03 * highest:  # of views that are as good, the first
            best, highest = view, score
    return best
