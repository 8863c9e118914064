"""A problem in the form that the solver works with: laws, conditions and requests for results."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ..base.checks import labelled, shown
from ..base.errors import InputError
from ..geometry.model import records_of
from ..physics.law import Law
from .cases import case_names, has_common_part, named_cases
from .conditions import Cut, Densities, Dirichlet, FieldProblem, Grading, Line, Probe, Robin, Roller
from .exact import exact_displacement, exact_temperature
from .heat import heat_by_case, heat_of
from .loads import all_loads_of, by_case
from .materials import (
    check_materials,
    conduction_laws,
    densities_of,
    elastic_laws,
    material_warnings,
    require_mass,
    require_property,
)
from .places import patches_of, place_of
from .stated import Tables, label_of, point_of, resolve_each
from .supports import in_case, resolve_support
from .tables.requests import Path, Section

_Request = TypeVar("_Request", Cut, Line)

# A problem without a mesh is refined to this accuracy, as far as so many dofs reach.
_DEFAULT_ACCURACY, _MOST_DEFAULT_DOFS = 0.02, 2_000_000


@dataclass(frozen=True, eq=False)
class Model:
    """All the tables of a problem, resolved. Each rank has its own."""

    source: str  # the name of the problem's file, or empty
    solid: FieldProblem | None  # the displacement, unless conduction is solved alone
    heat: FieldProblem | None  # the temperature, under the [[heat]] tables of all cases
    # The conduction that heats the solid in each case that has one. Cases with the same tables have
    # the very same object.
    conductions: Mapping[str | None, FieldProblem]
    case_names: Sequence[str]
    has_common_part: bool  # whether a load, heat or a support's value belongs to every case
    densities: Densities
    probes: Sequence[Probe]
    sections: Sequence[Cut]
    paths: Sequence[Line]
    grades: Sequence[Grading]
    warnings: Sequence[str]  # those that follow from the tables alone
    accuracy: float | None  # to which the mesh is refined: the user's, or the default
    most_dofs: float  # at which that refinement stops
    has_coefficients: bool = True  # whether each patch's answer is put together on one rank

    @property
    def fields(self) -> list[FieldProblem]:
        """The field that the analysis is about, followed by any temperature that strains it."""
        return [field for field in (self.solid, self.heat) if field]


def resolve(problem: Tables) -> Model:
    """Resolve every table, and refuse what is invalid or missing."""
    check_materials(problem)
    laws = None if problem.analysis.kind == "heat" else elastic_laws(problem)
    heat, conductions = None, {}
    if problem.heat or laws is None:
        conductors = conduction_laws(problem)
        heat = heat_of(problem, conductors)
        conductions = heat_by_case(problem, conductors) if laws is not None else {}
    _require_properties(problem)
    return Model(
        source=problem._source,
        solid=None if laws is None else _solid(problem, laws),
        heat=heat,
        conductions=conductions,
        case_names=case_names(problem),
        has_common_part=has_common_part(problem),
        densities=densities_of(problem),
        probes=[
            Probe(label_of(problem, f"probe {number}"), np.array(probe["at"]), probe.get("patch"))
            for number, probe in enumerate(problem.probes, start=1)
        ],
        sections=_named_apart(resolve_each(problem, "section", problem.sections, _cut)),
        paths=_named_apart(resolve_each(problem, "path", problem.paths, _line)),
        grades=resolve_each(problem, "[mesh]: grade", problem.mesh.grade, _grading),
        warnings=_warnings(problem),
        accuracy=problem.mesh.accuracy or (None if _has_mesh(problem) else _DEFAULT_ACCURACY),
        most_dofs=np.inf if problem.mesh.accuracy else _MOST_DEFAULT_DOFS,
    )


def _has_mesh(problem: Tables) -> bool:
    """Tell whether the user has chosen the elements, by the keys of [mesh] or by a mesh file."""
    mesh = problem.mesh
    return bool(mesh.subdivisions or mesh.element_size or records_of(problem.geometry).is_mesh)


def _solid(problem: Tables, laws: Sequence[Law]) -> FieldProblem:
    supports = resolve_each(problem, "support", problem.supports, resolve_support)
    springs = [support for support in supports if isinstance(support, Robin)]
    loads = all_loads_of(problem, laws, springs)
    essential = [s for s in supports if isinstance(s, Dirichlet | Roller)]
    # Cases in which no support has a value of its own share one list.
    common, own = in_case(problem.supports, essential, None), named_cases(problem.supports)
    loads_by_case, solution = by_case(problem, loads), exact_displacement(problem)
    return FieldProblem(
        laws=laws,
        named=[(support.name, support) for support in supports],
        essential=essential,
        robin=springs,
        natural=loads,
        loads=loads_by_case,
        values={
            name: in_case(problem.supports, essential, name) if name in own else common
            for name in loads_by_case
        },
        exact=solution.exact() if solution else None,
    )


def _require_properties(problem: Tables) -> None:
    """Refuse materials that lack what the analysis needs."""
    analysis = problem.analysis
    with labelled(problem._source):
        if analysis.kind == "modes":
            require_mass(problem, "a vibration mode")
        if analysis.free:
            require_mass(problem, "[analysis]: free = true")
        if problem.heat and analysis.kind != "heat":
            remedy = '; give it, even as 0, or add kind = "heat" to [analysis] for conduction alone'
            require_property(problem, "expansion", "the thermal stress of [[heat]]", remedy=remedy)
        if exact_displacement(problem) and exact_temperature(problem) and not problem.loads:
            require_property(problem, "expansion", "[exact]: temperature")


def _warnings(problem: Tables) -> list[str]:
    warnings = material_warnings(problem)
    fields = {
        "displacement": exact_displacement(problem),
        "temperature": exact_temperature(problem),
    }
    warnings += [
        f"[exact]: the {key} may have kinks or jumps; the derived loads leave out the forces along "
        "them, so the errors mean little if one crosses the part"
        for key, solution in fields.items()
        if solution and solution.rough
    ]
    return [label_of(problem, warning) for warning in warnings]


def _cut(problem: Tables, label: str, name: str, section: Section) -> Cut:
    at, normal = point_of(problem, "at", section.at), point_of(problem, "normal", section.normal)
    return Cut(label, name, at, normal / np.hypot.reduce(normal), patches_of(problem, section))


def _line(problem: Tables, label: str, name: str, path: Path) -> Line:
    start, end = point_of(problem, "from", path.from_), point_of(problem, "to", path.to)
    return Line(label, name, start, end, path.points)


def _grading(problem: Tables, label: str, _: str, grade: Any) -> Grading:
    return Grading(place_of(problem, label, grade), grade.layers, grade.ratio)


def _named_apart(requests: list[_Request]) -> list[_Request]:
    """Return the sections or the paths, unless two have one name."""
    taken = set()
    for request in requests:
        if request.name in taken:
            raise InputError(
                f"{request.label}: name = {shown(request.name)} is taken; choose another"
            )
        taken.add(request.name)
    return requests
