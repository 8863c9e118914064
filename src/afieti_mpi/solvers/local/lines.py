"""Fast diagonalisation of the short directions of a piece, with banded solves along the long one.

With K and M for the long direction, a component's Kronecker sum is Â = Mₛ ⊗ K + Kₛ ⊗ M, where Kₛ
and Mₛ belong to the cross-section. In the modes of the cross-section it falls apart into one banded
matrix K + λ·M per eigenvalue λ. So time and memory are linear in the length.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.linalg.lapack import dtbtrs
from scipy.sparse import csr_array

from ...base.arrays import Array
from ...splines.kronecker import along
from .kronecker_sum import AxisPencil


class LineSolver:
    """The same local solver as `FastDiagonalization`, for a piece that is long along `axis`.

    `sections` holds the pencils of the other directions, by component and then by direction.
    `matrices` holds the long direction's K and M, by component.
    """

    def __init__(
        self,
        axis: int,
        sections: Sequence[Sequence[AxisPencil]],
        matrices: Sequence[tuple[csr_array, csr_array]],
        shift: float,
        scaling: Array | None,
    ) -> None:
        self._components = [
            _Component(section, *pair, shift)
            for section, pair in zip(sections, matrices, strict=True)
        ]
        shape = list(self._components[0].shape)
        shape.insert(axis, shape.pop())
        self._shape = (len(matrices), *shape)
        self._order = (0, *(1 + a for a in range(len(shape)) if a != axis), 1 + axis)
        scale = 1.0 if scaling is None else self._long_axis_last(scaling).copy()
        inverse = 1 / scale
        self.neumann = partial(self._apply, _Component.neumann, inverse, inverse)
        self.schur = partial(self._apply, _Component.schur, scale, scale)
        self.extend = partial(self._apply, _Component.extend, scale, inverse)
        self.extend_transposed = partial(self._apply, _Component.extend_transposed, inverse, scale)

    def close(self) -> None:
        """Do nothing, since the solver holds only arrays."""

    def _apply(
        self,
        method: Callable[["_Component", Array], Array],
        before: Array | float,
        after: Array | float,
        x: Array,
        out: Array,
    ) -> None:
        values = np.multiply(before, self._long_axis_last(x), order="C")
        for component, part in zip(self._components, values, strict=True):
            part[:] = method(component, part)
        np.multiply(after, values, out=self._long_axis_last(out))

    def _long_axis_last(self, dofs: Array) -> Array:
        return dofs.reshape(self._shape).transpose(self._order)


class _Component:
    """The four maps for one component, on arrays whose last axis is the long one.

    Each map may overwrite its argument. A field is zero on the boundary if and only if it is so in
    the arrow modes, so the interior can be eliminated in them.
    """

    def __init__(
        self, section: Sequence[AxisPencil], stiffness: csr_array, mass: csr_array, shift: float
    ) -> None:
        self.shape = (*(len(pencil.modes) for pencil in section), mass.shape[0])
        self._stiffness, self._mass = stiffness, mass
        self._modes = [pencil.modes for pencil in section]
        self._arrows = [pencil.arrow_matrix() for pencil in section]
        self._arrow_modes = [pencil.arrow_modes for pencil in section]
        self._arrow_inverses = [pencil.arrow_inverse for pencil in section]
        self._interior = (slice(1, -1),) * len(self.shape)
        eigenvalues = _sums([pencil.eigenvalues for pencil in section])
        self._neumann_factor = _neumann_factor(stiffness, mass, eigenvalues + shift)
        eigenvalues = _sums([pencil.arrow[0, 1:-1] for pencil in section])
        bands = _bands(stiffness[1:-1, 1:-1], mass[1:-1, 1:-1], eigenvalues)
        self._interior_factor = _cholesky(bands) if bands.size else None

    def neumann(self, load: Array) -> Array:
        modal = _across(self._modes, load, transposed=True)
        return _across(self._modes, _solve(self._neumann_factor, modal))

    def schur(self, values: Array) -> Array:
        return self._boundary_forces(self._multiply(self._harmonic(values)))

    def extend(self, values: Array) -> Array:
        return self._inside(_across(self._arrow_modes, self._harmonic(values)))

    def extend_transposed(self, load: Array) -> Array:
        modal = _across(self._arrow_modes, self._inside(load), transposed=True)
        field = np.zeros(self.shape)
        field[self._interior] = self._response(modal)
        return self._boundary_forces(modal + self._multiply(field))

    def _harmonic(self, values: Array) -> Array:
        """Return the harmonic extension of the boundary values, in the arrow modes."""
        values[self._interior] = 0
        field = _across(self._arrow_inverses, values)
        field[self._interior] = 0
        field[self._interior] = self._response(self._multiply(field))
        return field

    def _multiply(self, field: Array) -> Array:
        """Return Â·field, in the arrow modes."""
        across = reduce(np.add, (along(arrow, field, a) for a, arrow in enumerate(self._arrows)))
        return np.asarray(along(self._stiffness, field, -1) + along(self._mass, across, -1))

    def _response(self, forces: Array) -> Array:
        """Return −Â_II⁻¹ times the interior part of the forces, in the arrow modes."""
        load = -forces[self._interior]
        return load if self._interior_factor is None else _solve(self._interior_factor, load)

    def _boundary_forces(self, modal: Array) -> Array:
        """Return the boundary part of forces that are given in the arrow modes."""
        modal[self._interior] = 0
        return _across(self._arrow_inverses, modal, transposed=True)

    def _inside(self, values: Array) -> Array:
        result = np.zeros(self.shape)
        result[self._interior] = values[self._interior]
        return result


def _across(matrices: Sequence[Array], values: Array, transposed: bool = False) -> Array:
    """Apply the Kronecker product of the matrices, or its transpose, to each cross-section."""
    for axis, matrix in enumerate(matrices):
        values = along(matrix.T if transposed else matrix, values, axis)
    return values


def _sums(eigenvalues: Sequence[Array]) -> Array:
    """Return the eigenvalues of a Kronecker sum, from those of its directions."""
    return np.ravel(reduce(np.add.outer, eigenvalues))


def _bands(stiffness: csr_array, mass: csr_array, multiples: Array) -> Array:
    """Return K + α·M for each multiple α, where [line, j, k] is the entry (j + k, j)."""
    size, width = mass.shape[0], np.subtract(*mass.nonzero()).max() + 1
    bands = np.zeros((2, size, width))
    for k in range(width):
        bands[:, : size - k, k] = stiffness.diagonal(k), mass.diagonal(k)
    return np.asarray(bands[0] + multiples[:, None, None] * bands[1])


def _cholesky(bands: Array) -> Array:
    """Factorise all lines as one block-diagonal matrix, in LAPACK's lower band storage."""
    storage = bands.reshape(-1, bands.shape[-1]).T
    return cholesky_banded(storage, overwrite_ab=True, lower=True, check_finite=False)


def _neumann_factor(stiffness: csr_array, mass: csr_array, multiples: Array) -> Array:
    """Factorise each K + α·M, however small α is beside the round-off of the singular K.

    Only the last pivot suffers from that. It does not change if the last function is replaced by
    the constant, which K annihilates exactly, and so it is computed from α·M·1 alone.
    """
    bands = _bands(stiffness, mass, multiples)
    bands[:, -1, 0] *= 2  # any pivot that is safely positive, until the true one is known
    factor, size = _cholesky(bands), mass.shape[0]
    couplings = np.outer(multiples, mass.sum(axis=1))
    eliminated = dtbtrs(factor, couplings.ravel(), uplo="L")[0].reshape(-1, size)[:, :-1]
    factor[0, size - 1 :: size] = np.sqrt(couplings.sum(axis=1) - (eliminated**2).sum(axis=1))
    return factor


def _solve(factor: Array, load: Array) -> Array:
    solution = cho_solve_banded((factor, True), load.ravel(), overwrite_b=True, check_finite=False)
    return solution.reshape(load.shape)
