"""What a formula can do within cells: its range, and how far it may be from a smooth function.

A formula jumps or kinks only at its *switches*, which are the zeros of a gap: the difference of
two things that it compares, or the argument of `abs`. It peaks only where the argument of a
function, such as `exp`, varies widely. Both are found here without sampling, by interval
arithmetic and the mean value theorem, so that no feature is too narrow to be seen.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Indices, Mask
from . import intervals
from .derivative import derivative
from .graph import COORDINATES, TOLERANCE, Graph, Term
from .intervals import Interval, product
from .program import Program

# The entries of `Bounds.switches` that are not the term of a gap.
SMOOTH = -1  # nothing happens along this axis
UNRESOLVED = -2  # the cell must be divided along this axis to learn more

# A Gauss rule integrates a function to about 1e-4 while its argument varies by no more than
# the distance to its nearest singularity, or by this much if it has none, as exp and sin do.
_ENTIRE = 1.5
_NONLINEAR = 1 / 3  # the share of that which is left to an argument that is not linear
# Polynomials of a higher degree in one coordinate can peak as sharply as an exponential.
_HIGHEST_TAME_DEGREE = 8
# A switch is nearly flat in a cell if its gap's gradient varies by no more than this share.
_NEARLY_FLAT = 0.3
# Dividing a cell helps only along the axes that bring at least this share of the largest change.
_SIGNIFICANT = 0.1
# A gap that varies by this many times its band of equality is in that band on next to no area.
_WIDE = 100
# Where along each axis a function is sampled to see if it is constant. No two are symmetric.
PROBES = np.array([0.0, 0.137, 0.352, 0.589, 0.811, 1.0])

_KINKS = ("abs", "minimum", "maximum")
_ARITHMETIC = ("add", "subtract", "negative", "multiply", "both", "choose", *_KINKS)
# For functions with poles or branch points, the real arguments at which they have them.
_SINGULARITIES = {
    **dict.fromkeys(["sqrt", "cbrt", "log", "log2", "log10", "divide", "power"], (0.0,)),
    **dict.fromkeys(["arcsin", "arccos", "arctanh", "arccosh"], (-1.0, 1.0)),
    "log1p": (-1.0,),
}


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Bounds on n cells, each of which maps the unit cube of m axes into d dimensions."""

    box: Interval  # (d, n): of the coordinates
    tangents: Interval  # (d, m, n): of their derivatives along each axis
    centres: Array  # (n, d): the image of the middle of the cube
    samples: Callable[[Indices], Array]  # of some cells, points (cells, samples, d) all over each


def enclose_boxes(low: Array, high: Array) -> Enclosure:
    """Return the bounds on boxes in space, given by their (n, d) lowest and highest corners."""
    d = low.shape[1]
    tangents = np.eye(d)[:, :, None] * (high - low).T
    grid = PROBES[np.indices([len(PROBES)] * d).reshape(d, -1).T]
    return Enclosure(
        Interval(low.T, high.T),
        Interval(tangents, tangents),
        (low + high) / 2,
        lambda which: low[which, None] + (high - low)[which, None] * grid,
    )


class Bounds(NamedTuple):
    """What is known of a quantity in each of n cells with m axes."""

    range: Interval
    doubt: Array  # (n,): by how much it may differ from a function that a Gauss rule resolves
    # (m, n): the gap of the one nearly flat switch that is met along each axis, or else SMOOTH or
    # UNRESOLVED. It is SMOOTH wherever there is no doubt.
    switches: Indices

    def times(self, other: "Bounds") -> "Bounds":
        """Return the bounds on the product of two quantities."""
        doubt = product(self.range.largest, other.doubt) + product(other.range.largest, self.doubt)
        return _joined(intervals.apply("multiply", self.range, other.range), doubt, [self, other])


def norm(components: Sequence[Bounds]) -> Bounds:
    """Return the bounds on the sum of the components' absolute values, and on all their doubts."""
    low = reduce(np.add, [part.range.smallest for part in components])
    high = reduce(np.add, [part.range.largest for part in components])
    doubt = reduce(np.add, [part.doubt for part in components])
    return _joined(Interval(low, high), doubt, components)


