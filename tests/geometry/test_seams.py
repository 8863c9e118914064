"""No crack stays silent: a side on itself is refused, and parts of faces at a gap get a warning."""

import re
from itertools import pairwise

import numpy as np
import pytest
from shapes import LINE, block, extruded, mapped, refined, rotation, sector, shifted, shuffled
from topologies import counts, topology_of

from afieti_mpi import InputError, Patch

SEEDS = range(12)
SQUARE, CUBE = block([0, 0], [1, 1]), block([0, 0, 0], [1, 1, 1])
ITSELF = r"face 0:[uvw][01] of patch 0 runs along itself at \(([^)]*)\)"


def c_mesh(wake=1.0, gap=0.0, mouth=0.0):
    """A patch round a hole. Side v0 runs twice along y = 0, from x = 1 to 1 + wake, then opens."""
    inner = [(1 + wake, gap / 2), (1, gap / 2), (0, 0.3), (-1, 0)]
    outer = [(1 + wake, 2), (1, 2), (-1, 2), (-3, 0)]
    if mouth:
        inner, outer = [(2 + wake, mouth), *inner], [(2 + wake, 2), *outer]
    half = np.stack([inner, outer], axis=1)
    points = np.concatenate([half, half[-2::-1] * [1, -1]])
    return Patch([[0, *range(len(points)), len(points) - 1], LINE], points)


def squared(left=1.0):
    """One element that z → z² folds round the tip of a crack along the positive x axis."""
    u, v = np.meshgrid([-left, (1 - left) / 2, 1], [0, 0.5, 1], indexing="ij")
    x = np.array([left**2, -left, 1])[:, None] - np.array([0, 0, 1])
    return Patch([[0] * 3 + [1] * 3] * 2, np.stack([x, 2 * u * v], axis=-1))


def disguised(patch, rng):
    """The patch bent and made rational, maybe drawn out to 3D, refined, turned and moved."""
    patch = refined(patch, 2)
    bent = mapped(patch, lambda x: x + [0, rng.uniform(0, 0.03)] * x[..., :1] ** 2)
    weights = 1 + rng.choice([0, 0.02]) * patch.control_points[..., 0] ** 2
    patch = Patch(patch.knots, bent.control_points, weights)
    patch = extruded(patch, 0, 10 ** rng.uniform(-1, 1)) if rng.random() < 0.5 else patch
    patch = refined(patch, rng.integers(2, 4), rng.uniform(0.05, 0.95, (3, rng.integers(3))))
    matrix = 10 ** rng.uniform(-3, 3) * rotation(len(patch.knots), rng.integers(100))
    return shuffled([mapped(patch, lambda x: (x + 5) @ matrix)], rng)


def cut(patch, knots):
    """The parts of a patch between these parameters along u."""
    whole, ends = patch._nurbs, [0, *knots, 1]
    for span in pairwise(ends):
        bases = [whole.bases[0].restricted(*span), *whole.bases[1:]]
        part = whole.refined(bases, [span] + [(0, 1)] * (len(bases) - 1))
        yield Patch([b.knots for b in bases], np.moveaxis(part.coefficients, 0, -1), part.weights)


@pytest.mark.parametrize("glue", ["auto", "all"])
def test_a_side_on_itself_is_refused_with_its_place_and_cutting_mends_it(glue):
    patch = c_mesh(mouth=0.5)
    with pytest.raises(InputError, match=ITSELF + ".* cut the patch where the contact") as caught:
        topology_of([patch], glue=glue)
    x, y = map(float, re.search(ITSELF, str(caught.value))[1].split(","))
    assert 1 < x < 2
    assert y == 0
    topology = topology_of(list(cut(patch, np.array([1, 2, 6, 7]) / 8)), glue=glue)
    assert counts(topology) == (5, 10, 1)
    assert not topology.warnings


@pytest.mark.parametrize("seed", SEEDS)
def test_contact_of_a_side_with_itself_is_found_however_short_or_curved(seed):
    rng = np.random.default_rng(seed)
    patch = c_mesh(wake=10 ** rng.uniform(-1.5, 0.5), mouth=rng.choice([0, 0.05, 0.5]))
    with pytest.raises(InputError, match=ITSELF):
        topology_of(disguised(patch, rng))


@pytest.mark.parametrize("left", [1, 0.7, 0.2])
def test_a_side_may_double_back_inside_one_element(left):
    for patch in (squared(left), extruded(squared(left)), refined(squared(left), 3, [[0.3, 0.8]])):
        with pytest.raises(InputError, match=ITSELF):
            topology_of([patch])
    if left == 1:
        assert counts(topology_of(list(cut(squared(), [0.5])))) == (2, 4, 1)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_smooth_side_on_itself_is_found_through_rounding_errors(seed):
    rng = np.random.default_rng(seed)
    degree, wake = 2 + seed % 2, np.sort(rng.uniform(1, 3, 4 + seed % 3))[::-1]
    inner = [*((x, 0) for x in wake), (0.5, 0.15), (0, 0.3), (-0.7, 0.25), (-1, 0)]
    outer = [*((x, 2) for x in wake), (0.3, 2), (-1, 2), (-2.5, 1.5), (-3, 0)]
    half = np.stack([inner, outer], axis=1)
    points = np.concatenate([half, half[-2::-1] * [1, -1]])
    breaks = np.linspace(0, 1, len(points) - degree + 1)
    patch = Patch([np.pad(breaks, degree, "edge"), LINE], points)
    patch = extruded(patch) if seed % 4 > 1 else patch
    patch = mapped(patch, lambda x: x + rng.uniform(-1e-5, 1e-5, x.shape))
    with pytest.raises(InputError, match=ITSELF):
        topology_of(shuffled([patch], rng))


