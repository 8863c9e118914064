"""A box that is dealt by arithmetic is the box that is planned patch by patch."""

from dataclasses import replace

import numpy as np
import pytest
from cases import ALL_METHODS, SMOOTH, manufactured, on_any_ranks, report
from resolving import laws_of
from shapes import box

import afieti_mpi as af
from afieti_mpi.mesh.distribution.boxes import BoxDistributor, is_even_box


def problem_of(counts):
    geometry = box(np.multiply(counts, 0.25), counts)
    return manufactured(geometry, SMOOTH, af.Support(boundary=["x0", "y1"]), subdivisions=1)


def listed(problem):
    patches = list(problem.geometry.patches)
    return replace(problem, geometry=replace(problem.geometry, patches=patches))


@pytest.mark.parametrize("counts", [[4, 1], [5, 7], [4, 2, 1], [6, 5, 4]])
@pytest.mark.parametrize("ranks", [1, 2, 7, 12, 50])
def test_each_patch_goes_to_one_rank_and_all_agree_on_its_numbers(counts, ranks):
    problem = problem_of(counts)
    dealer, starts = BoxDistributor(problem, laws_of(problem), ranks), {}
    spaces, bounds = dealer.spaces(dealer.plan.bases, range(ranks))
    shares, nodes = [dealer.share(rank) for rank in range(ranks)], 3 ** len(counts)
    for share, own, first in zip(shares, spaces, bounds, strict=False):
        count = len(share.numbers)
        assert own.starts[:count].tolist() == list(range(first, first + nodes * count, nodes))
        starts |= dict(zip(own.starts[:count].tolist(), share.boxes, strict=True))
    assert sorted(np.concatenate([s.numbers for s in shares])) == list(range(np.prod(counts)))
    assert np.ptp([len(share.numbers) for share in shares]) <= 1
    for share, own in zip(shares, spaces, strict=True):
        for ours, holders in zip(share.boxes, own.starts[share.masters.patch], strict=True):
            assert all(np.isin((ours - starts[k])[0], [0, 0.25]).all() for k in holders.tolist())


def test_a_million_patches_cost_a_rank_only_its_own():
    problem = problem_of([100, 100, 100])
    dealer = BoxDistributor(problem, laws_of(problem), 15_625)
    share, ((spaces,), _) = dealer.share(7_777), dealer.spaces(dealer.plan.bases, [7_777])
    assert np.ptp(share.boxes, axis=(0, 1)).tolist() == [1, 1, 1]
    assert len(spaces.starts) == 5**3
    assert dealer.plan.dofs == 81 * 10**6


@on_any_ranks
@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("counts", [[5, 4], [4, 2, 3]])
def test_it_has_the_answer_of_the_listed_patches(launch, counts, method):
    even, plain = problem_of(counts), listed(problem_of(counts))
    assert is_even_box(even)
    assert not is_even_box(plain)
    ours, theirs = (report(problem, method=method, rtol=1e-10) for problem in (even, plain))
    for key in ("strain_energy", "estimated_error", "glued_dofs", "coarse_dofs", "volume"):
        assert ours[key] == pytest.approx(theirs[key], rel=1e-6), key
    assert abs(ours["iterations"] - theirs["iterations"]) <= 2
