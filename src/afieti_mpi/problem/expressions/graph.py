"""Formulas as one list of operations, in which equal parts are stored once.

A truth value is a number: 1, 0, or NaN where what it compares is undefined.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Term: TypeAlias = int  # a position in the graph; operands come before their operation

# The leaves: three coordinates, and the distance within which a comparison sees equality.
COORDINATES = (0, 1, 2)
TOLERANCE = 3

OPERATIONS: dict[str, Callable[..., Any]] = {
    name: getattr(np, name)
    for names in (
        "add subtract multiply divide power negative",
        "sqrt cbrt exp expm1 log log1p log2 log10 hypot",
        "sin cos tan arcsin arccos arctan arctan2 sinh cosh tanh arcsinh arccosh arctanh",
        "abs sign rint minimum maximum",
    )
    for name in names.split()
} | {
    "both": lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b),
    "choose": lambda test, a, b: np.where(test == 0, b, np.where(test == 1, a, np.nan)),
}

_LONGEST_PRODUCT = 64  # higher whole powers are left to `pow`


class Operation(NamedTuple):
    """How a term is made: the name of an operation, or "leaf" or "number", and its operands."""

    name: str
    operands: tuple[Term, ...] = ()


class Graph:
    """A growing list of terms, which folds constants, zeros and ones as they are added."""

    def __init__(self) -> None:
        self.nodes: list[Operation] = [Operation("leaf")] * (TOLERANCE + 1)
        self.numbers: dict[Term, float] = {}
        self.derivatives: dict[tuple[Term, int], Term] = {}
        self.corrections: dict[Term, Any] = {}  # of comparisons on a mesh: `faceted.Signs`
        self._known: dict[object, Term] = {}
        self.zero, self.one = self.number(0), self.number(1)

    def number(self, value: float) -> Term:
        """Return the term of a constant."""
        term = self._store(float(value), "number", ())
        self.numbers.setdefault(term, float(value))
        return term

    def apply(self, operation: str, *operands: Term) -> Term:
        """Return the term of one of the `OPERATIONS`, or of the comparison "side"."""
        if operation in OPERATIONS and all(term in self.numbers for term in operands):
            with np.errstate(all="ignore"):
                return self.number(OPERATIONS[operation](*map(self.numbers.get, operands)))
        if operation in ("add", "multiply"):
            operands = tuple(sorted(operands))
        shorter = self._simplified(operation, operands)
        if shorter is not None:
            return shorter
        return self._store((operation, operands), operation, operands)

    def sum(self, terms: Iterable[Term]) -> Term:
        """Return the term of a sum."""
        total = self.zero
        for term in terms:
            total = self.apply("add", total, term)
        return total

    def scaled(self, factor: float, term: Term) -> Term:
        """Return the term of a constant times a term."""
        return self.apply("multiply", self.number(factor), term)

    def needed(
        self,
        terms: Iterable[Term],
        known: Callable[[Term], bool] = lambda _: False,
        operands: Callable[[Term], Iterable[Term]] | None = None,
    ) -> list[Term]:
        """Return the terms and all that they are made of, operands first.

        The search stops at terms that are `known`, and follows only the `operands` if given.
        """
        found: set[Term] = set()
        waiting = list(terms)
        while waiting:
            term = waiting.pop()
            if term not in found and not known(term):
                found.add(term)
                waiting.extend(operands(term) if operands else self.nodes[term].operands)
        return sorted(found)

    def _store(self, key: object, operation: str, operands: tuple[Term, ...]) -> Term:
        term = self._known.setdefault(key, len(self.nodes))
        if term == len(self.nodes):
            self.nodes.append(Operation(operation, operands))
        return term

    def _simplified(self, operation: str, operands: tuple[Term, ...]) -> Term | None:
        a, b = operands[0], operands[-1]
        match operation:
            case "add" if self.zero in operands:
                return a if b == self.zero else b
            case "subtract" if self.zero in operands:
                return a if b == self.zero else self.apply("negative", b)
            case "multiply" if self.zero in operands:
                return self.zero
            case "multiply" if self.one in operands:
                return a if b == self.one else b
            case "divide" if b == self.one or a == self.zero:
                return a
            case "negative" if self.nodes[a].name == "negative":
                return self.nodes[a].operands[0]
            case "choose" if operands[1] == b == self.zero:
                return b
            case "power" if b in self.numbers:
                return self._power(a, self.numbers[b])
        return None

    def _power(self, base: Term, exponent: float) -> Term | None:
        """Write a small whole power as a product, and ½ as a root, which beat `pow` by far."""
        if exponent == 0.5:
            return self.apply("sqrt", base)
        if not (abs(exponent) <= _LONGEST_PRODUCT and exponent.is_integer()):
            return None
        if exponent < 0:
            return self.apply("divide", self.one, self.apply("power", base, self.number(-exponent)))
        product = self.one
        for bit in f"{int(exponent):b}":
            product = self.apply("multiply", product, product)
            if bit == "1":
                product = self.apply("multiply", product, base)
        return product
