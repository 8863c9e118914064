"""The jump operator B, for which B·u = c enforces interfaces and supports, and the scaled B_D.

A rank's rows are those of its copies, and then those of its constrained directions. Z, L, F and N
are those of `constraints/`. Every function is collective.
"""

import numpy as np
from scipy.sparse import csr_array, vstack

from ...base.arrays import Array, Indices
from ...constraints.constraints import Constraints
from ...constraints.interfaces import Copies
from ...constraints.space import Space
from ...parallel.rows import Rows


def jump(constraints: Constraints) -> Rows:
    """Return B: each copy less what its masters make of it, and each constrained direction."""
    copies = constraints.copies
    following, masters = (
        copies.prolongation(copies.others),
        _selection(copies.space, copies.masters),
    )
    return _copies_less(copies, following, constraints.dirichlet_rows(), masters)


def scaled_jump(constraints: Constraints, weights: Array) -> Rows:
    """Return B_D, where B_Dᵀ = (I − Z·F·L)·J and J is the plain right inverse of B."""
    copies = constraints.copies
    averaging = constraints.free(copies.averaging(weights, copies.others), transposed=True)
    gluing = copies.prolongation().transposed()
    return _copies_less(copies, averaging, constraints.nodal_rows(), gluing)


def _copies_less(copies: Copies, left: Rows, held: Rows, right: Rows) -> Rows:
    """Return the copies' rows of I − left·right, above held·right."""
    product = left.with_matrix(csr_array(vstack([-left.matrix, held.matrix], "csr"))) @ right
    identity = _selection(copies.space, copies.others, empty=held.matrix.shape[0])
    return product.with_matrix(product.matrix + identity.matrix)


def _selection(space: Space, nodes: Indices, empty: int = 0) -> Rows:
    """Return the rows of the identity on the torn dofs of some nodes, above some empty ones."""
    bounds = space.components * space.rank_bounds
    columns = bounds[space.comm.rank] + space.dofs[nodes].ravel().astype(np.int64)
    entries = np.arange(len(columns)), columns, 1.0
    return Rows.of(space.comm, len(columns) + empty, bounds, entries)
