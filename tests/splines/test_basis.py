import tracemalloc

import numpy as np
import pytest
from bases import bases
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from afieti_mpi.splines.banded import dense
from afieti_mpi.splines.basis import Basis, prolongation
from afieti_mpi.splines.fitting import restriction
from afieti_mpi.splines.kronecker import along

POINTS = np.concatenate([[0, 1], np.random.default_rng(0).random(40)])


def test_one_element_has_bernsteins_polynomials():
    t = POINTS
    values, slopes = Basis(2).table(t)
    np.testing.assert_allclose(values.T, [(1 - t) ** 2, 2 * t * (1 - t), t**2], atol=1e-15)
    np.testing.assert_allclose(slopes.T, [2 * t - 2, 2 - 4 * t, 2 * t], atol=1e-15)


@settings(max_examples=30)
@given(bases())
def test_the_functions_sum_to_one_and_the_greville_points_give_the_identity(basis):
    values, slopes = basis.table(POINTS)
    assert values.min() >= 0
    np.testing.assert_allclose(values.sum(axis=1), 1, atol=1e-14)
    np.testing.assert_allclose(values @ basis.greville, POINTS, atol=1e-14)
    np.testing.assert_allclose(slopes @ basis.greville, 1, atol=1e-11)


@settings(max_examples=30)
@given(bases())
def test_knots_on_any_range_and_mirrored_give_the_same_functions(basis):
    values = basis.table(POINTS)[0]
    moved = Basis.from_knots(basis.degree, 5 * basis.knots - 2)
    np.testing.assert_allclose(moved.table(POINTS)[0], values, atol=1e-11)
    np.testing.assert_allclose(basis.turned(True).table(1 - POINTS)[0][:, ::-1], values, atol=1e-11)


@settings(max_examples=40)
@given(bases(highest_degree=5), st.integers(0, 3), st.integers(1, 3))
def test_refinement_keeps_every_function(coarse, rise, parts):
    degree = coarse.degree + rise
    fine = coarse.elevated(degree).subdivided(parts, degree - 1)
    assert fine.contains(coarse)
    assert coarse.contains(fine) == (fine == coarse)
    matrix = prolongation(coarse, fine)
    np.testing.assert_allclose(fine.table(POINTS)[0] @ matrix, coarse.table(POINTS)[0], atol=1e-11)


def test_a_part_keeps_every_function():
    whole = Basis(3).subdivided(5, 2)
    part = whole.restricted(0.2, 0.9)
    assert part.size == 7
    values = part.table(POINTS)[0] @ prolongation(whole, part, 0.2, 0.9)
    np.testing.assert_allclose(values, whole.table(0.2 + 0.7 * POINTS)[0], atol=1e-13)


def test_knots_that_differ_by_a_files_rounding_are_one():
    assert Basis.from_knots(2, np.array([0, 0, 0, 0.333333, 1 / 3, 1, 1, 1])).smoothness == (0,)
    union = Basis(2, (1 / 3,), (1,)).union(Basis(3, (0.333333, 0.5), (0, 2)))
    assert union == Basis(3, (1 / 3, 0.5), (0, 2))


def test_each_element_can_have_its_own_number_of_parts():
    basis = Basis(2, (0.4,), (0,)).subdivided(np.array([2, 3]), 1)
    assert basis.breaks == pytest.approx([0.2, 0.4, 0.6, 0.8])
    assert basis.smoothness == (1, 0, 1, 1)


@settings(max_examples=15)
@given(bases(), st.sampled_from([1, 150]))
def test_collocation_and_interpolation_agree_with_scipys_splines(basis, parts):
    basis = basis.subdivided(parts, basis.degree - 1)
    coefficients = np.random.default_rng(0).random((basis.size, 2))
    spline = BSpline(basis.knots, coefficients, basis.degree)
    points = np.concatenate([POINTS, basis.edges, [-1e-9, 1 + 1e-9]])
    for derivative, matrix in enumerate(basis.collocation(points)):
        expected = spline(points, nu=derivative)
        np.testing.assert_allclose(
            matrix @ coefficients, expected, atol=1e-13 * abs(expected).max()
        )
    found = along(basis.interpolator, spline(basis.greville).T, 1)
    np.testing.assert_allclose(found.T, coefficients, atol=1e-10)


@settings(max_examples=15)
@given(bases(highest_degree=4), st.sampled_from([1, 40]), st.integers(0, 2), st.integers(1, 3))
def test_the_restriction_undoes_the_prolongation_and_keeps_the_ends(coarse, length, rise, parts):
    coarse, degree = coarse.subdivided(length, coarse.degree - 1), coarse.degree + rise
    fine = coarse.elevated(degree).subdivided(parts, degree - 1)
    up, down = prolongation(coarse, fine), restriction(coarse, fine)
    values = dense(fine.collocation(POINTS)[0] @ up)
    np.testing.assert_allclose(values, coarse.table(POINTS)[0], atol=1e-10)
    np.testing.assert_allclose(dense(down @ up), np.eye(coarse.size), atol=1e-9)
    np.testing.assert_array_equal(dense(down)[[0, -1]], np.eye(fine.size)[[0, -1]])


def test_the_matrices_of_a_long_basis_take_memory_in_proportion_to_its_size():
    coarse = Basis(2).subdivided(200, 1)
    fine = coarse.subdivided(20, 1)
    tracemalloc.start()
    try:
        values = fine.collocation(fine.greville)[0] @ (prolongation(coarse, fine) @ coarse.greville)
        found = restriction(coarse, fine) @ (fine.interpolator @ values)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(found, coarse.greville, atol=1e-12)
    assert peak < 200 * 8 * fine.size  # a dense table has 4,002 numbers per function
