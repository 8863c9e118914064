"""What each method will cost on a plan: its iterations, its time and its memory.

Times are seconds on one reference core, and only their ratios matter. The constants are fitted to
boxes, the gallery and public parts, on which the forecasts are good to a factor of about 2.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...geometry.stacks import groups, numbered
from ...geometry.topology import FREE, entity_codes
from ...physics.incompressible import Mixed
from ...problem.settings import Settings
from ...splines.gauss import gauss
from ...splines.nurbs import cofactors
from ..planning.coarse import coarse_levels
from ..planning.plan import Plan
from .dissection import FactorSize, factor_size

# An eigenvalue of a tangent below this share of the largest belongs to a rotation.
_NULL = 1e-13
# The iterations on cubes at degree 3 and ν = 0.3, whose law has this anisotropy.
_AFIETI_ITERATIONS, _BALANCING_ITERATIONS, _USUAL_ANISOTROPY = 78.0, 24.0, 3.25
# Both grow about as this power of the degree, and each as its power of the anisotropy.
_DEGREE_POWER, _AFIETI_POWER, _BALANCING_POWER = 0.35, 0.5, 0.6
# AF-IETI's count is proportional to a large distortion, with this slope.
_SLOPE = 0.39
# With fewer functions per direction than this, a piece has fewer ways to bend, and down to half
# that slope. Skew, to the second number's power, takes the gain away.
_RESOLVING, _SKEW_POWER = 20.0, 6.0
# It also grows as a power of the ratio of the elements' widths, by dimension, beyond this ratio.
_GRADING_POWER, _HARMLESS_GRADING = {2: 0.15, 3: 0.4}, 4.0
# The coarse space of balancing makes up for most of a piece's slenderness, but not for its skew.
_SLENDERNESS_POWER, _SKEW_SLOPE = 0.12, 5.0
# A pressure multiplies the iterations of AF-IETI and of balancing, and the work of one. A confined
# layer takes more, by this power of its slenderness.
_MIXED_AFIETI, _MIXED_BALANCING, _MIXED_WORK, _LAYER_POWER = 1.6, 3.0, 1.5, 0.3
# It also multiplies the time and the memory of a factor, which then needs pivoting.
_MIXED_FACTOR = 2.0
# A collapsed face, as in a revolved pad, multiplies those of balancing again.
_MIXED_COLLAPSED = 3.0
# A Krylov method gets rid of a few outlying eigenvalues cheaply. So the worst pieces are left out
# while they hold no more than this share of the dofs.
_OUTLIERS = 0.02
# An iteration's time over `Plan.costs`, and a set-up's time in iterations.
_AFIETI_STEP, _BALANCING_STEP, _SET_UP_STEPS = 1.3, 2.0, 15.0
# The time that balancing takes to set up its coarse space, however small the mesh.
_COARSE_OVERHEAD = 0.05
# Testing an answer, in iterations.
_CHECK_STEPS = 4.0
# A factorisation's seconds per entry of the pieces' matrices, per entry of the factor and per
# operation; and a back-substitution's per entry of the factor.
_PER_MATRIX_ENTRY, _PER_FACTOR_ENTRY, _PER_OPERATION = 95e-9, 15e-9, 36e-12
_SUBSTITUTION = 1.5e-9
# The seconds per entry of the coarse matrix to set multigrid up, and to run a cycle.
_MULTIGRID_SET_UP, _CYCLE = 300e-9, 6e-9
# Bytes per entry of the matrix while it is glued, and while it is factorised; and of the factor.
_GLUING_BYTES, _MATRIX_BYTES, _FACTOR_BYTES = 30.0, 22.0, 10.0
# Bytes per entry of a coarse matrix, which is kept whole, with the copies of its set-up.
_COARSE_BYTES = 50.0


class Distortions(NamedTuple):
    """How far each piece is from the compact shapes and mild laws that fast diagonalisation suits.

    Each number is 1 at best. The first two are geometric means over the piece.
    """

    slenderness: Array  # the longest column of J over the shortest
    skew: Array  # the product of the columns of J over |det J|
    anisotropy: Array  # the stiffest mode of the law over the softest; (1 + ν)/(1 − 2ν) for a solid
    grading: Array  # the widest element along an axis over the narrowest, in the worst direction

    @property
    def of_shape(self) -> Array:
        """The one number for a piece's shape, which messages call its distortion."""
        return np.asarray(self.slenderness * self.skew**2)


