"""Numbers, expressions and Python functions, as functions of (n, d) points."""

import math
from collections.abc import Callable, Hashable, Sequence
from copy import copy
from functools import cached_property, partial
from inspect import signature
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..base import checks
from ..base.arrays import Array, Mask
from ..base.checks import labelled, shown
from ..base.errors import InputError
from ..geometry.wording import point_name
from .calls import note_call
from .expressions.bounds import Bounder
from .expressions.derivative import is_rough
from .expressions.graph import COORDINATES, Graph, Term
from .expressions.parser import less, parse
from .expressions.program import Program, neighbours
from .faceted import Signs, Skin, faceted_comparisons

Function: TypeAlias = Callable[[Array], Any]
Scalar: TypeAlias = float | str | Function
Vector: TypeAlias = Sequence[Scalar] | Array | Function
Field: TypeAlias = Callable[[Array], Array]


def term_of(
    graph: Graph, key: str, value: float | str, dimension: int = 3, *, condition: bool = False
) -> Term:
    """Add a number or an expression to the graph, naming its key in any error."""
    if not isinstance(value, str):
        return graph.number(value)
    with labelled(f"{key} = {shown(value)}"):
        return parse(graph, value, dimension, condition=condition)


def scalar(key: str, value: Any) -> Scalar:
    """Check one value of a support or load, and return it in its plain type."""
    if callable(value):
        return _function(key, value)
    if isinstance(value, str):
        graph = Graph()
        if (term := term_of(graph, key, value)) in graph.numbers:
            checks.number(key, graph.numbers[term])
        return str(value)
    if not checks.is_number(checks.plain(value)):
        raise InputError(f"{key} = {shown(value)} must be a number, or an expression in quotes")
    return checks.number(key, value)


def vector(key: str, value: Any) -> Vector:
    """Check a list of values, or a function that gives them all."""
    return _function(key, value) if callable(value) else checks.vector(key, value, scalar)


def condition(key: str, value: Any) -> str | Function:
    """Check the value of a `where`."""
    if callable(value):
        return _function(key, value)
    if not isinstance(value, str):
        raise InputError(f'{key} = {shown(value)} must be a condition in quotes, such as "x == 0"')
    term_of(Graph(), key, value, condition=True)
    return str(value)


def _function(key: str, function: Function) -> Function:
    try:
        parameters = signature(function)
    except (TypeError, ValueError):  # a compiled function may not tell
        return function
    try:
        parameters.bind(None)
    except TypeError:
        raise InputError(
            f"{key}: the function must take one argument, an (n, d) array of points"
        ) from None
    return function


class Formula:
    """A field whose components are numbers, expressions or Python functions of the point.

    `parts` gives each component with its name, or is one function for all `dimension` of them.
    `tolerance` gives the distance within which comparisons see equality, and is asked if needed.
    """

    def __init__(
        self,
        label: str,
        parts: Sequence[tuple[str, Scalar]] | Function,
        dimension: int,
        tolerance: Callable[[], float],
    ) -> None:
        self._label, self._dimension = label, dimension
        self._whole: Function | None = parts if callable(parts) else None
        named = [] if callable(parts) else parts
        self._graph = graph = Graph()
        self._terms = [
            graph.zero if callable(v) else term_of(graph, k, v, dimension) for k, v in named
        ]
        self._program = Program(graph, self._terms)
        self._functions = [(i, k, v) for i, (k, v) in enumerate(named) if callable(v)]
        self.tolerance = tolerance() if self._program.compares else 0.0
        # Python functions can only be sampled, and may give other values at the next call.
        self.opaque = bool(self._whole or self._functions)
        self.key = None if self.opaque else tuple(value for _, value in named)
        self._identity = identity(parts) if callable(parts) else (*(identity(v) for _, v in named),)
        self.constant = not self.opaque and all(term in graph.numbers for term in self._terms)

    def __eq__(self, other: object) -> bool:
        """Tell whether both are made of the same numbers, texts and function objects."""
        return isinstance(other, Formula) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __call__(self, points: Array) -> Array:
        """Return the values (n, components) at (n, d) points, which may be NaN or infinite."""
        if self._whole:
            return call(self._label, self._whole, points, (self._dimension,))
        values = self._program(points, self.tolerance)
        for i, name, function in self._functions:
            values[:, i] = call(f"{self._label}: {name}", function, points, ())
        return values

    @property
    def tame(self) -> bool:
        """Whether it is known to be a polynomial of low degree, which any Gauss rule resolves."""
        return self.constant or (not self.opaque and self.bounder.tame)

    @property
    def may_jump(self) -> bool:
        """Whether it is not known to be continuous."""
        operations = {self._graph.nodes[term].name for term in self._graph.needed(self._terms)}
        return self.opaque or bool(operations & {"side", "rint", "arctan2"})

    @cached_property
    def bounder(self) -> Bounder:
        """The bounds on the components that are not Python functions."""
        return Bounder(self._graph, self._terms or [self._graph.zero], self._dimension)