def _joined(values: Interval, doubt: Array, parts: Sequence[Bounds]) -> Bounds:
    """Return bounds whose doubt stems from the switches of the parts."""
    switches = reduce(_merged, [part.switches for part in parts])
    return Bounds(values, doubt, np.where(doubt > 0, switches, SMOOTH))


def _merged(a: Indices, b: Indices) -> Indices:
    return np.where(a == SMOOTH, b, np.where((b == SMOOTH) | (a == b), a, UNRESOLVED))


class Bounder:
    """Bounds some terms of a graph over cells."""

    def __init__(self, graph: Graph, terms: Sequence[Term], dimension: int) -> None:
        self.graph, self.terms, self.axes = graph, terms, COORDINATES[:dimension]
        self.steps = graph.needed(terms, operands=self._operands)
        self.degrees: dict[Term, Array] = {}  # as a polynomial in each coordinate; 0 if stepped
        self.gaps: dict[Term, Term] = {}  # of each switch
        self.nested: set[Term] = set()  # the terms that are part of a gap
        for term in self.steps:
            self._classify(term)
        self.nested.update(graph.needed(self.gaps.values(), operands=self._operands))
        self._programs: dict[Term, Program] = {}
        self._labels: dict[object, Term] = {}

    @cached_property
    def tame(self) -> bool:
        """Whether the terms are polynomials of a low degree, which leave no doubt in any cell."""
        jumps = any(self.graph.nodes[term].name == "rint" for term in self.steps)
        degree = max(self.degrees[term].max() for term in self.terms)
        return not (self.gaps or jumps or degree > _HIGHEST_TAME_DEGREE)

    def __call__(self, cells: Enclosure, tolerance: float, closed: bool = False) -> list[Bounds]:
        """Return the bounds on each term, whose comparisons see equality within the tolerance.

        They may leave out what happens within the tolerance of a cell's boundary, which no integral
        notices, unless `closed` asks for every point.
        """
        with np.errstate(all="ignore"):
            evaluation = _Evaluation(self, cells, tolerance, closed)
            return [evaluation.bounds(term) for term in self.terms]

    def gap(self, term: Term, points: Array, tolerance: float) -> Array:
        """Return the values of a switch's gap at (n, d) points."""
        if term not in self._programs:
            self._programs[term] = Program(self.graph, [term])
        return self._programs[term](points, tolerance)[:, 0]

    def label(self, gap: Term) -> Term:
        """Return one gap for both a − b and b − a, whose switch is the same."""
        operation, operands = self.graph.nodes[gap]
        key = frozenset(operands if operation in ("subtract", "negative") else [gap])
        return self._labels.setdefault(key, gap)

    @cached_property
    def all_gaps(self) -> tuple[dict[Term, int], Program]:
        """The column of each gap in a program that evaluates them all."""
        columns = {gap: k for k, gap in enumerate(dict.fromkeys(self.gaps.values()))}
        return columns, Program(self.graph, list(columns))

    def _operands(self, term: Term) -> Sequence[Term]:
        """Return the operands of a term, but of a comparison only the gap."""
        operation, operands = self.graph.nodes[term]
        return operands[:1] if operation == "side" else operands

    def _classify(self, term: Term) -> None:
        """Record a term's degrees, from those of its operands, and its gap if it is a switch."""
        operation, operands = self.graph.nodes[term].name, self._operands(term)
        given = [self.degrees[operand] for operand in operands]
        own = np.where(np.array(COORDINATES) == term, 1.0, 0.0)  # a coordinate has degree 1
        highest = reduce(np.maximum, given, own)
        if operation == "side" or (operation in _KINKS and highest.any()):
            gap = self.graph.apply("subtract", *operands) if len(operands) > 1 else operands[0]
            self.gaps[term] = gap
        if operation in ("side", "rint"):
            highest = np.zeros_like(highest)
        elif operation == "multiply":
            highest = given[0] + given[1]
        elif operation not in _ARITHMETIC and (operation != "divide" or given[1].any()):
            highest = np.where(highest > 0, np.inf, 0.0)
        self.degrees[term] = highest


