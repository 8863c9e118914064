"""Anisotropic elasticity: an orthotropic or general stiffness, given along the material's axes."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from .axes import Axes
from .properties import Density, Property, require
from .solid import ROUND_OFF, Expansion, Solid
from .tensors import ACROSS, IN_PLANE, MULTIPLICITY, POSITIONS, bond_matrices

# Scaled to a unit diagonal, a stiffness with an eigenvalue below this is as good as singular.
_SINGULAR = 1e-12
# Mirrored entries of a given stiffness may differ by this share, as in a computed inverse.
_ASYMMETRY = 1e-8


@dataclass(frozen=True)
class Anisotropic(Solid):
    """The law σ = C : ε with up to 21 constants.

    `constants` holds either the nine orthotropic ones, E₁ E₂ E₃ ν₁₂ ν₁₃ ν₂₃ G₁₂ G₁₃ G₂₃, or the 36
    entries of the stiffness on engineering shear strains, in the order 11, 22, 33, 12, 23, 13.
    """

    constants: Property
    dimension: int
    plane_stress: bool = False
    density: Density | None = None
    expansion: Expansion | None = None
    axes: Axes = Axes()  # noqa: RUF009

    @property
    def uniform(self) -> bool:
        return self.constants.uniform and self.axes.uniform and super().uniform

    def tangent(self, points: Array, jacobians: Array | None = None) -> Array:
        d = self.dimension
        at = POSITIONS[:d, :d]
        stiffness = self._acting(points, jacobians).reshape(-1, 36)
        moduli = stiffness.take(np.add.outer(6 * at, at), axis=1)
        return np.broadcast_to(moduli, (len(points), d, d, d, d))

    def stiffness(self, points: Array | None, jacobians: Array | None = None) -> Array:
        """Return the material's stiffness in x, y and z, (n, 6, 6), or (1, 6, 6) if constant."""
        turn = bond_matrices(self.axes.frames(points, jacobians))
        back = np.ascontiguousarray(turn.swapaxes(1, 2))
        stiffness = turn @ stiffness_along_axes(self.constants, points) @ back
        if self.dimension == 2 and not self.plane_stress:
            coupling = np.abs(stiffness[:, IN_PLANE, 4:]).max(axis=(1, 2))
            require(
                coupling <= ROUND_OFF * np.abs(stiffness).max(axis=(1, 2)),
                None if self.constants.uniform and self.axes.uniform else points,
                self.constants.label,
                "its stiffness couples the plane to the shears yz or xz{at}, so it would warp "
                "along z, which plane strain cannot represent; solve in 3D",
            )
        return np.asarray(stiffness)

    def _acting(self, points: Array | None, jacobians: Array | None) -> Array:
        """Return the stiffness, from which plane stress has eliminated the strains across."""
        stiffness = self.stiffness(points, jacobians)
        if not self.plane_stress:
            return stiffness
        plane = stiffness[:, IN_PLANE]
        reduced = np.zeros_like(stiffness)
        relaxed = plane[:, :, IN_PLANE] + plane[:, :, ACROSS] @ _relaxation(stiffness)
        reduced[:, IN_PLANE[:, None], IN_PLANE] = relaxed
        return reduced

    def _stress(self, elastic: Array, points: Array | None, jacobians: Array | None) -> Array:
        return _times(self._acting(points, jacobians), elastic * MULTIPLICITY[:, None])

    def _completed(self, elastic: Array, points: Array | None, jacobians: Array | None) -> Array:
        strain = elastic * MULTIPLICITY[:, None]
        strain[ACROSS] = _times(_relaxation(self.stiffness(points, jacobians)), strain[IN_PLANE])
        return np.asarray(strain / MULTIPLICITY[:, None])


def stiffness_along_axes(constants: Property, points: Array | None) -> Array:
    """Return the stiffness (n, 6, 6) of 9 or 36 constants. Refuse one that is not stable."""
    values = constants.at(points)
    fault = "the stiffness is not positive definite{at}"
    if values.shape[1] == 36:
        stiffness = values.reshape(-1, 6, 6)
        mirrored, size = stiffness.swapaxes(1, 2), np.abs(values).max(axis=1)
        symmetric = np.abs(stiffness - mirrored).max(axis=(1, 2)) <= _ASYMMETRY * size
        constants.require(symmetric, points, "the stiffness is not symmetric{at}; give both halves")
        constants.require(_is_definite(stiffness), points, fault)
        return np.asarray((stiffness + mirrored) / 2)
    young, poisson, shear = np.hsplit(values, 3)
    positive = (young > 0).all(axis=1) & (shear > 0).all(axis=1)
    constants.require(np.asarray(positive), points, fault + ": young and shear must be positive")
    compliance = np.eye(3) / young[:, None]
    i, j = np.triu_indices(3, 1)
    compliance[:, i, j] = compliance[:, j, i] = -poisson / young[:, i]
    hint = ": poisson is too large for young; it lists nu12, nu13, nu23, and nu12 = -e2/e1 under s1"
    constants.require(_is_definite(compliance), points, fault + hint)
    stiffness = np.zeros((len(values), 6, 6))
    stiffness[:, :3, :3] = np.linalg.inv(compliance)
    stiffness[:, [3, 5, 4], [3, 5, 4]] = shear
    return stiffness


def _is_definite(matrices: Array) -> Array:
    diagonal = np.einsum("nii->ni", matrices)
    positive = (diagonal > 0).all(axis=1)
    if not positive.all():
        return np.asarray(positive)
    roots = np.sqrt(diagonal)
    scaled = matrices / roots[:, :, None] / roots[:, None] - _SINGULAR * np.eye(matrices.shape[1])
    try:
        np.linalg.cholesky(scaled)  # This is several times faster than the eigenvalues.
    except np.linalg.LinAlgError:
        lowest = np.linalg.eigvalsh(scaled)[:, 0]
        return np.asarray(lowest > lowest.min())
    return np.asarray(positive)


def _relaxation(stiffness: Array) -> Array:
    """Return the matrices (n, 3, 3) that give the strains across the plane in plane stress."""
    across = stiffness[:, ACROSS]
    return np.asarray(-np.linalg.solve(across[:, :, ACROSS], across[:, :, IN_PLANE]))


def _times(matrices: Array, vectors: Array) -> Array:
    """Multiply vectors (k, n) by one matrix each, or all by the same."""
    if len(matrices) == 1:
        return np.asarray(matrices[0] @ vectors)
    return np.asarray(np.einsum("nij,jn->in", matrices, vectors))
