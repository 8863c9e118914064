"""The report's entries that follow from the solver's own data."""

from typing import Any, TypeAlias

import numpy as np
from mpi4py import MPI

from ..base.arrays import Array
from ..kernels.dispatch import instruction_set
from ..parallel.clock import Clock
from ..parallel.comm import total
from ..problem.conditions import Dirichlet, Robin
from ..problem.heat import HeatConditions
from ..problem.model import Problem, reading_seconds
from ..problem.resolved import all_supports_of, densities_of
from ..solvers.refinement import Outcome
from .inertia import inertia_of
from .modal import Spectrum
from .static import LoadCase, Static

Facts: TypeAlias = dict[str, Any]  # None stands for a key that does not apply


def of_setup(problem: Problem, static: Static, method: str) -> Facts:
    """Return what is solved, and by which method. Collective."""
    mesh, constraints, settings = problem.mesh, static.constraints, static.settings
    summary, comm = static.mesh.summary, static.space.comm
    glued, multipliers = total(comm, [constraints.copies.size, constraints.multipliers])
    dual = method == "afieti"
    used = static.method if dual else static.primal
    return {
        "analysis": "heat" if static.space.components == 1 else "static",
        "method": method,
        "local": None if method == "direct" else settings.local,
        "dual": settings.dual if dual else None,
        "coarse": used.coarse,
        "degree": static.mesh.degree,
        "ranks": comm.size,
        "kernel": instruction_set(),
        "subdivisions": None if mesh.element_size else np.array(mesh.subdivisions or 1).tolist(),
        "element_size": mesh.element_size,
        "continuity": mesh.continuity,
        "split": None if mesh.split == 1 else mesh.split,
        "dimension": static.mesh.dimension,
        "patches": summary.pieces,
        "dofs": summary.dofs,
        "glued_dofs": int(glued),
        "multipliers": int(multipliers) if dual else None,
        "coarse_dofs": used.coarse_dofs,
        "imbalance": summary.imbalance,
    }


def of_mass(problem: Problem, static: Static) -> Facts:
    """Return the mass and its centre, if every patch has a density. Collective."""
    found = inertia_of(static.space.comm, static.mesh, densities_of(problem))
    return {"mass": found.mass, "centre_of_mass": found.centre.tolist()} if found else {}


def of_solve(outcome: Outcome) -> Facts:
    """Return how well a load case has been solved."""
    return {
        "converged": outcome.converged,
        "iterations": outcome.iterations,
        "residual": outcome.residual,
        "constraint_violation": outcome.checks.violation,
        "equilibrium_error": outcome.checks.equilibrium_error,
        "stress_error": outcome.checks.stress_error,
        "rtol": outcome.rtol,
        "residual_history": outcome.history,
    }


def of_solid(
    problem: Problem, static: Static, case: LoadCase, outcome: Outcome, reactions: Array
) -> Facts:
    """Return the energy, each support's force and moment, and any acceleration. Collective.

    `reactions` has a row for each support, and then for each spring.
    """
    d, springs = static.mesh.dimension, static.robin.conditions
    entries = static.audit.report(case.prescribed.supports)
    rows = list(zip(entries, reactions, strict=False))
    if springs:
        pulls = zip(springs, static.robin.areas, reactions[len(entries) :], strict=True)
        for position, support in enumerate(all_supports_of(problem)):
            if isinstance(support, Robin):
                spring, area, row = next(pulls)
                rows.insert(position, ({"name": spring.name, "area": area, "held_area": area}, row))
    # With a thermal strain or springs, ½·a(u, u) is not the strain energy, which results integrate.
    plain = not springs and case.loading.temperatures is None
    relief = static.relief
    return {
        "strain_energy": outcome.checks.energy * static.method.operator.unit if plain else None,
        "reactions": [
            {**entry, "force": row[:d].tolist(), "moment": row[d:].tolist()} for entry, row in rows
        ],
        "acceleration": relief and relief.acceleration(relief.inertia(case.loading.forces)),
    }


