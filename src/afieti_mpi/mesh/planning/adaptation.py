"""Choosing the knots and the degree that lower an error to a goal with the fewest new functions."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...base.arrays import Array, Indices
from ...problem.tables.mesh import Mesh
from ...splines.basis import Basis
from ..chains import Bases, find_families, mapped, node_count
from ..ties import with_room
from .enrichment import smoother
from .grading import THINNEST
from .plan import Plan
from .slabs import FINEST, TIP, BlockSlabs, FamilyErrors, anchors_of, errors_of, with_rates

# The degree is not raised beyond this, where the kernels and the iteration slow down.
_HIGHEST_DEGREE = 6
# While the error has yet to fall to this share, smooth errors at single points fall with it. The
# forecast is then rougher still, and a step aims lower by the second factor.
_FAR, _FROM_AFAR = 0.15, 0.4
# In the first so many steps, single points get nothing else while a tip is tested.
_TESTING_STEPS = 2
# The goal gives way this many times at most, to meet a limit of dofs.
_MOST_TRIES = 60
# A step aims no lower than this many times the error that all its possible knots would leave.
_REACHABLE = 2.0
# Knots whose gains are within this share of each other are taken together. On a symmetric part they
# differ by the solver's error, which depends on the method and the ranks.
_ALIKE = 0.01
# The richer mesh is the first of these that is cheap: so many tips within each other, and whether
# all elements are halved; up to so many dofs, or so many times those that the degree alone gives.
_RICHER = (
    (3, True, 3_000, 1.0),
    (2, True, 8_000, 1.0),
    (2, False, 20_000, 1.5),
    (1, False, 40_000, 2.5),
    (0, False, 0, 1.0),
)
# This comes first once a step that was not far from its goal has left so many times the error
# foreseen, since a degree more then gains too little.
_IF_SLOW, _MISSED = (2, True, 60_000, 1.0), 1.3


class Adapter:
    """The steps of one refinement, on the pieces of a plan. It remembers the rates that it sees.

    The degree and the continuity stay, if the user's `mesh` has them.
    """

    def __init__(self, plan: Plan, mesh: Mesh) -> None:
        self._families = find_families(plan.topology)
        shapes = [patch.bases for patch in plan.topology.patches]
        self._shapes = [family.knots(shapes) for family in self._families]
        self._is_fixed, self._is_smooth = mesh.degree is not None, mesh.continuity is None
        self._chains: Sequence[FamilyErrors | None] = [None] * len(self._families)
        self._foreseen, self._is_slow, self._steps = np.inf, False, 0

    def richer(self, plan: Plan) -> tuple[Plan, int]:
        """Return a mesh that leaves a small part of every kind of error, and its depth of tips.

        Its degree is one higher. It has tips, and halves the elements, as far as that is cheap, and
        wherever the error has been seen to fall slowly.
        """
        knots = [family.knots(plan.bases) for family in self._families]
        raised = [self._raised(basis, k, True) for k, basis in enumerate(knots)]

        def bases(depth: int, halved: bool) -> Bases:
            new = map(partial(_halves_and_tips, depth=depth, halved=halved), knots, self._chains)
            return self._with_knots(plan, raised, new, plan.degree)

        plain = _dofs(plan, bases(0, False))
        for depth, halved, most, growth in (_IF_SLOW, *_RICHER) if self._is_slow else _RICHER:
            if _dofs(plan, found := bases(depth, halved)) <= max(most, growth * plain):
                break
        return self._planned(plan, found, plan.degree), depth

    def halved(self, plan: Plan) -> Plan:
        """Return the mesh with twice the elements along each direction."""
        knots = [family.knots(plan.bases) for family in self._families]
        new = (basis.middles for basis in knots)
        return self._planned(
            plan, self._with_knots(plan, knots, new, plan.smoothness), plan.smoothness
        )

    def observe(self, plan: Plan, slabs: BlockSlabs) -> None:
        """Take the errors of the solutions on a mesh."""
        self._plan, self._steps = plan, self._steps + 1
        chains = [errors_of(plan, family, slabs) for family in self._families]
        self._is_slow |= sum(chain.errors.sum() for chain in chains) > _MISSED**2 * self._foreseen
        self._chains = list(map(with_rates, chains, self._chains))

    def next(self, goal: float, most_dofs: float) -> Plan | None:
        """Return the mesh that should leave the squared error `goal`, or None if no knot helps.

        If that has too many dofs, the goal and the needs give way.
        """
        plan, chains = self._plan, [chain for chain in self._chains if chain]
        self._foreseen = goal
        is_far = goal < _FAR**2 * sum(chain.errors.sum() for chain in chains)
        if is_far:
            goal, self._foreseen = goal * _FROM_AFAR**2, np.inf
        # A tip that proves singular is no longer waited for, and neither is what lies around it.
        is_testing = self._steps <= _TESTING_STEPS and any(c.needs[1:].any() for c in chains)
        if is_far or is_testing:
            chains = [replace(chain, needs=chain.needs * [[0], [1], [1]]) for chain in chains]
        rises = [0] if self._is_fixed else range(1 + np.clip(_HIGHEST_DEGREE - plan.degree, 0, 2))
        for _ in range(_MOST_TRIES):
            options = [self._refined(chains, goal, rise) for rise in rises]
            bases, smoothness, _ = min(options, key=lambda option: option[2])
            if bases == plan.bases:
                return None
            if _dofs(plan, bases) <= most_dofs:
                return self._planned(plan, bases, smoothness)
            goal, chains = 1.5 * goal, [replace(c, needs=c.needs**0.8 / 1.05) for c in chains]
        return None

    def _refined(
        self, chains: Sequence[FamilyErrors], goal: float, rise: int
    ) -> tuple[Bases, int, float]:
        """Return bases of a degree so much higher, their new knots' smoothness, and their cost."""
        plan, errors = self._plan, sum(chain.errors.sum() for chain in chains)
        # A smooth error is about the degree's power of one number, which the next degree gains.
        gain = np.clip(errors ** (0.5 / plan.degree), 0.2, 0.8) ** rise
        smoothness = plan.smoothness + (rise if self._is_smooth else 0)
        left = np.hstack([chain.left(plan.degree + rise, smoothness, gain) for chain in chains])
        counts = [len(chain.floors) for chain in chains]
        costs = np.repeat([chain.cost for chain in chains], counts)
        left = left.reshape(-1, left.shape[2])
        reachable = max(goal, _REACHABLE * left.min(axis=1).sum())
        chosen = _cheapest(left, np.tile(costs, 3), reachable).reshape(3, -1)
        new = map(FamilyErrors.new_knots, chains, np.split(chosen, np.cumsum(counts)[:-1], axis=1))
        knots = [chain.knots for chain in chains]
        for _ in range(rise):
            knots = [self._raised(basis, k, self._is_smooth) for k, basis in enumerate(knots)]
        bases, degree = (
            self._with_knots(plan, knots, map(list, new), smoothness),
            plan.degree + rise,
        )
        # A solve's time grows with the dofs and the degree. Later steps must make up what is left.
        later = (reachable / goal) ** (plan.dimension / (2 * degree))
        return bases, smoothness, _dofs(plan, bases) * (degree + 1) * later

    def _raised(self, knots: Basis, family: int, is_smooth: bool) -> Basis:
        if is_smooth and knots.degree > 1:  # at degree 1, a kink that is needed looks like any knot
            return smoother(knots, self._shapes[family])
        return knots.elevated(knots.degree + 1)

    def _with_knots(
        self,
        plan: Plan,
        bases: Sequence[Basis],
        knots: Iterator[Sequence[float] | Array],
        smoothness: int,
    ) -> Bases:
        """Return the pieces' bases, from each family's basis and its further knots."""
        changes = []
        for family, basis, own in zip(self._families, bases, knots, strict=True):
            new = Basis.of(basis.degree, [*basis.pairs, *((t, smoothness) for t in own)])
            new = new.union(new.mirrored) if family.closes_reversed else new
            changes.append((family, partial(_instead, new)))
        return mapped(plan.bases, changes)

    def _planned(self, plan: Plan, bases: Bases, smoothness: int) -> Plan:
        if plan.ties:
            bases = with_room(bases, plan.ties, smoothness)
            changes = [(f, partial(Basis.union, other=f.knots(bases))) for f in self._families]
            bases = mapped(bases, changes)
        return replace(plan, degree=bases[0][0].degree, smoothness=smoothness).with_bases(bases)


