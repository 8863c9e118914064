"""The tables [mesh] and [[mesh.grade]]."""

from __future__ import annotations  # help() then shows the aliases by their names.

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from ...base import checks
from ...base.errors import InputError
from ...base.limits import MAX_DEGREE, MAX_FUNCTIONS
from .keys import OnFaces, check_keys, instance_of, numbered, patch_numbers, positive

_count = partial(checks.whole, low=1, high=MAX_FUNCTIONS)
# Knots that are closer than this share of an element are hard to tell from one repeated knot.
_THINNEST_LAYER = 1e-8
_MOST_LAYERS = 100


@dataclass(frozen=True)
class Grade(OnFaces):
    """A grade inserts knots that close in geometrically on a face, an edge or a corner.

    Args:
        layers: The number of knots that are inserted into the element next to the place.
        ratio: The share of that element's thickness that each of them leaves, between 0 and 1.
        boundary, faces, where: Its place on the surface, as for a `Support`.

    Raises:
        InputError: No place is given, a value is out of range, or the last layer is too thin.
    """

    layers: int
    ratio: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        layers = checks.whole("layers", self.layers, 1, _MOST_LAYERS)
        checks.store(self, layers=layers, ratio=positive("ratio", self.ratio))
        if self.ratio >= 1:
            raise InputError(f"ratio = {self.ratio:g} must be below 1, as in 0.5")
        if (thinnest := self.ratio**layers) < _THINNEST_LAYER:
            raise InputError(
                f"layers = {layers} with ratio = {self.ratio:g} leaves {thinnest:.1g} of an "
                f"element, and the limit is {_THINNEST_LAYER:g}; give fewer layers"
            )


@dataclass(frozen=True)
class Mesh:
    """A mesh says how each patch is refined: by degree elevation, and then by knot insertion.

    Args:
        degree: The spline degree, no lower than the geometry's. The default is the geometry's
            highest degree, and at least 2; under an accuracy it may rise.
        subdivisions: The number of equal elements per knot span of the geometry, as one number or
            one per parametric direction. Without it or `element_size`, a mesh file is solved as it
            is, and any other geometry is refined to an accuracy of 0.02.
        element_size: A length, in place of `subdivisions`. The solver then picks subdivisions that
            match across interfaces.
        continuity: The continuity at the new knots, from 0 to the default, `degree` − 1.
        split: The number of pieces per direction into which each refined patch is cut, or "auto"
            for compact pieces. Pieces are the solver's subdomains; patches keep their numbers.
        refine: Patches that get a multiple of the subdivisions, such as
            `[{"patches": [2], "factor": 2}]`. Later entries override earlier ones.
        accuracy: A relative error, such as 0.01. The mesh is then refined further, until a richer
            one confirms that the stress, or each frequency or factor, is as accurate.
        grade: `Grade` objects, or dictionaries of their keywords.

    Raises:
        InputError: A value is out of range, or `subdivisions` and `element_size` are both given.
    """

    degree: int | None = None
    subdivisions: int | Sequence[int] | None = None
    element_size: float | None = None
    continuity: int | None = None
    split: int | str = 1
    refine: Sequence[Mapping[str, Any]] = ()
    accuracy: float | None = None
    grade: Sequence[Grade | Mapping[str, Any]] = ()

    def __post_init__(self) -> None:
        checks.at_most_one(subdivisions=self.subdivisions, element_size=self.element_size)
        check_keys(
            self, degree=partial(checks.whole, low=1, high=MAX_DEGREE), element_size=positive
        )
        smoothest = (self.degree or MAX_DEGREE) - 1
        below = ", below the degree"
        check_keys(self, continuity=partial(checks.whole, low=0, high=smoothest, otherwise=below))
        each = checks.is_list(self.subdivisions)
        check_keys(self, subdivisions=partial(checks.vector, check=_count) if each else _count)
        if not (isinstance(self.split, str) and self.split == "auto"):
            checks.store(self, split=_count("split", self.split, otherwise=', or "auto"'))
        checks.store(
            self,
            refine=numbered("refine", self.refine, _refinement),
            grade=numbered("grade", self.grade, partial(instance_of, Grade)),
        )
        check_keys(self, accuracy=positive)
        if self.accuracy is not None and self.accuracy >= 1:
            raise InputError(f"accuracy = {self.accuracy:g} must be below 1; for 1%, write 0.01")


def _refinement(entry: Any) -> dict[str, Any]:
    given = checks.table(entry, ("patches", "factor"), required=("patches", "factor"))
    patches = patch_numbers("patches", given["patches"])
    return {"patches": patches, "factor": _count("factor", given["factor"])}
