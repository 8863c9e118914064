"""Expressions and their derivatives, against Python's arithmetic and against sympy."""

import random

import numpy as np
import pytest
import sympy

from afieti_mpi import InputError
from afieti_mpi.problem.expressions.derivative import derivative
from afieti_mpi.problem.expressions.graph import Graph
from afieti_mpi.problem.expressions.parser import FUNCTIONS, parse
from afieti_mpi.problem.expressions.program import Program

POINTS = np.random.default_rng(0).uniform(0.2, 0.9, (40, 3))
XYZ = sympy.symbols("x y z", positive=True)
SYMPY_NAMES = {
    **dict(zip("xyz", XYZ, strict=True)),
    **{name: getattr(sympy, "a" + name[3:]) for name in FUNCTIONS if name.startswith("arc")},
    "expm1": lambda a: sympy.exp(a) - 1,
    "log1p": lambda a: sympy.log(1 + a),
    "log2": lambda a: sympy.log(a, 2),
    "log10": lambda a: sympy.log(a, 10),
    "hypot": lambda a, b: sympy.sqrt(a**2 + b**2),
}
ROUGH = {"abs", "sign", "floor", "ceil", "min", "max"}


def evaluate(text, points=POINTS, axes=()):
    graph = Graph()
    term = parse(graph, text, points.shape[1])
    for axis in axes:
        term = derivative(graph, term, axis)
    return Program(graph, [term])(points)[:, 0]


def assert_agrees_with_sympy(text):
    formula = sympy.sympify(text, SYMPY_NAMES)
    orders = [(), (0,), (2,), (0, 1), (1, 1)]
    slopes = [sympy.diff(formula, *(XYZ[a] for a in axes)) if axes else formula for axes in orders]
    for axes, expected in zip(orders, sympy.lambdify(XYZ, slopes)(*POINTS.T), strict=True):
        np.testing.assert_allclose(
            evaluate(text, axes=axes), expected, rtol=1e-9, atol=1e-11, err_msg=f"{text} {axes}"
        )


@pytest.mark.parametrize("name", sorted(set(FUNCTIONS) - ROUGH))
def test_each_smooth_function_agrees_with_sympy(name):
    first = "1 + x*y*z" if name in ("acosh", "arccosh") else "x*y*z"
    assert_agrees_with_sympy(f"{name}({first}{'' if FUNCTIONS[name][1] == 1 else ', x + y'})")


def test_random_formulas_agree_with_sympy():
    rng = random.Random(1)
    shapes = ["({} + {})", "({} - {})", "{} * {}", "{} / (2 + cos({}))", "(-{})", "sin({})"]
    shapes += ["({})**2", "({})**3", "(2 + sin({}))**-2", "(2 + sin({}))**1.5", "2**tanh({})"]

    def formula(depth):
        if not depth:
            return rng.choice(["x", "y", "z", "x", "y", "0", "1", "0.5", "pi"])
        return rng.choice(shapes).format(formula(depth - 1), formula(depth - 1))

    for _ in range(30):
        assert_agrees_with_sympy(formula(3))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*x^2 + 1", lambda x, y, z: 2 * x**2 + 1),
        ("-x^2", lambda x, y, z: -(x**2)),
        ("2^3^x", lambda x, y, z: 2 ** (3**x)),
        ("x^-1 + y^0 + z^100", lambda x, y, z: 1 / x + 1 + z**100),
        ("(x - 1)**7", lambda x, y, z: (x - 1) ** 7),
        (" 1/2 +\n\te", lambda x, y, z: 0.5 + np.e),
        ("(x - 1) % 0.3 + 7 // -y", lambda x, y, z: (x - 1) % 0.3 + 7 // -y),
        ("floor(5*x) + 9*ceil(-5*y)", lambda x, y, z: np.floor(5 * x) + 9 * np.ceil(-5 * y)),
        ("sign(x - y) * abs(z - 0.5)", lambda x, y, z: np.sign(x - y) * abs(z - 0.5)),
        ("min(x, y, z) + 9*max(x, y)", lambda x, y, z: min(x, y, z) + 9 * max(x, y)),
        ("hypot(x, y, z)", lambda x, y, z: (x**2 + y**2 + z**2) ** 0.5),
        ("5 * (x < y <= z)", lambda x, y, z: 5 * (x < y <= z)),
        ("x > y or not y >= z and x != z", lambda x, y, z: x > y or (not y >= z and x != z)),
        ("(x > y) | ~(y > z) & (x < 0.5)", lambda x, y, z: x > y or (y <= z and x < 0.5)),
        ("sqrt(x - y) if x > y else -1", lambda x, y, z: (x - y) ** 0.5 if x > y else -1),
        ("1if x>y else 0", lambda x, y, z: x > y),
    ],
)
def test_syntax_means_what_it_does_in_python(text, expected, recwarn):
    np.testing.assert_allclose(evaluate(text), [expected(*p) for p in POINTS.tolist()], rtol=1e-12)
    assert not recwarn


