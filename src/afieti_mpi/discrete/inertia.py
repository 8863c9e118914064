"""The mass of a body, its centre, and its inertia tensor."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..base.arrays import Array
from ..fem.basis import CellBasis
from ..fem.batch import batches_of
from ..fem.quadrature import volume_quadrature
from ..fem.tiles import tiles
from ..mesh.local import LocalMesh
from ..mesh.regions import rows
from ..parallel.comm import Steps, in_step
from ..physics.properties import require
from ..problem.conditions import Densities
from ..problem.fields import finite
from ..splines.gauss import gauss

# Gauss points per axis of a knot span. Three are exact for a multilinear map of uniform density,
# and eight integrate a third of a circle to about 1e-9.
_MULTILINEAR_ORDER, _CURVED_ORDER = 3, 8


@dataclass(frozen=True, eq=False)
class Inertia:
    """The moments of a distribution of mass. In 2D they are per thickness."""

    mass: float
    centre: Array  # (d,)
    tensor: Array  # ∫ ρ·(|r|²·I − r⊗r) about the centre; in 2D only that about z, as (1, 1)


def uniform_densities(mesh: LocalMesh, densities: Densities) -> Array:
    """Return the density of each of this rank's pieces, or 0 if it is graded or not given."""
    numbers, found = np.array([piece.patch for piece in mesh.pieces]), np.zeros(len(mesh.pieces))
    for patches, density in densities:
        if density.constant:
            own = slice(None) if patches is None else np.isin(numbers, list(patches))
            found[own] = density(np.zeros((1, mesh.dimension)))[0]
    return found


def inertia_of(comm: MPI.Intracomm, mesh: LocalMesh, densities: Densities) -> Inertia | None:
    """Integrate the density over the body; return None if it has no mass, or a patch no density.

    The rule follows the geometry and the density's jumps, and does not grow with the mesh.
    Collective.
    """
    if sum(len(p) if p else mesh.summary.patches for p, _ in densities) < mesh.summary.patches:
        return None
    d, boxes = mesh.dimension, mesh.summary.part_boxes
    origin = boxes.mean(axis=(0, 1))  # so that a body far from the origin loses no digits
    moments = np.zeros((d + 1, d + 1))  # of 1, x, y and z
    with in_step(comm) as steps:
        for basis, density in _sampled_densities(mesh, densities, steps):
            powers = np.vstack([np.ones(basis.dx.size), (rows(basis.x) - origin).T])
            moments += (powers * (density * basis.dx).ravel()) @ powers.T
        moments = steps(moments)
    mass, first = float(moments[0, 0]), moments[0, 1:]
    if not mass:
        return None
    second = moments[1:, 1:] - np.outer(first, first) / mass
    tensor = np.trace(second) * np.eye(3) - second if d == 3 else np.array([[np.trace(second)]])
    return Inertia(mass, origin + first / mass, tensor)


def _sampled_densities(
    mesh: LocalMesh, densities: Densities, steps: Steps
) -> Iterator[tuple[CellBasis, Array]]:
    """Yield bases that cover the body's mass, each with the density at its points. Collective."""
    uniform = uniform_densities(mesh, densities)
    for batch in batches_of(mesh, [(k, None) for k in np.flatnonzero(uniform).tolist()]):
        maps = batch.geometry
        is_multilinear = maps.weights is None and all(b.degree == 1 for b in maps.bases)
        order = _MULTILINEAR_ORDER if is_multilinear else _CURVED_ORDER
        for tile in tiles(batch, [gauss(b.edges, order) for b in maps.bases]):
            yield tile, uniform[tile.batch.indices, None]
    for patches, density in densities:
        if density.constant:
            continue
        rule = volume_quadrature(mesh, patches, steps).resolving("density", density, steps)
        for points in rule.of_cells(_CURVED_ORDER, 4):
            for basis in rule.bases_at(points):
                x = rows(basis.x)
                values = finite(density(x), x, "density")[:, 0]
                require(values >= 0, x, "", "the density is negative")
                yield basis, values