def _instead(new: Basis, _: Basis) -> Basis:
    return new


def _dofs(plan: Plan, bases: Bases) -> float:
    return plan.components * node_count(bases)


def _halves_and_tips(knots: Basis, earlier: FamilyErrors | None, depth: int, halved: bool) -> Array:
    """Return the further knots of the richer mesh."""
    edges, widths = knots.edges, np.diff(knots.edges)
    wanted = np.repeat([[halved], [depth > 0], [depth > 0]], len(widths), axis=1)
    floors = np.full(len(widths), THINNEST)
    if earlier:
        parents = np.searchsorted(earlier.knots.edges, edges[:-1] + widths / 2) - 1
        wanted |= np.isfinite(earlier.rates[0, parents])
        wanted[1:] |= earlier.errors[1:, parents] > 0
        floors = np.where(earlier.floors > FINEST, earlier.floors, THINNEST)[parents]
    wanted[1:] &= anchors_of(knots)
    steps = np.outer([0.5, *TIP ** np.arange(1, max(depth, 1) + 1)], widths)
    fits = steps >= floors / 2
    rising, falling = edges[:-1] + steps, edges[1:] - steps
    tips = rising[1:][fits[1:] & wanted[1]], falling[1:][fits[1:] & wanted[2]]
    return np.concatenate([rising[0][fits[0] & wanted[0]], *tips])


def _cheapest(left: Array, costs: Array, goal: float) -> Indices:
    """Pick a column in each row of errors, so that they sum to the goal at the least cost.

    At the optimum, the last knot of every slab gains the same per node. That price is bisected.
    """
    rows, prices = np.arange(len(left)), costs[:, None] * np.arange(left.shape[1])
    low, high = np.log(goal / prices.sum()) - 10, 10.0
    for _ in range(30):
        middle = (low + high) / 2
        is_met = left[rows, (left + np.exp(middle) * prices).argmin(axis=1)].sum() <= goal
        low, high = (middle, high) if is_met else (low, middle)
    return np.asarray((left + (1 - _ALIKE) * np.exp(low) * prices).argmin(axis=1))
