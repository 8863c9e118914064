"""A whole problem is defined here. Constructing one checks all that needs no mesh."""

from __future__ import annotations  # help() then shows the aliases by their names.

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..base import checks
from ..base.arrays import Array
from ..base.checks import labelled, listing, shown
from ..base.errors import InputError
from ..geometry.model import Geometry, opened_for
from .cases import case_names, check_cases
from .exact import checked_exact
from .places import acts_on_nodes, check_patches
from .resolved import Model, resolve
from .settings import given_settings
from .stated import Tables, instances
from .tables.keys import entries, instance_of, numbered, patch_number
from .tables.loads import Combination, Load
from .tables.material import Material
from .tables.mesh import Mesh
from .tables.requests import Analysis, Path, Section
from .tables.supports import Heat, Support

# The repeated tables that have no effect on each kind of analysis.
_IDLE_TABLES = {
    "heat": ("supports", "loads", "combinations", "sections"),
    "modes": ("loads", "combinations", "sections", "heat", "paths"),
    "buckling": ("sections", "paths"),
}


@dataclass(frozen=True, eq=False)
class Problem(Tables):
    """A problem states a part, its mesh, its materials, and the supports and loads on it.

    It is immutable, and `dataclasses.replace` gives a changed copy. In a parallel program, every
    rank constructs the same, whole problem. Any consistent units may be used.

    Args:
        geometry: The part, as a `Geometry`.
        mesh: The `Mesh` that says how the patches are refined. By default they are refined until
            the error is below 2%, unless they come from a mesh file.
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
                combinations=numbered(
                    "combination", self.combinations, partial(instance_of, Combination)
                ),
                heat=numbered("heat", self.heat, partial(instance_of, Heat)),
                sections=numbered("section", self.sections, partial(instance_of, Section)),
                paths=numbered("path", self.paths, partial(instance_of, Path)),
            )
            with labelled("[analysis]"):
                analysis = {} if self.analysis is None else self.analysis
                checks.store(self, analysis=instance_of(Analysis, analysis))
            _check_effects(self)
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


def _without_effect(problem: Problem, kind: str) -> list[str]:
    """Name what a problem states, and an analysis of this kind would ignore."""
    idle = [name for name in _IDLE_TABLES.get(kind, ()) if getattr(problem, name)]
    ignored = [f"[[{name.removesuffix('s')}]]" for name in idle]
    if kind in ("modes", "buckling") and problem.exact is not None:
        ignored.append("[exact]")
    if kind == "modes":
        moving = [i for i, support in enumerate(problem.supports) if support._moves]
        ignored += [f"support {i + 1}: a value other than 0" for i in moving]
    return ignored


def _check_effects(problem: Problem) -> None:
    """Refuse the tables that the problem's kind of analysis would ignore."""
    kind = problem.analysis.kind
    if not any(support._moves for support in problem.supports if support.case is None):
        for number, support in enumerate(problem.supports, start=1):
            if support.case is not None and not support._moves:
                raise InputError(
                    f"support {number}: case has no effect on a value of 0, since a support holds "
                    "its place in every case; leave it out"
                )
    if ignored := _without_effect(problem, kind):
        other = "leave kind out"
        if kind in ("modes", "buckling"):
            other += f", and ask for {kind} by --{kind}"
        raise InputError(
            f"{ignored[0]} has no effect with kind = {shown(kind)}; remove it, or {other}"
        )
    if kind == "buckling":
        check_buckling(problem)


def check_buckling(problem: Problem) -> None:
    """Refuse a problem that does not have one set of loads, on a supported solid."""
    if problem.analysis.kind in ("heat", "modes"):
        raise InputError(
            f"buckling needs loads on a solid, not kind = {shown(problem.analysis.kind)}"
        )
    if problem.analysis.free:
        raise InputError("buckling needs supports that stop every rigid motion, not free = true")
    if problem.exact is not None:
        raise InputError("buckling needs loads, and [exact] derives its own; remove it")
    if names := case_names(problem):
        raise InputError(
            f"buckling takes one set of loads, not the cases {listing([*map(shown, names)], 8)}; "
            "keep the loads of one, without case"
        )


