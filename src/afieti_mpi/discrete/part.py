"""A problem on one mesh, set up: what every analysis starts from. Every function is collective."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..base.arrays import Array
from ..kernels.dispatch import instruction_set
from ..parallel.clock import Clock
from ..parallel.comm import together, total
from ..parallel.petsc import Keeper
from ..problem.calls import recording
from ..problem.conditions import FieldProblem
from ..problem.materials import shapes_results
from ..problem.problem import Problem
from ..problem.settings import Settings
from ..problem.stated import is_nominal
from ..results.coefficients import PatchCoefficients, gather_patches
from ..results.entries import Convergence, Run, SetUp
from ..results.frame import Equations, Frame, HeldPoints
from ..results.sites.located import Sites
from ..solvers.linear import LinearSolver
from ..solvers.method import Method
from .cases import LoadCases
from .enclosure import refuse_enclosed, refuse_leaks
from .forces.division import Forces
from .inertia import Inertia, inertia_of
from .meshing import Meshes, discretised
from .system import System


@dataclass(frozen=True, eq=False)
class Part:
    """One field of a problem on one mesh, with its solver. `keep` owns its PETSc objects."""

    keep: Keeper
    problem: Problem
    field: FieldProblem
    meshes: Meshes
    system: System
    solver: LinearSolver
    cases: LoadCases
    sites: Sites
    forces: Forces
    equations: Equations
    inertia: Inertia | None
    clock: Clock  # of the set-up
    # For each conduction that heats it: its own part until it is solved, and then its frame.
    conductions: dict[FieldProblem, "Part"]

    @property
    def comm(self) -> MPI.Intracomm:
        return self.system.space.comm

    @property
    def warnings(self) -> list[str]:
        """What the user should know of the set-up, and of a change of method."""
        system = self.system
        known = [*system.mesh.summary.warnings, *self.problem.resolved.warnings]
        return [*known, *system.audit.warnings, *system.robin.warnings, *self.solver.warnings]


def set_up(
    parent: Keeper, problem: Problem, settings: Settings, prefix: str, meshes: Meshes | None = None
) -> Part:
    """Mesh a problem, unless its `meshes` are given, and set up the field of its analysis."""
    clock, model = Clock(), problem.resolved
    with clock.stage("setup"):
        with clock.phase("plan"):
            meshes = meshes or discretised(parent.comm, problem, settings)
        part = _set_up(parent, problem, model.fields[0], meshes, settings, prefix, clock)
        if heat := model.conductions.get(part.cases.first):  # so that a bad one is refused now
            part.conductions[heat] = set_up_conduction(part, heat, clock)
    return part


def set_up_conduction(solid: Part, heat: FieldProblem, clock: Clock) -> Part:
    """Set up a conduction that heats a solid, on the same pieces and bases."""
    settings, prefix = solid.solver.settings, f"{solid.solver.context.prefix}heat_"
    return _set_up(solid.keep, solid.problem, heat, solid.meshes, settings, prefix, clock)


def _set_up(
    parent: Keeper,
    problem: Problem,
    field: FieldProblem,
    meshes: Meshes,
    settings: Settings,
    prefix: str,
    clock: Clock,
) -> Part:
    """The method comes last, so that bad loads and probes are refused before its cost."""
    keep, model, analysis = (
        parent.enter_context(Keeper(parent.comm)),
        problem.resolved,
        problem.analysis,
    )
    is_main = field is model.fields[0]
    mesh, choice = meshes.fields[0 if is_main else 1]
    free = is_main and (analysis.free or analysis.kind == "modes")
    with recording() as records:
        system = System(keep, mesh, field.essential, field.robin, free, clock)
        with clock.phase("loads"):
            cases = LoadCases(system, field)
            requests = (model.probes, model.sections, model.paths) if is_main else ()
            sites = Sites(keep.comm, mesh.dimension, mesh.pieces, *requests)
            with together(keep.comm):
                sprung = HeldPoints(*system.robin.stiff_directions(mesh))
        with clock.phase("local"):
            system.set_up_pressure()
        refuse_leaks(system)
        refuse_enclosed(system)
        held = system.constraints, system.free_modes
        solver = LinearSolver(keep, *held, choice, settings, prefix, clock, system.pressure)
        solver.set_operators(system.operator)
    directions = system.constraints.dirichlet
    points = HeldPoints(directions.greville_points, directions.true_projectors)
    return Part(
        keep=keep,
        problem=problem,
        field=field,
        meshes=meshes,
        system=system,
        solver=solver,
        cases=cases,
        sites=sites,
        forces=Forces(system, solver, sites.sections, model.densities),
        equations=Equations(
            mesh, choice, field.essential, field.robin, records, points, sprung, is_nominal(problem)
        ),
        inertia=inertia_of(keep.comm, mesh, model.densities) if is_main else None,
        clock=clock,
        conductions={},
    )


def new_frame(part: Part, field: Array, run: Run, pressure: Array | None = None) -> Frame:
    """Return the frame of a torn field, to which an analysis adds its own results."""
    space, mesh = part.system.space, part.system.mesh
    records, mixed = part.equations.records, part.system.pressure
    cuts, is_wanted = part.system.constraints.copies.cuts, part.problem.resolved.has_coefficients
    return Frame(
        comm=space.comm,
        dimension=space.dimension,
        pieces=mesh.pieces,
        conduction=part.field.is_conduction,
        run=run,
        dofs=space.by_piece(field),
        glued=part.system.constraints.copies.at_masters(field),
        patches=gather_patches(cuts, field) if is_wanted else PatchCoefficients(),
        pressures=mixed.blocks.by_piece(pressure) if mixed and pressure is not None else None,
        equations=part.equations,
        records=tuple(r for r in records if shapes_results(part.problem, r.function)),
    )


def new_run(
    part: Part,
    analysis: str,
    method: Method,
    convergence: Convergence,
    clock: Clock,
    warnings: Sequence[str] = (),
) -> Run:
    """Return the record of an analysis that a method has done, in the time on a clock."""
    run = Run(analysis, _set_up_entries(part, method), convergence, seconds_of(part, clock))
    return run.warned(*part.warnings, *warnings)


def seconds_of(part: Part, clock: Clock) -> dict[str, float]:
    """Return the time of each phase of the set-up and of a solve, on its slowest rank."""
    phases = part.clock.seconds | clock.seconds
    phases["setup"] = phases.get("setup", 0.0) + part.problem.reading_seconds
    return dict(zip(phases, total(part.comm, [*phases.values()], MPI.MAX).tolist(), strict=True))


def _set_up_entries(part: Part, method: Method) -> SetUp:
    asked, settings, inertia = part.problem.mesh, part.solver.settings, part.inertia
    mesh, constraints = part.system.mesh, part.system.constraints
    glued, multipliers = total(part.comm, [constraints.copies.size, constraints.multipliers])
    is_dual = method.name == "afieti"
    return SetUp(
        method=method.name,
        local=None if method.name == "direct" else settings.local,
        dual=settings.dual if is_dual else None,
        coarse=method.coarse,
        degree=mesh.degree,
        ranks=part.comm.size,
        kernel=instruction_set(),
        subdivisions=None if asked.element_size else np.array(asked.subdivisions or 1).tolist(),
        element_size=asked.element_size,
        continuity=asked.continuity,
        split=None if asked.split == 1 else asked.split,
        dimension=mesh.dimension,
        patches=mesh.summary.pieces,
        dofs=mesh.summary.dofs,
        glued_dofs=int(glued),
        multipliers=int(multipliers) if is_dual else None,
        coarse_dofs=method.coarse_dofs,
        imbalance=mesh.summary.imbalance,
        mass=inertia.mass if inertia else None,
        centre_of_mass=inertia.centre if inertia else None,
    )
