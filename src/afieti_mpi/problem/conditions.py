"""Supports, loads and requests for results, in the checked, numeric form that the solver trusts.

A field maps (n, d) points to (n, c) values. It may return NaN or infinity without a warning: its
caller checks that, and names the label.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from ..base.arrays import Array
from ..geometry.topology import Face
from ..physics.law import Law
from .fields import Condition, Field, Formula

# For each material, its patches or None for all, and its density.
Densities: TypeAlias = tuple[tuple[frozenset[int] | None, Formula], ...]


@dataclass(frozen=True, eq=False)
class Place:
    """A part of the surface: some faces, narrowed to the points where a condition holds."""

    label: str  # "pipe.toml: support 1", to start a message with
    faces: Sequence[Face] | None  # distinct and hashable; None is the whole outer boundary
    where: Condition | None
    where_text: str  # shortened, for a message
    # What a mesh's node set has beyond the faces: for a support, all that it holds as well; for a
    # force, the nodes, which together take `ratio` times as much of it as the faces do.
    leftovers: tuple["Place", ...] = ()
    ratio: float = 0.0
    # False for a support that holds the exact solution. The rest of the surface then carries that
    # solution's flux, so the answer is the same wherever the support ends.
    rim_matters: bool = True

    @property
    def key(self) -> Hashable:
        """A value that is equal for places with the same faces and the same text or function."""
        given = self.where and self.where.given
        sets = tuple((place.faces, place.where_text) for place in self.leftovers)
        return self.faces, given if isinstance(given, Hashable) else id(given), sets


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """A support that prescribes some Cartesian components of the field."""

    place: Place
    name: str
    components: tuple[int, ...]
    value: Field  # zero in the other components
    idle: bool = False  # its own value belongs to another load case


@dataclass(frozen=True, eq=False)
class Roller:
    """A support that prescribes the displacement along the outward normal."""

    place: Place
    name: str
    value: Field  # (n, 1)
    idle: bool = False  # its own value belongs to another load case


@dataclass(frozen=True, eq=False)
class SurfaceLoad:
    """A load per area."""

    place: Place
    traction: Callable[[Array, Array], Array]  # of points and their unit outward normals
    total: bool  # still to be divided by the picked area
    formula: Formula | None = None  # the user's value, which a rule must resolve

    @property
    def label(self) -> str:
        """The start of a message about the load."""
        return self.place.label


@dataclass(frozen=True, eq=False)
class VolumeLoad:
    """A load per volume."""

    label: str
    patches: frozenset[int] | None  # None is all
    density: Field
    smooth: bool = False  # known to have no kinks or jumps
    formula: Formula | None = None  # the user's value, which a rule must resolve


@dataclass(frozen=True, eq=False)
class Robin:
    """A term ∫ v·k·u dA in the stiffness: springs, or the convection of heat.

    The place is held by the flux `load` − k·u, whose integral is its reaction or its power.
    """

    place: Place
    name: str
    # k, of shape (n, c, c), from points and their unit outward normals. It is symmetric, and raises
    # an InputError where it is negative or not finite.
    coefficient: Callable[[Array, Array], Array]
    formula: Formula  # the user's value, which a rule must resolve
    load: SurfaceLoad | None = None  # h·T of the surroundings; it is also a natural condition
    normal: bool = False  # k is a multiple of n⊗n; otherwise it is diagonal, whatever the normal


@dataclass(frozen=True, eq=False)
class Resultant:
    """A force and a moment, spread over a place as a traction a + b × (x − its centroid)."""

    place: Place
    force: Array  # (d,)
    moment: Array  # (3,), or in 2D (1,), about z
    about: Array | None  # the point at which the force acts; None is the centroid

    @property
    def label(self) -> str:
        """The start of a message about the load."""
        return self.place.label


@dataclass(frozen=True, eq=False)
class MassLoad:
    """A load per mass, such as gravity. The laws of its patches all have a density."""

    label: str
    patches: frozenset[int] | None  # None is all
    acceleration: Field  # times the density, this is the load per volume
    smooth: bool = False  # known to have no kinks or jumps, nor have the densities
    formula: Formula | None = None  # the user's value, which a rule must resolve
    densities: Densities = ()


@dataclass(frozen=True, eq=False)
class GivenTemperature:
    """A temperature on patches whose laws all have an expansion. Later ones override."""

    label: str
    patches: frozenset[int] | None  # None is all
    temperature: Field  # (n, 1); the law subtracts its own reference
    smooth: bool = False  # known to have no kinks or jumps
    formula: Formula | None = None  # the user's value, which a rule must resolve


@dataclass(frozen=True, eq=False)
class Cut:
    """A plane section, through which the report gives the force and the moment."""

    label: str
    name: str
    at: Array  # (d,), a point of the plane, about which the moment is taken
    normal: Array  # (d,), of unit length, towards the side that exerts the force
    patches: frozenset[int] | None  # None is all


@dataclass(frozen=True, eq=False)
class Line:
    """A straight path, along which the report gives the solution."""

    label: str
    name: str
    start: Array  # (d,)
    end: Array  # (d,), another point
    points: int  # at least 2, evenly spaced, with both ends


@dataclass(frozen=True, eq=False)
class Grading:
    """Knots that close in on a place: each of the layers is `ratio` times as thick as the last."""

    place: Place
    layers: int
    ratio: float  # between 0 and 1


@dataclass(frozen=True, eq=False)
class Exact:
    """A manufactured displacement or temperature, against which the errors are measured."""

    displacement: Field
    gradient: Callable[[Array], Array]  # [n, i, j] = ∂uᵢ/∂xⱼ


@dataclass(frozen=True, eq=False)
class Probe:
    """A point at which the report gives the solution."""

    label: str
    at: Array
    patch: int | None


EssentialCondition: TypeAlias = Dirichlet | Roller
NaturalCondition: TypeAlias = SurfaceLoad | VolumeLoad
AnyLoad: TypeAlias = NaturalCondition | Resultant | MassLoad | GivenTemperature
HeatCondition: TypeAlias = Dirichlet | Robin | NaturalCondition


@dataclass(frozen=True, eq=False)
class FieldProblem:
    """The laws and the conditions of one field: a displacement, or a temperature.

    The mappings have the name of each load case, and then None for what belongs to every case.
    """

    laws: Sequence[Law]  # one per patch
    # What the report lists, in the order of the tables. The lists below share these objects.
    named: Sequence[tuple[str, EssentialCondition | HeatCondition]]
    essential: Sequence[EssentialCondition]
    robin: Sequence[Robin]
    natural: Sequence[AnyLoad]  # of all cases, with those of `robin` and of an exact solution
    loads: Mapping[str | None, Sequence[AnyLoad]]
    values: Mapping[str | None, Sequence[EssentialCondition]]  # `essential`, with a case's values
    exact: Exact | None

    @property
    def is_conduction(self) -> bool:
        """Whether the field is a temperature."""
        return self.laws[0].components == 1