@pytest.mark.parametrize(
    "text",
    ["abs(x - y)", "min(x*x, y)", "max(x*x, y)", "x*x % y", "x*floor(3*x)", "x*x if x < y else -x"],
)
def test_rough_functions_have_their_slopes_between_the_kinks(text):
    step = np.array([1e-6, 0, 0])
    difference = (evaluate(text, POINTS + step) - evaluate(text, POINTS - step)) / 2e-6
    np.testing.assert_allclose(evaluate(text, axes=[0]), difference, atol=1e-8)


def test_powers_have_finite_derivatives_at_zero():
    origin = np.zeros((1, 2))
    assert [evaluate(f"x**{n}", origin, [0, 0])[0] for n in (1, 2, 2.5, 3)] == [0, 2, 0, 0]


def test_derivatives_grow_in_step_with_the_formula():
    graph = Graph()
    term = parse(graph, "sin(x*y/" * 90 + "z" + ")" * 90)
    size = len(graph.needed([term]))
    second = derivative(graph, derivative(graph, term, 0), 1)
    assert len(graph.needed([second])) < 15 * size


def test_a_long_series_is_no_deep_nesting():
    series = " + ".join(f"sin({k}*x)" for k in range(500))
    expected = sum(k * np.cos(k * POINTS[:, 0]) for k in range(500))
    np.testing.assert_allclose(evaluate(series, axes=[0]), expected, atol=1e-8)


@pytest.mark.parametrize("count", [0, 1, 20_001])
def test_any_number_of_points_in_any_layout(count):
    points = np.random.default_rng(count).random((2, count))
    for given in (points.T, points.T.copy()):
        np.testing.assert_array_equal(evaluate("x*y + x", given), points[0] * points[1] + points[0])


def test_undefined_values_pass_silently_and_are_not_hidden_by_a_comparison(recwarn):
    for text in ("sqrt(-x)", "1 if log(-x) > 0 else 2", "max(0, sqrt(-x))", "sqrt(-x) != 1"):
        assert np.isnan(evaluate(text)).all()
    assert not recwarn


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "the character"),
        ("print(1)", "no function print"),
        ("x.real", "no dots"),
        ("np.sin(x)", "by name"),
        ("[x][0]", "the character"),
        ("(lambda: 1)()", "the character"),
        ("sum(x for x in y)", "no function sum"),
        ("sin(*x)", "may hold only"),
        ("max(x, y, key=z)", "by position"),
        ("sin(x, y)", "one argument"),
        ("min(x)", "two or more"),
        ("sin", "is a function"),
        ("Sin(x)", "did you mean sin"),
        ("ln(x)", "did you mean log"),
        ("r", "no name r; use x, y, z, pi"),
        ("2x", r"write \* for a product"),
        ("x(1 - x)", r"write \* for a product"),
        ("10 MPa", "no units"),
        ("1,5", "decimals take a point"),
        ("x = 0", "write =="),
        ("x > 0 && y > 0", "write and"),
        ("x == 0 & y == 0", "comparison is needed"),
        ("x and y", "comparison is needed"),
        ("x in y", "the comparisons are"),
        ("x << 2", "may hold only"),
        ("(x", "brackets"),
        ("", "not an expression"),
        ("1j", "may hold only"),
        ("True", "may hold only"),
        ("\N{MINUS SIGN}1", "the character"),
        ("x/0", "divides by zero"),
        ("x % 0", "divides by zero"),
        ("sqrt(-1)", "undefined"),
        ("(-8)**(1/3)", "undefined"),
        ("1e999", "too large"),
        ("9**9**9", "too large"),
        ("x + 1/9**9**9**9", "too large"),
        pytest.param("9" * 400, "too large", id="digits"),
        pytest.param("9" * 9000, "too large", id="more digits"),
        pytest.param("(" * 4000 + "x" + ")" * 4000, "nested", id="brackets"),
        pytest.param("-" * 9999 + "x", "nested", id="signs"),
        pytest.param("x^" * 4999 + "x", "nested", id="powers"),
        pytest.param("(" * 10_000 + "x" + ")" * 10_000, "longer than", id="length"),
    ],
)
def test_refusals_name_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        evaluate(text)
