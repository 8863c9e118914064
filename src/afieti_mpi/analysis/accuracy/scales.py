"""What an error is measured against.

That is the solution's own energy, unless the body has no stress. The energy of the whole hardly
sees the stress of a stiff part or the strain of a soft one, so each part is also held to its own.
"""

import numpy as np
from mpi4py import MPI

from ...base.arrays import Array
from ...fem.tiles import Tile, cut
from ...mesh.local import LocalMesh
from ...mesh.piece import Piece
from ...parallel.comm import together, total
from ...results.frame import Frame
from ...results.sample import Sample
from ...results.tiles import grids
from ...splines.gauss import gauss

# A part or a point that carries next to nothing counts as carrying this share of the mean stress.
LEAST_STRESS = 0.25
# A body that expands or falls freely has no stress. If the error is all that it has, that is
# measured against this share of the stress that a restraint would cause.
_OF_RESTRAINT = 0.01
# A stress stands out from its error if its energy is this many times as large.
_STANDING_OUT = 4.0
# A stress up to this many times the solver's error is put down to the solver, which underrates
# what is smooth.
_ALL_NOISE = 300.0
# In a field without any strain, the estimate's own solve leaves this share of its size.
_UNIFORM = 1e-8
_ROUND_OFF = 2e-16  # of a field's coefficients


def share_that_counts(missing: float, energy: float, unrestrained: float, *frames: Frame) -> float:
    """Return the factor, from 0 to 1, of the squared errors of a body with little or no stress.

    The numbers are the energies of the error, of the stress, and of the strain with any thermal
    part. They come from the frames, which are one solution on one or two meshes. Collective.
    """
    noise, motion, falling = np.sum([_scales(frame) for frame in frames], axis=0)
    if not missing or max(energy, missing - _UNIFORM**2 * motion) <= _ALL_NOISE**2 * noise:
        return 0.0
    if energy < _STANDING_OUT * missing and unrestrained + falling:
        return float(min(max(energy, missing) / (_OF_RESTRAINT**2 * (unrestrained + falling)), 1))
    return 1.0


def _scales(frame: Frame) -> tuple[float, float, float]:
    """Return the energies of the solver's error, of the motion if held, and of inertia if held."""
    assert frame.equations is not None
    mesh, rounding, motion = frame.equations.mesh, 0.0, 0.0
    size = mesh.summary.size
    stiffnesses = mesh.moduli * mesh.extents.prod(axis=1)
    for batch in mesh.batches:
        crowding = [np.sum(1 / np.diff(basis.edges)) for basis in mesh.pieces[batch.start].bases]
        sizes = np.array([np.abs(dofs).max() for dofs in frame.dofs[batch]])
        slopes = (_ROUND_OFF * sizes[:, None] / mesh.extents[batch]) ** 2 @ crowding
        rounding += stiffnesses[batch] @ slopes
        motion += stiffnesses[batch] @ (sizes / size) ** 2
    rounding, motion, stiffness = total(frame.comm, [rounding, motion, stiffnesses.sum()])
    moment = 0.0
    if (rates := frame.acceleration) and frame.run.set_up and frame.run.set_up.mass:
        rate = np.linalg.norm(rates.linear) + size * np.linalg.norm(rates.angular)
        moment = float(frame.run.set_up.mass * rate * size)
    return rounding + frame.noise, motion, moment**2 / stiffness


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

    def worst(self, frame: Frame, missing: Array) -> tuple[float, int]:
        """Return the largest relative error of a zone, and its patch with the most error.

        `missing` is the energy of the error in each of our pieces.
        """
        energies, volumes = energies_and_volumes(frame)
        references = np.maximum(energies, self.idle_energies(energies, volumes))
        errors, wholes = self.sums(missing, references + missing)
        ratios = errors / wholes.clip(1e-300)
        members = np.flatnonzero(self.labels == ratios.argmax()).tolist()
        own = max(((missing[k], -frame.pieces[k].patch) for k in members), default=(-1.0, 0))
        return float(np.sqrt(ratios.max())), -max(self._comm.allgather(own))[1]

    def idle_energies(self, energies: Array, volumes: Array) -> Array:
        """Return the energy below which a piece has both little stress and little strain."""
        moduli = self._mesh.moduli
        sums = [volumes.sum(), energies @ moduli, energies @ (1 / moduli)]
        volume, stresses, strains = total(self._comm, sums)
        mean = np.minimum(stresses / moduli, strains * moduli) / volume
        return np.asarray(LEAST_STRESS**2 * volumes * mean)


def energies_and_volumes(frame: Frame) -> Array:
    """Return about ∫ σ : ε and the volume of each of our pieces, as two rows. Collective."""
    found = np.zeros((2, len(frame.pieces)))
    with together(frame.comm), np.errstate(all="ignore"):
        for basis in grids(frame.pieces, _two_points):
            density = 2 * Sample(frame, basis)["energy"][0]
            found[:, basis.batch.indices] += np.sum([density * basis.dx, basis.dx], axis=2)
    return found


def _two_points(piece: Piece) -> list[Tile]:
    return cut(piece.bases, [gauss(basis.edges, 2) for basis in piece.bases])
