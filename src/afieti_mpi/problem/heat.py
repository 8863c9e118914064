"""From the [[heat]] tables of a problem to the conditions of its conduction."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

from ..base.checks import shown
from ..base.errors import InputError
from ..physics.law import Law
from .cases import acts_in, case_names, common_factor, named_cases
from .conditions import Dirichlet, FieldProblem, HeatCondition, Robin, SurfaceLoad, VolumeLoad
from .exact import exact_temperature
from .fields import is_smooth
from .places import patches_of, place_of
from .stated import Tables, field_of, label_of, resolve_each, robin_of
from .tables.supports import Heat

_COMMON = (
    " under the [[heat]] without a case, which is solved alone if a combination's factors do not "
    "sum to 1"
)


def heat_of(problem: Tables, laws: Sequence[Law]) -> FieldProblem:
    """Resolve all the problem's [[heat]] tables, of which one must fix the temperature."""
    return _conduction(problem, laws, [True] * len(problem.heat), "")


def heat_by_case(problem: Tables, laws: Sequence[Law]) -> dict[str | None, FieldProblem]:
    """Return the conduction of each case that has one. Cases without their own heat share one."""

    def heat_in(case: str | None) -> FieldProblem:
        scope = f" in the case {shown(case)}" if case else _COMMON
        return _conduction(problem, laws, [acts_in(table, case) for table in problem.heat], scope)

    own = named_cases(problem.heat)
    found: dict[str | None, FieldProblem] = {name: heat_in(name) for name in own}
    others: list[str | None] = [name for name in case_names(problem) if name not in own]
    if others or not own or any(map(common_factor, problem.combinations)):
        others.append(None)
    if others and any(acts_in(table, None) for table in problem.heat):
        found |= dict.fromkeys(others, heat_in(others[0]))
    return found


def _conduction(
    problem: Tables, laws: Sequence[Law], chosen: list[bool], scope: str
) -> FieldProblem:
    """Resolve the `chosen` [[heat]] tables. `scope` tells a message which those are."""

    def with_name(problem: Tables, label: str, name: str, heat: Heat) -> tuple[str, HeatCondition]:
        return name, _condition(problem, label, name, heat)

    named = list(compress(resolve_each(problem, "heat", problem.heat, with_name), chosen))
    essential = [condition for _, condition in named if isinstance(condition, Dirichlet)]
    robin = [condition for _, condition in named if isinstance(condition, Robin)]
    if not essential and not robin:
        cause = (
            f"nothing fixes the temperature{scope}; add a [[heat]] with temperature, or with "
            "convection"
        )
        raise InputError(label_of(problem, cause))
    natural = [c for _, c in named if isinstance(c, SurfaceLoad | VolumeLoad)]
    natural += [condition.load for condition in robin if condition.load]
    if solution := exact_temperature(problem):
        natural += solution.loads(label_of(problem, "[exact]"), laws[0])
        natural += [solution.balance(condition) for condition in robin]
    exact = solution.exact() if solution else None
    return FieldProblem(
        laws, named, essential, robin, natural, {None: natural}, {None: essential}, exact
    )


def _condition(problem: Tables, label: str, name: str, heat: Heat) -> HeatCondition:
    solution = exact_temperature(problem)
    for key in ("source", "flux", "ambient"):
        if solution and getattr(heat, key) is not None:
            raise InputError(f"{key} is derived from the temperature of [exact]; leave it out")
    if heat.source is not None:
        source = field_of(problem, label, [("source", heat.source)])
        return VolumeLoad(
            label, patches_of(problem, heat), source, is_smooth([heat.source]), source
        )
    place = place_of(problem, label, heat)
    if heat.flux is not None:
        flux = field_of(problem, label, [("flux", heat.flux)])
        return SurfaceLoad(place, lambda x, _: flux(x), False, flux)
    if heat.convection is not None:
        parts, load = [("convection", heat.convection)], None
        if heat.ambient is not None:
            both = field_of(problem, label, [*parts, ("ambient", heat.ambient)])
            load = SurfaceLoad(place, lambda x, _: both(x).prod(axis=1, keepdims=True), False, both)
        elif not solution:
            raise InputError("ambient is missing; convection needs the surroundings' temperature")
        return robin_of(place, name, "convection", field_of(problem, label, parts), 1, load)
    if heat.temperature is not None:
        value = field_of(problem, label, [("temperature", heat.temperature)])
        return Dirichlet(place, name, (0,), value)
    if solution:
        return Dirichlet(replace(place, rim_matters=False), name, (0,), solution.values())
    raise InputError("no value is given; add temperature, flux, convection with ambient, or source")
