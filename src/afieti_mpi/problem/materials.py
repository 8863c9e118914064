"""From the materials of a problem to the law of each patch."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, overload

import numpy as np

from ..base import checks
from ..base.arrays import Array, Indices
from ..base.checks import labelled, listing
from ..base.errors import InputError
from ..geometry.lattice import sampled_points
from ..geometry.model import records_of
from ..physics.anisotropy import Anisotropic
from ..physics.axes import Axes
from ..physics.conduction import Conduction
from ..physics.elasticity import GradedIsotropic, Isotropic, lame_constants
from ..physics.incompressible import MIXED_FROM, Mixed, mixed_form
from ..physics.law import Law
from ..physics.properties import Density, Property, require
from ..physics.solid import SOLID_LAWS, Expansion, Solid
from .conditions import Densities
from .expressions.bounds import enclose_boxes
from .expressions.program import neighbours
from .fields import Field, call, identity, is_smooth
from .places import patches_of
from .stated import Tables, field_of, label_of, resolve_each
from .tables.material import Material, flattened

L = TypeVar("L", bound=Law, covariant=True)

# Where given axes fail, they are taken from this many times the tolerance of comparisons away. That
# is a millionth of the part's size.
_ASIDE = 1e4
_PROPERTIES = ("density", "expansion", "conductivity", "reference_temperature")


@dataclass(frozen=True, eq=False)
class Laws(Sequence[L], Generic[L]):
    """The law of each patch, stored as the distinct laws and each patch's position among them."""

    distinct: tuple[L, ...]
    numbers: Indices

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[L]:
        return map(self.distinct.__getitem__, self.numbers.tolist())

    @overload
    def __getitem__(self, patch: int) -> L: ...
    @overload
    def __getitem__(self, patch: slice) -> "Laws[L]": ...
    def __getitem__(self, patch: int | slice) -> "L | Laws[L]":
        if isinstance(patch, slice):
            return Laws(self.distinct, self.numbers[patch])
        return self.distinct[int(self.numbers[patch])]


def elastic_laws(problem: Tables) -> Laws[Solid]:
    """Return the elastic law of each patch, with its density and expansion."""
    return _laws(problem, _solid)


def conduction_laws(problem: Tables) -> Laws[Conduction]:
    """Return the law of conduction of each patch."""
    return _laws(problem, _conduction)


def material_numbers(problem: Tables) -> Indices:
    """Return the position of each patch's material among the problem's.

    If no material names its patches, the array has the stride 0, and takes no memory.
    """
    count, materials = len(problem.geometry.patches), problem.materials
    if materials and all(m.patches is None and m.subdomain is None for m in materials):
        return np.broadcast_to(len(materials) - 1, count)
    numbers = np.full(count, -1)
    for i, material in enumerate(problem.materials):
        with labelled(label_of(problem, f"material {i + 1}")):
            patches = patches_of(problem, material)
        numbers[slice(None) if patches is None else list(patches)] = i
    if bare := np.flatnonzero(numbers < 0).tolist():
        subject = f"patch {bare[0]} has" if len(bare) == 1 else f"patches {listing(bare)} have"
        remedy = "a [[material]] without patches or subdomain, listed first, fills every patch"
        raise InputError(label_of(problem, f"{subject} no material; {remedy}"))
    return numbers


def material_patches(problem: Tables) -> list[tuple[int, frozenset[int] | None]]:
    """Return the position of each material that is used, with its patches or None for all."""
    numbers, used = material_numbers(problem), _used(problem)
    if len(used) == 1:
        return [(used[0], None)]
    return [(i, frozenset(np.flatnonzero(numbers == i).tolist())) for i in used]


def require_property(
    problem: Tables, key: str, user: str, patches: Collection[int] | None = None, remedy: str = ""
) -> None:
    """Refuse unless the materials of the patches all have a property, which the `user` needs."""
    for i in _used(problem, patches):
        if getattr(problem.materials[i], key) is None:
            raise InputError(f"{user} needs {key}, which material {i + 1} does not have{remedy}")


def require_mass(problem: Tables, user: str) -> None:
    """Refuse unless every patch has a density, and some have mass."""
    require_property(problem, "density", user)
    if all(problem.materials[i].density == 0 for i in _used(problem)):
        raise InputError(f"{user} needs mass, but every density is 0")


def densities_of(problem: Tables) -> Densities:
    """Return the patches and the density of each material that is used and has one."""
    densities = []
    for i, patches in material_patches(problem):
        if (density := problem.materials[i].density) is not None:
            label = label_of(problem, f"material {i + 1}")
            densities.append((patches, field_of(problem, label, [("density", density)])))
    return tuple(densities)


