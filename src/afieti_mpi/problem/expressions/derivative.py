"""Symbolic derivatives, which add only a few terms to the graph per term of the formula."""

from collections.abc import Sequence
from functools import partial
from math import log

from .graph import Graph, Term

# Operations whose value or slope jumps.
_ROUGH = frozenset(("abs", "minimum", "maximum", "choose", "side"))
_FLAT = frozenset(("leaf", "number", "sign", "rint", "both", "side"))


def is_rough(graph: Graph, terms: Sequence[Term]) -> bool:
    """Return whether the terms may have kinks or jumps."""
    return any(graph.nodes[term].name in _ROUGH for term in graph.needed(terms))


def derivative(graph: Graph, term: Term, axis: int) -> Term:
    """Return the derivative of a term with respect to a coordinate, which holds away from jumps."""
    known = graph.derivatives
    known[axis, axis] = graph.one
    for part in graph.needed([term], lambda t: (t, axis) in known):
        operation, operands = graph.nodes[part]
        changes = [known[operand, axis] for operand in operands]
        if operation in _FLAT or all(change == graph.zero for change in changes):
            known[part, axis] = graph.zero
        else:
            known[part, axis] = _chain_rule(graph, part, changes)
    return known[term, axis]


def _chain_rule(graph: Graph, f: Term, changes: list[Term]) -> Term:
    """Return the derivative of f(a, b), given those of a and b."""
    operation, operands = graph.nodes[f]
    a, b, da, db = operands[0], operands[-1], changes[0], changes[-1]
    of = graph.apply
    plus, minus, times, over = (partial(of, o) for o in ("add", "subtract", "multiply", "divide"))
    match operation:
        case "add" | "subtract" | "negative":
            return of(operation, *changes)
        case "multiply":
            return plus(times(da, b), times(a, db))
        case "divide":
            return over(minus(da, times(f, db)), b)
        case "power":
            lowered = times(b, of("power", a, minus(b, graph.one)))
            return plus(times(lowered, da), times(times(f, of("log", a)), db))
        case "hypot":
            return over(plus(times(a, da), times(b, db)), f)
        case "arctan2":
            return over(minus(times(b, da), times(a, db)), plus(times(a, a), times(b, b)))
        case "minimum" | "maximum":
            return of("choose", of("abs", of("sign", minus(f, a))), db, da)
        case "choose":
            return of("choose", a, *changes[1:])
    return times(_slope(graph, operation, f, a), da)


def _slope(graph: Graph, operation: str, f: Term, a: Term) -> Term:
    """Return the derivative of a function f(a) of one argument."""
    of, one = graph.apply, graph.one
    inverse = partial(of, "divide", one)
    square, f_square = of("multiply", a, a), of("multiply", f, f)
    return {
        "sqrt": lambda: of("divide", graph.number(0.5), f),
        "cbrt": lambda: of("divide", graph.number(1 / 3), f_square),
        "exp": lambda: f,
        "expm1": lambda: of("exp", a),
        "log": lambda: inverse(a),
        "log1p": lambda: inverse(of("add", one, a)),
        "log2": lambda: inverse(graph.scaled(log(2), a)),
        "log10": lambda: inverse(graph.scaled(log(10), a)),
        "sin": lambda: of("cos", a),
        "cos": lambda: of("negative", of("sin", a)),
        "tan": lambda: of("add", one, f_square),
        "arcsin": lambda: inverse(of("sqrt", of("subtract", one, square))),
        "arccos": lambda: of("negative", inverse(of("sqrt", of("subtract", one, square)))),
        "arctan": lambda: inverse(of("add", one, square)),
        "sinh": lambda: of("cosh", a),
        "cosh": lambda: of("sinh", a),
        "tanh": lambda: of("subtract", one, f_square),
        "arcsinh": lambda: inverse(of("sqrt", of("add", square, one))),
        "arccosh": lambda: inverse(of("sqrt", of("subtract", square, one))),
        "arctanh": lambda: inverse(of("subtract", one, square)),
        "abs": lambda: of("sign", a),
    }[operation]()
