"""The coarse spline spaces of the balancing method, and how the problem in each is solved.

Each family of directions has one coarse basis, so a space is conforming even if the mesh is not.
Costs are sums over the pieces, in units of what one dof of an affine piece costs per iteration.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...base.arrays import Array, Indices, Mask
from ...splines.basis import Basis
from ..chains import Bases, find_families, rows_of
from ..local import CoarseSolver
from .coarse_knots import CELL, FamilyCoarsening, Level
from .plan import Plan

# The fine functions per coarse cell, from the first choice to the last. Cells of two save more
# iterations than cells of three, but not the time that they take to factorise.
_STRIDES = (3.0, 4.0, 6.0, 8.0, 12.0, 16.0, 32.0)
# The coarse solve, with its set-up, may cost this share of the fine iteration.
_SHARE = 0.7
# If no space is that cheap, as on a thin sheet, the best within this factor of the cheapest serves.
_NEARLY_CHEAPEST = 1.5
# Any problem can afford this cost, which is about 30 ms in all.
_NEGLIGIBLE = 8000.0
# A curved piece's dof costs this many times as much as an affine one's.
_CURVED = 2.0
# The cost of an entry of the Cholesky factor, and of an entry of the matrix under algebraic
# multigrid, with the set-up spread over 50 iterations.
_FACTOR_ENTRY, _ALGEBRAIC_ENTRY = 0.06, 0.3
# A factorisation does not spread over many ranks, so no optional one has more entries than this.
_MOST_ENTRIES = 3e7
# Algebraic multigrid does not resolve bending. It needs more than about this many coarse nodes per
# surface node, and a body whose thickness is at least the second number times its length.
_THICK, _STOCKY = 2.0, 0.02
# Beyond this many entries of the factor, even a thin body takes it.
_HOPELESS_ENTRIES = 5e8
# The cost of an entry of a level's matrix in a cycle through spline levels, likewise. The factors
# of the ranks' blocks come on top.
_CYCLE_ENTRY = 0.1
# Such a cycle takes this many times the iterations of a factor, and both fall as the second
# number's power of the coarse dofs.
_CYCLE_ITERATIONS, _GAIN = 1.05, 0.1
# Its first level has at least this stride, unless a factor could afford a smaller one.
_CYCLE_STRIDE = 4.0
# This share of a factor's cost does not shrink with more ranks. The rest is the assembly.
_SERIAL = 0.6
# The cells of each further level span this many functions of the one before it.
_RATIO = 2.0
# A level is left out unless it has this many times the dofs of the last.
_WORTHWHILE = 1.5
# Bending turns a body of length L and thickness t by L/t times its strain. So where the coarse
# space only approximates the geometry, a rotation may have this many times t/L as its strain,
# and at most the second number.
_STRAIN, _LARGEST_STRAIN = 2.0, 0.5


@dataclass(frozen=True)
class CoarseSize:
    """Estimates for a glued coarse space, from the sums over its pieces that `tally` gives."""

    dimension: int
    components: int
    bends: bool  # whether the body or its pieces are slender
    nodes: float
    surface: float  # the nodes on the body's surface
    pairs: float  # of nodes whose functions overlap
    layers: float  # the sum over the nodes of the width of a separator there

    @staticmethod
    def tally(shapes: Indices, degrees: Indices, outer: Mask, counts: Indices | int = 1) -> Array:
        """Sum the last four fields over pieces, given their bases and their outer sides."""
        own = shapes - 1 + (outer[:, ::2] / 2 + outer[:, 1::2] / 2)
        nodes = counts * own.prod(axis=1)
        surface = (outer * np.repeat(nodes[:, None] / own, 2, axis=1)).sum()
        overlaps = (shapes * (2 * degrees + 1) - degrees * (degrees + 1) - shapes + own) / own
        # Among pieces of few cells, a separator runs along the interfaces and is one node wide.
        widths = np.clip((shapes - degrees) / 2, 1, degrees).max(axis=1)
        return np.array([nodes.sum(), surface, nodes @ overlaps.prod(axis=1), nodes @ widths])

    @property
    def dofs(self) -> float:
        return self.components * self.nodes

    @property
    def matrix_entries(self) -> float:
        return self.components**2 * self.pairs

    @property
    def factor_entries(self) -> float:
        """The entries of the Cholesky factor under nested dissection, within a factor of two."""
        # The two numbers are fitted to CHOLMOD's factors of blocks, sheets and bars.
        fill = 42 * self._thickness if self.dimension == 3 else 2.5 * np.log2(self.nodes)
        return float(self.components**2 * min(fill * self.layers, self.nodes**2 / 2))

    @property
    def is_too_large(self) -> bool:
        """Whether algebraic multigrid should take the place of a factor."""
        thick = self.dimension == 3 and self._thickness > _THICK and not self.bends
        return self.factor_entries > (_MOST_ENTRIES if thick else _HOPELESS_ENTRIES)

    def cost(self, solver: CoarseSolver, ranks: int = 1) -> float:
        """Return the busiest rank's cost of a solve, with its share of the set-up."""
        if solver == "direct":
            return _FACTOR_ENTRY * self.factor_entries * (_SERIAL + (1 - _SERIAL) / ranks)
        if solver == "algebraic":
            return _ALGEBRAIC_ENTRY * self.matrix_entries / ranks
        block = self.block(ranks)
        return _CYCLE_ENTRY * block.matrix_entries + _FACTOR_ENTRY * block.factor_entries

    def block(self, ranks: int) -> "CoarseSize":
        """Return the size of one rank's share, which is at best a cube."""
        d, nodes = self.dimension, max(self.nodes / ranks, 1)
        surface = max(self.surface / ranks, 2 * d * nodes ** (1 - 1 / d))
        pairs, layers = self.pairs / ranks, self.layers / ranks
        return replace(self, nodes=nodes, surface=surface, pairs=pairs, layers=layers)

    @property
    def _thickness(self) -> float:
        return self.nodes / max(self.surface, 1)


