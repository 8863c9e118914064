"""The tables [[support]] and [[heat]]."""

from __future__ import annotations  # help() then shows the aliases by their names.

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from ...base import checks
from ...base.arrays import Array
from ...base.checks import shown
from ...base.errors import InputError
from .. import fields
from ..fields import Scalar, Vector
from .keys import OnFaces, OnPatches, check_keys, entries, folded, one_line


@dataclass(frozen=True, kw_only=True)
class Support(OnFaces):
    """A support prescribes the displacement on a place, or rests the place on springs.

    Give a place by `boundary`, `faces` or `where`, and one of five forms of value. A support
    without a value prescribes the problem's `exact` displacement. Where supports disagree, the
    later one prevails. Each component is a number, an expression in x, y and z, or a function from
    points of shape (n, d) to n values.

    Args:
        boundary: Ids or names of the geometry's boundaries, or "all" for the whole outer boundary.
        faces: Faces written as "patch:side", such as "0:u1", in place of `boundary`.
        where: A condition on the point, such as "x == 0 and z > 1", or a function from points of
            shape (n, d) to n booleans. It selects within `boundary` or `faces` if one is given,
            and else within the outer boundary.
        displacement: All d components, as a list or as one function that returns shape (n, d).
        x, y, z: Single components, in place of `displacement`. Those not given stay free.
        normal: The component along the outward normal, for a roller. The tangential ones stay free.
        spring: A force per area and displacement, as one value or a list of one per axis.
        normal_spring: The same, along the normal alone.
        name: The label of the support's reaction in the report. The default is "support 1" for the
            first support, and so on.
        case: The load case that its value belongs to; by default every case. In the others it still
            holds its place: at 0, or at the value that a support of the same place has there.

    Raises:
        InputError: No place is given, a value is invalid, or two forms of value are given.
    """

    displacement: Vector | None = None
    x: Scalar | None = None
    y: Scalar | None = None
    z: Scalar | None = None
    normal: Scalar | None = None
    name: str | None = None
    spring: Scalar | Sequence[Scalar] | Array | None = None
    normal_spring: Scalar | None = None
    case: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.at_most_one(displacement=self.displacement, normal=self.normal)
        for axis in "xyz":
            component = {axis: getattr(self, axis)}
            checks.at_most_one(displacement=self.displacement, **component)
            checks.at_most_one("write two supports", normal=self.normal, **component)
        scalars = dict.fromkeys(("x", "y", "z", "normal"), fields.scalar)
        check_keys(self, displacement=fields.vector, name=checks.text, **scalars)
        for key in ("displacement", "x", "y", "z", "normal"):
            springs = {"spring": self.spring, "normal_spring": self.normal_spring}
            checks.at_most_one("write two supports", **{key: getattr(self, key)}, **springs)
        check_keys(
            self, spring=partial(_transfer, each=True), normal_spring=_transfer, case=one_line
        )
        if self.case is not None and self._springy:
            raise InputError(
                "case does not go with a spring, which is part of every case's stiffness"
            )

    @property
    def _springy(self) -> bool:
        return self.spring is not None or self.normal_spring is not None

    @property
    def _moves(self) -> bool:
        values = [*entries(self.displacement), self.x, self.y, self.z, self.normal]
        return any(value is not None and folded("", value) != 0 for value in values)


@dataclass(frozen=True, kw_only=True)
class Heat(OnPatches, OnFaces):
    """A condition of steady heat conduction. Where there is none, the surface is insulated.

    Give one of `temperature`, `flux` and `convection` with a place, or a `source`. A place without
    a value has the problem's `exact` temperature. Where temperatures disagree, the later one
    prevails. Each value is a number, an expression in x, y and z, or a function from points of
    shape (n, d) to n values.

    Args:
        boundary, faces, where: Its place on the surface, as for a `Support`.
        temperature: The temperature of the place.
        flux: The power per area that flows into the body.
        convection: The coefficient h of the flux h·(`ambient` − T) into the body.
        ambient: The temperature of the surroundings, for `convection`.
        source: The power per volume.
        patches: The numbers of the patches that a source fills. By default it fills all patches.
        subdomain: Ids or names of the geometry's subdomains, in place of `patches`.
        name: The label of its power in the report. The default is "heat 1" for the first, and so
            on.
        case: The name of the load case that it belongs to. By default it belongs to every case.

    Raises:
        InputError: A value is invalid, two are given, or the place does not suit the value.
    """

    temperature: Scalar | None = None
    flux: Scalar | None = None
    convection: Scalar | None = None
    ambient: Scalar | None = None
    source: Scalar | None = None
    name: str | None = None
    case: str | None = None

    def __post_init__(self) -> None:
        values = {
            key: getattr(self, key) for key in ("temperature", "flux", "convection", "source")
        }
        checks.at_most_one("give each its own [[heat]]", **values)
        if self.ambient is not None and self.convection is None:
            raise InputError("ambient has no effect without convection")
        in_volume = self.source is not None
        for key in ("boundary", "faces", "where") if in_volume else ("patches", "subdomain"):
            if getattr(self, key) is not None:
                raise InputError(
                    f"{key} does not go with source, which is placed by patches or subdomain"
                    if in_volume
                    else f"{key} goes only with source; this needs boundary, faces or where"
                )
        if in_volume:
            OnPatches.__post_init__(self)
        else:
            OnFaces.__post_init__(self)
        scalars = dict.fromkeys(("temperature", "flux", "ambient", "source"), fields.scalar)
        check_keys(self, convection=_transfer, name=checks.text, case=one_line, **scalars)


def _transfer(key: str, value: Any, each: bool = False) -> Any:
    """Check the coefficient of a spring or of convection, which may have `each` axis its own."""
    listed = each and checks.is_list(value)
    parts = checks.vector(key, value, folded) if listed else (folded(key, value),)
    if any(isinstance(part, float) and part < 0 for part in parts):
        raise InputError(f"{key} = {shown(value)} must not be negative")
    if all(part == 0 for part in parts):
        raise InputError(f"{key} = {shown(value)} has no effect; it must be positive")
    return parts if listed else parts[0]
