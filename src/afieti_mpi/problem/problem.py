"""A whole problem is defined here. Constructing one checks all that needs no mesh."""

from __future__ import annotations  # help() then shows the aliases by their names.

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..base import checks
from ..base.arrays import Array
from ..base.checks import labelled, listing, shown
from ..base.errors import InputError
from ..geometry.model import Geometry, opened_for
from .cases import check_cases
from .effects import check_buckling, check_effects, tables_without_effect
from .exact import checked_exact
from .places import acts_on_nodes, check_patches
from .resolved import Model, resolve
from .settings import given_settings
from .stated import Tables, instances
from .tables import (
    Analysis,
    BodyForce,
    Combination,
    Force,
    Grade,
    Gravity,
    Heat,
    Load,
    Material,
    Mesh,
    Moment,
    Path,
    Pressure,
    Section,
    Spin,
    Support,
    Temperature,
    Traction,
)
from .tables.keys import entries, instance_of, patch_number

__all__ = [
    "Analysis",
    "BodyForce",
    "Combination",
    "Force",
    "Grade",
    "Gravity",
    "Heat",
    "Load",
    "Material",
    "Mesh",
    "Moment",
    "Path",
    "Pressure",
    "Problem",
    "Section",
    "Spin",
    "Support",
    "Temperature",
    "Traction",
]


@dataclass(frozen=True, eq=False)
class Problem(Tables):
    """A problem states a part, its mesh, its materials, and the supports and loads on it.

    It is immutable, and `dataclasses.replace` gives a changed copy. In a parallel program, every
    rank constructs the same, whole problem. Any consistent units may be used.

    Args:
        geometry: The part, as a `Geometry`.
        mesh: The `Mesh` that says how the patches are refined.
        materials: `Material` objects, which together fill every patch. Later ones override.
        supports: `Support` objects. Later ones prevail. In a static analysis that is not `free`,
            they must together stop every rigid motion.
        loads: `BodyForce`, `Traction`, `Pressure`, `Force`, `Moment`, `Gravity`, `Spin` and
            `Temperature` objects. Those that name a `case` act in that load case only.
        probes: Points at which the report gives the displacement and the stress. A probe on an
            interface can choose its side, as `{"at": point, "patch": number}`.
        exact: A manufactured displacement, as one expression per component, or a dictionary with
            `displacement`, `temperature` or both. The loads are derived from it, and the report
            gives the errors. It needs one material and no other loads.
        solver: Defaults for the settings of `Solver`, as a dictionary with the keys `method`,
            `local`, `dual`, `coarse`, `rtol` and `max_iterations`.
        combinations: `Combination` objects, each a factored sum of load cases.
        heat: `Heat` objects, the conditions of conduction.
        sections: `Section` objects, through which the report gives the force and the moment.
        paths: `Path` objects, along which the report gives the solution.
        analysis: The `Analysis` that says what is solved for. The default is a static one. For
            this and the four before it, a dictionary of the table's keys may replace an object.

    Raises:
        InputError: An argument is invalid, does not fit the geometry's dimension, or names a
            patch, face, boundary, subdomain or case that does not exist, or a patch has no
            material, or the analysis lacks a property or would ignore an argument.
    """

    def __post_init__(self) -> None:
        with labelled(self._source):
            if not isinstance(self.geometry, Geometry):
                raise InputError(
                    f"geometry = {shown(self.geometry)} must be a Geometry; "
                    "Geometry.read reads one from a file"
                )
            if self.geometry.plane == "axisymmetric":
                raise InputError(
                    "the geometry is an axisymmetric section, as CAX elements are, and cannot be "
                    "solved in 2D; make it a solid with revolve"
                )
            checks.store(
                self,
                mesh=_checked_mesh(self.mesh, self.geometry),
                materials=instances("material", self.materials, Material),
                supports=instances("support", self.supports, Support),
                loads=instances("load", self.loads, Load),
                probes=_checked_probes(self.probes, self.geometry),
                combinations=_each("combination", self.combinations, Combination),
                heat=_each("heat", self.heat, Heat),
                sections=_each("section", self.sections, Section),
                paths=_each("path", self.paths, Path),
            )
            with labelled("[analysis]"):
                analysis = {} if self.analysis is None else self.analysis
                checks.store(self, analysis=instance_of(Analysis, analysis))
            check_effects(self)
            checks.store(self, geometry=_opened(self))
            check_cases(self)
            with labelled("[solver]"):
                solver = given_settings({} if self.solver is None else self.solver)
                checks.store(self, solver=solver)
            if self.exact is not None:
                with labelled("[exact]"):
                    checks.store(self, exact=checked_exact(self))
        checks.store(self, resolved=resolve(self))

    def __repr__(self) -> str:
        names = ("materials", "supports", "loads", "probes")
        counts = ", ".join(f"{name} {len(getattr(self, name))}" for name in names)
        geometry = f"{self.geometry.dimension}D: patches {len(self.geometry.patches)}"
        return f"<Problem in {geometry}, {counts}>"

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the model, whose functions cannot be pickled. A copy resolves its own."""
        return {key: value for key, value in vars(self).items() if key != "resolved"}

    @cached_property
    def resolved(self) -> Model:
        """The tables in the form that the solver works with. It is not part of the interface."""
        return resolve(self)


def mode_count(problem: Problem, count: int | None) -> int:
    """Return the checked number of modes: the caller's, or else the problem's, or the default."""
    return Analysis("modes", problem.analysis.count if count is None else count).count or 0


def as_modes(problem: Problem, count: int | None) -> Problem:
    """Return the problem of a part's lowest modes, without the tables that do not bear on them."""
    modal = replace(
        problem,
        analysis=Analysis("modes", count),
        mesh=replace(problem.mesh, accuracy=None),
        supports=[_at_rest(support, problem.geometry.dimension) for support in problem.supports],
        loads=(),
        exact=None,
        combinations=(),
        heat=(),
        sections=(),
        paths=(),
    )
    return _with_history(problem, modal)


