"""Numbers, expressions and Python functions, as functions of (n, d) points."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Array, Mask
from ..errors import InputError
from . import checks
from .checks import labelled, shown
from .expressions.graph import Graph, Term
from .expressions.parser import parse
from .expressions.program import Program, neighbours

Function: TypeAlias = Callable[[Array], Any]
Scalar: TypeAlias = float | str | Function
Vector: TypeAlias = Sequence[Scalar] | Array | Function
Field: TypeAlias = Callable[[Array], Array]
Condition: TypeAlias = Callable[[Array, float], Mask]


def term_of(
    graph: Graph, key: str, value: float | str, dimension: int = 3, *, condition: bool = False
) -> Term:
    if not isinstance(value, str):
        return graph.number(value)
    with labelled(f"{key} = {shown(value)}"):
        return parse(graph, value, dimension, condition=condition)


def scalar(key: str, value: Any) -> Scalar:
    """Check one value of a support or load."""
    value = checks.plain(value)
    if isinstance(value, str):
        graph = Graph()
        checks.number(key, graph.numbers.get(term_of(graph, key, value), 0))
        return value
    if callable(value):
        return value
    if not checks.is_number(value):
        raise InputError(f"{key} = {shown(value)} must be a number, or an expression in quotes")
    return checks.number(key, value)


def vector(key: str, value: Any) -> Vector:
    return value if callable(value) else checks.vector(key, value, scalar)  # type: ignore[no-any-return]


def condition(key: str, value: Any) -> str | Function:
    if isinstance(value, str):
        term_of(Graph(), key, value, condition=True)
    elif not callable(value):
        raise InputError(f'{key} = {shown(value)} must be a condition in quotes, such as "x == 0"')
    return value  # type: ignore[no-any-return]


def field_of(
    label: str,
    parts: Sequence[tuple[str, Scalar]],
    dimension: int,
    slack: Callable[[], float],
) -> Field:
    """The field with these named components. `slack` is asked only if one of them compares."""
    graph = Graph()
    terms = [graph.zero if callable(v) else term_of(graph, k, v, dimension) for k, v in parts]
    program = Program(graph, terms)
    distance = slack() if program.compares else 0.0
    functions = [(i, f"{label}: {k}", v) for i, (k, v) in enumerate(parts) if callable(v)]

    def field(points: Array) -> Array:
        values = program(points, distance)
        for i, name, function in functions:
            values[:, i] = call(name, function, points, ())
        return values

    return field


def condition_of(label: str, where: str | Function, dimension: int) -> Condition:
    if not isinstance(where, str):
        return lambda points, _: call(f"{label}: where", where, points, (), bool)
    graph = Graph()
    program = Program(graph, [term_of(graph, "where", where, dimension, condition=True)])

    def holds(points: Array, slack: float) -> Mask:
        truth = program(points, slack)[:, 0]
        # Round-off may put a point just outside the domain of a root or a logarithm.
        if (lost := np.flatnonzero(np.isnan(truth))).size:
            around = neighbours(points[lost], slack / 2).reshape(-1, dimension)
            truth[lost] = np.fmax.reduce(program(around, slack).reshape(-1, len(lost)))
            if np.isnan(truth).any():
                at = ", ".join(f"{c:.6g}" for c in points[np.isnan(truth).argmax()])
                raise InputError(
                    f"{label}: where = {shown(where)} is undefined (NaN) at ({at}); "
                    "join it by `and` to a comparison that leaves such points out"
                )
        return np.asarray(truth != 0)

    return holds


def call(
    name: str, function: Function, points: Array, shape: tuple[int, ...], kind: type = float
) -> Array:
    """A user's function at (n, d) points → (n, *shape). One value for all points will do."""
    count = len(points)
    if not count:
        return np.empty((0, *shape), kind)
    # With n = d points, a result of one value a point or of shape (d, n) would pass unnoticed.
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
