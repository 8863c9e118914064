"""Which rank gets what, and when the ranks change the method."""

from itertools import combinations

import numpy as np
import pytest
from cases import hanging
from shapes import bent_box, box, sector

from afieti_mpi.discrete.meshing import with_methods
from afieti_mpi.mesh.distribution.shares import Partition, physics_of
from afieti_mpi.mesh.planning.plan import make_plan
from afieti_mpi.problem.settings import Settings


def dealt(problem, ranks, **settings):
    whole = Partition(make_plan(problem), ranks)
    dealer, [(_, choice)] = with_methods(
        whole, ranks, physics_of(problem), Settings(**settings), may_cut=True
    )
    return dealer, choice


def random_part(seed):
    rng = np.random.default_rng(seed)
    d = 2 + seed % 2
    counts = rng.integers(1, 4, d).tolist()
    finer = [{"patches": [0], "factor": int(rng.integers(1, 4))}]
    sizes = rng.integers(12, 20, d) * (5 if d == 2 else 1)
    return hanging(bent_box(counts), degree=2 + seed % 3, subdivisions=sizes.tolist(), refine=finer)


@pytest.mark.parametrize("ranks", [2, 3, 8, 27])
@pytest.mark.parametrize("seed", range(6))
def test_pieces_tile_the_blocks_evenly_with_few_cuts(seed, ranks):
    dealer, _ = dealt(random_part(seed), ranks, method="balancing")
    layout, blocks = dealer.layout, len(dealer.plan.patch)
    assert dealer.imbalance <= 1.2
    assert len(layout.blocks) <= blocks + ranks - 1
    volumes = np.diff(layout.boxes).prod(axis=(1, 2))
    assert np.bincount(layout.blocks, volumes) == pytest.approx(1)
    for block in np.unique(layout.blocks[layout.is_cut]):
        for a, b in combinations(layout.boxes[layout.blocks == block], 2):
            assert (np.minimum(a[:, 1], b[:, 1]) <= np.maximum(a[:, 0], b[:, 0])).any()


def test_patches_that_balance_stay_whole():
    problem = hanging(box([2, 2, 2], [2, 2, 2]), degree=3, subdivisions=12)
    for ranks in (1, 2, 4, 8):
        dealer, choice = dealt(problem, ranks)
        assert (dealer.cutouts, choice.method) == (0, "afieti")


def test_a_bar_is_cut_across_its_length():
    dealer, _ = dealt(hanging(box([1, 20, 1], [1, 1, 1]), subdivisions=[8, 40, 8]), 5)
    assert np.diff(dealer.layout.boxes)[..., 0] == pytest.approx(np.tile([1, 0.2, 1], (5, 1)))


def test_auto_leaves_afieti_if_ranks_would_wait():
    problem = hanging(box([1, 1, 1], [1, 1, 1]), degree=3, subdivisions=24)
    assert dealt(problem, 1)[1].method == "afieti"
    dealer, choice = dealt(problem, 8)
    assert (dealer.cutouts, choice.method, choice.warnings) == (8, "balancing", ())


@pytest.mark.parametrize(("ranks", "idle", "split"), [(8, 6, 2), (16, 14, 2), (17, 15, 3)])
def test_afieti_keeps_patches_whole_and_names_the_split_for_idle_ranks(ranks, idle, split):
    patches = [sector(1, 2, a, a + 45, 1) for a in (0, 45)]
    dealer, choice = dealt(hanging(patches, subdivisions=6), ranks, method="afieti")
    assert dealer.cutouts == 0
    (warning,) = choice.warnings
    assert f"{idle} of the {ranks} ranks are idle; split = {split} would use them" in warning
    _, choice = dealt(hanging(patches, subdivisions=6, split=split), ranks, method="afieti")
    assert not choice.warnings


def test_more_ranks_than_elements_leave_some_idle():
    dealer, _ = dealt(hanging(box([1, 1], [1, 1]), subdivisions=2), 7, method="direct")
    assert np.count_nonzero(dealer.loads) == 4