def mode_count(problem: Problem, count: int | None) -> int:
    """Return the checked number of modes: the caller's, or else the problem's, or the default."""
    return Analysis("modes", problem.analysis.count if count is None else count).count or 0


def as_modes(problem: Problem, count: int | None) -> Problem:
    """Return the problem of a part's lowest modes, without the tables that do not bear on them."""
    modal = replace(
        problem,
        analysis=Analysis("modes", count),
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
    analysis = Analysis("buckling", count)
    return _with_history(problem, replace(problem, analysis=analysis, sections=(), paths=()))


def with_mesh(problem: Problem, mesh: Mesh) -> Problem:
    """Return the problem on another mesh."""
    return _with_history(problem, replace(problem, mesh=mesh))


def resolved_with(problem: Problem, **changes: Any) -> Problem:
    """Return the problem with some fields of its model replaced."""
    changed = copy(problem)
    checks.store(changed, resolved=replace(problem.resolved, **changes))
    return changed


def _with_history(stated: Problem, changed: Problem) -> Problem:
    """Give a changed problem the stated one's time, and what it has set aside."""
    aside = _aside(stated, changed.analysis.kind)
    checks.store(changed, reading_seconds=stated.reading_seconds, _set_aside=aside)
    return changed


def notes_on(problem: Problem, kind: str) -> list[str]:
    """Return a note of all that the user has stated and this kind of analysis does not see."""
    names = _aside(problem, kind)
    return [f"set aside for the {kind}: {listing(names)}"] if names else []


def _aside(problem: Problem, kind: str) -> list[str]:
    """Name what has been or would be set aside for a kind of analysis, with the loads' keys."""
    keys = listing([*dict.fromkeys(load._key for load in problem.loads)])
    names = _without_effect(problem, kind)
    return [*problem._set_aside, *(f"{n} ({keys})" if n == "[[load]]" else n for n in names)]


def refinement_factors(mesh: Mesh, patches: int) -> Array:
    """Return each patch's multiple of the subdivisions. Later entries of `refine` override."""
    factors = np.ones(patches, np.int64)
    for entry in mesh.refine:
        factors[list(entry["patches"])] = entry["factor"]
    return factors


def _opened(problem: Problem) -> Geometry:
    """Return the geometry, cut so that the node sets that are used lie on its patches' faces."""
    tables: list[Any] = [*problem.materials, *problem.supports, *problem.loads, *problem.heat]
    tables += [*problem.sections, *problem.mesh.grade]
    labels = [label for table in tables for label in entries(getattr(table, "boundary", None))]
    by_node = [
        label for table in filter(acts_on_nodes, tables) for label in entries(table.boundary)
    ]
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
        numbered("refine", mesh.refine, lambda entry: check_patches(entry["patches"], geometry))
    return mesh


def _checked_probes(given: Any, geometry: Geometry) -> tuple[dict[str, Any], ...]:
    """Return each probe as a dictionary. A single point may stand in place of the list."""

    def checked(entry: Any) -> dict[str, Any]:
        probe = entry if isinstance(entry, Mapping) else {"at": entry}
        probe = checks.table(probe, ("at", "patch"), required=["at"])
        probe["at"] = checks.vector("at", probe["at"], checks.number)
        checks.check_length("at", probe["at"], geometry.dimension)
        if probe.get("patch") is not None:
            probe["patch"] = patch_number("patch", probe["patch"])
            check_patches([probe["patch"]], geometry)
        return probe

    listed = entries(given)
    if listed and all(checks.is_number(checks.plain(entry)) for entry in listed):
        listed = (listed,)
    return numbered("probe", listed, checked)
