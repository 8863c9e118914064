"""The grain of graded materials: in each piece, tensor cells on which its law is smooth.

It does not depend on the mesh, so it serves every space that a piece is given.
"""

from collections.abc import Sequence
from math import prod

import numpy as np

from ...geometry.topology import Blocks
from ...problem.data import Datum
from ...splines.basis import Basis
from ..chains import KnotChain, find_families
from .features import Features

# A grain is a basis of this degree, whose knots are less than fully smooth on jumps alone.
_DEGREE = 3
# No cell can follow an oblique jump. So many across a region integrate it to about 1e-3.
_PER_CHORD = 32
# Each cell takes a Gauss rule in every product with the stiffness.
_MOST_CELLS = 30_000
_FEW_CELLS = 3_000  # so few are halved, which takes a peak's integral from 1e-3 to 1e-5
# Of more pieces only some are searched, and their cuts run on through their families.
_FEW_PIECES = 128
_SHAKE = 0.3  # as a share of a cell


def find_grains(
    pieces: Blocks, materials: Sequence[Datum], tolerance: float
) -> dict[int, tuple[Basis, ...]]:
    """Return the grain of each piece in which some properties have features."""
    maps, smooth = pieces.topology.patches, _DEGREE - 1
    spans = [
        tuple(Basis(_DEGREE, b.breaks, (smooth,) * len(b.breaks)) for b in m.bases) for m in maps
    ]
    if len(maps) > _FEW_PIECES:
        families = find_families(pieces.topology)
    else:
        directions = np.ndindex(len(maps), pieces.topology.dimension)
        families = [KnotChain(((piece, axis, False),), False) for piece, axis in directions]
    features = Features(pieces, families, materials, tolerance)
    cut = features.with_jumps(spans, smooth)
    found = features.resolved(cut, smooth, 0, _PER_CHORD, _MOST_CELLS)
    changed = [piece for piece, grain in enumerate(found) if grain != spans[piece]]
    few = sum(prod(len(basis.edges) for basis in found[piece]) for piece in changed) <= _FEW_CELLS

    def finished(axis: int, grain: Basis, jumps: Basis) -> Basis:
        if few and grain != jumps:
            grain = grain.subdivided(2, smooth)
        return _shaken(grain, jumps, axis) if features.oblique else grain

    axes = range(pieces.topology.dimension)
    return {piece: tuple(map(finished, axes, found[piece], cut[piece])) for piece in changed}


def _shaken(grain: Basis, fixed: Basis, seed: int) -> Basis:
    """Move all but some knots a little, since on an even grid a diagonal jump's errors add up."""
    knots, widths = grain.edges[1:-1], np.diff(grain.edges)
    shares = np.random.default_rng(seed).uniform(-_SHAKE, _SHAKE, len(knots))
    moves = shares * np.minimum(widths[1:], widths[:-1]) * ~np.isin(knots, fixed.edges)
    return Basis.of(grain.degree, zip((knots + moves).tolist(), grain.smoothness, strict=True))