def distortions(plan: Plan) -> Distortions:
    """Measure every piece. A graded law is sampled at the piece's middle."""
    count, d = len(plan.patch), plan.dimension
    logarithms, anisotropy = np.empty((2, count)), np.empty(count)
    centres, frames = np.zeros((count, d)), np.zeros((count, d, d))
    laws, numbers = plan.law_numbers
    alike = [(laws[number], rows) for (number,), rows in groups(numbers)]
    graded, middle = not all(law.uniform for law, _ in alike), [np.array([0.5])] * d
    for stack in plan.maps.stacks:
        grid = [gauss(np.linspace(0, 1, min(b.size, 5)), 2).points for b in stack.bases]
        for batch in stack.batches(grid):
            members, jacobians = batch.members, batch.jacobians(grid)
            columns = np.log(np.maximum(np.linalg.norm(jacobians, axis=0), 1e-300))
            volume = np.log(np.maximum(np.abs(cofactors(jacobians)[0]), 1e-300))
            both = np.stack([np.ptp(columns, axis=0), columns.sum(axis=0) - volume])
            logarithms[:, members] = both.reshape(2, len(members), -1).mean(axis=2)
            if graded:
                centres[members] = batch.values(middle)[0].reshape(d, -1).T
                frames[members] = batch.jacobians(middle).reshape(d, d, -1).transpose(2, 0, 1)
    for law, rows in alike:
        if law.uniform:
            anisotropy[rows] = _anisotropy(law.tangent(centres[:1]))
        else:
            anisotropy[rows] = _anisotropy(law.tangent(centres[rows], frames[rows]))
    slenderness, skew = np.exp(np.minimum(logarithms, 100))
    distinct, kinds = numbered(plan.bases)
    widths = [[np.diff(basis.edges) for basis in row] for row in distinct]
    grading = np.array([max(w.max() / w.min() for w in row) for row in widths])[kinds]
    return Distortions(slenderness, skew, anisotropy, grading)


def _anisotropy(tangents: Array) -> Array:
    size = tangents.shape[1] * tangents.shape[2]
    moduli = np.linalg.eigvalsh(tangents.reshape(-1, size, size))
    shares = moduli / moduli[:, -1:]
    return np.asarray(1 / shares.min(axis=1, where=shares > _NULL, initial=1))


@dataclass(frozen=True)
class Forecast:
    """The cost of one method, for the whole mesh."""

    iterations: float
    set_up: float
    step: float  # the time of one iteration
    memory: float  # the bytes of its matrices and factors, beyond `Plan.memory`

    def seconds(self, solves: int) -> float:
        return self.set_up + solves * self.iterations * self.step


