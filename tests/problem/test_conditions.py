"""`where` sees equality within a distance, whatever the units of what it compares."""

import numpy as np
import pytest

from afieti_mpi import InputError
from afieti_mpi.problem.fields import Condition

TOLERANCE = 1e-9


def holds(where, points, tolerance=TOLERANCE):
    points = np.array(points, float)
    return Condition("support 1", where, points.shape[1])(points, tolerance).tolist()


@pytest.mark.parametrize(
    ("operator", "expected"),
    [
        ("==", "01110"),
        ("!=", "10001"),
        ("<", "10000"),
        ("<=", "11110"),
        (">", "00001"),
        (">=", "01111"),
    ],
)
@pytest.mark.parametrize("factor", [1e-12, 1, 1e12])
def test_each_comparison_treats_the_band_as_equal(operator, expected, factor):
    points = [[1 / 3 + k * TOLERANCE, 0] for k in (-3, -0.5, 0, 0.5, 3)]
    assert holds(f"{factor}*x {operator} {factor}/3", points) == [c == "1" for c in expected]


@pytest.mark.parametrize("radius", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    "form", ["x^2 + y^2 == {0}^2", "hypot(x, y) == {0}", "1/(x^2 + y^2)^3 == {0}^-6"]
)
def test_a_circle_has_the_same_band_in_any_form_and_unit(radius, form):
    angles = np.linspace(0, 2 * np.pi, 37)
    circle = radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    for offset, expected in [(0, True), (0.5, True), (-0.5, True), (3, False), (-3, False)]:
        picked = holds(form.format(radius), circle * (1 + offset * TOLERANCE), radius * TOLERANCE)
        assert set(picked) == {expected}


@pytest.mark.parametrize("x", [0, 1e-30, 1e-17, -1e-17, 1e-12, -1e-12])
@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ("sqrt(x) == 0", True),
        ("sqrt(x) == 0.5", False),
        ("sqrt(x) < 0.5", True),
        ("cbrt(x) >= 0.1", False),
        ("abs(x) == 0", True),
        ("max(x, 0) > 0", False),
        ("sqrt(x^2 + y^2) == 0", True),
        ("sqrt(x^2 + y^2) >= 1", False),
        ("1/x^2 == 2", False),
        ("1/x^2 > 2", True),
        ("log(abs(x)) < 0", True),
        ("sign(x) == 0", True),
        ("floor(x) == 0 and ceil(x) == 0", True),
        ("(x + 0.3) % 0.1 == 0", True),
    ],
)
def test_kinks_jumps_and_infinite_slopes(where, expected, x):
    assert holds(where, [[x, 0]]) == [expected]


def test_round_off_does_not_cross_the_cut_of_atan2():
    assert holds("atan2(y, x) == pi", [[-1, 1e-16], [-1, -1e-16], [-1, -0.0]]) == [True] * 3


def test_a_function_can_compare_with_decimals_and_sees_other_coordinates_unchanged():
    points = [[0.1 + 0.2, -1e-17], [0.3 + 1e-7, 0], [1 / 3, 0]]
    assert holds(lambda p: (p[:, 0] == 0.3) & (p[:, 1] >= 0), points) == [True, False, False]
    assert holds(lambda p: p[:, 0] == 1 / 3, points) == [False, False, True]


def test_a_condition_may_be_undefined_only_where_it_does_not_matter():
    points = [[4, 0], [-1, 0.5]]
    with pytest.raises(InputError, match=r"support 1: .* undefined \(NaN\) at \(-1, 0.5\)"):
        holds("sqrt(x) > 1", points)
    assert holds("sqrt(x) > 1 and x > 0", points) == [True, False]
    assert holds("x < 0 or sqrt(x) > 3", points) == [False, True]


def test_constant_conditions():
    assert holds("0.1 + 0.2 == 0.3", [[0, 0]]) == [True]
    assert holds("x < x", [[1, 0]]) == [False]
