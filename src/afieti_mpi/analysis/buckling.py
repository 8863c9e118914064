"""Linear buckling: the factors λ of the loads at which K + λ·K_g becomes singular.

K_g is the geometric stiffness of the stress that the static analysis finds under the loads. Thermal
strains and the supports' values are among those, and so are scaled by λ too. A negative factor is
one at which the reversed loads buckle the part.
"""

from collections.abc import Sequence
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
from ..physics.tensors import POSITIONS
from ..problem.conditions import AnyLoad, SurfaceLoad
from ..problem.tables.loads import Pressure
from ..results.entries import BucklingMode
from ..results.frame import Frame
from ..results.norms import square
from ..results.sample import Sample
from ..results.tiles import gauss_tiles, grids
from .spectrum import lowest_eigenpairs
from .static import Watch, solve_case

# A stress is only the solver's tolerance if it is below this share of the thermal strain's, and
# only round-off if it is below the second share of the modulus times the gradient.
_THERMAL_NOISE, _ROUND_OFF = 1e-5, 1e-11
# Forces are parallel if their squares across their main direction are below this share of all.
_PARALLEL = 1e-8


def buckling_modes(part: Part, guesses: Sequence[Array], count: int, watch: Watch) -> list[Frame]:
    """Return the `count` modes whose factors are smallest in size. Collective.

    The largest coefficient of each shape has the length 1.
    """
    clock = Clock()
    with clock.stage("solve"):
        _refuse_turning_forces(part)
        loaded = solve_case(part)
        _refuse_no_stress(part, loaded)
        weight = softening(part.system, loaded)
    spectrum = lowest_eigenpairs(part, "buckling", weight, count, watch, clock, guesses)
    modes = list(map(BucklingMode, spectrum.values, spectrum.residuals))
    spectrum.require_convergence(part.comm, modes)
    run, frames = spectrum.run.warned(*loaded.run.warnings), []
    for shape, pressure, mode in zip(spectrum.shapes, spectrum.pressures, modes, strict=True):
        lengths = np.linalg.norm(shape[part.system.space.dofs], axis=1)
        largest = total(part.comm, [lengths.max(initial=0)], MPI.MAX)[0]
        unit, pressure = shape / largest, None if pressure is None else pressure / largest
        work = mode.factor * total(part.comm, [unit @ weight.times(unit)])[0]
        frame = new_frame(part, unit, run, pressure)
        frames.append(replace(frame, mode=mode, prestress=loaded, work=work))
    return frames


def softening(system: System, loaded: Frame) -> Operator:
    """Return −K_g for the stress of a frame, whose pieces may have coarser bases. Collective."""
    with together(loaded.comm):
        term = GeometricTerm(
            system.mesh, loaded.pieces, lambda basis: Sample(loaded, basis)["stress"]
        )
    return -1 * Operator.of(term)


def _refuse_no_stress(part: Part, loaded: Frame) -> None:
    """Refuse a stress that is only noise. That across a 2D part's plane does not count."""
    squares, d = np.zeros(2), loaded.dimension
    cold, modulus = replace(loaded, temperatures=None), part.system.mesh.summary.stiffness
    with together(part.comm):
        for basis in grids(loaded.pieces, gauss_tiles):
            sample = Sample(loaded, basis)
            stress = sample["stress"]
            thermal = Sample(cold, basis)["stress"] - stress if loaded.heated else 0 * stress
            noise = square(basis, _THERMAL_NOISE * thermal)
            noise += square(basis, _ROUND_OFF * modulus * sample.slopes[0])
            squares += square(basis, stress[POSITIONS[:d, :d]]), noise
    found, noise = total(part.comm, squares)
    with together(part.comm):
        if found <= noise:
            raise InputError(
                f"{part.system.mesh.summary.source}the loads leave no stress that could buckle the "
                "part, or one that is lost beside its free expansion or its rigid motion"
            )


def _refuse_turning_forces(part: Part) -> None:
    """Refuse forces along the normals, unless these are parallel, as on the end of a column.

    Elsewhere it matters that they turn with the surface, which K_g leaves out. A ring would seem a
    third stronger than it is, and a bush in a bore would seem to buckle by spinning.
    """
    pairs = zip(part.problem.loads, part.field.natural, strict=True)
    pressures = [load for table, load in pairs if isinstance(table, Pressure)]
    causes = []
    if not _are_parallel(part, pressures):
        causes.append(
            f"{pressures[0].label}: buckling cannot yet follow a pressure as it turns with a "
            "curved surface, or with faces that are not parallel, and its factors would be too "
            "high; for a load that keeps its direction, give a traction"
        )
    for spring in part.field.robin:
        along_normals = SurfaceLoad(spring.place, lambda _, normals: normals, total=False)
        if spring.normal and not _are_parallel(part, [along_normals]):
            causes.append(
                f"{spring.place.label}: buckling cannot yet follow the force of a normal_spring "
                "as it turns with a curved surface; give each plane a support of its own"
            )
    pieces = part.system.mesh.pieces
    bent = any(side.corrections.any() for piece in pieces for side in piece.rounded.values())
    if total(part.comm, [bent])[0] or part.system.constraints.slip:
        causes.append(
            f"{part.system.mesh.summary.source}buckling cannot yet follow the force of a roller as "
            "it turns with a curved surface; hold that surface by displacements or by springs"
        )
    with together(part.comm):
        if causes:
            raise InputError(causes[0])


def _are_parallel(part: Part, loads: Sequence[AnyLoad]) -> bool:
    forces = part.system.loads.integrate(loads).forces[part.system.space.dofs]
    squares = np.linalg.eigvalsh(total(part.comm, forces.T @ forces))
    return bool(squares[-2] <= _PARALLEL * squares[-1])
