"""This module reads GoTools' .g2 format, which Splipy and IFEM use too."""

import re

from ...base.checks import labelled
from ...base.errors import InputError
from ..patch import Patch, check_counts, check_patch_count, check_weights, checked_basis
from .contents import Contents, check_dimensions, patch_of, point_count
from .text import Numbers

_PARAMETERS = {100: 1, 200: 2, 700: 3}  # of each class of spline
_OTHER_CLASSES = {210: "a trimmed surface", 710: "a trimmed volume", 293: "LR", 294: "a T-spline"}


def read_gotools(text: str) -> Contents:
    """Read the text of a .g2 file, which holds patches and nothing else."""
    stream, contents = Numbers(re.sub("#.*", "", text)), Contents()
    while stream.remaining:
        with labelled(f"patch {len(contents.patches)}"):
            contents.patches.append(_patch(stream))
    check_patch_count(len(contents.patches))
    return contents


def _patch(stream: Numbers) -> Patch:
    kind, _, _, colours = stream.integers(4).tolist()
    if kind not in _PARAMETERS:
        raise InputError(
            f"its class {kind} is {_OTHER_CLASSES.get(kind, 'not a spline')}; those that can be "
            "solved are 200 (a plane surface) and 700 (a volume)"
        )
    stream.take(colours)
    space, rational = stream.integers(2).tolist()
    check_dimensions(_PARAMETERS[kind], space)
    if rational not in (0, 1):
        raise InputError(f"its flag for weights is {rational}, not 0 or 1")
    knots, sizes = [], []
    for direction in "uvw"[: _PARAMETERS[kind]]:
        size, order = stream.integers(2).tolist()
        check_counts(order - 1, size)
        knots.append(stream.take(size + order))
        sizes.append(size)
        checked_basis(knots[-1], size, direction)
    width = space + 1 if rational else space
    points = stream.take(point_count(sizes) * width).reshape(-1, width)
    if not rational:
        return patch_of(knots, sizes, points, None)
    check_weights(points[:, -1])
    return patch_of(knots, sizes, points[:, :-1] / points[:, -1:], points[:, -1])
