"""The further levels of the coarse problem: spline spaces, each within the one before it."""

import numpy as np

from ...constraints.interfaces import Copies
from ...constraints.space import Space
from ...mesh.local import LocalMesh
from ...parallel.comm import together
from ...parallel.rows import Rows
from .transfer import Transfer

_ROUND_OFF = 1e-10  # of a weight of knot insertion


def refinements(mesh: LocalMesh, coarse: Copies) -> list[Rows]:
    """Return for each further level the map from its glued dofs to those of the one before.

    `coarse` is the first level of the mesh. The call is collective.
    """
    comm, c, finer = coarse.space.comm, mesh.components, coarse
    found: list[Rows] = []
    while finer.space.mesh.summary.solver == "splines":
        level = mesh.coarsen(len(found) + 1)
        with together(comm):
            coarser = Copies(Space(comm, level))
            directions = np.tile(np.eye(c), (len(finer.masters), 1))
            rows = Transfer(coarser.space, finer.space).rows(finer.masters.repeat(c), directions)
        refinement = coarser.prolongation().after(rows)
        # Going to a cutout's own functions and back leaves round-off where there are no entries.
        refinement.matrix.data[np.abs(refinement.matrix.data) < _ROUND_OFF] = 0
        refinement.matrix.eliminate_zeros()
        found.append(refinement)
        finer = coarser
    return found
