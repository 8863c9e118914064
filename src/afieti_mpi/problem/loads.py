"""From the loads of a problem to the conditions of each load case."""

from collections.abc import Sequence

import numpy as np

from ..base import checks
from ..base.arrays import Array
from ..base.checks import shown
from ..base.errors import InputError
from ..physics.law import Law
from .cases import acts_in, case_names
from .conditions import (
    AnyLoad,
    GivenTemperature,
    MassLoad,
    Resultant,
    Robin,
    SurfaceLoad,
    VolumeLoad,
)
from .exact import exact_displacement, exact_temperature
from .fields import Field, is_smooth
from .materials import densities_of, require_property
from .places import patches_of, place_of
from .stated import Tables, field_of, instances, label_of, point_of, resolve_each, vector_field_of
from .tables.keys import point
from .tables.loads import BodyForce, Force, Gravity, Load, Moment, Pressure, Spin, Temperature


def all_loads_of(problem: Tables, laws: Sequence[Law], springs: Sequence[Robin]) -> list[AnyLoad]:
    """Resolve each of the problem's loads, of any case, in their order, or those of [exact]."""
    loads = resolve_each(problem, "load", problem.loads, resolve_load)
    heat = exact_temperature(problem)
    if not (solution := exact_displacement(problem)):
        return loads
    label = label_of(problem, "[exact]")
    if heat and not problem.heat and not loads:
        loads.append(GivenTemperature(label, None, heat.values(), not heat.rough))
    return [*solution.loads(label, laws[0], heat), *map(solution.balance, springs), *loads]


def by_case(problem: Tables, loads: list[AnyLoad]) -> dict[str | None, list[AnyLoad]]:
    """Return the loads of each case by its name, and under None those that belong to every case.

    Such a load is the same object in each.
    """
    names = case_names(problem)
    if not names:
        return {None: loads}
    pairs = list(zip(problem.loads, loads, strict=True))
    return {
        name: [load for table, load in pairs if acts_in(table, name)] for name in (*names, None)
    }


def given_loads(problem: Tables, loads: Sequence[Load]) -> list[AnyLoad]:
    """Resolve a caller's loads."""
    tables = instances("load", loads, Load)
    return resolve_each(problem, "load", tables, resolve_load, own=loads is problem.loads)


def resolve_load(problem: Tables, label: str, _: str, load: Load) -> AnyLoad:
    """Return the load that one table states."""
    d = problem.geometry.dimension
    if isinstance(load, Temperature):
        return _temperature(problem, label, load)
    if isinstance(load, Gravity | Spin):
        return _per_mass(problem, label, load)
    if isinstance(load, Moment):
        moment = _axial(load, d)
        if d == 2 and (moment[:2].any() or np.shape(load.value) == (2,)):
            raise InputError(f"moment = {shown(load.value)} must be one number in 2D, about z")
        about_axes = moment if d == 3 else moment[2:]
        return Resultant(place_of(problem, label, load), np.zeros(d), about_axes, None)
    if isinstance(load, Pressure):
        pressure = field_of(problem, label, [(load._key, load.value)])
        traction = np.errstate(all="ignore")(lambda x, n: -pressure(x) * n)
        return SurfaceLoad(place_of(problem, label, load), traction, False, pressure)
    field = vector_field_of(problem, label, load._key, load.value)
    if isinstance(load, BodyForce):
        return VolumeLoad(label, patches_of(problem, load), field, is_smooth(load.value), field)
    place = place_of(problem, label, load)
    if isinstance(load, Force) and load.about is not None:
        force, about = np.array(point("force", load.value)), point_of(problem, "about", load.about)
        return Resultant(place, force, np.zeros(d * (d - 1) // 2), about)
    return SurfaceLoad(place, lambda x, _: field(x), isinstance(load, Force), field)


def _temperature(problem: Tables, label: str, load: Temperature) -> GivenTemperature:
    if problem.heat:
        raise InputError("temperature is solved for by [[heat]], so a load cannot give it as well")
    patches, field = patches_of(problem, load), field_of(problem, label, [(load._key, load.value)])
    require_property(problem, "expansion", "temperature", patches)
    return GivenTemperature(label, patches, field, is_smooth([load.value]), field)


def _per_mass(problem: Tables, label: str, load: Gravity | Spin) -> MassLoad:
    patches = patches_of(problem, load)
    require_property(problem, "density", load._key, patches)
    densities = densities_of(problem)
    smooth = is_smooth([m.density for m in problem.materials if m.density is not None])
    if isinstance(load, Spin):
        return MassLoad(label, patches, _centrifugal(problem, load), smooth, None, densities)
    field = vector_field_of(problem, label, load._key, load.value)
    return MassLoad(label, patches, field, smooth and is_smooth(load.value), field, densities)


def _centrifugal(problem: Tables, load: Spin) -> Field:
    """Return the acceleration −ω × (ω × r), where r leads from the axis to the point."""
    d = problem.geometry.dimension
    spin = _axial(load, d)
    if d == 2 and spin[2] and spin[:2].any():
        raise InputError(
            f"spin = {shown(load.value)} would pull the part out of its plane; in 2D its axis "
            "is z, or lies in the plane"
        )
    about = np.zeros(d) if load.about is None else point_of(problem, "about", load.about)
    matrix = (spin @ spin * np.eye(3) - np.outer(spin, spin))[:d, :d]
    return lambda points: np.asarray((points - about) @ matrix)


def _axial(load: Moment | Spin, dimension: int) -> Array:
    """Return the three components of a moment or a spin."""
    values = np.array(load.value, dtype=float)
    if dimension == 3 and not values.ndim:
        raise InputError(f"{load._key} = {shown(load.value)} needs its axis: give 3 values in 3D")
    if dimension == 3:
        checks.check_length(load._key, load.value, 3)
    if not values.ndim:  # about z
        return np.array([0.0, 0.0, values])
    return np.pad(values, (0, 3 - len(values)))
