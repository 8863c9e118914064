"""What an error is measured against.

That is the solution's own energy, unless the body has no stress. The energy of the whole hardly
sees the stress of a stiff part or the strain of a soft one, so each part is also held to its own.
"""

import numpy as np
from mpi4py import MPI

from ...base.arrays import Array
from ...mesh.local import LocalMesh
from ...parallel.comm import total
from ...results.frame import Frame

# A part or a point that carries next to nothing counts as carrying this share of the mean stress.
LEAST_STRESS = 0.25
# A body that expands freely has no stress. If the error is all that it has, that is measured
# against this share of the stress that a restraint would cause.
_FREE_EXPANSION = 0.01
# A stress stands out from its error if its energy is this many times as large.
_STANDING_OUT = 4.0
# An error up to this many times the solver's own is put down to the solver. So is the whole stress
# up to the second number, since the solver underrates what is smooth.
_NOISE, _ALL_NOISE = 3.0, 300.0
# The coefficients of a field, and the loads that a free body's inertia cancels, are uncertain by
# these shares of their size. The second allows for a slender body.
_ROUND_OFF, _CANCELLED = 2e-16, 1e-12


def noise_of(frame: Frame, mesh: LocalMesh) -> float:
    """Return the energy of what round-off and the iteration leave in a solution. Collective."""
    comm, volumes = frame.comm, mesh.extents.prod(axis=1)
    rounding = 0.0
    for batch in mesh.batches:
        crowding = [np.sum(1 / np.diff(basis.edges)) for basis in mesh.pieces[batch.start].bases]
        sizes = np.array([np.abs(dofs).max() for dofs in frame.dofs[batch]])
        slopes = (_ROUND_OFF * sizes[:, None] / mesh.extents[batch]) ** 2 @ crowding
        rounding += (mesh.moduli * volumes)[batch] @ slopes
    noise, stiffness = total(comm, [rounding, mesh.moduli @ volumes])
    if (rates := frame.acceleration) and frame.run.set_up and frame.run.set_up.mass:
        size = np.linalg.norm(np.ptp(mesh.summary.part_boxes, axis=(0, 1)))
        rate = np.linalg.norm(rates.linear) + size * np.linalg.norm(rates.angular)
        noise += (_CANCELLED * frame.run.set_up.mass * rate * size) ** 2 / stiffness
    return float(noise + frame.noise)


def share_that_counts(missing: float, energy: float, unrestrained: float, noise: float) -> float:
    """Return the factor, from 0 to 1, of the squared errors of a body with little or no stress.

    The arguments are the energies of the error, of the stress, of the strain with its thermal part,
    and of the noise.
    """
    if not missing or missing + energy <= _ALL_NOISE**2 * noise:
        return 0.0
    share = max(1 - _NOISE**2 * noise / missing, 0.0)
    if energy < _STANDING_OUT * missing and unrestrained:
        share *= min(max(energy, missing) / (_FREE_EXPANSION**2 * unrestrained), 1.0)
    return share


class Zones:
    """The parts that are judged each on its own. Making it, and each method, is collective.

    A zone is those pieces of one connected body whose moduli are of one order of magnitude.

    Attributes:
        labels: The zone of each of our pieces.
    """

    def __init__(self, comm: MPI.Intracomm, mesh: LocalMesh) -> None:
        self._comm, self._mesh = comm, mesh
        orders = np.log10(mesh.moduli)
        own = [orders.max(initial=-np.inf), -orders.min(initial=np.inf)]
        highest, lowest = total(comm, own, MPI.MAX) * [1, -1]
        kinds = round(highest - lowest) + 1
        self.count = kinds * len(mesh.summary.part_boxes)
        self.labels = kinds * mesh.parts + np.rint(highest - orders).astype(int)

    def sums(self, *by_piece: Array) -> Array:
        """Return the sums of each array over each zone, (arrays, zones)."""
        return total(self._comm, [np.bincount(self.labels, own, self.count) for own in by_piece])

    def idle_energies(self, energies: Array, volumes: Array) -> Array:
        """Return the energy below which a piece has both little stress and little strain."""
        moduli = self._mesh.moduli
        sums = [volumes.sum(), energies @ moduli, energies @ (1 / moduli)]
        volume, stresses, strains = total(self._comm, sums)
        mean = np.minimum(stresses / moduli, strains * moduli) / volume
        return np.asarray(LEAST_STRESS**2 * volumes * mean)