def identity(value: Any) -> Hashable:
    """Return a number or a text itself, and for a function a key that lasts as long as it lives."""
    return ("function", id(value)) if callable(value) else value


def finite(values: Array, points: Array, label: str) -> Array:
    """Return a field's values (n, components), or raise an InputError if one is not finite."""
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        kind = "NaN" if np.isnan(values[row, column]) else "infinite"
        at = point_name(points[row])
        raise InputError(f"{label}: its value is {kind} at {at}; it must be finite there")
    return values


def is_smooth(value: Vector) -> bool:
    """Return whether a vector is known to have no kinks or jumps."""
    if callable(value) or any(map(callable, value)):
        return False
    graph = Graph()
    terms = [term_of(graph, "", part) for part in value if isinstance(part, str)]
    return not is_rough(graph, terms)


class HalfSpace(NamedTuple):
    """The points x with normal·(x − at) < offset.

    The offset may be below the tolerance of comparisons. Its sign still tells on which side the
    plane through `at` lies.
    """

    at: tuple[float, ...]
    normal: tuple[float, ...]
    offset: float

    def term(self, graph: Graph) -> Term:
        """Add the condition to a graph."""
        pairs = zip(COORDINATES, self.at, strict=False)
        steps = [graph.apply("subtract", x, graph.number(start)) for x, start in pairs]
        height = graph.sum(map(graph.scaled, self.normal, steps))
        offset, dimension = graph.number(self.offset), len(self.at)
        if self.offset > 0:
            return graph.apply("subtract", graph.one, less(graph, offset, height, dimension))
        return less(graph, height, offset, dimension)


