"""The estimated error of frequencies and of buckling factors.

A mode x of K·x = λ·W·x is the static answer to the forces λ·W·x. If the estimate of that answer
finds the error e, then λ is too large by the share eᵀ·K·e / xᵀ·K·x of the exact value.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ...base.arrays import Array
from ...discrete.system import System
from ...operators.algebra import Operator
from ...parallel.comm import total
from ...results.entries import BucklingMode, Vibration
from ...results.frame import Frame
from ..buckling import softening
from .estimate import estimated, missing_energies, static_side, unknown
from .oscillation import with_oscillation
from .residual import Terms

# An estimate above this is a warning.
_COARSE = 0.02


def estimated_modes(shapes: Sequence[Frame]) -> list[Frame]:
    """Return the shapes of one analysis with the errors of their values. Collective."""
    equations, loaded = shapes[0].equations, shapes[0].prestress
    if equations is None:
        return list(shapes)

    @cache
    def weight(system: System) -> Operator:
        return softening(system, loaded) if loaded else system.set_up_mass()

    def right_side(system: System, shape: Frame, field: Array) -> Terms | str:
        if shape is loaded:
            return static_side(system, shape, field)
        forces = weight(system).times(field)
        return [(_mode(shape).eigenvalue, system.balanced(forces, system.constraints.at_rest()))]

    # The static answer behind buckling modes shares their enriched system.
    missing = missing_energies(equations, [*shapes, loaded] if loaded else shapes, right_side)
    of_loads = estimated([loaded], [missing.pop()])[0].run.warnings if loaded else ()
    missing = [error.energies for error in with_oscillation(equations, shapes, right_side, missing)]
    found = list(map(_with_error, shapes, missing))
    warnings = [*_too_coarse(found), *of_loads]
    return [replace(shape, run=shape.run.warned(*warnings)) for shape in found]


def _mode(shape: Frame) -> Vibration | BucklingMode:
    assert shape.mode is not None
    return shape.mode


def _with_error(shape: Frame, energies: list[Array] | str) -> Frame:
    if isinstance(energies, str):
        return unknown(shape, energies)
    mode, (missing,) = _mode(shape), total(shape.comm, [sum(map(np.sum, energies))])
    error = missing / shape.work if shape.work else 0.0  # a rigid mode is exact
    if isinstance(mode, Vibration):
        error = np.sqrt(1 + error) - 1
    return replace(shape, mode=replace(mode, estimated_error=float(error)))


def _too_coarse(shapes: Sequence[Frame]) -> list[str]:
    errors = [_mode(shape).estimated_error or 0.0 for shape in shapes]
    worst = int(np.argmax(errors))
    if errors[worst] <= _COARSE:
        return []
    value = "factor" if shapes[0].prestress else "frequency"
    miss = "too high" if shapes[0].pressures is None else "off"  # a mixed form gives no bound
    return [
        f"the mesh is too coarse: the {value} of mode {worst + 1} is {miss} by an estimated "
        f"{100 * errors[worst]:.0f}% or more; raise the degree or refine the mesh"
    ]
