"""Matrix-free linear elasticity on multi-patch NURBS, on any number of MPI ranks.

The names in `__all__` are the public interface. Every module and subpackage is private.
"""

from functools import cache as _cache
from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from .base.signals import keeping_signal_handlers as _keeping_signal_handlers

if _TYPE_CHECKING:
    from .api.modes import Buckling, Modes
    from .api.solution import Solution
    from .api.solver import Solver, buckling, modes, solve
    from .base.errors import ConvergenceError, InputError
    from .geometry.model import Geometry, Patch
    from .problem.file import read_problem
    from .problem.problem import Problem
    from .problem.tables.loads import (
        BodyForce,
        Combination,
        Force,
        Gravity,
        Moment,
        Pressure,
        Spin,
        Temperature,
        Traction,
    )
    from .problem.tables.material import Material
    from .problem.tables.mesh import Grade, Mesh
    from .problem.tables.requests import Analysis, Path, Section
    from .problem.tables.supports import Heat, Support

__version__ = "0.1.0"
__all__ = [
    "Analysis",
    "BodyForce",
    "Buckling",
    "Combination",
    "ConvergenceError",
    "Force",
    "Geometry",
    "Grade",
    "Gravity",
    "Heat",
    "InputError",
    "Material",
    "Mesh",
    "Modes",
    "Moment",
    "Patch",
    "Path",
    "Pressure",
    "Problem",
    "Section",
    "Solution",
    "Solver",
    "Spin",
    "Support",
    "Temperature",
    "Traction",
    "buckling",
    "modes",
    "read_problem",
    "solve",
]

# Each name is imported on first use, so that the command line can set the number of threads before
# numpy loads, and so that describing a problem needs no MPI. Importing `api` starts MPI.
_TABLES = ("loads", "material", "mesh", "requests", "supports")
_HOMES = (
    "base.errors",
    *(f"problem.tables.{name}" for name in _TABLES),
    "problem.problem",
    "geometry.model",
    "problem.file",
    "api.solver",
)


@_cache
def _names_in(home: str) -> dict[str, object]:
    with _keeping_signal_handlers():
        return vars(_import_module(f".{home}", __name__))


def __getattr__(name: str) -> object:
    if name in __all__:
        for home in _HOMES:
            names = _names_in(home)
            if name in names:
                return names[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
