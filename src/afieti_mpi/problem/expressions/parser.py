"""The parser reads text through Python's syntax tree, and refuses all that is not listed here."""

import ast
import math
import re
import warnings
from difflib import get_close_matches
from functools import partial, reduce
from itertools import accumulate

from ...base.errors import InputError
from ...base.limits import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH
from .derivative import derivative
from .graph import COORDINATES, TOLERANCE, Graph, Term

AXES = ("x", "y", "z")

_ROUND_OFF = 2e-15
_CONSTANTS = {"pi": math.pi, "e": math.e}
_UNARY = "sqrt cbrt exp expm1 log log1p log2 log10 sin cos tan sinh cosh tanh abs sign floor ceil"
_INVERSE = "sin cos tan sinh cosh tanh"

# name → operation, and its number of arguments; None stands for two or more.
FUNCTIONS: dict[str, tuple[str, int | None]] = {
    **{name: (name, 1) for name in _UNARY.split()},
    **{arc + name: ("arc" + name, 1) for name in _INVERSE.split() for arc in ("a", "arc")},
    "atan2": ("arctan2", 2),
    "arctan2": ("arctan2", 2),
    "pow": ("power", 2),
    "hypot": ("hypot", None),
    "min": ("minimum", None),
    "max": ("maximum", None),
}
_ARITHMETIC = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.Mod: "remainder",
    ast.FloorDiv: "quotient",
}
_SYNTAX_HINTS = {
    r"(?<![<>=!])=(?![=<>])": "write == to compare",
    r"=<|=>|<>": "the comparisons are <, <=, ==, !=, >= and >",
    r"&&|\|\||!(?!=)": "write and, or, not",
    r"[\d)] ?(?!and|or|if|else|[eE][-+\d])[a-zA-Z(]": "write * for a product, and no units",
}


def parse(graph: Graph, text: str, dimension: int = 3, *, condition: bool = False) -> Term:
    """Add a value, or a condition, to the graph and return its term, or raise an InputError."""
    tree = _syntax_tree(text)
    reader = _Reader(graph, dimension)
    # Operands first and without recursion, since a long sum is a deep tree.
    nodes = [node for node in ast.walk(tree) if isinstance(node, ast.expr)]
    callees = {node.func for node in nodes if isinstance(node, ast.Call)}
    for node in nodes:
        _check_kind(node)
    for node in reversed(nodes):
        if node not in callees:
            reader.read(node)
    return reader.condition(tree) if condition else reader.terms[tree]


def less(graph: Graph, a: Term, b: Term, dimension: int) -> Term:
    """Add the condition a < b to the graph, as if it had been parsed, and return its term."""
    return _Reader(graph, dimension).compare(ast.Lt(), a, b)


def _syntax_tree(text: str) -> ast.expr:
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise InputError(f"it is longer than {MAX_EXPRESSION_LENGTH} characters; simplify it")
    text = " ".join(text.split())
    if stray := re.search(r"[^a-zA-Z0-9_ .,+\-*/%^()<>=!&|~]", text):
        raise InputError(f"the character {stray[0]!r} has no meaning in an expression")
    if max(accumulate((c == "(") - (c == ")") for c in text), default=0) > MAX_EXPRESSION_DEPTH:
        raise InputError(f"its brackets are nested more than {MAX_EXPRESSION_DEPTH} deep")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(text.replace("^", "**"), mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError("it is nested too deeply; simplify it") from None
    except SyntaxError as error:
        if "integer string conversion" in error.msg:
            raise InputError("a number in it is too large") from None
        hints = (hint for sign, hint in _SYNTAX_HINTS.items() if re.search(sign, text))
        hint = next(hints, "use Python's syntax, as in 1e6 * (1 - x**2)")
        if text.count("(") != text.count(")"):
            hint = "its brackets do not match"
        raise InputError(f"it is not an expression; {hint}") from None


def _check_kind(node: ast.expr) -> None:
    match node:
        case ast.Attribute():
            raise InputError("names have no dots; write sin(x) or pi, without a module")
        case ast.Tuple():
            raise InputError("it has a stray comma; decimals take a point, and vectors are lists")
        case ast.Call(func=ast.Name(id=name)) if name in (*AXES, *_CONSTANTS):
            raise InputError(f"{name} is not a function; write * for a product")
        case ast.Call(func=ast.Name(id=name)) if name not in FUNCTIONS:
            close = ["log"] if name == "ln" else get_close_matches(name.lower(), FUNCTIONS, 1)
            listed = ", ".join(f for f in FUNCTIONS if not f.startswith("arc"))
            hint = f"did you mean {close[0]}?" if close else f"the functions are {listed}"
            raise InputError(f"there is no function {name[:40]}; {hint}")
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=keywords):
            count = FUNCTIONS[name][1]
            if keywords or (len(arguments) != count if count else len(arguments) < 2):
                wanted = {1: "one argument", 2: "two arguments", None: "two or more arguments"}
                raise InputError(f"{name} takes {wanted[count]}, given by position")
        case ast.Call():
            raise InputError("call functions by name, as in sin(x), and write * for a product")


