"""The diagonal of an operator on the glued dofs, where ranks share blocks.

Beside a cut, a function of the block is a sum of several of the cutout's, so the torn diagonal does
not tell its entry. Products do: functions that lie over a degree apart share no element.
"""

from collections.abc import Sequence

import numpy as np

from ..base.arrays import Array
from ..constraints.interfaces import Copies
from ..operators.algebra import Operator
from ..splines.banded import Matrix
from ..splines.kronecker import kron_apply


def shared_diagonal(copies: Copies, operator: Operator, rest: Array | float) -> Array:
    """Return |Z|ᵀ times the diagonal in the blocks' functions, in the user's units. Collective.

    The operator may couple only functions that share an element. `rest` is added to its diagonal.
    """
    space, mesh = copies.space, copies.space.mesh
    diagonal = operator.unit * operator.diagonal()
    entries, probe = space.by_piece(diagonal), np.zeros(space.size)
    weights = {k: (cutout.weights(), mesh.pieces[k].weights) for k, cutout in mesh.cutouts.items()}
    period = mesh.degree + 1
    for component, *starts in np.ndindex(space.components, *[period] * space.dimension):
        colour = component, *(slice(start, None, period) for start in starts)
        for k, cutout in mesh.cutouts.items():
            ones = np.zeros_like(entries[k])
            ones[colour] = 1
            clampings = [segment.clamping for segment in cutout.segments]
            probe[space.slices[k]] = _mapped(clampings, ones, *weights[k]).ravel()
        forces = operator.times(probe) if mesh.cutouts else probe
        for k, cutout in mesh.cutouts.items():
            own = forces[space.slices[k]].reshape(entries[k].shape)
            inverses = (None if w is None else 1 / w for w in reversed(weights[k]))
            transposes = [segment.clamping.T for segment in cutout.segments]
            entries[k][colour] = _mapped(transposes, own, *inverses)[colour]
    by_node = copies.cuts.reaching().transposed().times((diagonal + rest)[space.dofs])
    rows = copies.block_prolongation()
    return rows.with_matrix(abs(rows.matrix)).transposed().times(by_node.ravel())


def _mapped(maps: Sequence[Matrix], x: Array, before: Array | None, after: Array | None) -> Array:
    """Return a Kronecker product's image of NURBS coefficients, given the weights of both."""
    if before is None or after is None:
        return kron_apply(maps, x)
    return np.asarray(kron_apply(maps, x * before) / after)
