"""The tables [[load]], each of whose values has its class, and [[combination]]."""

from __future__ import annotations  # help() then shows the aliases by their names.

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, TypeAlias

from ...base import checks
from ...base.checks import labelled, shown
from ...base.errors import InputError
from .. import fields
from ..fields import Scalar, Vector
from .keys import OnFaces, OnPatches, Point, check_keys, constant, folded, one_line, point


@dataclass(frozen=True, kw_only=True)
class _InVolume(OnPatches):
    case: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_keys(self, case=one_line)


@dataclass(frozen=True, kw_only=True)
class _OnSurface(OnFaces):
    case: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_keys(self, case=one_line)


@dataclass(frozen=True)
class BodyForce(_InVolume):
    """A body force acts throughout the volume, as weight does.

    Args:
        value: The force per unit volume, as a list of d components, each a number,
            an expression in x, y and z, or a function of the points. One function from points of
            shape (n, d) to values of shape (n, d) may replace the list.
        patches: The numbers of the patches that it loads. By default it loads all patches.
        subdomain: Ids or names of the geometry's subdomains, in place of `patches`.
        case: The name of the load case that it belongs to. By default it belongs to every case.

    Raises:
        InputError: The value is invalid, or `patches` and `subdomain` are both given.
    """

    value: Vector
    _key: ClassVar[str] = "body"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.store(self, value=fields.vector(self._key, self.value))


@dataclass(frozen=True)
class Traction(_OnSurface):
    """A traction is a distributed force on the surface: it is a Neumann condition.

    Args:
        value: The force per unit area, as a list of d components, each a number,
            an expression in x, y and z, or a function of the points. One function from points of
            shape (n, d) to values of shape (n, d) may replace the list.
        boundary, faces, where: Its place on the surface, as for a `Support`.
        case: The name of the load case that it belongs to. By default it belongs to every case.

    Raises:
        InputError: No place is given, or the value or the place is invalid.
    """

    value: Vector
    _key: ClassVar[str] = "traction"

    def __post_init__(self) -> None:
        checks.store(self, value=fields.vector(self._key, self.value))
        super().__post_init__()


@dataclass(frozen=True)
class Pressure(_OnSurface):
    """A pressure is a traction along the surface normal.

    Args:
        value: The force per unit area, positive where it pushes into the body. It is a number,
            an expression in x, y and z, or a function from points of shape (n, d) to n values.
        boundary, faces, where: Its place on the surface, as for a `Support`.
        case: The name of the load case that it belongs to. By default it belongs to every case.

    Raises:
        InputError: No place is given, or the value or the place is invalid.
    """

    value: Scalar
    _key: ClassVar[str] = "pressure"

    def __post_init__(self) -> None:
        checks.store(self, value=fields.scalar(self._key, self.value))
        super().__post_init__()


@dataclass(frozen=True)
class Force(_OnSurface):
    """A force is a resultant that is spread over a surface or an edge, or acts at a point.

    Args:
        value: The d components of the total force, as numbers or constant expressions.
        about: The point at which it acts. Its moment is then spread as that of a `Moment`. By
            default the force is spread evenly.
        boundary, faces, where: Its place on the surface, as for a `Support`.
        case: The name of the load case that it belongs to. By default it belongs to every case.

    Raises:
        InputError: No place is given, the place is invalid, or the value depends on the point.
    """

    value: Point
    _: KW_ONLY
    about: Point | None = None
    _key: ClassVar[str] = "force"

    def __post_init__(self) -> None:
        value = fields.vector(self._key, self.value)
        if callable(value) or not all(isinstance(folded(self._key, part), float) for part in value):
            raise InputError(
                f"force = {shown(value)} is a total, and cannot depend on the point; a traction can"
            )
        checks.store(self, value=value)
        check_keys(self, about=point)
        super().__post_init__()


@dataclass(frozen=True)
class Moment(_OnSurface):
    """A moment is spread as a traction that is linear in the distance from its place's centroid.

    Args:
        value: Its three components, as numbers or constant expressions. In 2D it is one number,
            which turns x towards y.
        boundary, faces, where: Its place on the surface, as for a `Support`.
        case: The name of the load case that it belongs to. By default it belongs to every case.

    Raises:
        InputError: No place is given, the place is invalid, or the value depends on the point.
    """

    value: float | str | Point
    _key: ClassVar[str] = "moment"

    def __post_init__(self) -> None:
        checks.store(self, value=_axial(self._key, self.value))
        super().__post_init__()


