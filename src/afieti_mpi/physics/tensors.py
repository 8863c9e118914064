"""Symmetric tensors of space, stored as six components in the order xx, yy, zz, xy, yz, xz."""

import numpy as np

from ..base.arrays import Array

ROWS, COLUMNS = np.array([0, 1, 2, 0, 1, 0]), np.array([0, 1, 2, 1, 2, 2])
POSITIONS = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2]])  # of each entry (i, j) among the six
IN_PLANE, ACROSS = np.array([0, 1, 3]), np.array([2, 4, 5])
# A shear component stands twice in its matrix. Times these, a strain has engineering shears.
MULTIPLICITY = np.array([1.0, 1.0, 1.0, 2.0, 2.0, 2.0])
# Near a double root the cubic's closed form loses half of its digits. Up to this it keeps 13.
_NEARLY_DOUBLE = 1 - 1e-6


def symmetric_part(gradient: Array) -> Array:
    """Return the six components, (6, …), of the symmetric part of matrices (d, d, …)."""
    result = np.zeros((6, *gradient.shape[2:]))
    for k in range(6) if len(gradient) == 3 else IN_PLANE:
        result[k] = (gradient[ROWS[k], COLUMNS[k]] + gradient[COLUMNS[k], ROWS[k]]) / 2
    return result


def as_matrices(tensors: Array) -> Array:
    """Return symmetric tensors as matrices (n, 3, 3), from their components (n, 6)."""
    return np.ascontiguousarray(tensors[:, POSITIONS])


def from_principal(values: Array, frames: Array) -> Array:
    """Return Σ vₐ·eₐ⊗eₐ, (n, 6), from values (n, 3) and frames (n, 3, 3) whose rows are the eₐ."""
    return np.asarray((values[:, None, :] @ (frames[:, :, ROWS] * frames[:, :, COLUMNS]))[:, 0])


def bond_matrices(frames: Array) -> Array:
    """Return the matrices B, (n, 6, 6), that take a stress from the frames' axes to x, y and z.

    A stiffness on engineering shear strains turns into B·C·Bᵀ.
    """
    e = np.ascontiguousarray(frames.transpose(2, 1, 0))  # With the points last, all rows are long.
    bond = np.empty((6, 6, len(frames)))
    for row, i, j in zip(bond, ROWS, COLUMNS, strict=True):
        np.multiply(e[i], e[j], out=row[:3])
        row[3:] = e[i, ROWS[3:]] * e[j, COLUMNS[3:]] + e[i, COLUMNS[3:]] * e[j, ROWS[3:]]
    return np.ascontiguousarray(bond.transpose(2, 0, 1))


def von_mises(stress: Array) -> Array:
    """Return the equivalent stress, from the six components along the first axis."""
    squares = 6 * np.einsum("i...,i...->...", stress[3:], stress[3:])
    for i in range(3):
        squares += (stress[i] - stress[(i + 1) % 3]) ** 2
    return np.asarray(np.sqrt(squares / 2))


def tresca(stress: Array) -> Array:
    """Return the largest difference of principal stresses, from six components along axis 0."""
    values = principal(stress)
    return np.asarray(values[0] - values[2])


def principal(tensors: Array) -> Array:
    """Return the falling principal values, (3, …), from the six components along the first axis.

    A tensor that is not finite gives NaN.
    """
    flat = tensors.reshape(6, -1)
    with np.errstate(all="ignore"):  # These are the trigonometric roots of the deviator's cubic.
        mean, size = flat[:3].mean(axis=0), von_mises(flat) / 3
        scale = np.where(size > 0, size, 1.0)
        (a, b, c), (xy, yz, xz) = (flat[:3] - mean) / scale, flat[3:] / scale
        cosine = (a * b * c + 2 * xy * yz * xz - a * yz**2 - b * xz**2 - c * xy**2) / 2
        thirds = np.array([[0], [-2 * np.pi], [2 * np.pi]])
        values = mean + 2 * size * np.cos((np.arccos(cosine) + thirds) / 3)
    double = np.flatnonzero(np.abs(cosine) > _NEARLY_DOUBLE)
    values[:, double] = np.linalg.eigvalsh(as_matrices(flat[:, double].T)).T[::-1]
    return np.asarray(values.reshape(3, *tensors.shape[1:]))
