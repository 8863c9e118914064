"""Random parts whose topology is known by construction."""

import numpy as np
import pytest
from scipy.ndimage import label
from scipy.optimize import linprog
from shapes import bent_box, block, mapped, refined, rotation, sector, shuffled
from topologies import counts, joins, topology_of

from afieti_mpi import InputError, Patch
from afieti_mpi.geometry.shapes import ball

SEEDS = range(12)


def parent(rng):
    """A curved patch to cut parts from."""
    return [
        bent_box([1, 1], degree=3, amplitude=0.2).patches[0],
        bent_box([1, 1, 1], degree=3, amplitude=0.15).patches[0],
        sector(1, 2, 0, 300),
        sector(1, 1.2, 0, 250, 5),
        sector(0, 1, 0, 200, 1),
        ball().patches[1],
    ][rng.integers(6)]._nurbs


def part(whole, low, high):
    spans = list(zip(low, high, strict=True))
    bases = [basis.restricted(*span) for basis, span in zip(whole.bases, spans, strict=True)]
    cut = whole.refined(bases, spans)
    return Patch([b.knots for b in bases], np.moveaxis(cut.coefficients, 0, -1), cut.weights)


@pytest.mark.parametrize("seed", SEEDS)
def test_any_choice_of_cells_of_a_curved_grid(seed):
    rng = np.random.default_rng(seed)
    whole = parent(rng)
    dimension = len(whole.bases)
    lines = np.cumsum(rng.uniform(0.2, 1, (4, dimension)) * [[0], [1], [1], [1]], axis=0)
    lines /= lines[-1]
    chosen = rng.random([3] * dimension) < 0.55
    chosen.flat[1] = True
    axes = range(dimension)
    cells = [part(whole, lines[i, axes], lines[i + 1, axes]) for i in np.argwhere(chosen)]
    cells = [refined(p, rng.integers(4), rng.choice([0.3, 0.55], (3, 1))) for p in cells]
    noise = rng.choice([0, 1e-6])
    cells = [mapped(p, lambda x: x + noise * rng.uniform(-1, 1, x.shape)) for p in cells]
    interfaces, _, parts = counts(topology_of(shuffled(cells, rng)))
    rows = [chosen.swapaxes(0, axis) for axis in axes]
    assert interfaces == sum((row[1:] & row[:-1]).sum() for row in rows)
    assert parts == label(chosen)[1]


@pytest.mark.parametrize("seed", SEEDS)
def test_two_parts_of_a_curved_patch_that_abut_or_overlap(seed):
    rng = np.random.default_rng(seed)
    whole = parent(rng)
    dimension = len(whole.bases)
    middle = rng.uniform(0.3, 0.7, dimension)
    low, high = (middle + s * (0.015 + 0.28 * rng.random((2, dimension)) ** 2) for s in (-1, 1))
    abut = seed % 2
    if abut:
        axis = rng.integers(dimension)
        high[0, axis] = low[1, axis] = middle[axis]
    patches = shuffled([part(whole, *ends) for ends in zip(low, high, strict=True)], rng)
    if abut:
        assert joins(topology_of(patches))[2:] == (0, 1)
    else:
        with pytest.raises(InputError, match="overlap"):
            topology_of(patches)


@pytest.mark.parametrize("seed", SEEDS)
def test_two_boxes_are_refused_if_a_linear_programme_fits_a_ball_in_both(seed):
    rng = np.random.default_rng(seed)
    dimension = 2 + seed % 2
    patches, normals, offsets = [], [], []
    for number in range(2):
        half, matrix = 0.1 * 30 ** rng.random(dimension), rotation(dimension, 2 * seed + number)
        centre = rng.uniform(-0.8, 0.8, dimension)
        patches.append(mapped(block(-half, half), lambda x, m=matrix, c=centre: x @ m + c))
        normals += [*matrix, *-matrix]
        offsets += [*half + matrix @ centre, *half - matrix @ centre]
    cost, rows = [0] * dimension + [-1], np.insert(normals, dimension, 1, axis=1)
    radius = linprog(cost, rows, offsets, bounds=(None, None)).x[-1]
    if radius < 0:
        assert counts(topology_of(patches))[2] == 2
    elif radius > 0.01:
        with pytest.raises(InputError, match="overlap"):
            topology_of(patches)
