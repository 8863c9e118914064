"""The splines of splinepy and geomdl are turned here into patches, by their attributes alone."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..base import checks
from ..base.arrays import Array
from ..base.checks import labelled, shown
from ..base.errors import InputError
from .formats.contents import Contents, check_dimensions, patch_of
from .patch import Patch, check_patch_count


def contents_of_splines(given: Any) -> Contents:
    """Return the patches of one spline, of several, or of a splinepy Multipatch with its labels."""
    splines = getattr(given, "patches", given)
    single = any(hasattr(splines, name) for name in ("control_points", "ctrlpts"))
    contents = Contents()
    for spline in splines if isinstance(splines, Iterable) and not single else [splines]:
        with labelled(f"spline {len(contents.patches)}"):
            contents.patches.append(_patch(spline))
    check_patch_count(len(contents.patches))
    # A Multipatch has a neighbour for each side, or else the negative of a boundary's id.
    if splines is not given and hasattr(given, "interfaces"):
        table = np.asarray(given.interfaces)
        for number in np.unique(-table[table < 0]).tolist():
            faces = np.argwhere(table == -number).tolist()
            contents.boundaries[number] = [(patch, side) for patch, side in faces]
    return contents


def _patch(spline: Any) -> Patch:
    if getattr(spline, "trims", None):
        raise InputError("it is trimmed; divide what the trims leave into untrimmed patches")
    if hasattr(spline, "control_points") and hasattr(spline, "degrees"):
        degrees, points = [*spline.degrees], spline.control_points
        # A Bézier spline has no knots.
        knots = getattr(spline, "knot_vectors", None) or [np.repeat([0, 1], p + 1) for p in degrees]
        fastest_first = list(range(len(degrees)))
    elif hasattr(spline, "ctrlpts") and hasattr(spline, "knotvector"):
        degrees, points, knots = np.ravel(spline.degree).tolist(), spline.ctrlpts, spline.knotvector
        fastest_first = [1, 0, 2][: len(degrees)]
    else:
        raise InputError(f"{shown(spline)} is not a spline of splinepy or geomdl")
    points = checks.real_array("its control points", points)
    check_dimensions(len(degrees), points.shape[-1] if points.ndim == 2 else 0)
    vectors = [checks.real_array("its knots", [*vector]) for vector in knots]
    sizes = [len(vector) - int(p) - 1 for vector, p in zip(vectors, degrees, strict=False)]
    if len(vectors) != len(degrees) or min(sizes) < 1 or np.prod(sizes) != len(points):
        raise InputError(f"its knots and degrees do not fit its {len(points)} control points")
    rows = np.arange(len(points)).reshape([sizes[axis] for axis in fastest_first], order="F")
    rows = rows.transpose(fastest_first).ravel(order="F")
    weights: Array | None = getattr(spline, "weights", None)
    if weights is not None:
        weights = checks.real_array("its weights", weights).ravel()
        if len(weights) != len(points):
            raise InputError(f"it has {len(weights)} weights for {len(points)} control points")
    return patch_of(vectors, sizes, points[rows], None if weights is None else weights[rows])