def shapes_results(problem: Tables, function: object) -> bool:
    """Tell whether a Python function is a material's part in every stress or heat flux."""
    return any(
        value is function
        for material in problem.materials
        for key in (*material._elastic_keys, "conductivity", "axes")
        for _, value in flattened(key, getattr(material, key))
    )


def check_materials(problem: Tables) -> None:
    """Refuse values that do not fit the geometry, also in properties that go unused."""

    def check(problem: Tables, label: str, _: str, material: Material) -> None:
        _axes(problem, label, material)
        for key in (*material._elastic_keys, *_PROPERTIES):
            if getattr(material, key) is not None:
                _property(problem, label, material, key)

    resolve_each(problem, "material", problem.materials, check)


def material_warnings(problem: Tables) -> list[str]:
    """Return the warnings that follow from the materials alone."""
    warnings, used = [], set(_used(problem))
    for i, material in enumerate(problem.materials):
        if i not in used:
            warnings.append(
                f"material {i + 1} is not used, since later materials override it on all its "
                "patches; list the general material first"
            )
            continue
        keys = [*material._elastic_keys, *_PROPERTIES]
        if material.axes != "parametric":
            keys.append("axes")
        texts = {key: [v for _, v in flattened(key, getattr(material, key))] for key in keys}
        rough = [k for k in keys if not is_smooth([v for v in texts[k] if isinstance(v, str)])]
        if rough:
            warnings.append(
                f"material {i + 1}: {rough[0]} may have kinks or jumps, and the mesh follows only "
                "jumps along its own lines; beside any other, give each side its own patches"
            )
    return warnings


def _used(problem: Tables, patches: Collection[int] | None = None) -> list[int]:
    """Return the positions of the materials that fill some patches, by default any."""
    numbers = material_numbers(problem)
    if numbers.strides[0] == 0:  # one material fills them all
        return [int(numbers[0])]
    return list(np.unique(numbers if patches is None else numbers[list(patches)]).tolist())


def _laws(problem: Tables, make: Callable[[Tables, str, Material], L]) -> Laws[L]:
    used, numbers = _used(problem), material_numbers(problem)
    distinct: dict[L, int] = {}
    positions = []
    for i in used:
        label = label_of(problem, f"material {i + 1}")
        with labelled(label):
            law = make(problem, label, problem.materials[i])
        if law.uniform:  # It refuses what the plane cannot represent.
            law.tangent(np.zeros((1, problem.geometry.dimension)))
        positions.append(distinct.setdefault(law, len(distinct)))
    if len(distinct) == 1:
        return Laws(tuple(distinct), np.broadcast_to(0, len(numbers)))
    return Laws(tuple(distinct), np.array(positions)[np.searchsorted(used, numbers)])


def _solid(problem: Tables, label: str, material: Material) -> Solid:
    law = SOLID_LAWS[material.law](_hooke(problem, label, material))
    mixed = mixed_form(law)
    return mixed if mixed and _would_lock(problem, material, mixed) else law


def _would_lock(problem: Tables, material: Material, law: Mixed) -> bool:
    """Tell whether a material is nearly incompressible anywhere. A graded one is sampled."""
    if material._numbers is not None:
        bulk, shear = law.moduli(None)
    elif isinstance(material.poisson, float):
        first, shear = lame_constants("young", 1.0, material.poisson)
        bulk = first + 2 * shear / 3
    else:
        patches, points = sampled_points(problem.geometry.patches)
        is_own = np.array([each is material for each in problem.materials])
        own = points[is_own[material_numbers(problem)[patches]]]
        if not len(own):  # the mixed form is right for any material
            return True
        if _may_peak(problem, material, own.reshape(-1, own.shape[-1])):
            return True
        try:
            bulk, shear = law.moduli(own.reshape(-1, own.shape[-1]))
        except InputError:  # it is raised again where the law is used
            return False
    return bool(np.any(bulk >= MIXED_FROM * shear))


def _may_peak(problem: Tables, material: Material, points: Array) -> bool:
    """Tell whether an expression's Poisson's ratio may reach the mixed form's between points."""
    if not isinstance(material.poisson, str):
        return False
    formula = field_of(problem, "", [("poisson", material.poisson)])
    if formula.tame:
        return False
    box = enclose_boxes(points.min(axis=0)[None], points.max(axis=0)[None])
    highest = formula.bounder(box, formula.tolerance, closed=True)[0].range.high.item()
    # A bound above what any material has is too loose to tell anything.
    return bool((3 * MIXED_FROM - 2) / (6 * MIXED_FROM + 2) <= round(highest, 9) <= 0.5)


