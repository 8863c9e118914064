"""The size of a mesh's stiffness matrix and of its Cholesky factor, without forming either.

The mesh is likened to the box of nodes that has the same volume, surface and mean width. These
three are sums over the pieces, and tell a rod from a sheet from a block. The factor of that box is
counted in the better of two orders: nested dissection, and layer by layer along its longest axis.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Indices, Mask
from ...geometry.stacks import numbered
from ...splines.basis import Basis
from ..chains import Bases
from ..entities import Masters


class FactorSize(NamedTuple):
    """Counts for the whole mesh, each good to a factor of about 2."""

    dofs: float  # glued
    torn_entries: float  # of the pieces' matrices together
    entries: float  # of the factor
    operations: float  # to compute it


def factor_size(bases: Bases, masters: Masters, components: int, counts: Indices) -> FactorSize:
    """Foresee the factorisation of the stiffness in these bases, which `masters` glue.

    Each piece stands for as many as `counts` says.
    """
    shapes, bands = _sizes_and_bands(bases)
    nodes = counts * shapes.prod(axis=1)
    box = _equivalent_box(shapes, masters, counts)
    # Axes are matched by their lengths. A separator is as wide as a function reaches.
    order = np.argsort(shapes, axis=1, kind="stable")
    shapes, bands = np.take_along_axis(shapes, order, 1), np.take_along_axis(bands, order, 1)
    piece = nodes @ shapes / nodes.sum()
    reach = float(nodes @ _reach(shapes[:, -1], bands[:, -1]) / nodes.sum())
    entries, operations = min(_dissected(box, piece, reach), _layered(box, reach))
    c = float(components)
    torn = c**2 * float(nodes @ bands.prod(axis=1))
    return FactorSize(c * float(box.prod()), torn, c**2 * entries, c**3 * operations)


def _sizes_and_bands(bases: Bases) -> Array:
    """Return the functions (pieces, d) along each axis, and how many each overlaps in the mean."""
    rows, kinds = numbered(bases)
    table = np.array([[_size_and_band(basis) for basis in row] for row in rows])
    return np.moveaxis(table[kinds], 2, 0)


@lru_cache(maxsize=1024)
def _size_and_band(basis: Basis) -> tuple[float, float]:
    starts, ends = basis.knots[: basis.size], basis.knots[-basis.size :]
    overlaps = np.searchsorted(starts, ends) - np.searchsorted(ends, starts, "right")
    return float(basis.size), float(overlaps.mean())


def _reach(sizes: Array, bands: Array) -> Array:
    """Return the half-width w of the band of n functions that has n·band entries."""
    return np.asarray(
        sizes - 0.5 - np.sqrt(np.maximum((sizes - 0.5) ** 2 - sizes * (bands - 1), 0))
    )


def _equivalent_box(shapes: Array, masters: Masters, counts: Indices) -> Array:
    """Return the ascending numbers of nodes along the axes of the box that is like the mesh.

    For a box with sides aᵢ, the sum of Π(aᵢ·t − 1) over its vertices, edges, faces and interior,
    each with its own axes, is Π(aᵢ·t + 1). So the sides follow from that polynomial's roots.
    """
    count, kinds, d = masters.axes.shape
    own: Mask = (masters.patch == np.arange(count)[:, None]) & (masters.entity == np.arange(kinds))
    piece, entity = np.nonzero(own)
    polynomials = np.zeros((d + 1, len(piece)))
    polynomials[0] = counts[piece]
    for length, spans in zip(shapes[piece].T - 1, masters.axes[piece, entity].T >= 0, strict=True):
        product = length * np.roll(polynomials, 1, axis=0) - polynomials
        polynomials = np.where(spans, product, polynomials)
    volumes = polynomials.sum(axis=1)
    sides = 1 + np.sort(np.abs(np.roots([1, *volumes[1:]])))
    return np.asarray(sides * (volumes.sum() / sides.prod()) ** (1 / d))


def _dissected(box: Array, piece: Array, reach: float) -> tuple[float, float]:
    """Return the entries and operations of a scalar factor, when the box is halved repeatedly."""
    box, rims = box.copy(), np.zeros_like(box)  # the mean thickness of the separators around it
    boxes, entries, operations = 1.0, 0.0, 0.0
    while True:
        axis = int(box.argmax())
        # Between pieces the field is only continuous, and one layer separates.
        between = box[axis] > 1.5 * piece[axis]
        last = box[axis] <= (2 if between else reach + 1)
        width = box[axis] if last else 1.0 if between else reach
        separator, rim = width * box.prod() / box[axis], (box + rims).prod() - box.prod()
        entries += boxes * separator * (separator / 2 + rim)
        operations += boxes * separator * (separator**2 / 3 + separator * rim + rim**2)
        if last:
            return float(entries), float(operations)
        box[axis], rims[axis], boxes = (box[axis] - width) / 2, rims[axis] / 2 + width, 2 * boxes


def _layered(box: Array, reach: float) -> tuple[float, float]:
    band = float((reach + 0.5) * box[:-1].prod())
    return float(box.prod() * band), float(box.prod() * band**2)
