"""What a report says of a solve, as typed data. The fields have the names of the report's keys.

None stands for a key that does not apply.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ..base.arrays import Array


@dataclass(frozen=True, kw_only=True)
class SetUp:
    """What has been solved, and by which method."""

    method: str
    local: str | None
    dual: str | None
    coarse: str | None
    degree: int
    ranks: int
    kernel: str
    subdivisions: int | Sequence[int] | None
    element_size: float | None
    continuity: int | None
    split: int | str | None
    dimension: int
    patches: int
    dofs: int
    glued_dofs: int
    multipliers: int | None
    coarse_dofs: int
    imbalance: float
    mass: float | None
    centre_of_mass: Array | None


@dataclass(frozen=True)
class Convergence:
    """How well the equations have been solved. The errors are relative."""

    converged: bool
    iterations: int
    rtol: float | None = None
    residual: float | None = None
    residual_history: Sequence[float] | None = None
    constraint_violation: float | None = None
    equilibrium_error: float | None = None
    stress_error: float | None = None
    condition_number: float | None = None  # of the preconditioned operator


@dataclass(frozen=True)
class Step:
    """One mesh of a refinement to an accuracy."""

    dofs: int
    estimated_error: float
    degree: int


@dataclass(frozen=True)
class Adaptation:
    """How a mesh has been refined to an accuracy."""

    accuracy_met: bool | None
    refinements: Sequence[Step]
    singular_points: Sequence[Sequence[float]] | None
    accuracy: float


@dataclass(frozen=True)
class Run:
    """How a field has been found."""

    analysis: str
    set_up: SetUp | None
    convergence: Convergence
    seconds: Mapping[str, float]  # of each phase, on its slowest rank
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    adaptation: Adaptation | None = None

    def warned(self, *warnings: str) -> "Run":
        """Return the run with further warnings, each of which is listed once."""
        return replace(self, warnings=tuple(dict.fromkeys([*self.warnings, *warnings])))

    def noted(self, *notes: str) -> "Run":
        """Return the run with further notes, each of which is listed once."""
        return replace(self, notes=tuple(dict.fromkeys([*self.notes, *notes])))


@dataclass(frozen=True)
class Largest:
    """The largest value that some samples have, and where it is."""

    value: float
    at: Sequence[float]


@dataclass(frozen=True, eq=False)
class Reaction:
    """What a support or a spring exerts on the body. The moment is about the origin."""

    name: str
    area: float
    held_area: float
    force: Array
    moment: Array


@dataclass(frozen=True, eq=False)
class Acceleration:
    """That of a free body, at its centre of mass."""

    linear: Array
    angular: Array


@dataclass(frozen=True)
class Flow:
    """The power that one condition of conduction puts into the body."""

    name: str
    power: float


@dataclass(frozen=True)
class HeatBalance:
    """A conduction, alone or behind a thermal stress."""

    iterations: int
    method: str
    flows: Sequence[Flow]
    estimated_error: float | None = None  # only behind a thermal stress


@dataclass(frozen=True, eq=False)
class Vibration:
    """A vibration mode."""

    frequency: float
    effective_mass: Array  # along each axis
    residual: float
    estimated_error: float | None = None  # of the frequency, relative

    @property
    def eigenvalue(self) -> float:
        return (math.tau * self.frequency) ** 2


@dataclass(frozen=True)
class BucklingMode:
    """A buckling mode, with the factor of the loads at which it occurs."""

    factor: float
    residual: float
    estimated_error: float | None = None  # of the factor, relative

    @property
    def eigenvalue(self) -> float:
        return self.factor
