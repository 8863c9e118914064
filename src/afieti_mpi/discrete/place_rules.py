"""The quadrature rules of a mesh's places, which are kept so that a load case repeats no search."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar, cast

import numpy as np

from ..base.arrays import Array
from ..fem.quadrature import Quadrature, place_quadrature, volume_quadrature
from ..fem.spread import LoadedRegion, on_area, without_area
from ..mesh.cells.atlas import Points
from ..mesh.local import LocalMesh
from ..mesh.regions import NO_AREA
from ..operators.loads import Intensity
from ..operators.nodal_volumes import nodal_volumes
from ..parallel.comm import Steps
from ..problem.conditions import Place
from ..problem.fields import Formula, HalfSpace
from .audit import refuse_empty

_T = TypeVar("_T")

# So many results are kept: of places, and of values, which can be far larger.
_PLACES_KEPT, _VALUES_KEPT = 256, 16
# A load's total may be off by this share of ∫|f| before there is a warning.
_TOLERANCE = 5e-3
# A quick estimate that agrees with the nodal forces to this share needs no careful one.
_QUICK_AGREEMENT = 1e-3


class PlaceRules:
    """Makes rules, and keeps the latest. All its methods are collective, through `steps`.

    Those of Python functions are not kept, since a function may give other results at its next
    call.
    """

    def __init__(self, mesh: LocalMesh) -> None:
        self._mesh = mesh
        self._places, self._values = _Latest(_PLACES_KEPT), _Latest(_VALUES_KEPT)

    def volume(self, patches: frozenset[int] | None, steps: Steps) -> Quadrature:
        """Return the rule on some patches, or on all."""
        return self._places.get(
            ("volume", patches), lambda: volume_quadrature(self._mesh, patches, steps)
        )

    def spread(self, place: Place, steps: Steps, thin: bool = False) -> LoadedRegion:
        """Return the rule on a place, and refuse it if it has no area.

        If it may be `thin`, it is refused only if it has no line or point either.
        """
        key = None if place.where and not place.where.bounder else (place.key, thin)

        def search() -> LoadedRegion:
            found = on_area(place_quadrature(self._mesh, place, steps), steps)
            return without_area(found.rule, steps.join) if thin and not found.size else found

        spread = self._places.get(key, search)
        if not spread.size:
            refuse_empty(steps.comm, self._mesh, place, "nothing" if thin else NO_AREA)
        return spread

    def resolving(
        self, rule: Quadrature, label: str, value: Formula | None, steps: Steps
    ) -> Quadrature:
        """Return a rule on the same place that resolves a value too."""
        if value is None or value.tame:
            return rule
        key = None if value.opaque or rule.cells.integrand.sampled else (rule, value.key)
        return self._values.get(key, lambda: rule.resolving(label, value, steps).agreed(steps.join))

    def within(self, rule: Quadrature, half: HalfSpace | None, steps: Steps) -> Quadrature:
        """Return the part of a rule in a half-space, if one is given."""
        if half is None:
            return rule
        key = None if rule.cells.integrand.sampled else (rule, half)
        return self._values.get(key, lambda: rule.within(half, steps).agreed(steps.join))

    def volumes(self, rule: Quadrature, nodes: int) -> Array:
        """Return ∫Rᵢ for each local node, which serves every constant load in a volume."""
        return self._values.get(rule, lambda: nodal_volumes(rule, nodes))

    def unsettled_volume(
        self, label: str, rule: Quadrature, volumes: Array, steps: Steps
    ) -> list[str]:
        """Return the warning on any constant load, if the sum of the `volumes` is in doubt."""

        def check() -> list[str]:
            found = volumes.sum(axis=1)
            return unsettled("", rule, lambda x, _: np.ones((len(x), 1)), found, steps)

        return [label + text for text in self._values.get((rule, "volume"), check)]


def unsettled(
    label: str, rule: Quadrature, intensity: Intensity, found: Array, steps: Steps
) -> list[str]:
    """Return the warning on a load whose integral on this rank was `found`, if that is in doubt.

    It is compared with an integral that uses other points, and no basis. Collective.
    """
    for points in (rule.quick_check, rule.careful_check()):
        other, size = integral(points, intensity, len(found))
        miss, size, whole = steps(np.array([found - other, size, found]))
        share = np.abs(miss).sum() / max(size.sum(), np.abs(whole).sum(), 1e-300)
        if share <= _QUICK_AGREEMENT:
            break
    sampled = rule.cells.integrand.sampled
    share = max(share, 0.0 if sampled else rule.cells.error)
    if share <= _TOLERANCE:
        return []
    cure = "write it as an expression, which can be bounded" if sampled else "simplify it"
    amount = f"{100 * share:.2g}%" if share < 0.95 else "all of its size"
    return [
        f"{label}: its total does not settle, and may be off by {amount}, since it varies too "
        f"finely or is singular; refine the mesh there, or {cure}"
    ]


def integral(rule: Iterable[Points], intensity: Intensity, components: int) -> Array:
    """Return ∫f and ∫|f|, of shape (2, components), from the parts of a rule."""
    sums = np.zeros((2, components))
    for points in rule:
        values = intensity(points.positions, points.normals)
        sums += points.weights @ values, points.weights @ np.abs(values)
    return sums


class _Latest:
    """The results that were used most recently."""

    def __init__(self, most: int) -> None:
        self._most, self._kept = most, OrderedDict[Hashable, Any]()

    def get(self, key: Hashable, make: Callable[[], _T]) -> _T:
        """Return what is kept under a key, or make it. A key of None keeps nothing."""
        if key is None:
            return make()
        if key not in self._kept:
            self._kept[key] = make()
        self._kept.move_to_end(key)
        if len(self._kept) > self._most:
            self._kept.popitem(last=False)
        return cast("_T", self._kept[key])
