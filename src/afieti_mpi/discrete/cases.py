"""The load cases of a problem on one mesh, as nodal forces and values of the supports."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..constraints.supported import Prescribed
from ..problem.calls import CallRecord, recording
from ..problem.conditions import AnyLoad, EssentialCondition, FieldProblem
from ..results.frame import Frame, have_changed
from .loads import Loading
from .system import LoadCase, System


@dataclass(frozen=True, eq=False)
class Warmth:
    """A solved temperature, on the same pieces and in the same bases as the displacement."""

    frame: Frame
    strain: Loading  # the load of its thermal strain


@dataclass(frozen=True, eq=False)
class _Held:
    """The supports' values in one case, with the records of the Python functions among them."""

    prescribed: Prescribed
    records: Sequence[CallRecord]


class LoadCases:
    """Integrates load cases, and keeps what several solves share. Every method is collective.

    Making it integrates the first case, and so refuses its bad loads.

    Attributes:
        first: The name of the first case, or None if the problem has no named ones.
        warmth: The conductions that have been solved so far.
        warnings: Those about the supports' values in the first case.
    """

    def __init__(self, system: System, field: FieldProblem) -> None:
        self._system, self._field, self.first = system, field, next(iter(field.loads))
        self._first_loading = system.loads.integrate(field.loads[self.first])
        self._held: dict[int, _Held] = {}  # by the identity of a list in `field.values`
        self.warmth: dict[FieldProblem, Warmth] = {}
        self.warnings = self._own_values(self.first).prescribed.warnings

    def renew(self) -> None:
        """Forget what a Python function gave that now returns other values, as in a time loop."""
        comm, first = self._system.space.comm, self._first_loading
        records = [*first.records, *first.thermal_records]
        records += [record for held in self._held.values() for record in held.records]
        records += [record for heat in self.warmth.values() for record in heat.frame.all_records]
        if have_changed(comm, records, tolerance=0):
            self._first_loading = self._system.loads.integrate(self._field.loads[self.first])
            self._held.clear()
            self.warmth.clear()

    def case(
        self,
        name: str | None,
        loads: Sequence[AnyLoad] | Loading | None = None,
        supports: Sequence[EssentialCondition] | None = None,
    ) -> LoadCase:
        """Return one of the problem's cases, with any other loads or supports' values in its own's.

        The name None stands for what belongs to every case.
        """
        exact = self._field.exact if loads is None and supports is None else None
        if isinstance(loads, Loading):
            loading, loads = loads, None
        elif loads is None and name == self.first:
            loading, loads = self._first_loading, self._field.loads[name]
        else:
            loads = self._field.loads[name] if loads is None else loads
            loading = self._system.loads.integrate(loads)
        held = self._own_values(name) if supports is None else self._values(supports)
        loading = replace(loading, records=(*loading.records, *held.records))
        return LoadCase(loading, held.prescribed, loads, exact)

    def _own_values(self, name: str | None) -> _Held:
        supports = self._field.values[name]
        if id(supports) not in self._held:
            self._held[id(supports)] = self._values(supports)
        return self._held[id(supports)]

    def _values(self, supports: Sequence[EssentialCondition]) -> _Held:
        with recording() as records:
            return _Held(self._system.constraints.prescribed(supports), records)