def as_buckling(problem: Problem, count: int | None) -> Problem:
    """Return the problem of a part's buckling under its loads, without its other requests."""
    with labelled(problem._source):
        check_buckling(problem)
    analysis, mesh = Analysis("buckling", count), replace(problem.mesh, accuracy=None)
    return _with_history(
        problem, replace(problem, analysis=analysis, mesh=mesh, sections=(), paths=())
    )


def _with_history(stated: Problem, changed: Problem) -> Problem:
    """Give a problem of another analysis the stated one's time, and what it has set aside."""
    aside = _aside(stated, changed.analysis.kind)
    checks.store(changed, reading_seconds=stated.reading_seconds, _set_aside=aside)
    return changed


def notes_on(problem: Problem, kind: str) -> list[str]:
    """Return a note of all that the user has stated and this kind of analysis does not see."""
    names = _aside(problem, kind)
    return [f"set aside for the {kind}: {listing(names)}"] if names else []


def _aside(problem: Problem, kind: str) -> list[str]:
    keys = listing([*dict.fromkeys(load._key for load in problem.loads)])
    names = tables_without_effect(problem, kind)
    return [*problem._set_aside, *(f"{n} ({keys})" if n == "[[load]]" else n for n in names)]


def refinement_factors(mesh: Mesh, patches: int) -> Array:
    """Return each patch's multiple of the subdivisions. Later entries of `refine` override."""
    factors = np.ones(patches, np.int64)
    for entry in mesh.refine:
        factors[list(entry["patches"])] = entry["factor"]
    return factors


def _each(name: str, given: Any, kind: type[Any]) -> tuple[Any, ...]:
    made = []
    for number, entry in enumerate(entries(given), start=1):
        with labelled(f"{name} {number}"):
            made.append(instance_of(kind, entry))
    return tuple(made)


def _opened(problem: Problem) -> Geometry:
    """Return the geometry, cut so that the node sets that are used lie on its patches' faces."""
    tables: list[Any] = [*problem.materials, *problem.supports, *problem.loads, *problem.heat]
    tables += [*problem.sections, *problem.mesh.grade]
    labels, by_node = (
        [label for table in some for label in entries(getattr(table, "boundary", None))]
        for some in (tables, filter(acts_on_nodes, tables))
    )
    opened = opened_for(problem.geometry, labels, by_node)
    if opened is not problem.geometry and (
        problem.mesh.refine
        or any(getattr(table, key, None) for table in tables for key in ("patches", "faces"))
        or any(probe.get("patch") is not None for probe in problem.probes)
    ):
        raise InputError(
            "a node set lies inside a patch, so the patches are cut and numbered anew; name places "
            "by the mesh's sets, not by patches, faces or patch"
        )
    return opened


def _at_rest(support: Support, dimension: int) -> Support:
    """Return a support that holds the same directions, at zero."""
    if support._springy:
        return support
    held: dict[str, Any] = {
        k: 0 for k in ("x", "y", "z", "normal") if getattr(support, k) is not None
    }
    return replace(support, case=None, **(held or {"displacement": [0] * dimension}))


def _checked_mesh(mesh: Mesh | None, geometry: Geometry) -> Mesh:
    mesh = Mesh() if mesh is None else mesh
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh = {shown(mesh)} must be a Mesh")
    with labelled("[mesh]"):
        checks.check_length("subdivisions", mesh.subdivisions, geometry.dimension)
        for number, entry in enumerate(mesh.refine, start=1):
            with labelled(f"refine {number}"):
                check_patches(entry["patches"], geometry)
    return mesh


def _checked_probes(given: Any, geometry: Geometry) -> tuple[dict[str, Any], ...]:
    """Return each probe as a dictionary. A single point may stand in place of the list."""
    listed = entries(given)
    if listed and all(checks.is_number(checks.plain(entry)) for entry in listed):
        listed = (listed,)
    probes = []
    for number, entry in enumerate(listed, start=1):
        with labelled(f"probe {number}"):
            probe = entry if isinstance(entry, Mapping) else {"at": entry}
            probe = checks.table(probe, ("at", "patch"), ["at"])
            probe["at"] = checks.vector("at", probe["at"], checks.number)
            checks.check_length("at", probe["at"], geometry.dimension)
            if probe.get("patch") is not None:
                probe["patch"] = patch_number("patch", probe["patch"])
                check_patches([probe["patch"]], geometry)
            probes.append(probe)
    return tuple(probes)
