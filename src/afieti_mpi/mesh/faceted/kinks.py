"""Telling the kinks between the facets of one smooth surface from real corners.

A run of like kinks is a curved surface. Small kinks that turn back and forth come from rounded
coordinates. A lone kink is a corner, and so are the two of a chamfer. Quadratic elements follow the
curvature themselves, so their kinks are errors, which are alike in neither size nor sign.
"""

import numpy as np

from ...base.arrays import Array, Indices, Mask
from .facets import Facets

# Directions that are closer than this are tangent, and count as one. Corners of 1° must be kept,
# while coordinates with six digits can turn the normals of a smooth surface by a tenth of that.
TANGENT_DEGREES = 0.5

_NONE = 1e-7  # a smaller kink is round-off
_SHARPEST = np.radians(40)  # a circle has ten facets or more, so an octagon keeps its corners
# The most that rounding does: a kink, and a step as a share of the size of all the facets.
_ROUGHEST, _HIGHEST_STEP = np.radians(8), 0.01
_NEAR = 6  # facets, within which small kinks form a run even if there are none between them
_STRAY = 1.5  # rounded points stray from their plane by at most this many of their steps
_ALIKE = 2.5  # the largest ratio of like sizes; a fillet's first kink is half of its others
_SCATTER = 8.0  # a random error is at most this many times the median of a few
_AMPLIFIED = 3.0  # rounding kinks quadratic elements by this many times as much as linear ones


def smooth_ridges(facets: Facets) -> tuple[Mask, Mask]:
    """Tell which ridges lie within a smooth surface, and which of those show that it is faceted."""
    partners, widths, signed = facets.partners, facets.widths, facets.kinks
    kinks, opposite, spans = np.abs(signed), np.arange(len(partners)) ^ 1, _spans(facets)
    is_mild = kinks <= _SHARPEST

    def either_side(flags: Mask) -> Mask:
        return np.asarray(is_mild & (flags | flags[partners]))

    # These compare each ridge with the next one across its facet.
    curvatures = kinks / (widths + widths[partners]).clip(facets.tolerance)
    is_like = _alike(kinks, kinks[opposite]) | _alike(curvatures, curvatures[opposite])
    reverses = signed * signed[opposite] < 0
    is_like &= is_mild & is_mild[opposite] & (np.minimum(kinks, kinks[opposite]) > _NONE)
    is_even = _alike(widths, widths[partners])
    size = float(np.linalg.norm(np.ptp(facets.points, axis=(0, 1))))
    is_rough = is_even & (kinks <= _ROUGHEST) & (kinks * spans <= _HIGHEST_STEP * size)
    is_like &= ~reverses | (is_rough & is_rough[opposite])

    inside = is_like & is_like[partners]
    # Two kinks alone are an arc if their surface has just three like facets. If they turn back and
    # forth, those are a taper, and it takes more facets to make them noise.
    is_last = ~is_mild[opposite[partners]] & is_even
    is_pair = (is_last & is_last[opposite]) != reverses
    runs = inside | either_side(is_like & (inside[opposite] | is_pair))
    # Rounding can bend a finely meshed curve at only some of its nodes.
    others = _alike(kinks, _ahead(kinks, partners, is_mild)).sum(axis=0)
    runs |= is_rough & (kinks > _NONE) & (others + others[partners] >= 2)
    facet = np.arange(len(partners)) // len(facets.middles)
    is_rough |= kinks <= _NONE
    runs |= is_rough & on_rough_planes(facets, is_rough)[facet]
    runs |= _errors_of_arcs(facets, is_mild, _AMPLIFIED * _HIGHEST_STEP * size) & (kinks > _NONE)

    smooth = runs | (kinks <= np.radians(TANGENT_DEGREES))
    noise = np.where(is_like & reverses, np.minimum(kinks, kinks[opposite]), 0)
    for _ in range(3):  # a kink may be like none in its row, and yet not stand out
        surface = facets.joined_by(smooth)[facet]
        known = np.where(smooth, kinks, 0)
        bounds = np.maximum(known[opposite], _ALIKE * _largest(surface, noise))
        bounds = np.maximum(bounds, _ALIKE * _largest(surface, noise * spans) / spans)
        is_enclosed = surface == surface[partners]
        bounds = np.maximum(bounds, _ALIKE * _largest(facet, known) * is_enclosed)
        smooth |= either_side(kinks <= bounds)
    return smooth, runs


