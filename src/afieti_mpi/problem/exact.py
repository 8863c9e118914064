"""The table [exact]: a manufactured solution, the loads that produce it, and its checks."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..base import checks
from ..base.arrays import Array
from ..base.errors import InputError
from ..physics.incompressible import Mixed
from ..physics.law import Law
from ..physics.properties import require
from ..physics.solid import Solid
from . import fields
from .conditions import Exact, NaturalCondition, Place, Robin, SurfaceLoad, VolumeLoad
from .expressions.derivative import derivative, is_rough
from .expressions.graph import Graph, Term
from .expressions.program import Program, neighbours
from .fields import Field, term_of
from .stated import Tables
from .tables.loads import Temperature

# A central difference steps this many times the tolerance of comparisons, or 3e-6 of the part's
# size. Its truncation and its round-off are then both about 1e-10 of the result.
_STEP = 3e4
_ROUND_OFF = 1e-13  # of a change in volume, relative to the gradient
_CHUNK = 2048  # points at a time, since a graded tangent has up to 81 numbers at each of 6 steps


class Manufactured:
    """The fields that follow from a solution u, which has one named expression per component."""

    def __init__(
        self,
        parts: Sequence[tuple[str, float | str]],
        dimension: int,
        tolerance: Callable[[], float],
    ) -> None:
        self._graph, self._axes, self._tolerance = Graph(), range(dimension), tolerance
        self._u = [term_of(self._graph, key, value, dimension) for key, value in parts]

    @property
    def rough(self) -> bool:
        """Whether u may have kinks or jumps, whose loads no derivative gives."""
        return is_rough(self._graph, self._u)

    def values(self) -> Field:
        """Return the field u."""
        return self._field(self._u)

    def exact(self) -> Exact:
        """Return u with its gradient."""
        rows = [[derivative(self._graph, u, j) for j in self._axes] for u in self._u]
        return Exact(self.values(), self._matrix(rows))

    def loads(
        self, label: str, law: Law, temperature: "Manufactured | None" = None
    ) -> list[NaturalCondition]:
        """Return the load −div σ in the volume, and σ·n on the outer boundary.

        The flux σ is C : ∇u, less the thermal stress of a temperature. Its divergence is symbolic
        for a uniform law without one. Any other is differenced, since it may call Python functions.
        """
        symbolic = law.uniform and temperature is None and not isinstance(law, Mixed)
        flux, source = (
            self._symbolic(law) if symbolic else self._differenced(label, law, temperature)
        )
        place = Place(label, None, None, "")
        return [
            VolumeLoad(label, None, source, not self.rough),
            SurfaceLoad(place, lambda x, normals: np.einsum("nij,nj->ni", flux(x), normals), False),
        ]

    def balance(self, robin: Robin) -> SurfaceLoad:
        """Return the load k·u that cancels a spring or a convection."""
        u, k = self.values(), robin.coefficient
        return SurfaceLoad(robin.place, lambda x, n: np.einsum("nij,nj->ni", k(x, n), u(x)), False)

    def _symbolic(self, law: Law) -> tuple[Field, Field]:
        graph, axes = self._graph, self._axes
        slopes = [derivative(graph, u, j) for u in self._u for j in axes]
        rows = [
            [graph.sum(map(graph.scaled, entry.ravel().tolist(), slopes)) for entry in row]
            for row in law.tangent(np.zeros((1, len(axes))))[0]
        ]
        divergence = [graph.sum(derivative(graph, row[j], j) for j in axes) for row in rows]
        return self._matrix(rows), self._field([graph.apply("negative", t) for t in divergence])

    def _differenced(
        self, label: str, law: Law, temperature: "Manufactured | None"
    ) -> tuple[Field, Field]:
        gradient, d = self.exact().gradient, len(self._axes)
        heat = temperature.values() if temperature else None

        def flux(points: Array) -> Array:
            result = np.einsum("nijkl,nkl->nij", law.tangent(points), gradient(points))
            if heat and isinstance(law, Solid):
                result -= law.thermal_stress(points, None, heat(points))
            if isinstance(law, Mixed):
                result -= np.multiply.outer(
                    _pressure(label, law, points, gradient, heat), np.eye(d)
                )
            return np.asarray(result)

        def source(points: Array) -> Array:
            result = np.empty((len(points), len(self._u)))
            for start in range(0, len(points), _CHUNK):
                around = neighbours(points[start : start + _CHUNK], _STEP * self._tolerance())
                ahead, behind = flux(around.reshape(-1, d)).reshape(2, d, -1, len(self._u), d)
                steps = np.einsum("jnj->jn", around[:d] - around[d:])
                result[start : start + _CHUNK] = np.einsum("jnij,jn->ni", behind - ahead, 1 / steps)
            return result

        return flux, source

    def _field(self, terms: Sequence[Term]) -> Field:
        program = Program(self._graph, terms)
        tolerance = self._tolerance() if program.compares else 0.0
        return lambda points: program(points, tolerance)

    def _matrix(self, rows: Sequence[Sequence[Term]]) -> Field:
        field = self._field([term for row in rows for term in row])
        return lambda points: field(points).reshape(len(points), len(rows), len(rows[0]))


def _pressure(label: str, law: Mixed, points: Array, gradient: Field, heat: Field | None) -> Array:
    """Return −λ₁·tr ε of the elastic strain. An incompressible material has it zero."""
    slopes, compliance = gradient(points), law.compliance(points)
    growth = np.einsum("nii->n", slopes)
    if heat and law.expansion:
        growth = growth - law.expansion.strain(points, None, heat(points))[:3].sum(axis=0)
    growth = np.where(np.abs(growth) <= _ROUND_OFF * np.abs(slopes).max(), 0, growth)
    fault = "the displacement changes the volume{at}, which poisson = 0.5 forbids"
    require((compliance > 0) | (growth == 0), points, label, fault)
    return np.asarray(-growth / np.where(compliance > 0, compliance, 1))


def checked_exact(problem: Tables) -> tuple[Any, ...] | dict[str, Any]:
    """Return the problem's `exact` as a table, or as the displacement if it has nothing else."""
    table = checks.table(_table(problem), ("displacement", "temperature"))
    given = {key: value for key, value in table.items() if value is not None}
    if "displacement" in given:
        given["displacement"] = fields.vector("displacement", given["displacement"])
        checks.check_length("displacement", given["displacement"], problem.geometry.dimension)
    if "temperature" in given:
        given["temperature"] = fields.scalar("temperature", given["temperature"])
    _check_company(problem, given)
    for key, value in given.items():
        _manufactured(problem, key, value)
    return given if "temperature" in given else tuple(given["displacement"])