def of_heat(
    heat: HeatConditions, static: Static, case: LoadCase, outcome: Outcome, reactions: Array
) -> Facts:
    """Return the iterations of a conduction, and the power through each condition.

    `reactions` has a row for each temperature, and then for each convection.
    """
    held, lost = map(iter, np.split(reactions, [len(heat.essential)]))
    totals = dict(zip(heat.natural, case.loading.totals, strict=False))  # a host's Vec has none
    flows = []
    for name, condition in heat.named:
        if isinstance(condition, Dirichlet):
            power = next(held)
        elif isinstance(condition, Robin):
            power = next(lost)
        else:
            power = totals.get(condition, np.zeros(1))
        flows.append({"name": name, "power": float(power[0])})
    return {"iterations": outcome.iterations, "method": static.method.name, "flows": flows}


def of_modes(static: Static, spectrum: Spectrum) -> Facts:
    """Return the frequencies, and how well they have been found."""
    frequencies = np.sqrt(np.abs(spectrum.eigenvalues)) / (2 * np.pi)
    columns = frequencies.tolist(), spectrum.effective_masses.tolist(), spectrum.residuals.tolist()
    return {
        "analysis": "modes",
        "converged": spectrum.converged,
        "iterations": spectrum.iterations,
        "residual": float(spectrum.residuals.max(initial=0)),
        "rtol": static.settings.rtol,
        "modes": [
            {"frequency": frequency, "effective_mass": masses, "residual": residual}
            for frequency, masses, residual in zip(*columns, strict=True)
        ],
    }


def seconds(comm: MPI.Intracomm, problem: Problem, *clocks: Clock) -> dict[str, float]:
    """Return the time of each phase on its slowest rank. Collective."""
    phases = {name: value for clock in clocks for name, value in clock.seconds.items()}
    phases["setup"] += reading_seconds(problem)
    return dict(zip(phases, total(comm, list(phases.values()), MPI.MAX).tolist(), strict=True))


def round_off_warnings(outcome: Outcome) -> list[str]:
    """Return the warning that an answer is as accurate as round-off allows, and no more."""
    if not outcome.at_round_off:
        return []
    return [
        f"round-off limits this solve to a relative accuracy of about {outcome.accuracy:.0e}, not "
        f"rtol = {outcome.rtol:g}, as it does on very thin parts and at high contrasts of stiffness"
    ]


def failure(method: str, outcome: Outcome) -> str:
    """Return why a solve has not converged, and what to try."""
    checks = outcome.checks
    if outcome.residual <= outcome.rtol:
        miss = (
            f"the residual is met, but jumps are {checks.violation:.1e} of the displacement, "
            f"reactions miss the loads by {checks.equilibrium_error:.1e}, and the stress in some "
            f"patch is uncertain by {checks.stress_error:.1e}"
        )
    else:
        miss = f"the residual is {outcome.residual:.1e}, and rtol is {outcome.rtol:g}"
    if outcome.out_of_iterations:
        cures = "method balancing, split auto" if method == "afieti" else "local exact"
        hint = f"try {cures}, or a higher max_iterations"
    elif outcome.history:
        hint = (
            "it no longer improves: try a larger rtol, or a lower contrast of stiffness or "
            "slenderness, and check the supports and PETSc options"
        )
    else:
        hint = "solve for solver.right_hand_side() to a tighter tolerance"
    return f"not converged after {outcome.iterations} iterations: {miss}; {hint}"


def failure_of_modes(spectrum: Spectrum) -> str:
    """Return why the modes have not converged, and what to try."""
    return (
        f"the modes have not converged after {spectrum.iterations} iterations: "
        f"{len(spectrum.shapes)} were found, with residuals up to "
        f"{spectrum.residuals.max(initial=0):.1e}; try another method, a higher max_iterations, "
        "or a larger rtol"
    )
