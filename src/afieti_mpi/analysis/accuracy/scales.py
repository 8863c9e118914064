"""What an error is measured against.

That is the solution's own energy, unless the body has no stress. The energy of the whole hardly
sees the stress of a stiff part or the strain of a soft one, so each part is also held to its own.
"""

import numpy as np
from mpi4py import MPI

from ...base.arrays import Array
from ...fem.tiles import Tile, cut
from ...mesh.piece import Piece
from ...parallel.comm import together, total
from ...results.frame import Frame
from ...results.sample import Sample
from ...results.tiles import grids
from ...splines.gauss import gauss
from ...splines.kronecker import kron_apply
from .blocks import PieceBlocks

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
    blocks, rounding, motion = PieceBlocks(frame.comm, frame.equations.mesh), 0.0, 0.0
    mesh, size = blocks.mesh, blocks.mesh.summary.size
    stiffnesses = blocks.is_first * blocks.moduli * blocks.extents.prod(axis=1)
    sizes = blocks.combined(np.array([*map(_largest, frame.pieces, frame.dofs)]), np.maximum)
    for batch in mesh.batches:
        crowding = [np.sum(1 / np.diff(b.edges)) for b in mesh.pieces[batch.start].whole.bases]
        slopes = (_ROUND_OFF * sizes[batch, None] / blocks.extents[batch]) ** 2 @ crowding
        rounding += stiffnesses[batch] @ slopes
        motion += stiffnesses[batch] @ (sizes[batch] / size) ** 2
    rounding, motion, stiffness = total(frame.comm, [rounding, motion, stiffnesses.sum()])
    moment = 0.0
    if (rates := frame.acceleration) and frame.run.set_up and frame.run.set_up.mass:
        rate = np.linalg.norm(rates.linear) + size * np.linalg.norm(rates.angular)
        moment = float(frame.run.set_up.mass * rate * size)
    return rounding + frame.noise, motion, moment**2 / stiffness


def _largest(piece: Piece, dofs: Array) -> float:
    """Return the largest coefficient of the block's functions that a piece owns."""
    if cutout := piece.cutout:
        maps, weights = [segment.unclamping for segment in cutout.segments], cutout.weights()
        dofs = kron_apply(maps, dofs if weights is None else dofs * piece.weights)
        dofs = dofs if weights is None else dofs / weights
    return float(np.abs(dofs).max())


class Zones:
    """The parts that are judged each on its own. Making it, and each method, is collective.

    A zone is those blocks of one connected body whose moduli are of one order of magnitude. Its
    methods take and give, for each of our pieces, a value of its whole block.

    Attributes:
        labels: The zone of each of our pieces.
    """

    def __init__(self, blocks: PieceBlocks) -> None:
        comm, mesh = blocks.comm, blocks.mesh
        self._comm, self._blocks = comm, blocks
        orders = np.log10(blocks.moduli)
        own = [orders.max(initial=-np.inf), -orders.min(initial=np.inf)]
        highest, lowest = total(comm, own, MPI.MAX) * [1, -1]
        kinds = round(highest - lowest) + 1
        self.count = kinds * len(mesh.summary.part_boxes)
        self.labels = kinds * mesh.parts + np.rint(highest - orders).astype(int)

    def sums(self, *by_piece: Array) -> Array:
        """Return the sums of each array over each zone, (arrays, zones)."""
        once = (self._blocks.is_first * own for own in by_piece)
        return total(self._comm, [np.bincount(self.labels, own, self.count) for own in once])

    def worst(self, frame: Frame, missing: Array) -> tuple[float, int]:
        """Return the largest relative error of a zone, and its patch with the most error.

        `missing` is the energy of the error.
        """
        energies, volumes = energies_and_volumes(self._blocks, frame)
        references = np.maximum(energies, self.idle_energies(energies, volumes))
        errors, wholes = self.sums(missing, references + missing)
        ratios = errors / wholes.clip(1e-300)
        members = np.flatnonzero(self.labels == ratios.argmax()).tolist()
        own = max(((missing[k], -frame.pieces[k].patch) for k in members), default=(-1.0, 0))
        return float(np.sqrt(ratios.max())), -max(self._comm.allgather(own))[1]

    def idle_energies(self, energies: Array, volumes: Array) -> Array:
        """Return the energy below which a block has both little stress and little strain."""
        moduli = self._blocks.moduli
        sums = np.array([volumes, energies * moduli, energies / moduli]) @ self._blocks.is_first
        volume, stresses, strains = total(self._comm, sums)
        mean = np.minimum(stresses / moduli, strains * moduli) / volume
        return np.asarray(LEAST_STRESS**2 * volumes * mean)


def energies_and_volumes(blocks: PieceBlocks, frame: Frame) -> Array:
    """Give each piece about ∫ σ : ε and the volume of its block, as two rows. Collective."""
    found = np.zeros((2, len(frame.pieces)))
    with together(frame.comm), np.errstate(all="ignore"):
        for basis in grids(frame.pieces, _two_points):
            density = 2 * Sample(frame, basis)["energy"][0]
            found[:, basis.batch.indices] += np.sum([density * basis.dx, basis.dx], axis=2)
    return blocks.combined(found)


def _two_points(piece: Piece) -> list[Tile]:
    return cut(piece.bases, [gauss(basis.edges, 2) for basis in piece.bases])