def _hooke(problem: Tables, label: str, material: Material) -> Solid:
    if not material._elastic_keys:
        hint = ', or for conduction alone add kind = "heat" to [analysis]' if problem.heat else ""
        raise InputError(f"young is missing; give young and poisson{hint}")
    density = expansion = None
    if material.density is not None:
        density = Density(_property(problem, label, material, "density"))
    if material.expansion is not None:
        reference = Property((0.0,))
        if material.reference_temperature is not None:
            reference = _property(problem, label, material, "reference_temperature")
        axes = _axes(problem, label, material) if isinstance(material.expansion, tuple) else Axes()
        expansion = Expansion(_property(problem, label, material, "expansion"), reference, axes)
    shared = problem.geometry.dimension, problem.geometry.plane == "stress", density, expansion
    if material._lame is not None:
        return Isotropic.of(material._lame, *shared)
    constants = _property(problem, label, material, *material._elastic_keys)
    if material._anisotropic:
        return Anisotropic(constants, *shared, _axes(problem, label, material))
    return GradedIsotropic(constants, *shared, form=material._elastic_keys[0])


def _conduction(problem: Tables, label: str, material: Material) -> Conduction:
    if material.conductivity is None:
        raise InputError("conductivity is missing; with [[heat]], every material needs it")
    axes = _axes(problem, label, material) if isinstance(material.conductivity, tuple) else Axes()
    conductivity = _property(problem, label, material, "conductivity")
    return Conduction(conductivity, problem.geometry.dimension, axes)


def _axes(problem: Tables, label: str, material: Material) -> Axes:
    given: Any = material.axes
    if given == "parametric" and records_of(problem.geometry).is_mesh:
        raise InputError(
            'axes = "parametric" has no meaning on a mesh, where it would follow the order of an '
            "element's nodes; give two directions, which may be expressions of x, y and z"
        )
    if given is None:
        return Axes()
    if given == "parametric":
        return Axes(None)
    d = problem.geometry.dimension
    parts: list[tuple[str, Any]] = []
    for i, axis in enumerate(given):
        key = f"axes[{i}]"
        if callable(axis):
            parts += [(key, _Block(axis, (d,))), *[(key, 0.0)] * (3 - d)]
        else:
            if len(axis) != 3:
                checks.check_length(key, axis, d)
            parts += flattened(key, (*axis, 0.0)[:3])
    directions = _gathered(problem, label, parts, must_be_finite=False)
    return Axes(directions, 0.0 if directions.uniform else _ASIDE * problem._tolerance)


@dataclass(frozen=True)
class _Block:
    """A user's function that gives several numbers per point at once."""

    function: Callable[[Array], Any]
    shape: tuple[int, ...]


def _property(problem: Tables, label: str, material: Material, *keys: str) -> Property:
    """Return the values of some keys as one property."""
    if keys == ("stiffness",) and callable(material.stiffness):
        return _gathered(problem, label, [("stiffness", _Block(material.stiffness, (6, 6)))])
    parts = [entry for key in keys for entry in flattened(key, getattr(material, key))]
    return _gathered(problem, label, parts)


def _gathered(
    problem: Tables, label: str, parts: Sequence[tuple[str, Any]], must_be_finite: bool = True
) -> Property:
    if all(isinstance(value, float) for _, value in parts):
        return Property(tuple(value for _, value in parts), None, label)
    columns = [_columns(problem, label, key, value) for key, value in parts]

    def values(points: Array) -> Array:
        blocks = [column(points) for column in columns]
        for (key, _), column, block in zip(parts, columns, blocks, strict=True):
            if not np.isfinite(block).all():
                _mend_round_off(block, column, points, problem._tolerance)
                if must_be_finite:
                    require(np.isfinite(block.sum(axis=1)), points, label, f"{key} is not finite")
        return np.hstack(blocks)

    # Functions are told apart by identity, which lasts, since `values` keeps them alive.
    data = [getattr(value, "function", value) for _, value in parts]
    return Property(tuple(map(identity, data)), values, label)


def _columns(problem: Tables, label: str, key: str, value: Any) -> Field:
    if isinstance(value, float):
        return lambda points: np.full((len(points), 1), value)
    if isinstance(value, _Block):
        name, size = f"{label}: {key}", int(np.prod(value.shape))
        return lambda points: call(name, value.function, points, value.shape).reshape(-1, size)
    return field_of(problem, label, [(key, value)])


def _mend_round_off(values: Array, field: Field, points: Array, tolerance: float) -> None:
    """Replace NaN by a value from close by, since a point may lie just outside a root's domain."""
    lost = np.flatnonzero(np.isnan(values).any(axis=1))
    for around in neighbours(points[lost], tolerance / 2):
        values[lost] = np.where(np.isnan(values[lost]), field(around), values[lost])