def on_rough_planes(facets: Facets, ridges: Mask) -> Mask:
    """Tell which facets some ridges join into a surface that is a plane but for rounding.

    Such a surface has kinks both ways, and strays from its plane by no more than their steps.
    """
    surface, points = facets.joined_by(ridges), facets.points[:, facets.corners]
    counts, d = np.bincount(surface), points.shape[2]
    centres, spreads = np.zeros((len(counts), d)), np.zeros((len(counts), d, d))
    np.add.at(centres, surface, points.mean(axis=1) / counts[surface, None])
    points = points - centres[surface, None]
    np.add.at(spreads, surface, points.mT @ points)
    normals = np.linalg.eigh(spreads)[1][surface, :, :1]
    strays = _largest(surface, np.abs(points @ normals).max(axis=(1, 2)))
    small = ridges & (np.abs(facets.kinks) <= _ROUGHEST)
    heights = np.abs(facets.kinks) * _spans(facets)
    steps = [
        np.where(small & (sign * facets.kinks > _NONE), heights, 0).reshape(len(points), -1)
        for sign in (1, -1)
    ]
    noise = np.minimum(*(_largest(surface, way.max(axis=1)) for way in steps))
    return np.asarray((counts[surface] > 3) & (strays < _STRAY * noise))


def _errors_of_arcs(facets: Facets, is_mild: Mask, highest: float) -> Mask:
    """Tell at which ridges quadratic elements kink by no more than the errors of their nodes.

    Such errors make steps in both the kinks and the bends, up to `highest`, all along a row.
    """
    (kinks, bends), partners, spans = facets.arcs, facets.partners, _spans(facets)
    bends = np.maximum(bends, bends[partners])
    steps = np.where(is_mild & (kinks * spans <= highest), np.minimum(kinks, bends) * spans, 0)
    ahead = _ahead(steps, partners, is_mild)
    rows = np.sort(np.nan_to_num([steps, *ahead, *ahead[:, partners]], nan=-1), axis=0)[::-1]
    # The median, but at most the third largest, since two kinks may be a chamfer.
    middle = np.maximum((rows >= 0).sum(axis=0) // 2, 2)
    medians = rows[middle, np.arange(len(steps))].clip(0) * is_mild
    surface = np.repeat(facets.joined_by(is_mild), len(facets.middles))
    # Weighted by themselves, the medians leave out the rows that are exact, as along an axis.
    usual = np.bincount(surface, medians**2) / np.bincount(surface, medians).clip(1e-300)
    is_noise = kinks * spans < np.minimum(_SCATTER * usual[surface], highest)
    is_tangent = (kinks <= np.radians(TANGENT_DEGREES)) & (_ALIKE * kinks < np.abs(facets.kinks))
    return np.asarray(is_mild & (is_noise | (is_tangent & (bends > _NONE))))


def _ahead(values: Array, partners: Indices, is_mild: Mask) -> Array:
    """Return the values (_NEAR, ridges) in the row from each ridge across its facet.

    They are NaN from the first corner on.
    """
    ridges, is_open, found = np.arange(len(values)), is_mild, []
    for _ in range(_NEAR):
        is_open = is_open & is_mild[ridges ^ 1]
        found.append(np.where(is_open, values[ridges ^ 1], np.nan))
        ridges = partners[ridges ^ 1]
    return np.array(found)


def _spans(facets: Facets) -> Array:
    """Return the narrower of each ridge's two widths. A kink times that is the kink's step."""
    narrower = np.minimum(facets.widths, facets.widths[facets.partners])
    return np.asarray(narrower.clip(facets.tolerance))


def _alike(first: Array, second: Array) -> Mask:
    return np.asarray((first <= _ALIKE * second) & (second <= _ALIKE * first))


def _largest(groups: Indices, values: Array) -> Array:
    """Return for each value the largest in its group."""
    largest = np.zeros(groups.max() + 1)
    np.maximum.at(largest, groups, values)
    return largest[groups]
