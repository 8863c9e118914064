"""The coarse spline space of the balancing method: the finest that costs less than it saves.

Each family of directions has one coarse basis, so the space is conforming even if the mesh is not.
Costs are sums over the pieces, in units of what one dof of an affine piece costs per iteration.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from ...base.arrays import Array, Indices, Mask
from ...splines.basis import Basis
from ..chains import Bases, find_families, rows_of
from .coarse_knots import FamilyCoarsening, Level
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
# The cost of an entry of the Cholesky factor, and of an entry of the matrix under multigrid, with
# the set-up spread over 50 iterations.
_FACTOR_ENTRY, _MULTIGRID_ENTRY = 0.06, 0.3
# A factorisation does not spread over many ranks, so no optional one has more entries than this.
_MOST_ENTRIES = 3e7
# Multigrid needs a body that is thick: more than about this many coarse nodes per surface node.
_THICK = 2.0
# Beyond this many entries of the factor, even a thin body takes multigrid.
_HOPELESS_ENTRIES = 5e8
# Bending turns a body of length L and thickness t by L/t times its strain. So where the coarse
# space only approximates the geometry, a rotation may have this many times t/L as its strain,
# and at most the second number.
_STRAIN, _LARGEST_STRAIN = 2.0, 0.5


@dataclass(frozen=True)
class CoarseSize:
    """Estimates for a glued coarse space, from the sums over its pieces that `tally` gives."""

    dimension: int
    components: int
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

    def solver(self, asked: str = "auto") -> str:
        """Return "direct" or "multigrid", for a value of the setting `coarse`."""
        if asked != "auto":
            return asked
        thick = self.dimension == 3 and self._thickness > _THICK
        limit = _MOST_ENTRIES if thick else _HOPELESS_ENTRIES
        return "multigrid" if self.factor_entries > limit else "direct"

    def cost(self, asked: str = "auto") -> float:
        """Return the cost of a coarse solve, with its share of the set-up."""
        if self.solver(asked) == "direct":
            return _FACTOR_ENTRY * self.factor_entries
        return _MULTIGRID_ENTRY * self.matrix_entries

    @property
    def _thickness(self) -> float:
        return self.nodes / max(self.surface, 1)


# The choice of a method asks for the space before the solver does.
_spaces: WeakKeyDictionary[Plan, dict[str, tuple[Bases, CoarseSize]]] = WeakKeyDictionary()


def coarse_space(plan: Plan, solver: str = "auto") -> tuple[Bases, CoarseSize]:
    """Return the coarse bases of every piece, and the size of the coarse problem."""
    known = _spaces.setdefault(plan, {})
    if solver not in known:
        known[solver] = _chosen(plan, solver)
    return known[solver]


def _chosen(plan: Plan, solver: str) -> tuple[Bases, CoarseSize]:
    families, moduli = find_families(plan.topology), plan.moduli
    aspects = plan.extents / plan.extents.min(axis=1, keepdims=True)
    # A stiff piece turns as far as the softest material lets it.
    tolerances = _tolerated_strain(plan) * np.sqrt(moduli.min() / moduli)
    numbers, flips = np.empty((2, *aspects.shape), dtype=int)
    rules = []
    for number, family in enumerate(families):
        pieces, axes, flipped = np.array(family.members).T
        numbers[pieces, axes], flips[pieces, axes] = number, flipped
        own = aspects[pieces, axes], tolerances[pieces]
        rules.append(FamilyCoarsening(family, plan.topology.patches, plan.bases, *own))

    def space(level: Level) -> tuple[list[Basis], CoarseSize]:
        bases = [rule.basis(level) for rule in rules]
        shapes, degrees = np.array([(b.size, b.degree) for b in bases]).T[:, numbers]
        sums = CoarseSize.tally(shapes, degrees, plan.topology.outer, plan.counts)
        return bases, CoarseSize(plan.dimension, plan.components, *sums.tolist())

    fine = plan.components * float(plan.nodes @ np.where(plan.curved, _CURVED, 1))
    bases, size = _best(space, _SHARE * fine + _NEGLIGIBLE, solver)
    turned = [way for basis in bases for way in (basis, basis.mirrored)]
    return rows_of(turned, 2 * numbers + flips), size


def _best(
    space: Callable[[Level], tuple[list[Basis], CoarseSize]], budget: float, solver: str
) -> tuple[list[Basis], CoarseSize]:
    """Choose the kind of space by its coarsest member, and then the finest stride within budget.

    The kinds are, from the best: quadratic and containing the geometry, quadratic, and linear.
    """
    too_dear = []
    for degree, exact in (2, True), (2, False), (1, False):
        level = Level(np.inf, degree, exact)
        coarsest, size = space(level)
        if size.cost(solver) <= budget:
            break
        too_dear.append((coarsest, size))
    else:
        limit = _NEARLY_CHEAPEST * min(size.cost(solver) for _, size in too_dear)
        return next((bases, size) for bases, size in too_dear if size.cost(solver) <= limit)
    for stride in _STRIDES:
        bases, finer = space(replace(level, stride=stride))
        fits = finer.factor_entries <= _MOST_ENTRIES or solver == "multigrid"
        if fits and finer.cost(solver) <= budget:
            return bases, finer
    return coarsest, size


def _tolerated_strain(plan: Plan) -> float:
    """Return the strain that a unit rotation may have in the coarse space, in one material."""
    volumes, boxes = plan.counts * plan.extents.prod(axis=1), plan.topology.boxes
    area = (plan.topology.outer * np.repeat(volumes[:, None] / plan.extents, 2, axis=1)).sum()
    thickness = plan.dimension * volumes.sum() / area
    diagonal = np.linalg.norm(boxes[:, 1].max(axis=0) - boxes[:, 0].min(axis=0))
    return float(min(_LARGEST_STRAIN, _STRAIN * thickness / max(diagonal, plan.extents.max())))