class _Doubt(NamedTuple):
    """The `doubt` and the `switches` of some `Bounds`."""

    size: Array
    switches: Indices


class _Evaluation:
    """One pass of a `Bounder` over some cells."""

    def __init__(self, bounder: Bounder, cells: Enclosure, tolerance: float, closed: bool) -> None:
        self._bounder, self._graph, self._cells = bounder, bounder.graph, cells
        self._tolerance, self._closed = tolerance, closed
        self._shape = cells.tangents.low.shape[1:]
        self._ranges = {axis: Interval(*(end[axis] for end in cells.box)) for axis in bounder.axes}
        self._doubts: dict[Term, _Doubt] = {}  # only of the terms that have any
        self._none = _Doubt(np.zeros(self._shape[1]), np.full(self._shape, SMOOTH))
        for term in bounder.steps:
            if term > TOLERANCE and term not in self._graph.numbers:
                found = self._step(term)
                self._ranges[term] = found.range
                if found.doubt is not self._none.size and found.doubt.any():
                    self._doubts[term] = _Doubt(found.doubt, found.switches)

    def bounds(self, term: Term) -> Bounds:
        values = Interval(*(end + self._none.size for end in self._range(term)))
        return Bounds(values, *self._doubts.get(term, self._none))

    def _range(self, term: Term) -> Interval:
        """Return the range of a term, such as a derivative, whose comparisons are all bounded."""
        if term not in self._ranges:
            for part in self._graph.needed([term], self._ranges.__contains__):
                operation, operands = self._graph.nodes[part]
                if operation == "number":
                    self._ranges[part] = Interval(*[np.array(self._graph.numbers[part])] * 2)
                else:
                    given = map(self._ranges.__getitem__, operands)
                    self._ranges[part] = intervals.apply(operation, *given)
        return self._ranges[term]

    def _step(self, term: Term) -> Bounds:
        operation, operands = self._graph.nodes[term]
        if operation == "side":
            return self._comparison(term)
        if term in self._bounder.gaps:
            return self._kink(term)
        given = [self._range(operand) for operand in operands]
        values = intervals.apply(operation, *given)
        found = Bounds(values, *self._none)
        if any(operand in self._doubts for operand in operands):
            found = _inherited(operation, values, [self.bounds(operand) for operand in operands])
        wild, argument = self._unresolved(term, values, given)
        if argument is None or not wild.any():
            return found
        switches = _merged(found.switches, self._to_divide(self._changes(argument).largest))
        doubt = np.where(wild, values.width, found.doubt)
        return Bounds(values, doubt, np.where(wild & (doubt > 0), switches, found.switches))

    def _unresolved(
        self, term: Term, values: Interval, given: Sequence[Interval]
    ) -> tuple[Mask, Term | None]:
        """Return where an operation may peak or step by itself, and the argument to blame."""
        operation, operands = self._graph.nodes[term]
        degrees = self._bounder.degrees
        if operation == "rint":
            return values.width > 0, operands[0]
        if operation == "multiply" and _HIGHEST_TAME_DEGREE < degrees[term].max() < np.inf:
            return values.largest > np.exp(_ENTIRE) * values.smallest, term
        which = 1 if operation == "divide" else 0  # a quotient peaks by its denominator
        argument, span = operands[which], given[which]
        if operation in _ARITHMETIC or not degrees[term].any():
            return np.zeros(1, bool), None
        reach = 1.0 if degrees[argument].max() <= 1 else _NONLINEAR
        if operation in ("hypot", "arctan2"):
            radius = intervals.apply("hypot", *given)
            jumps = (operation == "arctan2") & (values.width > np.pi)
            return (np.maximum(*(part.width for part in given)) > radius.low) | jumps, term
        if operation == "power":
            logarithm = intervals.apply("multiply", given[1], intervals.apply("log", given[0]))
            steep = logarithm.width > reach * _ENTIRE
            return steep | (span.width > reach * span.smallest), term
        if operation == "tan":
            return span.width * np.maximum(values.largest, 1) > reach, argument
        distance: Array | float = _ENTIRE
        if operation in _SINGULARITIES:
            poles = _SINGULARITIES[operation]
            gaps = [Interval(span.low - pole, span.high - pole).smallest for pole in poles]
            distance = reduce(np.minimum, gaps)
        elif operation in ("tanh", "arctan", "arcsinh"):  # their poles are near the origin
            distance = np.maximum(span.smallest, 1.0)
        return span.width > reach * distance, argument

    def _comparison(self, term: Term) -> Bounds:
        """Bound the sign of a gap, which is 0 in a band around the switch."""
        gap, noise, slope = self._graph.nodes[term].operands[:3]
        slopes, noises = self._range(slope), self._range(noise)
        # A slope without a bound, as at the tip of a cone, does not widen the band.
        steepest = np.where(np.isfinite(slopes.high), slopes.high, slopes.low)
        inner = self._tolerance * np.where(np.isfinite(slopes.low), slopes.low, 0.0)
        outer = self._tolerance * steepest + np.where(np.isfinite(noises.high), noises.high, 0.0)
        inner = inner + np.where(np.isfinite(noises.low), noises.low, 0.0)
        (low, high), switches = self._switch(gap, [gap], inner, outer)
        least = np.where(low < -inner, -1.0, np.where(low > outer, 1.0, 0.0))
        most = np.where(high > inner, 1.0, np.where(high < -outer, -1.0, 0.0))
        if not (self._closed or term in self._bounder.nested):
            smooth = self._doubts.get(gap, self._none).size == 0
            wide = smooth & (high - low > _WIDE * outer)
            least[wide & (least == 0)], most[wide & (most == 0)] = 1, -1
        signs, doubt = Interval(least, most), most - least
        if correction := self._graph.corrections.get(term):
            if self._shape[0] == len(self._bounder.axes):
                signs = correction.in_boxes(signs, self._cells.box)
                doubt = signs.width
            else:
                signs, known = correction.in_cells(signs, self._cells.centres, self._closed)
                doubt = np.where(known, 0.0, doubt)
        return Bounds(signs, doubt, np.where(doubt > 0, switches, SMOOTH))

    def _kink(self, term: Term) -> Bounds:
        """Bound `abs`, `minimum` or `maximum`."""
        (operation, operands), gap = self._graph.nodes[term], self._bounder.gaps[term]
        slopes = [self._range(derivative(self._graph, gap, axis)) for axis in self._bounder.axes]
        band = self._tolerance * reduce(np.add, [slope.smallest for slope in slopes])
        tight, switches = self._switch(gap, operands, band, band)
        parts = [self.bounds(operand) for operand in operands]
        given = [tight] if operation == "abs" else [part.range for part in parts]
        values = intervals.apply(operation, *given)
        above, below = tight.low >= -band, tight.high <= band
        first = above if operation == "maximum" else below
        kinked = ~(above | below)
        switches = reduce(_merged, [switches, *(part.switches for part in parts)])
        doubt = np.where(kinked, values.width, np.where(first, parts[0].doubt, parts[-1].doubt))
        kept = np.where(first, parts[0].switches, parts[-1].switches)
        return Bounds(values, doubt, np.where(kinked & (doubt > 0), switches, kept))

    def _switch(
        self, gap: Term, parts: Sequence[Term], inner: Array, outer: Array
    ) -> tuple[Interval, Indices]:
        """Return a tight range of a gap, made of these parts, and how its zeros lie in each cell.

        The band around zero that counts as zero has a half-width between `inner` and `outer`.
        """
        low, high = (end + self._none.size for end in self._range(gap))
        undecided = (low <= outer) & (high >= -outer) & ((low < -inner) | (high > inner))
        if not undecided.any():
            return Interval(low, high), self._none.switches
        doubts = [self._doubts.get(part, self._none) for part in parts]
        smooth = reduce(np.add, [doubt for doubt, _ in doubts]) == 0
        changes = self._changes(gap)
        largest, steepest = changes.largest, changes.smallest.max(axis=0)

        middle, reach = self._at_centres[gap], largest.sum(axis=0) / 2
        low = np.where(smooth, np.fmax(low, middle - reach), low)
        high = np.where(smooth, np.fmin(high, middle + reach), high)
        # No bound shows that a gap is constant on a curved face, as x² + y² is on a cylinder. But
        # an analytic function that has one value at points all over a cell is constant.
        level = np.flatnonzero(undecided & smooth & (steepest == 0) & (high - low > inner))
        if level.size:
            points = self._cells.samples(level)
            found = self._bounder.gap(gap, points.reshape(-1, points.shape[2]), self._tolerance)
            found = found.reshape(points.shape[:2])
            constant = np.ptp(found, axis=1) <= 2 * np.broadcast_to(inner, low.shape)[level]
            low[level[constant]] = found[constant].min(axis=1)
            high[level[constant]] = found[constant].max(axis=1)

        varies = largest > 1e-9 * largest.max(axis=0, where=np.isfinite(largest), initial=0)
        allowed = np.where(varies.sum(axis=0) == 1, 1.0, _NEARLY_FLAT) * steepest
        flat = smooth & (changes.width.max(axis=0) <= allowed)
        rough = reduce(_merged, [switches for _, switches in doubts])
        divided = np.where(rough == SMOOTH, self._to_divide(largest), UNRESOLVED)
        label = self._bounder.label(gap)
        return Interval(low, high), np.where(flat, np.where(varies, label, SMOOTH), divided)

    def _changes(self, term: Term) -> Interval:
        """Bound the derivatives (m, n) of a term along the axes of the cells."""
        total = Interval(np.zeros(self._shape), np.zeros(self._shape))
        for axis in self._bounder.axes:
            if (slope := derivative(self._graph, term, axis)) != self._graph.zero:
                tangent = Interval(*(end[axis] for end in self._cells.tangents))
                change = intervals.apply("multiply", self._range(slope), tangent)
                total = intervals.apply("add", total, change)
        return total

    def _to_divide(self, changes: Array) -> Indices:
        """Return UNRESOLVED for the axes along which a term changes significantly."""
        significant = (changes > 0) & (changes >= _SIGNIFICANT * changes.max(axis=0))
        return np.where(significant, UNRESOLVED, SMOOTH)

    @cached_property
    def _at_centres(self) -> dict[Term, Array]:
        columns, program = self._bounder.all_gaps
        return dict(zip(columns, program(self._cells.centres, self._tolerance).T, strict=True))


def _inherited(operation: str, values: Interval, given: Sequence[Bounds]) -> Bounds:
    """Return the bounds on an operation, with the doubt that its operands pass on to it."""
    a, b = given[0], given[-1]
    match operation:
        case "add" | "subtract" | "negative":
            doubt = reduce(np.add, [part.doubt for part in given])
        case "multiply":
            doubt = a.times(b).doubt
        case "choose":
            always, never = a.range.low > 0, a.range.high < 1
            given = [a, _unless(never, given[1]), _unless(always, b)]
            doubt = np.where(always, given[1].doubt, np.where(never, b.doubt, values.width))
        case _:
            # An operand passes on its doubt in proportion, with a margin for changes of slope.
            shares = [np.fmin(4 * part.doubt / part.range.width, part.doubt > 0) for part in given]
            doubt = product(values.width, reduce(np.maximum, shares))
    return _joined(values, np.minimum(doubt, values.width), given)


def _unless(unused: Mask, bounds: Bounds) -> Bounds:
    """Return the bounds without their switches in the cells where the quantity is not used."""
    return bounds._replace(switches=np.where(unused, SMOOTH, bounds.switches))