class Costs:
    """The forecasts of the three methods. Each is made when it is first asked for."""

    def __init__(self, plan: Plan, settings: Settings, ranks: int = 1) -> None:
        self._plan, self._settings, self._ranks = plan, settings, ranks
        self.distortions = distortions(plan)
        self._nodes, self._work = plan.nodes, float(plan.counts @ plan.costs)
        self._anisotropy = np.maximum(self.distortions.anisotropy / _USUAL_ANISOTROPY, 1)
        laws, numbers = plan.law_numbers
        self.mixed = np.array([isinstance(law, Mixed) for law in laws])[numbers]
        self._work += (_MIXED_WORK - 1) * float(plan.counts @ (plan.costs * self.mixed))
        # In 3D a collapsed face is far from separable, the more so the finer the mesh.
        faces = (entity_codes(plan.dimension) == FREE).sum(axis=1) == 2
        self.collapsed = np.asarray(plan.topology.collapsed[:, faces].any(axis=(1, 2)))
        self._of_degree = (plan.degree / 3) ** _DEGREE_POWER

    def typical(self, values: Array) -> int:
        """Return the piece with the largest value, once the outliers are left out."""
        order = np.argsort(-np.round(np.log(values), 6), kind="stable")
        shares = np.cumsum(self._nodes[order]) / self._nodes.sum()
        return int(order[np.searchsorted(shares, _OUTLIERS)])

    @cached_property
    def afieti_iterations(self) -> Array:
        """The iterations that AF-IETI would take if all pieces were like each one."""
        resolved = np.maximum(self._plan.shapes.max(axis=1) / _RESOLVING, 0.5)
        slope = _SLOPE * np.minimum(resolved * self.distortions.skew**_SKEW_POWER, 1)
        of_shape = np.sqrt(1 + slope**2 * (self.distortions.of_shape**2 - 1))
        of_law = self._anisotropy**_AFIETI_POWER * np.where(self.mixed, _MIXED_AFIETI, 1)
        return np.asarray(
            _AFIETI_ITERATIONS * self._of_degree * of_law * of_shape * self.of_grading
        )

    @cached_property
    def of_grading(self) -> Array:
        """The factor by which thin layers of elements raise AF-IETI's iterations, on each piece."""
        excess = np.maximum(self.distortions.grading / _HARMLESS_GRADING, 1)
        return np.asarray(excess ** _GRADING_POWER[self._plan.dimension])

    @cached_property
    def afieti(self) -> Forecast:
        counts, step = self.afieti_iterations, _AFIETI_STEP * self._work
        return Forecast(float(counts[self.typical(counts)]), _SET_UP_STEPS * step, step, 0.0)

    @cached_property
    def fine_balancing(self) -> Forecast:
        """Balancing without the cost of its coarse problem, which takes a while to choose."""
        slenderness, skew = self.distortions.slenderness, self.distortions.skew
        of_shape = slenderness**_SLENDERNESS_POWER * (1 + _SKEW_SLOPE * np.log(skew))
        of_law, step = self._anisotropy**_BALANCING_POWER, _BALANCING_STEP * self._work
        counts = _BALANCING_ITERATIONS * self._of_degree * of_law * of_shape
        counts *= np.where(self.mixed, _MIXED_BALANCING * slenderness**_LAYER_POWER, 1)
        counts *= np.where(self.mixed & self.collapsed, _MIXED_COLLAPSED, 1)
        set_up = _COARSE_OVERHEAD + _SET_UP_STEPS * step
        return Forecast(float(counts[self.typical(counts)]), set_up, step, 0.0)

    @cached_property
    def balancing(self) -> Forecast:
        plan, fine = self._plan, self.fine_balancing
        set_up, step, memory = fine.set_up, fine.step, 0.0
        for level in coarse_levels(plan, self._settings.coarse, self._ranks):
            size = factor_size(level.bases, plan.masters, plan.components, plan.counts)
            memory += _COARSE_BYTES * size.torn_entries
            if level.solver == "direct":
                set_up += _factorisation(size)
                step += _SUBSTITUTION * size.entries
                memory += _FACTOR_BYTES * size.entries
            else:
                set_up += _MULTIGRID_SET_UP * size.torn_entries
                step += _CYCLE * size.torn_entries
            if level.solver == "splines":
                memory += _FACTOR_BYTES * self._ranks * level.size.block(self._ranks).factor_entries
        return Forecast(fine.iterations, set_up, step, memory)

    @cached_property
    def direct(self) -> Forecast:
        plan = self._plan
        size = factor_size(plan.bases, plan.masters, plan.components, plan.counts)
        more = _MIXED_FACTOR if self.mixed.any() else 1.0
        # A second back-substitution measures the error of the first.
        step = 2 * more * _SUBSTITUTION * size.entries + _CHECK_STEPS * self._work
        factorising = _MATRIX_BYTES * size.torn_entries + _FACTOR_BYTES * size.entries
        memory = max(_GLUING_BYTES * size.torn_entries, factorising)
        return Forecast(1.0, more * _factorisation(size), step, more * memory)


def _factorisation(size: FactorSize) -> float:
    """Return the seconds to assemble and to factorise."""
    moving = _PER_MATRIX_ENTRY * size.torn_entries + _PER_FACTOR_ENTRY * size.entries
    return moving + _PER_OPERATION * size.operations
