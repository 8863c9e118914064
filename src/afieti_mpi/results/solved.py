"""The data that a solver hands over to the results."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, TypeAlias, TypeVar

from ..base.errors import InputError
from ..parallel.comm import together
from ..splines.nurbs import Nurbs

if TYPE_CHECKING:
    from mpi4py import MPI
    from petsc4py import PETSc

    from ..base.arrays import Array
    from ..mesh.piece import Piece
    from ..physics.law import Law
    from ..problem.conditions import Exact, Probe
    from ..problem.fields import Field
    from ..problem.records import Record
    from .finder import Finder

    # A solved spline on a piece's own bases, a given field of the points, or a sum of such.
    Temperature: TypeAlias = "Nurbs | Field | Blend"

T = TypeVar("T")


class Blend(NamedTuple):
    """A temperature on one piece: spline + Σ factor·field + (1 − share)·reference temperature."""

    spline: Array | float  # coefficients in the piece's bases, or 0
    given: Mapping[Field, float]  # the factor of each field
    share: float

    @staticmethod
    def of(temperature: Temperature | None) -> Blend:
        """Return any temperature in this form. None is the reference temperature."""
        if temperature is None:
            return Blend(0.0, {}, 0.0)
        if isinstance(temperature, Blend):
            return temperature
        if isinstance(temperature, Nurbs):
            return Blend(temperature.coefficients, {}, 1.0)
        return Blend(0.0, {temperature: 1.0}, 1.0)


@dataclass(frozen=True, eq=False)
class Derived(Generic[T]):
    """Another form of a solution, made on demand from arrays that are linear in the solution."""

    make: Callable[[Sequence[Array]], T]
    arrays: Sequence[Array]

    def __call__(self) -> T:
        return self.make(self.arrays)


class Curves(NamedTuple):
    """A solution at the n points of a path."""

    name: str
    distance: Array  # (n,)
    points: Array  # (n, d)
    values: dict[str, Array]  # each (n, components), with NaN in a hole


class Located(Protocol):
    """The probes, sections and paths on a mesh, as `sites.Sites` has located them."""

    notes: list[str]

    @property
    def finder(self) -> Finder: ...
    def report(self, solved: Solved) -> dict[str, Any]: ...
    def at_probes(self, solved: Solved) -> list[dict[str, Any]]: ...
    def tables(self, solved: Solved) -> list[Curves]: ...


@dataclass(frozen=True, eq=False)
class Solved:
    """One rank's share of a solution, in the user's units.

    An entry that may be None is None on all ranks or on none. The lists follow `pieces`.
    """

    comm: MPI.Intracomm  # our private duplicate of the user's
    dimension: int
    pieces: Sequence[Piece]  # this rank's, maybe none; solutions on one mesh share the object
    dofs: Sequence[Array]  # of each piece, (components, n₁, …, n_d)
    exact: Exact | None
    probes: Sequence[Probe]
    facts: dict[str, Any]  # the report's keys that the solver knows
    coefficients: Derived[dict[int, Array]]
    vector: Derived[PETSc.Vec]  # collective
    sites: Located | None = None  # shared by all solutions on the mesh
    conduction: bool = False  # whether the field is a temperature, and not a displacement
    temperatures: Sequence[Temperature | None] | None = None  # what strains each piece
    conductors: Sequence[Law] | None = None  # the laws of conduction, if `temperatures` are solved
    # For each section, a row s and then a matrix Q: the resultants are s + Q·(those of the stress).
    # Q keeps the part that equilibrium leaves open, and is the same for all solutions on a mesh.
    statics: Array | None = None
    # This returns solutions on the mesh with their `errors`. It is collective.
    estimator: Callable[[Sequence[Solved]], list[Solved]] | None = None
    # The factor of each solve that it sums, by what the estimator must know of that solve.
    origins: Mapping[Any, float] | None = None
    work: float | None = None  # ∫ ∇u : C : ∇u dx, if it is known
    errors: Sequence[Array] | None = None  # squared and relative, by direction: (d, e₁, …, e_d)
    # Where each given temperature is extreme on a scale below the elements': a piece's position in
    # `pieces`, and the parameters.
    features: Mapping[Field, Sequence[tuple[int, Array]]] = field(default_factory=dict)
    heats: tuple[Solved, ...] = ()  # the conductions behind `temperatures`
    records: tuple[Record, ...] = ()  # of the Python functions that a stress or a flux calls

    @property
    def heated(self) -> bool:
        """Whether a temperature strains the body."""
        return self.temperatures is not None


def refuse_changed(solutions: Sequence[Solved]) -> None:
    """Refuse to go on if a function behind the stresses has changed since its use. Collective."""
    records = dict.fromkeys(record for solved in solutions for record in solved.records)
    with together(solutions[0].comm):
        for record in records:
            if record.has_changed():
                raise InputError(
                    f"{record.name}: the function no longer returns what it did for this solution, "
                    "whose stresses and fluxes need it; read them before its values change, or "
                    "give each step a function of its own"
                )


def estimated(solutions: Sequence[Solved]) -> list[Solved]:
    """Return solutions on one mesh with their errors, if they have an estimator. Collective."""
    first = solutions[0]
    if first.estimator is None or first.errors is not None or not first.facts.get("converged"):
        return list(solutions)
    conductions = dict.fromkeys(heat for solved in solutions for heat in solved.heats)
    known = {heat: estimated([heat])[0] for heat in conductions}
    return [_with_heats(s, [known[heat] for heat in s.heats]) for s in first.estimator(solutions)]


def _with_heats(solved: Solved, heats: Sequence[Solved]) -> Solved:
    """Return a solution with its conductions, and with the worst of their estimated errors."""
    if not heats:
        return solved
    estimates = [heat.facts.get("estimated_error") for heat in heats]
    worst = None if None in estimates else max(each or 0.0 for each in estimates)
    warnings = [warning for each in (solved, *heats) for warning in each.facts["warnings"]]
    own = {"heat": solved.facts["heat"] | {"estimated_error": worst}, "warnings": warnings}
    return replace(solved, facts=solved.facts | own, heats=tuple(heats))
