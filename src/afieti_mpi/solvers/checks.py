"""Tests of an answer beyond its residual: continuity, equilibrium, and the stress in each piece."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..base.arrays import Array
from ..operators.algebra import Operator
from ..operators.torn import TornOperator
from ..parallel.comm import total
from .method import Case, Context, Method, State

# Forces count as this share of the diagonal's product with the displacement, at least. The error
# that equilibrium may then have is some hundred times the round-off of that product.
_LEAST_FORCE = 1e-7


@dataclass(frozen=True)
class Checks:
    """Relative errors of an answer, which are equal on all ranks, and its energy."""

    violation: float  # the largest jump or miss of a support, over the largest displacement
    equilibrium_error: float  # the resultant of loads and reactions, over the sum of their sizes
    stress_error: float  # what the iteration and round-off leave of it, in the worst piece
    energy: float  # ½·a(u, u), in the operator's units


def check(method: Method, case: Case, state: State, error_energies: Array) -> Checks:
    """Test a state, given the estimated energy of its error on each piece. Collective."""
    context, weights = method.context, method.approximation.weights
    space = context.constraints.space
    # A load on constrained nodes alone moves nothing, so its effect on a free node counts too.
    nudges = case.forces[space.dofs] / weights[:, None]
    sizes = [np.abs(moves).max(initial=0) for moves in (state.displacement, nudges)]
    largest = total(context.comm, sizes, MPI.MAX).max() or 1.0

    # Dividing by the largest displacement keeps the squares finite, in any units.
    displacement, stiffness = state.displacement / largest, space.scatter(weights[:, None])
    energies = piece_energies(context, method.approximation, displacement, method.operator)
    rounding = np.finfo(float).eps ** 2 * piece_sums(context, stiffness * displacement**2)
    of_loads = piece_sums(context, (case.forces / largest) ** 2 / stiffness)
    errors = error_energies / largest**2 + rounding
    return Checks(
        violation=state.violation / largest,
        equilibrium_error=_equilibrium_error(method, case, state),
        stress_error=_stress_error(context, np.maximum(energies, of_loads), errors),
        energy=float(total(context.comm, [energies.sum()])[0] * largest**2 / 2),
    )


def piece_sums(context: Context, values: Array) -> Array:
    """Return the sum of a torn vector over each of this rank's pieces."""
    space = context.constraints.space
    return np.add.reduceat(values, space.components * space.bounds[:-1])


def piece_energies(
    context: Context, torn: TornOperator, displacement: Array, operator: Operator | None = None
) -> Array:
    """Return u·K·u on each of this rank's pieces, without the energy of springs or of a mass.

    K is that of the torn operator, unless another `operator` on the same pieces is given.
    """
    operator = operator or torn
    strained, forces = displacement.copy(), np.empty_like(displacement)
    # A piece may move far more than it strains.
    context.guard(torn.remove_rigid, strained)
    context.guard(operator.apply, strained, forces)
    operator.subtract_resistance(strained, forces)
    return np.abs(piece_sums(context, strained * forces))


def _equilibrium_error(method: Method, case: Case, state: State) -> float:
    """Return the largest work of loads and reactions on a null mode of size 1, over their size."""
    context, constraints = method.context, method.context.constraints
    space, reactions = constraints.space, constraints.dirichlet.vectors(state.reactions)
    forces, least = case.forces, 0.0
    if not method.operator.floating:
        # Stiff springs nearly cancel their loads, such as h·T of the surroundings, so only the net
        # force counts. Where there is none, round-off must not be measured against itself.
        sizes = np.abs(state.displacement[space.dofs]).sum(axis=1)
        least = _LEAST_FORCE * sizes @ method.approximation.weights
        forces = forces.copy()
        method.operator.subtract_resistance(state.displacement, forces)
    forces = forces[space.dofs]
    boxes = space.mesh.summary.part_boxes
    low, high = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
    centre, radius = (low + high) / 2, np.linalg.norm(high - low) / 2

    # The modes are affine, so their work follows from the forces' sums and first moments.
    modes = space.mesh.null_modes(np.eye(space.dimension + 1)[:, 1:])
    modes = np.concatenate([modes[:1], (modes[1:] - modes[0]) / radius])
    work = np.zeros(modes.shape[2])
    for nodes, values in (slice(None), forces), (constraints.constrained_nodes, reactions):
        moments = np.vstack([values.sum(axis=0), (space.points[nodes] - centre).T @ values])
        work += np.tensordot(moments, modes, 2)
    sizes = [np.sqrt(np.einsum("nc,nc->n", v, v)).sum() for v in (forces, reactions)]
    own = [*work, sizes[0] + least, sizes[1], case.values.any()]
    *rest, loads, holding, moved = total(context.comm, own)
    return float(np.abs(rest).max() / (loads + holding * (moved > 0) or 1))


def _stress_error(context: Context, energies: Array, errors: Array) -> float:
    """Return the largest relative error of a piece's stress, from both their energies.

    An energy norm over the whole body hardly sees a stiff piece's stress, or a soft piece's strain.
    So each piece's error is measured against its own stress. A piece that carries next to nothing
    is held instead to the body's mean stress and mean strain, whichever is stricter for it.
    """
    mesh = context.constraints.space.mesh
    moduli, volumes = mesh.moduli, mesh.extents.prod(axis=1)
    sums = [volumes.sum(), energies @ moduli, energies @ (1 / moduli)]
    volume, squared_stress, squared_strain = total(context.comm, sums)
    idle = volumes / volume * np.minimum(squared_stress / moduli, squared_strain * moduli)
    references = np.maximum(energies, idle)
    ratios = errors / np.where(references > 0, references, np.inf)
    return float(np.sqrt(total(context.comm, [ratios.max(initial=0)], MPI.MAX)[0]))
