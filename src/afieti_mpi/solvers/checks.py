"""Tests of an answer beyond its residual: continuity, equilibrium, and the stress in each piece."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..base.arrays import Array, Mask
from ..constraints.space import Space
from ..operators.algebra import Operator
from ..parallel.comm import total
from ..parallel.petsc import multiply
from .method import Context, Method, ScaledCase, TornState

# Forces count as this share of the diagonal's product with the displacement, at least. The error
# that equilibrium may then have is some hundred times the round-off of that product.
_LEAST_FORCE = 1e-7
# A spring is stiff where its diagonal exceeds the body's by this factor.
_STIFF = 100.0
# Under stiff springs, neighbouring nodes count as differing by this share of their values at least,
# so that in a body without strain round-off is not measured against itself.
_LEAST_STRAIN = 1e-6


@dataclass(frozen=True)
class Checks:
    """Relative errors of an answer, which are equal on all ranks, and its energy."""

    violation: float  # the largest jump or miss of a support, over the largest displacement
    equilibrium_error: float  # the resultant of loads and reactions, over the sum of their sizes
    stress_error: float  # what the iteration and round-off leave of it, in the worst piece
    energy: float  # ½·a(u, u), in the operator's units
    noise: float  # likewise a(e, e), of what the iteration and round-off leave


def check(method: Method, case: ScaledCase, state: TornState, error_energies: Array) -> Checks:
    """Test a state, given the estimated energy of its error on each piece. Collective."""
    context, weights = method.context, method.approximation.weights
    space = context.constraints.space
    # A load on constrained nodes alone moves nothing, so its effect on a free node counts too.
    nudges = case.forces[space.dofs] / weights[:, None]
    if state.pressed:  # likewise a pressure, which may hold an incompressible body at rest
        nudges = np.vstack([nudges, state.pressed.forces[space.dofs] / weights[:, None]])
    sizes = [np.abs(moves).max(initial=0) for moves in (state.displacement, nudges)]
    largest = total(context.comm, sizes, MPI.MAX).max() or 1.0

    # Dividing by the largest displacement keeps the squares finite, in any units.
    displacement, stiffness = state.displacement / largest, space.scatter(weights[:, None])
    energies = piece_energies(method, displacement)
    loaded = (case.forces / largest) ** 2 / stiffness
    equilibrium_error = _equilibrium_error(method, case, state)
    if (springs := _stiff_springs(method)) is not None:
        # The load on a stiff spring, such as h·T of the surroundings, hardly strains the body.
        is_stiff, own = springs
        stiffness[is_stiff] = own[is_stiff]
        loaded[is_stiff] = (own * (_LEAST_STRAIN * displacement) ** 2)[is_stiff]
        equilibrium_error = max(equilibrium_error, _imbalance(method, case, state, is_stiff, own))
    rounding = np.finfo(float).eps ** 2 * piece_sums(context, stiffness * displacement**2)
    of_loads = piece_sums(context, loaded)
    errors = error_energies / largest**2 + rounding
    work = energies.sum()
    if pressed := state.pressed:
        work += pressed.work / largest**2
        energies = energies + pressed.energies / largest**2
    work, noise = total(context.comm, [work, errors.sum()]) * largest**2
    return Checks(
        violation=state.violation / largest,
        equilibrium_error=equilibrium_error,
        stress_error=_stress_error(context, np.maximum(energies, of_loads), errors),
        energy=float(work / 2),
        noise=float(noise),
    )


def piece_sums(context: Context, values: Array) -> Array:
    """Return the sum of a torn vector over each of this rank's pieces."""
    space = context.constraints.space
    return np.add.reduceat(values, space.components * space.bounds[:-1])


def piece_energies(method: Method, displacement: Array) -> Array:
    """Return u·K·u on each of this rank's pieces, without the energy of springs or of a mass."""
    context, operator = method.context, method.operator
    strained, forces = displacement.copy(), np.empty_like(displacement)
    # A piece may move far more than it strains.
    context.guard(method.approximation.remove_rigid, strained)
    context.guard(_floating_part(operator).apply, strained, forces)
    return np.abs(piece_sums(context, strained * forces))