def test_a_face_may_touch_itself_over_only_part_of_its_height():
    levels = [c_mesh(gap=gap, mouth=0.5).control_points for gap in (0.4, 0, 0, 0.4)]
    heights = zip(levels, (0, 0.5, 0.6, 2), strict=True)
    points = np.stack([np.insert(level, 2, z, axis=-1) for level, z in heights], axis=2)
    patch = Patch([*c_mesh(mouth=0.5).knots, [0, 0, 1, 2, 3, 3]], points)
    with pytest.raises(InputError, match=ITSELF) as caught:
        topology_of([patch])
    assert 0.5 < float(re.search(ITSELF, str(caught.value))[1].split(",")[2]) < 0.6


def test_one_short_stretch_among_hundreds_of_elements_is_enough():
    patch = refined(c_mesh(wake=0.05, mouth=0.5), 1, [np.linspace(0, 1, 401)[1:-1]])
    with pytest.raises(InputError, match=ITSELF):
        topology_of([patch])


@pytest.mark.parametrize("seed", SEEDS)
def test_a_side_that_nearly_touches_itself_gets_a_warning(seed):
    rng = np.random.default_rng(seed)
    patch = c_mesh(rng.uniform(0.3, 2), gap=rng.uniform(0.01, 0.02), mouth=0.5)
    (warning,) = topology_of(disguised(patch, rng)).warnings
    assert re.match(ITSELF + ", with a gap of", warning)


def test_a_short_contact_between_two_long_faces_is_glued():
    xs = [0, 0.5, 0.51, 1]
    lower, upper = (
        Patch(
            [[0, 0, 0.5, 0.51, 1, 1], LINE],
            [[(x, s * y), (x, s)] for x, y in zip(xs, ys, strict=True)],
        )
        for s, ys in ((-1, [0.1, 0, 0, 0.2]), (1, [0.3, 0, 0, 0.1]))
    )
    blocks = topology_of([lower, upper]).blocks
    assert blocks.ranges[blocks.hidden.any(axis=1), :, 0].tolist() == [[0.5, 0.51]] * 2


def partial_faces(gap):
    askew = rotation(2, 3)
    return [
        [SQUARE, block([1 + gap, 0], [2, 0.5])],
        [SQUARE, block([1 + gap, 0.8], [2, 1.8])],
        [SQUARE, block([1 + gap, 0], [2, 0.5]), block([1 + gap, 0.5], [2, 1])],
        [CUBE, block([1 + gap, 0.8, 0.7], [2, 2, 2])],
        [block([-2, 0, 0], [1, 0.2, 1]), block([0, -1, 1 + gap], [0.2, 2, 2])],
        [CUBE, extruded(mapped(SQUARE, lambda x: (x - 0.5) @ askew + 0.9), 1 + gap, 2)],
        [sector(1, 2), sector(2 + gap, 3, 60, 170)],
        [sector(1, 2, 0, 360, 1), sector(2 + gap, 3, 200, 235, (0.5, 2))],
    ]


@pytest.mark.parametrize("seed", range(16))
def test_part_of_a_face_across_a_small_gap_gets_a_warning(seed):
    rng = np.random.default_rng(seed)
    gap = 10 ** rng.uniform(-2.7, -1.7)
    patches = partial_faces(gap)[seed % 8]
    fine = [refined(p, rng.integers(3), rng.uniform(0.1, 0.9, (3, seed // 8))) for p in patches]
    fine = patches if len(patches) == 3 else fine
    matrix = rotation(len(patches[0].knots), seed)
    topology = topology_of(shuffled([mapped(p, lambda x: x @ matrix) for p in fine], rng))
    (warning,) = topology.warnings
    found = re.search(r"run along each other at .*, with a gap of (\S+);", warning)
    assert float(found[1]) == pytest.approx(gap, rel=0.02)


@pytest.mark.parametrize(
    "patches",
    [
        *partial_faces(0.3),
        [c_mesh(gap=0.8)],
        [c_mesh(wake=0.5, gap=1.0, mouth=0.7)],
        [sector(1, 1.001, 0, 300, 5)],
        [sector(0.01, 1, 0, 360, 10)],
        [SQUARE, block([1.003, 1], [2, 2])],
        [block([-2, 2.003], [3, 3]), refined(sector(1, 2, 20, 110), 2, [[], np.r_[1:200] / 200])],
        [block([-2, 2], [3, 3]), refined(sector(1, 2, 20, 110), 2, [[], np.r_[1:200] / 200])],
        [sector(1, 2, -30, 40, 3), shifted(sector(0.5, 1, 130, 220, 2), [3.003, 0, 0])],
    ],
)
def test_wide_gaps_thin_walls_bores_and_rollers_are_no_seams(patches):
    assert not topology_of(patches).warnings
