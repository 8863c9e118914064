import numpy as np
import pytest
from instruction_sets import each_instruction_set  # noqa: F401
from pieces import refine, shape_of, with_law

from afieti_mpi.operators.blocks import null_space_projections
from afieti_mpi.physics.solid import rigid_motions as motions
from afieti_mpi.splines.nurbs import Nurbs


def test_motions_are_translations_then_right_handed_rotations():
    points = np.random.default_rng(0).standard_normal((4, 3))
    for axis, unit in enumerate(np.eye(3)):
        np.testing.assert_array_equal(motions(points)[:, :, axis], [unit] * 4)
        np.testing.assert_array_equal(motions(points)[:, :, 3 + axis], np.cross(unit, points))
    np.testing.assert_array_equal(motions(points[:, :2]), motions(points)[:, :2, [0, 1, 5]])


@pytest.mark.parametrize("elements", [(1, 1), (5, 8), (1, 1, 1), (3, 2, 6)])
@pytest.mark.parametrize(("length", "offset"), [(1, 0), (1, 1e6), (1e4, 0)])
@pytest.mark.parametrize("physics", ["heat", "solid", "vector"])
def test_removal_is_the_orthogonal_projection(elements, length, offset, physics):
    d = len(elements)
    slant = np.eye(d) + (length - 1) / d  # stretches along the diagonal
    shapes = [shape_of("rational", d, seed=seed) for seed in range(2)]
    shapes = [
        Nurbs(s.bases, np.tensordot(slant, s.coefficients, 1) + offset, s.weights) for s in shapes
    ]
    pieces = [with_law(refine(shape, 2, elements), physics, True) for shape in shapes]
    for piece, remove in zip(pieces, null_space_projections(pieces), strict=True):
        geometry = piece.geometry
        corner = geometry.coefficients[:, *[slice(1)] * d]
        moved = Nurbs(geometry.bases, geometry.coefficients - corner, geometry.weights)
        modes = piece.law.null_modes(moved.refined(piece.bases).coefficients.reshape(d, -1).T)
        basis = np.linalg.qr(modes.swapaxes(0, 1).reshape(-1, modes.shape[2]))[0]
        x = np.random.default_rng(1).standard_normal(len(basis))
        expected = x - basis @ (basis.T @ x)
        remove(x)
        np.testing.assert_allclose(x, expected, rtol=0, atol=1e-14 * length + 1e-14)