class Condition:
    """The `where` of a support or load, which is an expression or a Python function."""

    def __init__(self, label: str, where: str | Function, dimension: int) -> None:
        self.given, self._label, self._dimension = where, label, dimension
        self._also: tuple[Condition, ...] = ()  # that narrow a function
        self._facets: Signs | None = None  # that a function picks by their nodes
        if isinstance(where, str):
            self._graph = Graph()
            self._term = term_of(self._graph, "where", where, dimension, condition=True)
            self._program = Program(self._graph, [self._term])

    def fit(self, skin: Callable[[], Skin], known: dict[str, dict[Term, Signs]]) -> None:
        """Let the nodes of a mesh decide on the faces that are facets of a curved surface.

        `known` has the results for earlier expressions, and gets this one's.
        """
        if not isinstance(self.given, str):
            self._facets = skin().of_function(self)
            return
        terms = faceted_comparisons(self._graph, self._term)
        if terms and self.given not in known:
            found = {term: skin().of_comparison(self._graph, term) for term in terms}
            known[self.given] = {term: signs for term, signs in found.items() if signs}
        self._graph.corrections.update(known.get(self.given, {}))

    def within(self, half: HalfSpace) -> "Condition":
        """Return the condition that this one holds at a point of a half-space."""
        both = copy(self)
        if not isinstance(self.given, str):
            both._also = (*self._also, Condition.inside(self._label, half))
            return both
        vars(both).pop("bounder", None)  # the cached one bounds the wider condition
        both._term = self._graph.apply("both", self._term, half.term(self._graph))
        both._program = Program(self._graph, [both._term])
        return both

    @staticmethod
    def inside(label: str, half: HalfSpace) -> "Condition":
        """Return the condition that a point lies in a half-space."""
        return Condition(label, "0 == 0", len(half.at)).within(half)

    @cached_property
    def bounder(self) -> Bounder | None:
        """The bounds on the truth value, 0 or 1. A Python function has none."""
        if not isinstance(self.given, str):
            return None
        return Bounder(self._graph, [self._term], self._dimension)

    def __call__(self, points: Array, tolerance: float) -> Mask:
        """Return where the condition holds, seeing equality within the distance `tolerance`."""
        if not isinstance(self.given, str):
            picked = call(f"{self._label}: where", self.given, _tidied(points, tolerance), (), bool)
            if self._facets:
                picked = self._facets.corrected(picked, points, tolerance) != 0
            for other in self._also:
                picked = picked & other(points, tolerance)
            return picked
        truth = self._program(_tidied(points, tolerance), tolerance)[:, 0]
        # Round-off may put a point just outside the domain of a root or a logarithm.
        if (lost := np.flatnonzero(np.isnan(truth))).size:
            around = neighbours(points[lost], tolerance / 2).reshape(-1, self._dimension)
            truth[lost] = np.fmax.reduce(self._program(around, tolerance).reshape(-1, len(lost)))
            if np.isnan(truth).any():
                at = point_name(points[np.isnan(truth).argmax()])
                raise InputError(
                    f"{self._label}: where = {shown(self.given)} is undefined (NaN) at {at}; "
                    "join it by `and` to a comparison that leaves such points out"
                )
        return np.asarray(truth != 0)


def _tidied(points: Array, tolerance: float) -> Array:
    """Make exact each coordinate that is a decimal as coarse as the tolerance, but for round-off.

    Then equality holds in a Python function too, and a jump such as atan2's falls on one side.
    """
    if not tolerance:
        return points
    rounded = np.round(points, -math.ceil(math.log10(tolerance))) + 0.0  # no negative zero
    round_off = 1e-5 * tolerance + 1e-14 * np.abs(points)
    return np.where(np.abs(points - rounded) <= round_off, rounded, points)


def call(
    name: str, function: Function, points: Array, shape: tuple[int, ...], kind: type = float
) -> Array:
    """Call a user's function at (n, d) points, and return its checked values as (n, *shape).

    The function may also return one value for all points.
    """
    if not len(points):
        return np.empty((0, *shape), kind)
    evaluate = partial(_checked_call, name, function, shape, kind)
    values = evaluate(points)
    note_call(name, function, evaluate, points, values)
    return values


def _checked_call(
    name: str, function: Function, shape: tuple[int, ...], kind: type, points: Array
) -> Array:
    count = len(points)
    # With n = d points, a result of one value per point or of shape (d, n) would pass unnoticed.
    given = np.concatenate([points, points[:1]]) if count == points.shape[1] else points.copy()
    with np.errstate(all="ignore"):
        result = function(given)
    wanted = (len(given), *shape)
    try:
        values = np.asarray(result)
    except ValueError:
        raise InputError(
            f"{name}: the function returned rows of unequal length, not an array of shape {wanted}"
        ) from None
    if values.dtype.kind not in ("b" if kind is bool else "biuf"):
        found = "None" if result is None else f"values of type {values.dtype}"
        wish = "booleans" if kind is bool else "real numbers"
        raise InputError(f"{name}: the function returned {found}; it must return {wish}")
    if not shape and values.shape == (len(given), 1):
        values = values[:, 0]
    if values.shape not in (wanted, shape):
        raise InputError(
            f"{name}: the function returned shape {values.shape} for points of shape "
            f"{given.shape}; it must return shape {wanted}"
        )
    return np.broadcast_to(values, wanted)[:count].astype(kind)