class CoarseLevel(NamedTuple):
    """One coarse space."""

    bases: Bases  # of every piece
    size: CoarseSize
    solver: CoarseSolver


# The choice of a method asks for the levels before the solver does.
_levels: WeakKeyDictionary[Plan, dict[tuple[str, int], list[CoarseLevel]]] = WeakKeyDictionary()


def coarse_levels(plan: Plan, asked: str = "auto", ranks: int = 1) -> list[CoarseLevel]:
    """Return the coarse space and any levels within it, for a value of the setting `coarse`."""
    known, key = _levels.setdefault(plan, {}), (asked, ranks)
    if key not in known:
        known[key] = _Coarsening(plan).levels(*key)
    return known[key]


class _Space(NamedTuple):
    bases: list[Basis]  # of the families
    size: CoarseSize


class _Coarsening:
    """Makes the coarse spaces of a plan, and chooses among them."""

    def __init__(self, plan: Plan) -> None:
        self._plan, moduli, thinness = plan, plan.moduli, _thinness(plan)
        aspects = plan.extents / plan.extents.min(axis=1, keepdims=True)
        slenderness = np.average(np.log(aspects.max(axis=1)), weights=plan.nodes)
        self._bends = bool(thinness < _STOCKY or slenderness > np.log(CELL))
        # A stiff piece turns as far as the softest material lets it.
        tolerances = min(_LARGEST_STRAIN, _STRAIN * thinness) * np.sqrt(moduli.min() / moduli)
        uncut = plan.extents / np.ptp(plan.blocks.ranges, axis=1)
        shares = plan.extents.min(axis=1) / uncut.min(axis=1)
        self._families, self._flips = np.empty((2, *aspects.shape), dtype=int)
        self._rules = []
        for number, family in enumerate(find_families(plan.topology)):
            pieces, axes, flipped = np.array(family.members).T
            self._families[pieces, axes], self._flips[pieces, axes] = number, flipped
            own = aspects[pieces, axes], tolerances[pieces], float(shares[pieces].max())
            self._rules.append(FamilyCoarsening(family, plan.topology.patches, plan.bases, *own))
        self._fine = plan.components * float(plan.nodes @ np.where(plan.curved, _CURVED, 1))
        self._budget = _SHARE * self._fine + _NEGLIGIBLE

    def levels(self, asked: str, ranks: int) -> list[CoarseLevel]:
        """Take one space with a factor, or a cycle where the ranks would wait longer for that."""
        level, alone = self._best("direct" if asked == "direct" else None)
        if asked == "direct":
            return [self._level(alone, "direct")]
        is_large, is_asked = alone.size.is_too_large, asked == "multigrid"
        factor, own = alone.size.cost("direct", ranks), self._fine / ranks
        if not is_large and (is_asked or (ranks > 1 and factor > _NEGLIGIBLE)):
            first = self._first_of_cycle(level, alone, ranks)
            *upper, last = self._nested(first)
            cycle = sum(space.size.cost("splines", ranks) for space in upper)
            cycle += last.size.cost("direct", ranks)
            iterations = _CYCLE_ITERATIONS * (alone.size.dofs / first.size.dofs) ** _GAIN
            if upper and (is_asked or iterations * (own + cycle) < own + factor):
                return [*(self._level(s, "splines") for s in upper), self._level(last, "direct")]
        if is_asked and (is_large or not self._bends):
            return [self._level(self._best("algebraic")[1], "algebraic")]
        return [self._level(alone, "algebraic" if is_large else "direct")]

    def _first_of_cycle(self, level: Level, alone: _Space, ranks: int) -> _Space:
        """Return the factor's space, or a finer one of its kind that a cycle can afford.

        The cost is that of one rank's share, so the space stays as fine in a weak study.
        """
        for stride in _STRIDES:
            if _CYCLE_STRIDE <= stride < level.stride:
                space = self._space(replace(level, stride=stride))
                if ranks * space.size.cost("splines", ranks) <= self._budget:
                    return space
        return alone

    def _best(self, solver: CoarseSolver | None) -> tuple[Level, _Space]:
        """Choose the kind of space by its coarsest member, and then the finest affordable stride.

        The kinds are, from the best: quadratic and containing the geometry, quadratic, and linear.
        Without a `solver`, each space is given the one that suits its size.
        """

        def cost(size: CoarseSize) -> float:
            return size.cost(solver or ("algebraic" if size.is_too_large else "direct"))

        too_dear = []
        for degree, exact in (2, True), (2, False), (1, False):
            level = Level(np.inf, degree, exact)
            coarsest = self._space(level)
            if cost(coarsest.size) <= self._budget:
                break
            too_dear.append((level, coarsest))
        else:
            limit = _NEARLY_CHEAPEST * min(cost(space.size) for _, space in too_dear)
            return next((level, space) for level, space in too_dear if cost(space.size) <= limit)
        for finer in (replace(level, stride=stride) for stride in _STRIDES):
            space = self._space(finer)
            fits = space.size.factor_entries <= _MOST_ENTRIES or solver == "algebraic"
            if fits and cost(space.size) <= self._budget:
                return finer, space
        return level, coarsest

    def _nested(self, first: _Space) -> list[_Space]:
        """Return ever coarser spaces from the first on. The last has only what the shape needs."""
        spaces = [first]
        while True:
            last = self._coarser(spaces[-1], np.inf)
            if spaces[-1].size.dofs < _WORTHWHILE * last.size.dofs:
                return spaces
            between = self._coarser(spaces[-1], _RATIO)
            if not _WORTHWHILE * last.size.dofs <= between.size.dofs < spaces[-1].size.dofs:
                return [*spaces, last]
            spaces.append(between)

    def _space(self, level: Level) -> _Space:
        return self._sized([rule.basis(level) for rule in self._rules])

    def _coarser(self, space: _Space, stride: float) -> _Space:
        pairs = zip(self._rules, space.bases, strict=True)
        return self._sized([rule.coarser(basis, stride) for rule, basis in pairs])

    def _sized(self, bases: list[Basis]) -> _Space:
        plan = self._plan
        shapes, degrees = np.array([(b.size, b.degree) for b in bases]).T[:, self._families]
        sums = CoarseSize.tally(shapes, degrees, plan.topology.outer, plan.counts).tolist()
        return _Space(bases, CoarseSize(plan.dimension, plan.components, self._bends, *sums))

    def _level(self, space: _Space, solver: CoarseSolver) -> CoarseLevel:
        turned = [way for basis in space.bases for way in (basis, basis.mirrored)]
        return CoarseLevel(rows_of(turned, 2 * self._families + self._flips), space.size, solver)


def _thinness(plan: Plan) -> float:
    """Return the body's mean thickness over its length."""
    volumes, boxes = plan.counts * plan.extents.prod(axis=1), plan.topology.boxes
    area = (plan.topology.outer * np.repeat(volumes[:, None] / plan.extents, 2, axis=1)).sum()
    thickness = plan.dimension * volumes.sum() / area
    diagonal = np.linalg.norm(boxes[:, 1].max(axis=0) - boxes[:, 0].min(axis=0))
    return float(thickness / max(diagonal, plan.extents.max()))
