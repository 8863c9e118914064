"""Segments of a basis, which let ranks share a patch."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.linalg import block_diag, eigvalsh

from afieti_mpi.splines.basis import Basis
from afieti_mpi.splines.gauss import gauss, spline_rule
from afieti_mpi.splines.segment import segment_of


def random_tiling(seed, on_knots=True):
    """A graded basis with some multiple knots, and segments of which some have one element."""
    rng = np.random.default_rng(seed)
    degree, count = 1 + seed % 6, rng.integers(3, 40)
    breaks = np.cumsum(np.exp(rng.normal(size=count + 1)))
    smoothness = np.where(rng.random(count) < 0.2, rng.integers(degree, size=count), degree - 1)
    basis = Basis.of(degree, zip(breaks[:-1] / breaks[-1], smoothness, strict=True))
    cuts = rng.choice(basis.breaks, 3, replace=False) if on_knots else rng.uniform(0.1, 0.9, 3)
    spans = pairwise([0.0, *sorted(cuts.tolist()), 1.0])
    return basis, [segment_of(basis, *span) for span in spans], rng.normal(size=basis.size)


def fit_of(segment):
    """The matrix from a segment's coefficients to its share of the whole basis's."""
    reach, own = segment.reach, segment.functions
    matrix = np.eye(reach.stop - reach.start)
    for rows, columns, block in segment.fit:
        matrix[rows] = 0
        matrix[rows, columns] = block
    whole = np.zeros((segment.whole.size, segment.basis.size))
    whole[reach] = matrix[:, own.start - reach.start : own.stop - reach.start]
    return whole


@pytest.mark.parametrize("on_knots", [True, False])
@pytest.mark.parametrize("seed", range(12))
def test_segments_hold_the_spline_and_each_coefficient_once(seed, on_knots):
    basis, segments, spline = random_tiling(seed, on_knots)
    t, found = np.linspace(0.01, 0.99, 7), np.zeros(basis.size)
    for segment in segments:
        own = segment.clamping @ spline[segment.functions]
        values = basis.table(segment.start + t * (segment.end - segment.start))[0] @ spline
        assert segment.basis.table(t)[0] @ own == pytest.approx(values, abs=1e-11)
        found[segment.functions] += segment.unclamping @ own
    assert found == pytest.approx(spline, abs=1e-7)
    assert [k for s in segments for k in range(basis.size)[s.owned]] == [*range(basis.size)]


@pytest.mark.parametrize("seed", range(18))
def test_the_shares_of_the_fit_give_a_smooth_spline_back(seed):
    _, segments, spline = random_tiling(seed)
    shares = [fit_of(s) @ (s.clamping @ spline[s.functions]) for s in segments]
    assert sum(shares) == pytest.approx(spline, abs=1e-8)


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5])
def test_the_fit_hardly_magnifies_a_spline_that_jumps_at_a_cut(degree):
    basis = Basis(degree).subdivided(40, degree - 1)
    halves = [segment_of(basis, *span) for span in [(0.0, 0.5), (0.5, 1.0)]]

    def mass(basis):
        points, weights = gauss(basis.edges, degree + 1)
        return basis.table(points)[0].T * weights @ basis.table(points)[0]

    fit = np.hstack([fit_of(half) for half in halves])
    torn = block_diag(*(mass(half.basis) / 2 for half in halves))
    assert eigvalsh(fit.T @ mass(basis) @ fit, torn)[-1] < 1.3


@pytest.mark.parametrize("elements", [6, 7])
def test_each_point_of_a_rule_goes_to_one_segment(elements):
    basis = Basis(2).subdivided(elements, 1)
    rule = spline_rule(basis, Basis(1))
    segments = [segment_of(basis, *span) for span in pairwise(basis.edges.tolist())]
    points = [s.start + s.rule(rule).points * (s.end - s.start) for s in segments]
    weights = [s.rule(rule).weights * (s.end - s.start) for s in segments]
    assert np.concatenate(points) == pytest.approx(rule.points)
    assert np.concatenate(weights) == pytest.approx(rule.weights)
