import numpy as np
import pytest
from pieces import shape_of

from afieti_mpi.splines.basis import Basis
from afieti_mpi.splines.nurbs import Nurbs, cofactors

LINE = np.linspace(0.05, 0.95, 6)


def test_a_ring_is_round():
    points = np.array([[1.0, 1, 0], [0, 1, 1]])[..., None] * [1, 2]
    ring = Nurbs((Basis(2), Basis(1)), points, np.outer([1, 0.5**0.5, 1], [1, 1]))
    radii = np.linalg.norm(ring.values([LINE, LINE]), axis=0)
    np.testing.assert_allclose(radii, np.broadcast_to(1 + LINE, radii.shape), rtol=1e-14)
    assert ring.weight([np.array([0.5]), LINE]) == pytest.approx((1 + 0.5**0.5) / 2)


@pytest.mark.parametrize("kind", ["polynomial", "rational"])
@pytest.mark.parametrize("d", [2, 3])
def test_the_derivatives_are_those_of_the_values(kind, d):
    shape = shape_of(kind, d)
    values, slopes = shape.jet([LINE] * d)
    np.testing.assert_allclose(values, shape.values([LINE] * d), rtol=1e-14)
    for axis, step in enumerate(1e-5 * np.eye(d)[..., None]):
        difference = shape.values(LINE + step) - shape.values(LINE - step)
        np.testing.assert_allclose(slopes[:, axis], difference / 2e-5, atol=1e-8)


@pytest.mark.parametrize("kind", ["polynomial", "rational"])
def test_refining_and_cutting_keep_the_map(kind):
    shape = shape_of(kind, 3)
    bases = [Basis(4).subdivided(3, 2), Basis(2).subdivided(2, 1), Basis(3)]
    np.testing.assert_allclose(shape.refined(bases).values([LINE] * 3), shape.values([LINE] * 3))
    box = [(0.2, 0.7), (0.0, 1.0), (0.5, 1.0)]
    expected = shape.values([a + (b - a) * LINE for a, b in box])
    np.testing.assert_allclose(shape.refined(bases, box).values([LINE] * 3), expected, rtol=1e-13)


@pytest.mark.parametrize("d", [2, 3])
def test_only_an_affine_map_has_one_jacobian(d):
    shape = shape_of("sheared", d)
    np.testing.assert_allclose(shape.jacobian, shape.jet([LINE] * d)[1].reshape(d, d, -1)[..., 4])
    assert Nurbs(shape.bases, shape.coefficients + 1e6).jacobian is not None
    bent = shape.coefficients.copy()
    bent[(1,) * (d + 1)] += 1e-9
    assert Nurbs(shape.bases, bent).jacobian is None
    assert Nurbs(shape.bases, shape.coefficients, shape_of("rational", d).weights).jacobian is None


@pytest.mark.parametrize("d", [2, 3])
def test_cofactors_are_the_inverse_times_the_determinant(d):
    matrices = np.random.default_rng(0).standard_normal((5, d, d))
    det, cofactor = cofactors(matrices.transpose(1, 2, 0))
    np.testing.assert_allclose(det, np.linalg.det(matrices))
    np.testing.assert_allclose((cofactor / det).T, np.linalg.inv(matrices))
