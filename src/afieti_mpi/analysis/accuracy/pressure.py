"""What the pressure of a mixed form adds to the estimate of the error.

Both equations leave a residual. That of equilibrium is found as in any solid, with the pressure as
one more load. That of the volume is the defect δ = tr ε + p/λ₁, which the solution makes zero only
against its own pressures. It is what the finer pressures that are missing would remove, so they are
about 2μ·δ in size, and count with the energy 2μ·∫ δ² dx.
"""

from math import prod

import numpy as np

from ...base.arrays import Array
from ...discrete.system import System
from ...fem.batch import PieceBatch
from ...fem.tiles import tiles
from ...operators.coupling import ruled
from ...parallel.comm import together, total
from ...physics.incompressible import Mixed
from ...results.frame import Frame
from ...results.norms import square
from ...results.sample import Sample
from ...results.tiles import gauss_tiles, grids
from ...solvers.linear import RightHandSide

# A uniform pressure strains nothing. So a strain counts as this share of p/μ, at least.
_LEAST_STRAIN = 0.01


def pressure_terms(system: System, frame: Frame) -> list[tuple[float, RightHandSide]]:
    """Return any pressure of a frame as a load on a system of the same pieces. Collective."""
    if frame.pressures is None:
        return []
    mesh, space = system.mesh, system.space
    forces, identity = np.zeros((space.components, space.nodes)), np.eye(space.dimension)
    with together(frame.comm):
        for run in mesh.batches:
            members = np.array([k for k in range(run.start, run.stop) if len(frame.pressures[k])])
            if len(members):
                for batch, rules in ruled(PieceBatch.on(mesh, members, None, members)):
                    for basis in tiles(batch, rules):
                        flux = np.multiply.outer(identity, Sample(frame, basis).pressure)
                        basis.integrate(forces, flux=flux)
    return [(1.0, RightHandSide(space.scatter(forces.T), system.constraints.at_rest()))]


def with_defects(frame: Frame, energies: list[Array]) -> list[Array]:
    """Add each element's defect to its energies, in the proportion that its directions have.

    The call is collective.
    """
    if frame.pressures is None:
        return energies
    defects = [np.zeros(own[0].size) for own in energies]
    with together(frame.comm):
        for basis in grids(frame.pieces, gauss_tiles, _mixed(frame)):
            sample = Sample(frame, basis)
            shape = energies[sample.members[0]].shape[1:]
            elements = np.ravel_multi_index(sample.elements, shape)
            for k, own in zip(sample.members, sample.defect_energy * basis.dx, strict=True):
                defects[k] += np.bincount(elements, own, prod(shape))
    shares = ((own + 1e-200) / (own + 1e-200).sum(axis=0) for own in energies)
    triples = zip(energies, shares, defects, strict=True)
    scale = 1.0
    if frame.mode:  # one residual raises its value and the other lowers it, so the larger counts
        sums = total(frame.comm, [sum(map(np.sum, each)) for each in (energies, defects)])
        scale = sums.max() / (sums.sum() or 1.0)
    return [scale * (own + share * defect.reshape(own.shape[1:])) for own, share, defect in triples]


def least_energy(frame: Frame) -> float:
    """Return the energy against which an error counts, at least, under a pressure. Collective."""
    if frame.pressures is None:
        return 0.0
    energy = 0.0
    for basis in grids(frame.pieces, gauss_tiles, _mixed(frame)):
        moduli = np.array([piece.whole.modulus for piece in basis.batch.pieces])[:, None]
        energy += square(basis, Sample(frame, basis).pressure / np.sqrt(2 * moduli))
    return _LEAST_STRAIN**2 * float(total(frame.comm, [energy])[0])


def _mixed(frame: Frame) -> list[int]:
    return [k for k, piece in enumerate(frame.pieces) if isinstance(piece.law, Mixed)]
