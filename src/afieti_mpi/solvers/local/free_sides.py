"""The harmonic extension from some of a piece's sides, which leaves the others free.

An extension from the whole boundary drops to zero on a free side within one element of the side
that it starts from. Its energy then grows like the aspect ratio of that element, which on a graded
mesh is in the thousands. With natural conditions on the free sides it does not depend on the mesh.
"""

from functools import reduce
from itertools import cycle
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array

from ...base.arrays import Array, Indices, Mask
from ...kernels.dispatch import Map, in_turn, kron_map
from ...splines.banded import dense
from .kronecker_sum import KroneckerSum


class FreeSides:
    """H = s⁻¹·B·X·B⁻¹·s for one piece's s·Â·s, from the held sides Γ to all its other dofs.

    In each direction B has one column per held end, and the eigenvectors that vanish at those ends,
    to which the former are M-orthogonal. In that basis Â is diagonal away from Γ, so the sparse X
    finds the modes there from those on Γ.

    Args:
        matrix: The Kronecker sums of some pieces.
        piece: The number of ours among them.
        scaling: Its s, of shape (components, n₁, …, n_d).
        held: Which sides belong to Γ, of shape (d, 2). At least one must.
        with_sides: Whether the extension keeps the values on Γ, rather than being zero there.
    """

    def __init__(
        self, matrix: KroneckerSum, piece: int, scaling: Array, held: Mask, with_sides: bool
    ) -> None:
        c, *shape = scaling.shape
        ends = [np.array([0, n - 1])[sides] for n, sides in zip(shape, held, strict=True)]
        free = np.ones(shape, dtype=bool)
        for axis, at in enumerate(ends):
            np.moveaxis(free, axis, 0)[at] = False
        lines = [_modes_along(matrix, piece, axis, at) for axis, at in enumerate(ends)]
        by_component = list(zip(*lines, strict=True))
        self._before, self._after = scaling.ravel(), ((free | with_sides) / scaling).ravel()
        self._from_modes, self._to_loads = _both_ways([[m.basis for m in x] for x in by_component])
        inverses = [[modes.inverse for modes in own] for own in by_component]
        self._to_modes, self._from_loads = _both_ways(inverses)

        # A row of X on Γ is that of the identity. Any other has one entry per held side.
        nodes, index = np.arange(free.size).reshape(shape), np.indices(shape, sparse=True)
        columns = np.empty((c, held.sum(), *shape), dtype=np.int32)
        values = np.empty(columns.shape)
        for component, own in enumerate(by_component):
            sums = reduce(np.add.outer, [m.eigenvalues for m in own]) + matrix.masses[piece]
            factors, side = np.divide(-1, sums, where=free, out=np.zeros(shape)), 0
            for axis, at in enumerate(ends):
                for end, coupling in zip(at, own[axis].couplings.T, strict=True):
                    values[component, side] = factors * coupling[index[axis]]
                    columns[component, side] = np.where(free, nodes.take([end], axis), nodes)
                    side += 1
            values[component, 0][~free] = 1
            columns[component] += component * free.size
        starts = np.arange(0, columns.size + 1, held.sum(), dtype=np.int32)
        arrays = np.moveaxis(values, 1, -1).ravel(), np.moveaxis(columns, 1, -1).ravel(), starts
        self._elimination = csr_array(arrays, (scaling.size,) * 2)
        self._elimination_transposed = self._elimination.T

    def extend(self, x: Array, out: Array) -> None:
        """Write H·x, for which only the values of x on Γ count."""
        self._to_modes(x * self._before, out)
        self._from_modes(self._elimination @ out, out)
        out *= self._after

    def extend_transposed(self, x: Array, out: Array) -> None:
        """Write Hᵀ·x, which is zero but on Γ."""
        self._to_loads(x * self._after, out)
        self._from_loads(self._elimination_transposed @ out, out)
        out *= self._before


class _Modes(NamedTuple):
    """The basis of one direction and one component."""

    basis: Array  # B
    inverse: Array  # B⁻¹
    eigenvalues: Array  # the diagonal of Bᵀ·K·B, with 0 at the held ends
    couplings: Array  # its columns at the held ends


def _modes_along(matrix: KroneckerSum, piece: int, axis: int, ends: Indices) -> list[_Modes]:
    """Return the modes of each component of a piece along an axis."""
    direction, moduli = matrix.directions[axis], matrix.moduli[piece, :, axis]
    values, slopes = map(dense, direction.basis.collocation(direction.points))
    own = 0 if direction.shared else piece
    pairs = zip(direction.stiffness_weights[own], direction.mass_weights[own], strict=True)
    found = [_modes(slopes.T * k @ slopes, values.T * m @ values, ends) for k, m in pairs]
    return [
        _Modes(basis, inverse, modulus * eigenvalues, modulus * couplings)
        for modulus, (basis, inverse, eigenvalues, couplings) in zip(moduli, cycle(found))
    ]


def _modes(stiffness: Array, mass: Array, ends: Indices) -> _Modes:
    size = len(mass)
    inner = np.setdiff1d(np.arange(size), ends)
    basis, inverse, eigenvalues = np.eye(size), np.eye(size), np.zeros(size)
    block = np.ix_(inner, inner)
    if len(inner):
        values, basis[block] = eigh(stiffness[block], mass[block])
        eigenvalues[inner] = np.maximum(values, 0)
        if not len(ends):
            eigenvalues[0] = 0  # that of the constants, whose round-off could outweigh the others
    inverse[inner] = basis[:, inner].T @ mass
    basis[np.ix_(inner, ends)] = -basis[block] @ inverse[np.ix_(inner, ends)]
    return _Modes(basis, inverse, eigenvalues, basis.T @ stiffness @ basis[:, ends])


def _both_ways(factors: list[list[Array]]) -> tuple[Map, Map]:
    """Return the map that has one Kronecker product per component, and its transpose."""
    return (
        in_turn([kron_map(own, 1) for own in factors]),
        in_turn([kron_map([m.T for m in own], 1) for own in factors]),
    )