class _Reader:
    """The reader gives each node of a tree its term, and keeps conditions apart from values."""

    def __init__(self, graph: Graph, dimension: int) -> None:
        self.graph, self.axes = graph, COORDINATES[:dimension]
        self.terms: dict[ast.expr, Term] = {}
        self._conditions: set[ast.expr] = set()

    def read(self, node: ast.expr) -> None:
        term = self._logic(node)
        if term is None:
            term = self._arithmetic(node)
        else:
            self._conditions.add(node)
        if not math.isfinite(self.graph.numbers.get(term, 0)):
            raise InputError("a part of it is undefined or too large for a number")
        self.terms[node] = term

    def condition(self, node: ast.expr) -> Term:
        if node not in self._conditions:
            raise InputError("a number stands where a comparison is needed, as in x == 0 and y < 1")
        return self.terms[node]

    def _arithmetic(self, node: ast.expr) -> Term:
        graph, terms = self.graph, self.terms
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return graph.number(value if abs(value) < 2**1023 else math.inf)
            case ast.Name(id=name):
                return self._name(name)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return terms[operand]
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return graph.apply("negative", terms[operand])
            case ast.BinOp(left=a, op=operator, right=b) if type(operator) in _ARITHMETIC:
                return self._apply(_ARITHMETIC[type(operator)], terms[a], terms[b])
            case ast.IfExp(test=test, body=a, orelse=b):
                return graph.apply("choose", self.condition(test), terms[a], terms[b])
            case ast.Call(func=ast.Name(id=name), args=[argument]):
                return self._apply(FUNCTIONS[name][0], terms[argument])
            case ast.Call(func=ast.Name(id=name), args=arguments):
                return reduce(
                    partial(self._apply, FUNCTIONS[name][0]), [terms[a] for a in arguments]
                )
        raise InputError(
            "it may hold only numbers, coordinates, functions, arithmetic and comparisons"
        )

    def _apply(self, operation: str, *operands: Term) -> Term:
        """Apply an operation, building those that jump from comparisons to allow for round-off."""
        graph, of, a, b = self.graph, self.graph.apply, operands[0], operands[-1]
        match operation:
            case "divide" if b == graph.zero:
                raise InputError("it divides by zero")
            case "sign":
                return self._side(a, graph.zero)
            case "floor" | "ceil":
                nearest = of("rint", a)
                rounding = "minimum" if operation == "floor" else "maximum"
                return of("add", nearest, of(rounding, self._side(a, nearest), graph.zero))
            case "quotient":
                return self._apply("floor", self._apply("divide", a, b))
            case "remainder":
                return of("subtract", a, of("multiply", b, self._apply("quotient", a, b)))
        return of(operation, *operands)

    def _name(self, name: str) -> Term:
        axes = AXES[: len(self.axes)]
        if name in axes:
            return axes.index(name)
        if name in _CONSTANTS:
            return self.graph.number(_CONSTANTS[name])
        if name in AXES:
            raise InputError("the geometry is 2D, so there is no z; use x and y")
        if name in FUNCTIONS:
            raise InputError(f"{name} is a function; write {name}(...)")
        raise InputError(f"there is no name {name[:40]}; use {', '.join([*axes, *_CONSTANTS])}")

    def _logic(self, node: ast.expr) -> Term | None:
        match node:
            case ast.Compare(left=left, ops=operators, comparators=others):
                sides = [self.terms[side] for side in (left, *others)]
                return self._all(list(map(self.compare, operators, sides, sides[1:])))
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return self._not(self.condition(operand))
            case ast.BoolOp(op=operator, values=parts):
                return self._join(parts, isinstance(operator, ast.And))
            case ast.BinOp(left=a, op=ast.BitAnd() | ast.BitOr() as operator, right=b):
                return self._join([a, b], isinstance(operator, ast.BitAnd))
            case ast.IfExp(body=a, orelse=b) if {a, b} <= self._conditions:
                return self._arithmetic(node)
        return None

    def _join(self, parts: list[ast.expr], every: bool) -> Term:
        terms = [self.condition(part) for part in parts]
        return self._all(terms) if every else self._not(self._all([self._not(t) for t in terms]))

    def _all(self, terms: list[Term]) -> Term:
        return reduce(lambda a, b: self.graph.apply("both", a, b), terms)

    def _not(self, term: Term) -> Term:
        return self.graph.apply("subtract", self.graph.one, term)

    def _side(self, a: Term, b: Term) -> Term:
        """Return the sign of a − b, which is 0 within round-off or the tolerance of equality."""
        graph, of = self.graph, self.graph.apply
        gap = of("subtract", a, b)
        noise = graph.scaled(_ROUND_OFF, of("add", of("abs", a), of("abs", b)))
        if gap in graph.numbers:
            return of("sign", gap) if abs(graph.numbers[gap]) > graph.numbers[noise] else graph.zero
        slope = graph.sum(of("abs", derivative(graph, gap, axis)) for axis in self.axes)
        return of("side", gap, noise, slope, TOLERANCE, *self.axes)

    def compare(self, operator: ast.cmpop, a: Term, b: Term) -> Term:
        graph, of = self.graph, self.graph.apply
        side = self._side(b, a) if isinstance(operator, ast.Lt | ast.GtE) else self._side(a, b)
        match operator:
            case ast.Gt() | ast.Lt():
                return of("maximum", side, graph.zero)
            case ast.LtE() | ast.GtE():
                return self._not(of("maximum", side, graph.zero))
            case ast.NotEq():
                return of("abs", side)
            case ast.Eq():
                return self._not(of("abs", side))
        raise InputError("the comparisons are <, <=, ==, !=, >= and >")
