"""The Neumann solve of pieces that have a surface term S, such as springs or convection.

No Kronecker sum has such a term, which may cover only part of a face, and act only along its
normal. So the springs are one more subdomain, as in the Neumann–Neumann method. With a matrix D
for the stiffness of the piece, they take the share Θ = (D + S)⁻¹·S of a displacement, and the piece
the rest. That serves from soft springs, where Θ = 0, to stiff ones, which hold like supports:

    N_S = E·N·Eᵀ + X·Θ·S⁻¹·Θᵀ·Xᵀ,    E = I − X·Θ·R,

where N is the solve without springs, R picks the springs' dofs, and X extends from them
harmonically. S acts on the boundary alone, so it does not change the harmonic extension.
"""

from functools import reduce
from operator import add

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from ...base.arrays import Array, Indices
from ...kernels.dispatch import Map
from ...operators.torn import TornOperator
from ...parallel.cholesky import Cholesky

# The diagonal of D is this share of the piece's. With less, springs that are nearly as stiff as an
# element add iterations: up to 45% at 0.25, and 120% at 0.1.
_SHARE = 0.7
# This share of its diagonal is added to D, since springs on a sliver of a face have a singular S.
_REGULARISATION = 1e-3


class SprungNeumann:
    """The map N_S, from the maps of the pieces without springs. Close it after use."""

    def __init__(
        self, operator: TornOperator, neumann: Map, extend: Map, extend_transposed: Map
    ) -> None:
        assert operator.surface is not None
        self._dofs, self._springs = operator.surface.dofs, operator.surface.block
        self._neumann, self._extend, self._extend_transposed = neumann, extend, extend_transposed
        diagonal = operator.volume.diagonal()
        scale = diags_array(np.sqrt(_SHARE * diagonal[self._dofs]))
        pattern = _face_mass(operator.surface.pointwise, self._dofs, operator)
        self._factor = Cholesky(csr_array(self._springs + scale @ pattern @ scale).sorted_indices())
        self._work, self._on_springs = np.empty_like(diagonal), np.zeros_like(diagonal)

    def __call__(self, x: Array, out: Array) -> None:
        dofs, work = self._dofs, self._work
        self._extend_transposed(x, work)
        yielding = self._factor.solve(x[dofs] + work[dofs]).copy()  # S⁻¹·Θᵀ·Xᵀ·x
        work[:] = x
        work[dofs] -= self._springs @ yielding
        self._neumann(work, out)
        self._on_springs[dofs] = self._factor.solve(self._springs @ (yielding - out[dofs]))
        self._extend(self._on_springs, work)
        work[dofs] = self._on_springs[dofs]
        out += work

    def close(self) -> None:
        """Free the factor of D + S."""
        self._factor.close()


def _face_mass(springs: csr_array, dofs: Indices, operator: TornOperator) -> csr_array:
    """Return the sum of the springs' blocks of each component, on each, with a unit diagonal.

    That is a mass matrix of the face. With it as the form of D, the share Θ is the same for short
    waves as for long ones, whereas a diagonal D would be far too stiff for the short ones. Only
    the pointwise part of the springs serves: that on the elements' means is singular.
    """
    bounds, components = operator.blocks.bounds, operator.mesh.components
    piece = np.searchsorted(bounds, dofs, side="right") - 1
    component, offset = np.divmod(dofs - bounds[piece], np.diff(bounds)[piece] // components)
    nodes, node = np.unique(bounds[piece] + offset, return_inverse=True)
    shape, rows = (len(dofs), len(nodes)), np.arange(len(dofs))
    picks = [csr_array((1.0 * (component == c), (rows, node)), shape) for c in range(components)]
    for pick in picks:
        pick.eliminate_zeros()
    trace = reduce(add, (pick.T @ springs @ pick for pick in picks))
    scale = diags_array(trace.diagonal() ** -0.5)
    unit = scale @ trace @ scale + _REGULARISATION * eye_array(len(nodes))
    return csr_array(reduce(add, (pick @ unit @ pick.T for pick in picks)))
