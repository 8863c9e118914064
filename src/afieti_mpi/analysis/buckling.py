"""Linear buckling: the factors λ of the loads at which K + λ·K_g becomes singular.

K_g is the geometric stiffness of the stress that the static analysis finds under the loads. Thermal
strains and the supports' values are among those, and so are scaled by λ too. A negative factor is
one at which the reversed loads buckle the part.
"""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..base.arrays import Array
from ..base.errors import InputError
from ..discrete.part import Part, new_frame
from ..discrete.system import System
from ..operators.algebra import Operator
from ..operators.geometric import GeometricTerm
from ..parallel.clock import Clock
from ..parallel.comm import together, total
from ..problem.tables.loads import Pressure
from ..results.entries import BucklingMode
from ..results.frame import Frame
from ..results.norms import strain_energy
from ..results.sample import Sample
from .spectrum import Spectrum, lowest_eigenpairs
from .static import Watch, solve_case

# A stress is only the solver's tolerance if its energy is below this share of the whole strain's.
_NO_STRESS = 1e-10
# Forces are parallel if their squares across their main direction are below this share of all.
_PARALLEL = 1e-8


def buckling_modes(part: Part, count: int, watch: Watch) -> list[Frame]:
    """Return the `count` modes whose factors are smallest in size. Collective.

    The largest coefficient of each shape has the length 1.
    """
    clock = Clock()
    with clock.stage("solve"):
        _refuse_turning_pressures(part)
        loaded = solve_case(part)
        _refuse_no_stress(part, loaded)
        weight = softening(part.system, loaded)
    return _frames(part, lowest_eigenpairs(part, "buckling", weight, count, watch, clock), loaded)


def softening(system: System, loaded: Frame) -> Operator:
    """Return −K_g for the stress of a frame, whose pieces may have coarser bases. Collective."""
    with together(loaded.comm):
        term = GeometricTerm(
            system.mesh, loaded.pieces, lambda basis: Sample(loaded, basis)["stress"]
        )
    return -1 * Operator.of(term)


def _frames(part: Part, spectrum: Spectrum, loaded: Frame) -> list[Frame]:
    modes = list(map(BucklingMode, spectrum.values, spectrum.residuals))
    spectrum.require_convergence(part.comm, modes)
    run = spectrum.run.warned(*loaded.run.warnings)
    return [
        replace(new_frame(part, _of_size_one(part, shape), run), mode=mode, prestress=loaded)
        for shape, mode in zip(spectrum.shapes, modes, strict=True)
    ]


def _of_size_one(part: Part, shape: Array) -> Array:
    lengths = np.linalg.norm(shape[part.system.space.dofs], axis=1)
    return np.asarray(shape / total(part.comm, [lengths.max(initial=0)], MPI.MAX)[0])


def _refuse_no_stress(part: Part, loaded: Frame) -> None:
    energy = strain_energy(loaded) if loaded.strain_energy is None else loaded.strain_energy
    whole = strain_energy(replace(loaded, temperatures=None)) if loaded.heated else 0.0
    with together(part.comm):
        if energy <= _NO_STRESS * whole:
            raise InputError(
                f"{part.system.mesh.summary.source}the loads leave no stress in the part, so "
                "nothing can buckle it"
            )


def _refuse_turning_pressures(part: Part) -> None:
    """Refuse pressures unless they all act along one line, as on the end of a column.

    Elsewhere it matters that a pressure turns with the surface, which K_g leaves out. A ring would
    seem a third stronger than it is.
    """
    pairs = zip(part.problem.loads, part.field.natural, strict=True)
    pressures = [load for table, load in pairs if isinstance(table, Pressure)]
    forces = part.system.loads.integrate(pressures).forces[part.system.space.dofs]
    squares = np.linalg.eigvalsh(total(part.comm, forces.T @ forces))
    with together(part.comm):
        if squares[-2] > _PARALLEL * squares[-1]:
            raise InputError(
                f"{pressures[0].label}: buckling cannot yet follow a pressure as it turns with a "
                "curved surface, or with faces that are not parallel, and its factors would be too "
                "high; for a load that keeps its direction, give a traction"
            )