def exact_displacement(problem: Tables) -> Manufactured | None:
    """Return the problem's manufactured displacement, if it has one."""
    value = _table(problem).get("displacement")
    return None if value is None else _manufactured(problem, "displacement", value)


def exact_temperature(problem: Tables) -> Manufactured | None:
    """Return the temperature of a manufactured solution, which a load may give in its place."""
    table = _table(problem)
    value = table.get("temperature")
    if value is None and "displacement" in table and problem.loads:
        value = problem.loads[0].value
    return None if value is None else _manufactured(problem, "temperature", value)


def _table(problem: Tables) -> Mapping[str, Any]:
    if problem.exact is None:
        return {}
    return problem.exact if isinstance(problem.exact, Mapping) else {"displacement": problem.exact}


def _manufactured(problem: Tables, key: str, value: Any) -> Manufactured:
    listed = isinstance(value, tuple)
    parts = [(f"{key}[{i}]", part) for i, part in enumerate(value)] if listed else [(key, value)]
    if any(callable(part) for _, part in parts):
        raise InputError(f"{key} must be given as expressions, which are differentiated")
    return Manufactured(parts, problem.geometry.dimension, lambda: problem._tolerance)


def _check_company(problem: Tables, given: Mapping[str, Any]) -> None:
    """Refuse tables beside which the fields would not be the solution."""
    conducts = bool(problem.heat) or problem.analysis.kind == "heat"
    if problem.analysis.kind == "heat" and "displacement" in given:
        raise InputError('displacement has no effect with kind = "heat"; give temperature')
    if (needed := "temperature" if conducts else "displacement") not in given:
        raise InputError(f"the key {needed} is missing")
    if "displacement" in given and problem.loads:
        first, *others = problem.loads
        heats = isinstance(first, Temperature) and first == Temperature(first.value)
        if others or not heats or "temperature" in given:
            raise InputError(
                "it derives its own loads; remove it, or every [[load]] but one temperature of "
                "the whole part"
            )
        _manufactured(problem, "temperature", first.value)
    if len(problem.materials) > 1:
        raise InputError(f"it needs one material, not {len(problem.materials)}")
    if any(material.axes == "parametric" for material in problem.materials):
        raise InputError("it needs a law of x, y and z; give the material's axes by expressions")
