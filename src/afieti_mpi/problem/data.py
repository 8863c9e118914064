"""The data of a problem that vary from point to point, and how each shapes the solution."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from .conditions import (
    AnyLoad,
    Densities,
    EssentialCondition,
    GivenTemperature,
    MassLoad,
    Place,
    Resultant,
    Robin,
    SurfaceLoad,
)
from .fields import Formula, Function, call
from .materials import material_patches
from .problem import Problem
from .stated import field_of, label_of, vector_field_of
from .tables.material import Material, flattened


class Role(NamedTuple):
    """How the stress, or the heat flux, answers to a datum."""

    # The continuous derivatives of the solution across a jump; None if it is singular only there.
    smoothness: int | None
    relative: bool = False  # by its ratios, and to its inverse as much as to itself
    centred: bool = False  # by its differences, since a constant does nothing
    integrated: bool = False  # by its integral


MODULUS = Role(0, relative=True)
COEFFICIENT = Role(0)  # any other number of a law, such as Poisson's ratio
LEVEL = Role(0, centred=True)  # a given temperature or displacement
PER_VOLUME = Role(1, integrated=True)
PER_AREA = Role(None)

_MODULI = ("young", "shear", "bulk", "lame[1]", "conductivity")


@dataclass(frozen=True, eq=False)
class Datum:
    """A value on a place, or else in some patches."""

    role: Role
    formula: Formula | None  # None is a constant, which jumps where its place ends
    patches: frozenset[int] | None = None  # None is all
    place: Place | None = None

    @property
    def key(self) -> Hashable:
        """A value that is equal for data that ask the same of a mesh."""
        return self.role, self.formula, self.patches, self.place and self.place.key

    @property
    def varies(self) -> bool:
        """Whether it may change within a face or a patch."""
        has_rim = self.role == PER_AREA and self.place and self.place.where
        return bool(has_rim or (self.formula and not self.formula.constant))


def material_data(problem: Problem) -> list[Datum]:
    """Return the graded properties that enter the stress or the heat flux."""
    model, data = problem.resolved, []
    for number, patches in material_patches(problem):
        material = problem.materials[number]
        keys = ["conductivity"] if model.heat else []
        if model.solid:
            keys += [*material._elastic_keys, "expansion", "reference_temperature"]
        if material.axes != "parametric":
            keys.append("axes")
        label = label_of(problem, f"material {number + 1}")
        data += [Datum(*found, patches) for found in _graded(problem, label, material, keys)]
    return _distinct(data)


def jumping_materials(problem: Problem) -> list[Datum]:
    """Return those of the `material_data` that may jump."""
    return [datum for datum in material_data(problem) if datum.formula and datum.formula.may_jump]


def rough_materials(problem: Problem) -> list[Datum]:
    """Return the properties, with the densities, that a Gauss rule may fail to integrate."""
    return list(
        filter(is_rough, material_data(problem) + _density_data(problem.resolved.densities))
    )


def all_data(problem: Problem, loads: Sequence[AnyLoad] = ()) -> list[Datum]:
    """Return all that varies in the materials, supports and loads, and in some more loads."""
    model, data = problem.resolved, material_data(problem)
    if problem.analysis.kind == "modes" or problem.analysis.free:
        data += _density_data(model.densities)
    for field in model.fields:
        data += condition_data([*field.robin, *field.essential])
        data += load_data(field.natural)
    return _distinct([*data, *load_data(loads)])


def condition_data(conditions: Iterable[EssentialCondition | Robin]) -> list[Datum]:
    """Return what varies in some supports, springs and convection."""
    data = []
    for condition in conditions:
        if isinstance(condition, Robin):
            data.append(Datum(PER_AREA, condition.formula, place=condition.place))
        elif isinstance(condition.value, Formula):
            data.append(Datum(LEVEL, condition.value, place=condition.place))
    return _distinct(data)


def is_rough(datum: Datum) -> bool:
    """Tell whether a datum may have a feature within an element, or end within one."""
    if datum.formula and not datum.formula.tame:
        return True
    where = datum.place.where if datum.place and datum.role == PER_AREA else None
    # Equalities alone pick whole faces, or lines.
    return where is not None and (callable(where.given) or bool({*where.given} & {*"<>"}))


def load_data(loads: Iterable[AnyLoad]) -> list[Datum]:
    """Return what varies in some loads."""
    data = []
    for load in loads:
        if isinstance(load, Resultant):
            data.append(Datum(PER_AREA, None, place=load.place))
        elif isinstance(load, SurfaceLoad):
            data.append(Datum(PER_AREA, load.formula, place=load.place))
        else:
            role = LEVEL if isinstance(load, GivenTemperature) else PER_VOLUME
            data.append(Datum(role, load.formula, load.patches))
        if isinstance(load, MassLoad):
            data += _density_data(load.densities)
    return _distinct(data)


def _density_data(densities: Densities) -> list[Datum]:
    return [Datum(PER_VOLUME, density, patches) for patches, density in densities]


def _distinct(data: Iterable[Datum]) -> list[Datum]:
    """Return the data that vary or that end with their faces, each once."""
    return list({d.key: d for d in data if d.varies or d.role == PER_AREA}.values())


def _graded(
    problem: Problem, label: str, material: Material, keys: Sequence[str]
) -> Iterator[tuple[Role, Formula]]:
    """Yield the entries under some keys of a material that are not numbers."""
    for key in keys:
        value: Any
        for name, value in flattened(key, getattr(material, key)):
            if value is None or isinstance(value, float):
                continue
            if callable(value) and name in ("axes[0]", "axes[1]"):
                yield COEFFICIENT, vector_field_of(problem, label, name, value)
            elif callable(value) and name == "stiffness":
                mixed = partial(_mixed_diagonal, f"{label}: {name}", value)
                yield MODULUS, field_of(problem, label, [(name, mixed)])
            else:
                role = MODULUS if key in _MODULI or name in _MODULI else COEFFICIENT
                yield role, field_of(problem, label, [(name, value)])


def _mixed_diagonal(name: str, stiffness: Function, points: Array) -> Array:
    """Return one number for a stiffness matrix, which changes also where its axes swap."""
    matrices = call(name, stiffness, points, (6, 6))
    return np.asarray(np.einsum("nii,i->n", matrices, np.sqrt(np.arange(1, 7))))
