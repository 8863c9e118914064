"""The faces at which the blocks of a mesh end, which make up its base complex.

A sheet is a surface of faces that runs straight on through every ridge that has four cells round
it. Blocks meet in whole faces if every sheet is a wall throughout, or nowhere.
"""

import numpy as np
from scipy.sparse import csr_array

from ...base.arrays import Indices, Mask
from ..topology import components
from .cells import MeshCells


def find_walls(
    cells: MeshCells, cell_labels: Indices, face_labels: Indices, forced: Indices
) -> Mask:
    """Tell which sides (n, 2d) of the cells bound a block.

    The cells of a block have one label, as do the faces in each of its sides. The `forced` faces
    are walls in any case.
    """
    sheets, singular = _sheets(cells, face_labels)
    walls = np.zeros(sheets.max() + 1, bool)
    walls[sheets[singular]] = walls[sheets[forced]] = walls[sheets[cells.outer]] = True
    if cell_labels.any():
        beyond = cell_labels[cells.across // (2 * cells.dimension)]
        walls[sheets[cells.faces[beyond != cell_labels[:, None]]]] = True
    sheets = sheets[cells.faces]
    while len(cuts := _ring_cuts(cells, sheets, walls[sheets])):
        walls[cuts] = True
    return np.asarray(walls[sheets])


def blocks_of(cells: MeshCells, walls: Mask) -> Indices:
    """Number the block of each cell, in the order of the blocks' first cells."""
    first, second = _open_sides(cells, walls) // (2 * cells.dimension)
    return components(cells.count, first, second)


def _open_sides(cells: MeshCells, walls: Mask) -> Indices:
    """Return the pairs (2, m) of sides 2d·cell + side that meet inside a block."""
    across = cells.across.ravel()
    sides = np.flatnonzero(~walls.ravel() & (across > np.arange(len(across))))
    return np.stack([sides, across[sides]])


def _sheets(cells: MeshCells, labels: Indices) -> tuple[Indices, Indices]:
    """Return the sheet of each face, and the faces round ridges that no block can contain."""
    order, counts = cells.ridges
    one, two = (cells.faces[:, sides].ravel()[order] for sides in cells.ridge_sides.T)
    starts = np.cumsum(counts) - counts
    exposed = np.add.reduceat(cells.outer[one].astype(np.int8) + cells.outer[two], starts)
    regular = counts == 1

    # Round an inner ridge the faces are a, b, c and d, and the first cell has a and b.
    inner = np.flatnonzero((counts == 4) & (exposed == 0))
    rows = starts[inner]
    a, b, c, d = one[rows], two[rows], np.zeros_like(rows), np.zeros_like(rows)
    for step in (1, 2, 3):
        f, g = one[rows + step], two[rows + step]
        c, d = (np.where(f == x, g, np.where(g == x, f, y)) for x, y in ((b, c), (a, d)))
    regular[inner] = (labels[a] == labels[c]) & (labels[b] == labels[d])

    flat = np.flatnonzero((counts == 2) & (exposed == 2))
    both = starts[flat] + [[0], [1]]
    outer = np.where(cells.outer[one[both]], one[both], two[both])
    regular[flat] = labels[outer[0]] == labels[outer[1]]

    singular = np.repeat(~regular, counts)
    sheets = components(len(labels), np.concatenate([a, b]), np.concatenate([c, d]))
    return sheets, np.concatenate([one[singular], two[singular]])


def _ring_cuts(cells: MeshCells, sheets: Indices, walls: Mask) -> list[int]:
    """Choose sheets that cut blocks which close on themselves, as a tube's does.

    Such a block has a row of cells that meets no wall. One sheet may serve several blocks.
    """
    rows = components(walls.size // 2, *_open_sides(cells, walls) // 2)
    ends = np.zeros(rows.max() + 1, bool)
    ends[rows[np.flatnonzero(walls) // 2]] = True
    sides = 2 * np.flatnonzero(~ends[rows])
    if not len(sides):
        return []
    blocks = blocks_of(cells, walls)[sides // walls.shape[1]]
    sheets = sheets.ravel()
    both = np.concatenate([sheets[sides], sheets[sides + 1]])
    crossed = csr_array((np.ones(len(both), bool), (both, np.tile(blocks, 2))))
    cuts, done = [], np.zeros(blocks.max() + 1, bool)
    for row in np.unique(blocks, return_index=True)[1]:
        if not done[blocks[row]]:
            cuts.append(sheet := int(both[row]))
            done[crossed.indices[crossed.indptr[sheet] : crossed.indptr[sheet + 1]]] = True
    return cuts