def _equilibrium_error(method: Method, case: ScaledCase, state: TornState) -> float:
    """Return the largest work of loads and reactions on a null mode of size 1, over their size."""
    context, constraints = method.context, method.context.constraints
    space, (held, reactions) = constraints.space, constraints.forces(state.reactions)
    forces, least = case.forces, 0.0
    if not method.operator.floating:
        # Stiff springs nearly cancel their loads, such as h·T of the surroundings, so only the net
        # force counts. Where there is none, round-off must not be measured against itself.
        sizes = np.abs(state.displacement[space.dofs]).sum(axis=1)
        least = _LEAST_FORCE * sizes @ method.approximation.weights
        forces = forces.copy()
        method.operator.subtract_resistance(state.displacement, forces)
    forces = forces[space.dofs]
    work = _work(space, space.points, forces)
    work += _work(space, space.block_points[held], reactions)
    own = [_size(forces) + least, _size(reactions), case.values.any(), *work]
    size, of_reactions, is_moved, *works = total(context.comm, own)
    if is_moved:  # the supports are then loads too
        size += of_reactions
    return float(np.abs(works).max() / (size or 1))


def _stiff_springs(method: Method) -> tuple[Mask, Array] | None:
    """Return the torn dofs under stiff springs, if any rank has some, and the diagonal of K."""
    if method.operator.floating:
        return None
    surface, own = method.approximation.surface, method.approximation.volume.diagonal()
    is_stiff = np.zeros(len(own), bool)
    if surface:
        is_stiff[surface.dofs] = surface.block.diagonal() > _STIFF * own[surface.dofs]
    return (is_stiff, own) if total(method.context.comm, [is_stiff.any()])[0] else None


def _imbalance(
    method: Method, case: ScaledCase, state: TornState, is_stiff: Mask, diagonal: Array
) -> float:
    """Return the error of equilibrium if stiff springs exert whatever the body needs of them.

    Their own k·u is so uncertain that it would hide any error.
    """
    context, constraints, u = method.context, method.context.constraints, state.displacement
    space, product = constraints.space, np.empty_like(u)

    def glued(torn: Array) -> Array:
        sums = multiply(constraints.set_up_prolongation(), torn, transposed=True)
        return sums.reshape(-1, space.components)

    context.guard(method.operator.apply, u, product)
    pressing = state.pressed.forces if state.pressed else 0.0
    residual = glued(case.forces - product - pressing)
    held, reactions = constraints.forces(state.reactions)
    residual[np.searchsorted(constraints.copies.masters, held)] += reactions
    residual[glued(1.0 * is_stiff) != 0] = 0
    context.guard(_floating_part(method.operator).apply, u, product)
    size = _size(glued(product + pressing)) + _LEAST_FORCE * diagonal @ np.abs(u)
    work = _work(space, constraints.copies.points, residual)
    *rest, size = total(context.comm, [*work, size])
    return float(np.abs(rest).max() / (size or 1))


def _floating_part(operator: Operator) -> Operator:
    """Return an operator without its springs and mass, whose round-off may swamp the rest."""
    return Operator({term: factor for term, factor in operator.terms.items() if term.floating})


def _work(space: Space, points: Array, forces: Array) -> Array:
    """Return the work of forces (n, c) at some points on the body's null modes of size 1."""
    boxes = space.mesh.summary.part_boxes
    low, high = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
    centre, radius = (low + high) / 2, np.linalg.norm(high - low) / 2
    # The modes are affine, so their work follows from the forces' sums and first moments.
    modes = space.mesh.null_modes(np.eye(space.dimension + 1)[:, 1:])
    modes = np.concatenate([modes[:1], (modes[1:] - modes[0]) / radius])
    return np.tensordot(np.vstack([forces.sum(axis=0), (points - centre).T @ forces]), modes, 2)


def _size(forces: Array) -> float:
    """Return the sum of the lengths of forces (n, c)."""
    return float(np.sqrt(np.einsum("nc,nc->n", forces, forces)).sum())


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
