"""Evaluation of terms at many points, with numpy."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...base.arrays import Array
from .graph import OPERATIONS, TOLERANCE, Graph, Term

_CHUNK = 8192  # points at a time, so that intermediate values stay in cache


class Program:
    """A list of numpy operations that evaluates some terms, and each part they share once."""

    def __init__(self, graph: Graph, terms: Sequence[Term]) -> None:
        parts = [term for term in graph.needed(terms) if term > TOLERANCE]
        slot = {term: i for i, term in enumerate([*range(TOLERANCE + 1), *parts])}
        last_use = {operand: term for term in parts for operand in graph.nodes[term].operands}
        kept = {*range(TOLERANCE + 1), *terms}
        self.compares = any(graph.nodes[term].name == "side" for term in parts)
        self._start: list[Any] = [graph.numbers.get(term) for term in slot]
        self._outputs = [slot[term] for term in terms]
        # Each step has a function, and the slots of its operands, its result and what it frees.
        self._steps: list[tuple[Callable[..., Any], list[int], int, list[int]]] = []
        for term in parts:
            operation, operands = graph.nodes[term]
            if operation != "number":
                function = OPERATIONS.get(operation) or _Side(graph, term)
                spent = [slot[o] for o in operands if last_use[o] == term and o not in kept]
                self._steps.append((function, [slot[o] for o in operands], slot[term], spent))

    def __call__(self, points: Array, tolerance: float = 0.0) -> Array:
        """Return the values (n, terms) at (n, d) points. NaN and infinity raise no warning.

        Comparisons see equality within the distance `tolerance`.
        """
        result = np.empty((len(self._outputs), len(points)))
        with np.errstate(all="ignore"):
            for start in range(0, len(points), _CHUNK):
                chunk = slice(start, start + _CHUNK)
                values = self._start.copy()
                values[: points.shape[1]] = np.asarray(points[chunk].T, float, order="C")
                values[TOLERANCE] = tolerance
                for function, operands, target, spent in self._steps:
                    values[target] = function(*[values[i] for i in operands])
                    for i in spent:
                        values[i] = None
                for row, i in enumerate(self._outputs):
                    result[row, chunk] = values[i]
        return result.T


def neighbours(points: Array, distance: float) -> Array:
    """Return the points moved each way along each axis, in an array of shape (2d, n, d)."""
    steps = distance * np.eye(points.shape[1])
    return np.asarray(points + np.concatenate([steps, -steps])[:, None])


class _Side:
    """A comparison gives the sign of its gap a − b, and 0 within the tolerance of its zeros."""

    def __init__(self, graph: Graph, term: Term) -> None:
        gap, _, slope, *_ = graph.nodes[term].operands
        self._graph, self._term, self._gap = graph, term, gap
        self._linear = slope in graph.numbers

    def __call__(
        self, gap: Array, noise: Array, slope: Array, tolerance: float, *axes: Array
    ) -> Array:
        gap = np.broadcast_to(gap, axes[0].shape)
        size = np.abs(gap)
        noise = np.where(np.isfinite(noise), noise, 0.0)
        if self._linear:
            side = np.where(size <= noise + tolerance * slope, 0.0, np.sign(gap))
        else:
            side = np.where(size <= noise, 0.0, np.sign(gap))
            near = np.flatnonzero((size > noise) & ~(size > noise + tolerance * slope))
            if tolerance and near.size:
                points = np.stack([axis[near] for axis in axes], axis=1)
                side[near[self._vanishes_near(points, gap[near], tolerance)]] = 0
        if correction := self._graph.corrections.get(self._term):
            side = correction.corrected(side, np.stack(axes, axis=1), tolerance)
        return np.asarray(side)

    def _vanishes_near(self, points: Array, gap: Array, tolerance: float) -> Array:
        """Tell a zero of the gap from a pole or a square root, where it is steep too."""
        around = self._program(neighbours(points, 2 * tolerance).reshape(-1, points.shape[1]))
        around = around.reshape(-1, len(points))
        change, largest = np.fmax.reduce(abs(around - gap)), np.fmax.reduce(abs(around))
        return np.asarray((abs(gap) <= change) & (abs(gap) < largest))

    @cached_property
    def _program(self) -> Program:
        return Program(self._graph, [self._gap])