@dataclass(frozen=True)
class Gravity(_InVolume):
    """Gravity loads the volume with the material's density times an acceleration.

    Args:
        value: The acceleration, such as [0, 0, -9.81], in any form that `BodyForce` takes.
        patches: The numbers of the patches that it loads. By default it loads all patches.
        subdomain: Ids or names of the geometry's subdomains, in place of `patches`.
        case: The name of the load case that it belongs to. By default it belongs to every case.

    Raises:
        InputError: The value is invalid, or `patches` and `subdomain` are both given.
    """

    value: Vector
    _key: ClassVar[str] = "gravity"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.store(self, value=fields.vector(self._key, self.value))


@dataclass(frozen=True)
class Spin(_InVolume):
    """A steady spin loads the volume with the centrifugal force of the material's density.

    Args:
        value: The angular velocity in radians per unit time, as three numbers or constant
            expressions. In 2D, one number is a spin about z, and two are one about an axis in the
            plane.
        about: A point on the axis. The default is the origin.
        patches: The numbers of the patches that it loads. By default it loads all patches.
        subdomain: Ids or names of the geometry's subdomains, in place of `patches`.
        case: The name of the load case that it belongs to. By default it belongs to every case.

    Raises:
        InputError: A value is invalid, or `patches` and `subdomain` are both given.
    """

    value: float | str | Point
    _: KW_ONLY
    about: Point | None = None
    _key: ClassVar[str] = "spin"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.store(self, value=_axial(self._key, self.value))
        check_keys(self, about=point)


@dataclass(frozen=True)
class Temperature(_InVolume):
    """A given temperature strains a material by its expansion.

    Temperatures do not add up: where two overlap, the later one holds. A patch without one is at
    its material's reference temperature.

    Args:
        value: The temperature, as a number, an expression in x, y and z, or a function from points
            of shape (n, d) to n values.
        patches: The numbers of the patches that it loads. By default it loads all patches.
        subdomain: Ids or names of the geometry's subdomains, in place of `patches`.
        case: The name of the load case that it belongs to. By default it belongs to every case.

    Raises:
        InputError: The value is invalid, or `patches` and `subdomain` are both given.
    """

    value: Scalar
    _key: ClassVar[str] = "temperature"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.store(self, value=fields.scalar(self._key, self.value))


Load: TypeAlias = BodyForce | Traction | Pressure | Force | Moment | Gravity | Spin | Temperature


def _axial(key: str, value: Any) -> float | tuple[float, ...]:
    """Check a vector along an axis of rotation, which in 2D may be its z component alone."""
    if checks.is_list(value) and len(value) == 1:
        [value] = value
    return point(key, value) if checks.is_list(value) else constant(key, value)


@dataclass(frozen=True)
class Combination:
    """A combination holds what belongs to every case once, and each case's own times its factor.

    Loads, heat and supports' values without a `case` belong to every case. To factor one of them,
    such as self-weight, give it a case.

    Args:
        name: Its name among the results, which no case and no other combination may have.
        factors: The factor of each case by its name, such as `{"dead": 1.35, "wind": 1.5}`.

    Raises:
        InputError: The name is not a text, there is no factor, or a factor is not a number.
    """

    name: str
    factors: Mapping[str, float]

    def __post_init__(self) -> None:
        if not isinstance(self.factors, Mapping) or not self.factors:
            given = "{}" if isinstance(self.factors, Mapping) else shown(self.factors)
            raise InputError(
                f"factors = {given} must give cases their factors, as in {{ wind = 1.5 }}"
            )
        factors = {}
        with labelled("factors"):
            for case, factor in self.factors.items():
                key = shown(one_line("case", case))
                if isinstance(factor, Mapping):
                    raise InputError(f"{key} needs a number; put a name with a dot in quotes")
                factors[str(case)] = checks.number(key, factor)
        checks.store(self, name=one_line("name", self.name), factors=factors)
