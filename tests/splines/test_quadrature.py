import numpy as np
import pytest
from bases import bases
from hypothesis import given, settings

from afieti_mpi.splines.basis import Basis
from afieti_mpi.splines.gauss import _Moments, gauss, spline_rule


def assert_exact(basis, rule):
    """For all products of functions and derivatives, as element Gauss is."""
    assert np.all(np.diff(rule.points, prepend=0, append=1) > 0)
    assert np.all(rule.weights > 0)
    assert len(rule.points) <= (basis.degree + 1) * (len(basis.edges) - 1)
    products = []
    for points, weights in (rule, gauss(basis.edges, basis.degree + 1)):
        table = basis.table(points)
        products.append([(table[a].T * weights) @ table[b] for a, b in [(0, 0), (0, 1), (1, 1)]])
    for ours, exact in zip(*products, strict=True):
        assert np.abs(ours - exact).max() < 2e-12 * np.abs(exact).max()


@pytest.mark.parametrize("order", [1, 2, 7])
def test_element_gauss_has_its_degree(order):
    points, weights = gauss(np.array([0, 0.3, 1]), order)
    assert weights @ points ** (2 * order - 1) == pytest.approx(1 / (2 * order), rel=1e-14)


@pytest.mark.parametrize("degree", range(2, 9))
@pytest.mark.parametrize("elements", [2, 3, 8, 17])
def test_a_uniform_basis_takes_half_as_many_points_as_its_products_have_functions(degree, elements):
    for smoothness in {1, degree // 2, degree - 1}:
        basis = Basis(degree).subdivided(elements, smoothness)
        rule = spline_rule(basis, Basis(1))
        functions = 2 * degree + 1 + (elements - 1) * (2 * degree - smoothness + 1)
        assert len(rule.points) == (functions + 1) // 2
        assert_exact(basis, rule)


@settings(max_examples=60)
@given(bases())
def test_any_basis_is_integrated_exactly(basis):
    assert_exact(basis, spline_rule(basis, Basis(1)))


@pytest.mark.parametrize("elements", [7, 8])
def test_the_rule_is_as_symmetric_as_the_knots(elements):
    points, weights = spline_rule(Basis(4).subdivided(elements, 3), Basis(1))
    np.testing.assert_allclose(points, 1 - points[::-1], atol=1e-13)
    np.testing.assert_allclose(weights, weights[::-1], atol=1e-13)


def test_a_long_direction_keeps_the_saving():
    basis = Basis(3).subdivided(1100, 2)
    rule = spline_rule(basis, Basis(1))
    assert len(rule.points) < 2.55 * 1100
    assert_exact(basis, rule)


@pytest.mark.parametrize("smoothness", [0, 1])
def test_the_rule_is_cut_at_the_geometrys_knots(smoothness):
    geometry = Basis(2, (0.3,), (smoothness,))
    points, weights = spline_rule(geometry.elevated(3).subdivided(5, 2), geometry)
    assert weights[points < 0.3].sum() == pytest.approx(0.3, rel=1e-14)


def test_element_gauss_serves_where_nothing_is_saved_or_found(monkeypatch):
    monkeypatch.setattr(_Moments, "matched", lambda *_, **__: None)
    for basis in [Basis(1).subdivided(4, 0), Basis(3).subdivided(4, 0), Basis(3, (0.123,), (2,))]:
        expected = gauss(basis.edges, basis.degree + 1)
        np.testing.assert_array_equal(spline_rule(basis, Basis(1)), expected)
