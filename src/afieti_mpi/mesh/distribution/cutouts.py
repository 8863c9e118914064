"""Cutting a rank's own pieces out of the shared blocks that it has been sent."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ...geometry.measures import extents
from ...splines.basis import Basis
from ...splines.nurbs import Box, Nurbs
from ...splines.segment import segment_of
from ..faceted.kinked import KinkedFacets
from ..faceted.rounded import Rounded
from ..local import Share
from ..regions import rows

_Facets = TypeVar("_Facets", Rounded, KinkedFacets)


def cut_out(share: Share) -> Share:
    """Return a share in which each cutout has its own map, sides and facets, not its block's."""
    if not share.blocks:
        return share
    maps = [member for batch in share.maps for member in batch.members()]
    boxes, lengths, on_block = share.boxes.copy(), share.extents.copy(), np.ones_like(share.outer)
    grains, rounded, kinked = dict(share.grains), dict(share.rounded), dict(share.kinked)
    for k, block in share.blocks.items():
        number, box = int(share.numbers[k]), block.box
        maps[k] = maps[k].refined(_restricted(maps[k].bases, box), box)
        net = rows(maps[k].coefficients)
        boxes[k], lengths[k] = (net.min(axis=0), net.max(axis=0)), extents([maps[k]])[0]
        on_block[k] = np.equal(box, [0, 1]).ravel()
        if number in grains:
            grains[number] = _restricted(grains[number], box)
        rounded[number] = _within(rounded.get(number, {}), box)
        kinked[number] = _within(kinked.get(number, {}), box)
    return replace(
        share,
        maps=tuple(Nurbs.batch([member]) for member in maps),
        boxes=boxes,
        extents=lengths,
        outer=share.outer & on_block,
        ends=share.ends & on_block,
        exposed=share.exposed & on_block,
        grains=grains,
        rounded=rounded,
        kinked=kinked,
    )


def _restricted(bases: tuple[Basis, ...], box: Box) -> tuple[Basis, ...]:
    return tuple(segment_of(basis, *span).basis for basis, span in zip(bases, box, strict=True))


def _within(sides: Mapping[int, _Facets], box: Box) -> dict[int, _Facets]:
    """Return by side the part of a block's facets that lies on a box."""
    parts = {
        side: facets.within(*np.delete(box, side // 2, axis=0).T)
        for side, facets in sides.items()
        if box[side // 2][side % 2] == side % 2
    }
    return {side: part for side, part in parts.items() if part is not None}
