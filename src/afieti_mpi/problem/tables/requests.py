"""The tables that say what is asked for: [analysis], [[section]] and [[path]]."""

from __future__ import annotations  # help() then shows the aliases by their names.

from dataclasses import dataclass

from ...base import checks
from ...base.checks import shown
from ...base.errors import InputError
from .keys import (
    OnPatches,
    Point,
    check_keys,
    one_line,
    point,
)

KINDS = ("static", "heat", "modes", "buckling")
_USUAL_MODES = 6
_MOST_MODES = 10_000  # An eigensolver keeps a few dense matrices of this order on every rank.
_MOST_POINTS = 100_000  # of a path: the report holds them all


@dataclass(frozen=True)
class Analysis:
    """An analysis says what is solved for.

    Args:
        kind: "static" for the displacement under the loads, "heat" for conduction alone, "modes"
            for the lowest vibration modes, or "buckling" for the lowest factors of the loads. With
            `Heat` conditions, conduction is solved first, and then the thermal stress.
        count: The number of vibration or buckling modes. The default is 6.
        free: Whether inertia balances the motions that no support stops, in a static analysis.

    Raises:
        InputError: A value is invalid, or has no effect on this kind of analysis.
    """

    kind: str = "static"
    count: int | None = None
    free: bool = False

    def __post_init__(self) -> None:
        kind, free = checks.choice("kind", self.kind, KINDS), checks.plain(self.free)
        if not isinstance(free, bool):
            raise InputError(f"free = {shown(free)} must be true or false, without quotes")
        if free and kind != "static":
            why = "; a free body's modes need no key" if kind == "modes" else ""
            raise InputError(f"free has no effect with kind = {shown(kind)}{why}")
        checks.store(self, kind=kind, free=free)
        if kind in ("modes", "buckling"):
            count = _USUAL_MODES if self.count is None else self.count
            checks.store(self, count=checks.whole("count", count, 1, _MOST_MODES))
        elif self.count is not None:
            raise InputError('count is the number of modes; add kind = "modes", or leave it out')


@dataclass(frozen=True, kw_only=True)
class Section(OnPatches):
    """A section is a plane cut, through which the report gives the force and the moment.

    They are what the side that `normal` points to exerts on the other.

    Args:
        at: A point of the plane, about which the moment is taken.
        normal: The plane's normal, of any length.
        name: Its label in the report. The default is "section 1" for the first, and so on.
        patches: The numbers of the patches that it cuts. By default it cuts all in its plane.
        subdomain: Ids or names of the geometry's subdomains, in place of `patches`.

    Raises:
        InputError: A value is invalid, or the normal is zero.
    """

    at: Point
    normal: Point
    name: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.store(self, at=point("at", self.at), normal=point("normal", self.normal))
        check_keys(self, name=one_line)
        if not any(self.normal):
            raise InputError(f"normal = {shown(self.normal)} must be a direction, not zero")


@dataclass(frozen=True, kw_only=True)
class Path:
    """A path is a straight line, along which the report gives the solution.

    Args:
        from_: Its first point. The file spells this key `from`, which Python reserves.
        to: Its last point.
        points: The number of evenly spaced points, with both ends.
        name: Its label in the report. The default is "path 1" for the first, and so on.

    Raises:
        InputError: A value is invalid, or both ends are the same point.
    """

    from_: Point
    to: Point
    points: int = 50
    name: str | None = None

    def __post_init__(self) -> None:
        points = checks.whole("points", self.points, 2, _MOST_POINTS)
        checks.store(self, from_=point("from", self.from_), to=point("to", self.to), points=points)
        check_keys(self, name=one_line)
        if self.from_ == self.to:
            raise InputError(f"from and to are both {shown(self.to)}; for one point, use a probe")
