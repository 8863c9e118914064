"""The forces or the powers that hold a body: by support, and through each section."""

from collections.abc import Sequence

import numpy as np

from ...base.arrays import Array
from ...problem.conditions import Densities, Dirichlet, FieldProblem, Robin
from ...results.entries import Flow, Reaction
from ...results.frame import Frame
from ...results.sites.sections import LocatedSection
from ...solvers.linear import Answer, LinearSolver
from ..system import LoadCase, System
from .bearings import Bearings
from .equilibrium import SectionEquilibrium
from .reactions import Reactions


class Forces:
    """Divides the nodal forces of answers. It keeps its set-up while the supports' places stay."""

    def __init__(
        self,
        system: System,
        solver: LinearSolver,
        sections: Sequence[LocatedSection],
        densities: Densities,
    ) -> None:
        self._system, self._sections, self._densities = system, sections, densities
        self._solver = solver
        self._reactions: Reactions | None = None
        self._statics: SectionEquilibrium | None = None

    def divide(self, case: LoadCase, answer: Answer, frame: Frame) -> tuple[Array, Array | None]:
        """Return the work of `Reactions`, and `Frame.statics` if there are sections. Collective."""
        system, directions = self._system, case.prescribed.by_support.directions
        if not self._reactions or self._reactions.bearings.directions is not directions:
            bearings = Bearings(system, self._solver, directions)
            self._reactions = Reactions(system, bearings)
            if self._sections:
                self._statics = SectionEquilibrium(
                    self._sections, system, bearings, self._densities
                )
        work = self._reactions(case, answer, frame)
        return work, self._statics(case, frame, answer) if self._statics else None


def reactions_of(
    field: FieldProblem, system: System, case: LoadCase, work: Array
) -> list[Reaction]:
    """Return each support's and spring's force and moment, in the order of their tables.

    `work` has a row for each support, and then for each spring.
    """
    d, supports = system.space.dimension, case.prescribed.supports
    held = zip(supports, system.audit.areas.tolist(), work, strict=False)
    reactions = [Reaction(s.name, area, hit, row[:d], row[d:]) for s, (area, hit), row in held]
    pulls = zip(system.robin.areas, work[len(supports) :], strict=True)
    for position, (name, condition) in enumerate(field.named):
        if isinstance(condition, Robin):
            area, row = next(pulls)
            reactions.insert(position, Reaction(name, area, area, row[:d], row[d:]))
    return reactions


def flows_of(field: FieldProblem, case: LoadCase, work: Array) -> list[Flow]:
    """Return the power of each condition of a conduction, in the order of their tables.

    `work` has a row for each temperature, and then for each convection.
    """
    held, lost = map(iter, np.split(work, [len(field.essential)]))
    # A host's Vec has no totals.
    totals: dict[object, Array] = dict(zip(field.natural, case.loading.totals, strict=False))
    flows = []
    for name, condition in field.named:
        if isinstance(condition, Dirichlet):
            power = next(held)
        elif isinstance(condition, Robin):
            power = next(lost)
        else:
            power = totals.get(condition, np.zeros(1))
        flows.append(Flow(name, float(power[0])))
    return flows
