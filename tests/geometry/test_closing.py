"""Small gaps are closed, wider ones are reported, and thin layers keep their thickness."""

import re
from itertools import pairwise

import numpy as np
import pytest
from shapes import (
    bent_box,
    block,
    box,
    mapped,
    refined,
    rotated,
    rotation,
    sector,
    shifted,
    shuffled,
    twisted_ring,
)
from topologies import counts, topology_of

from afieti_mpi import Geometry, Patch
from afieti_mpi.geometry.measures import volume
from afieti_mpi.geometry.shapes import ball


def cubes(gap, scale=1.0, shift=0.0):
    """Two cubes, apart by this much of a face's diameter."""
    second = shifted(block([1, 0, 0], [2, 1, 1]), [gap * np.sqrt(2), 0, 0])
    pair = Geometry([block([0, 0, 0], [1, 1, 1]), second])
    return rotated(pair, scale * rotation(3), shift).patches


def jittered(patches, size, rng):
    return [mapped(patch, lambda x: x + rng.uniform(-size, size, x.shape)) for patch in patches]


@pytest.mark.parametrize("gap", [1e-4, -1e-4, 4e-4])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-6, 0), (1, 1e6)])
def test_a_small_gap_is_closed_with_a_warning(gap, scale, shift):
    topology = topology_of(cubes(gap, scale, shift))
    assert counts(topology) == (1, 10, 1)
    (warning,) = topology.warnings
    misfit = f"{'a gap' if gap > 0 else 'an overlap'} of {abs(gap) * scale * np.sqrt(2):.3g}"
    assert f"{misfit}, {abs(gap):g} of their diameter" in warning


@pytest.mark.parametrize("gap", [7e-4, 3e-3, -3e-3, 0.03])
def test_a_wider_gap_stays_open_and_names_the_tolerance_that_glues_it(gap):
    topology = topology_of(cubes(gap))
    assert counts(topology) == (0, 12, 2)
    (warning,) = topology.warnings
    assert ("an overlap of" if gap < 0 else "a gap of") in warning
    tolerance = float(re.search(r"tolerance = (\S+)", warning)[1])
    assert abs(gap) < tolerance < 1.2 * abs(gap)
    assert counts(topology_of(cubes(gap), tolerance=tolerance)) == (1, 10, 1)


def test_a_wide_gap_is_meant():
    assert not topology_of(cubes(0.2)).warnings


def test_many_gaps_give_one_warning():
    halves = [
        shifted(p, [3e-3 * (i % 2), 0, 0]) for i, p in enumerate(box([2] * 3, [2] * 3).patches)
    ]
    (warning,) = topology_of(halves).warnings
    assert "3 more pairs" in warning


@pytest.mark.parametrize("seed", range(6))
def test_gaps_close_round_edges_and_vertices_whatever_the_bases(seed):
    rng = np.random.default_rng(seed)
    whole = [ball().patches, bent_box([2, 2, 2]).patches, twisted_ring(2, 1)][seed % 3]
    fine = [refined(p, rng.integers(1, 4), rng.choice([0.21, 0.4, 0.7], (3, 1))) for p in whole]
    topology = topology_of(jittered(shuffled(fine, rng), 2e-5, rng))
    assert counts(topology) == counts(topology_of(whole))
    exact = sum(volume(patch._nurbs) for patch in whole)
    assert sum(map(volume, topology.patches)) == pytest.approx(exact, rel=2e-4)


def test_only_patches_at_a_gap_change():
    row = [refined(p, 1, [[], [0.1 * i + 0.1]]) for i, p in enumerate(box([6, 1], [6, 1]).patches)]
    row[0] = shifted(row[0], [-1e-5, 0])
    topology = topology_of(row)
    assert topology.patches[2:] == tuple(patch._nurbs for patch in row[2:])


def test_a_rounded_knot_becomes_its_neighbours():
    row = [refined(patch, 2, [[], [1 / 6]]) for patch in bent_box([4, 1]).patches]
    row[0] = Patch([np.round(k, 7) for k in row[0].knots], row[0].control_points)
    topology = topology_of(row)
    assert len({patch.bases[1] for patch in topology.patches}) == 1
    assert topology.patches[0].bases[1].size == 4


def test_weights_close_where_their_factors_do_not_cancel_round_a_ring():
    rng = np.random.default_rng(0)
    points = np.array(
        [[[r * np.cos(t), r * np.sin(t)] for t in np.arange(9) * np.pi / 4] for r in (1, 2)]
    )
    weights = np.outer([1, 1.3], np.linspace(1, 2, 9)) * rng.uniform(1, 1 + 1e-5, (2, 9))
    ring = Patch([[0, 0, 1, 1], [0, *range(9), 8]], points, weights)
    topology = topology_of([ring])
    assert counts(topology) == (1, 2, 1)
    np.testing.assert_allclose(topology.patches[0].weights / weights, 1, atol=1e-5)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("thickness", [1e-2, 1e-4, 1e-7])
@pytest.mark.parametrize("layers", ["t", "ttt", "TtT", "TttT"])
def test_thin_layers_keep_their_two_sides(dimension, thickness, layers):
    heights = np.cumsum([0] + [thickness if layer == "t" else 1 for layer in layers])
    patches = [
        block([x, low, 0][:dimension], [x + 1, high, 1][:dimension])
        for x in (0, 1)
        for low, high in pairwise(heights)
    ]
    rng = np.random.default_rng(0)
    patches = rotated(Geometry(shuffled(patches, rng)), rotation(dimension)).patches
    smallest_face = thickness if dimension == 2 else 1
    topology = topology_of(jittered(patches, min(thickness / 50, 1e-6 * smallest_face), rng))
    interfaces = 3 * len(layers) - 2
    assert counts(topology) == (interfaces, 2 * dimension * len(patches) - 2 * interfaces, 1)
    assert not topology.collapsed.any()
    assert not topology.warnings


def test_a_thin_tube_is_glued_at_its_seam_only():
    topology = topology_of([sector(1, 1.0001, 0, 360, 1), sector(1.0001, 1.0002, 0, 360, 1)])
    assert counts(topology) == (3, 6, 1)
    assert not topology.warnings


def test_blocks_are_not_glued_where_a_layer_between_them_ends():
    t = 1e-4
    blocks = [block([x, y], [x + 1, y + 1]) for x in (0, 1) for y in (-1, t)]
    topology = topology_of([*blocks, block([0, 0], [1, t])])
    assert counts(topology) == (4, 12, 1)
    assert "thin patch" in topology.warnings[0]


def test_thin_plates_that_touch_along_an_edge_are_not_glued():
    t = 1e-4
    assert (
        counts(topology_of([block([0, 0, 0], [1, 1, t]), block([1, 0, t], [2, 1, 2 * t])]))[0] == 0
    )


@pytest.mark.parametrize("seed", range(4))
def test_slender_faces_glue_across_a_gap_wider_than_they_are(seed):
    t = 5e-5
    plates = [block([x, 0, z], [x + 1, 1, z + t]) for x in (0, 1 + 4 * t) for z in (0, t)]
    topology = topology_of(shuffled(plates, np.random.default_rng(seed)))
    assert counts(topology) == (4, 16, 1)
    assert sum(map(volume, topology.patches)) == pytest.approx(4 * t, rel=2e-4)


def test_the_thick_patch_moves_to_meet_a_thin_one():
    layer = block([0, -1e-5], [1, 5e-5])
    topology = topology_of([block([0, -1], [1, 0]), layer])
    assert counts(topology) == (1, 6, 1)
    assert topology.patches[1] is layer._nurbs
