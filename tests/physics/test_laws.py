"""The laws against closed forms, and against what must not change when the axes turn."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from afieti_mpi import InputError
from afieti_mpi.physics.anisotropy import Anisotropic
from afieti_mpi.physics.axes import Axes
from afieti_mpi.physics.conduction import Conduction
from afieti_mpi.physics.elasticity import GradedIsotropic, Isotropic
from afieti_mpi.physics.properties import Property
from afieti_mpi.physics.solid import Expansion
from afieti_mpi.physics.tensors import as_matrices, principal

RANDOM = np.random.default_rng(0)
POINTS, GRADIENT = RANDOM.random((6, 3)), RANDOM.normal(size=(3, 3, 6))
HEAT = 100 * RANDOM.random(6)
TURN = Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix()
ROOT = RANDOM.normal(size=(6, 6))
GENERAL = Property(tuple((ROOT @ ROOT.T + np.eye(6)).ravel()))
PLY = Property((140.0, 10.0, 12.0, 0.3, 0.25, 0.45, 5.0, 4.0, 3.0))
E, NU, ALPHA = 7.0, 0.3, 1e-2
LAME = (E * NU / (1 + NU) / (1 - 2 * NU), E / 2 / (1 + NU))
EVEN = Expansion(Property((ALPHA,)), Property((20.0,)))
SPACES = [(3, False), (2, False), (2, True)]


def close(found, expected):
    np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), 1e-11, 1e-11)


def axes(first, second):
    return Axes(Property((*map(float, first), *map(float, second))))


def matrices(tensors):
    return as_matrices(tensors.T)


def isotropic_laws(d, thin):
    """Return one material in each form that can state it."""
    shared = d, thin, None, EVEN
    stiffness = np.diag([2, 2, 2, 1, 1, 1]) * LAME[1]
    stiffness[:3, :3] += LAME[0]
    graded = Property(("E", "nu"), lambda x: np.tile([E, NU], (len(x), 1)))
    return [
        Isotropic.of(LAME, *shared),
        GradedIsotropic(graded, *shared),
        GradedIsotropic(Property(LAME), *shared, form="lame"),
        Anisotropic(Property((E,) * 3 + (NU,) * 3 + (LAME[1],) * 3), *shared, axes(*TURN[:2])),
        Anisotropic(Property(tuple(stiffness.ravel())), *shared),
    ]


@pytest.mark.parametrize(("d", "thin"), SPACES)
def test_every_form_of_an_isotropic_material_obeys_hooke_s_law(d, thin):
    arguments = GRADIENT[:d, :d], POINTS[:, :d], None, HEAT
    for law in isotropic_laws(d, thin):
        stress, strain = matrices(law.stress(*arguments)), matrices(law.strain(*arguments))
        trace = np.trace(stress, axis1=1, axis2=2)
        thermal = np.multiply.outer(ALPHA * (HEAT - 20), np.eye(3))
        close(strain, ((1 + NU) * stress - NU * np.multiply.outer(trace, np.eye(3))) / E + thermal)
        close(strain[:, :d, :d], (GRADIENT[:d, :d] + GRADIENT[:d, :d].swapaxes(0, 1)).T / 2)
        close(law.energy(*arguments), (stress * (strain - thermal)).sum(axis=(1, 2)) / 2)
        if d == 2:
            close((stress if thin else strain)[:, 2], 0)
        modulus = E / (1 - NU) if thin else E / (1 - 2 * NU)
        close(law.thermal_stress(*arguments[1:]), modulus * thermal[:, :d, :d])


@pytest.mark.parametrize(("d", "thin"), SPACES)
def test_the_stress_is_the_tangent_s_less_the_thermal_one(d, thin):
    tilted = d == 3 or thin
    frame = axes(*TURN[:2]) if tilted else axes([1, 2, 0], [0, 1, 0])
    expansion = Expansion(Property((1e-2, 2e-2, 5e-2)), axes=frame)
    points, gradient = POINTS[:, :d], GRADIENT[:d, :d]
    for law in [
        Anisotropic(GENERAL if tilted else PLY, d, thin, None, expansion, frame),
        *isotropic_laws(d, thin),
    ]:
        tangent = law.tangent(points)
        close(tangent, tangent.transpose(0, 3, 4, 1, 2))
        close(tangent, tangent.swapaxes(1, 2))
        flux = np.einsum("nijkl,kln->nij", tangent, gradient)
        stress = matrices(law.stress(gradient, points, None, HEAT))
        close(stress[:, :d, :d], flux - law.thermal_stress(points, None, HEAT))
        if thin:  # The completed strain gives the same stress in space.
            strain = matrices(law.strain(gradient, points, None, HEAT))
            solid = Anisotropic(GENERAL, 3, False, None, expansion, frame)
            solid = (
                solid if getattr(law, "constants", None) is GENERAL else isotropic_laws(3, False)[0]
            )
            close(matrices(solid.stress(strain.T, None, None, HEAT)), stress)


def test_the_orthotropic_constants_mean_what_the_manual_says():
    strains = np.linalg.inv(Anisotropic(PLY, 3).stiffness(None)[0])
    close(strains[0], np.array([1, -0.3, -0.25, 0, 0, 0]) / 140)
    close(strains[1, 1:3], np.array([1, -0.45]) / 10)
    close(1 / np.diag(strains), [140, 10, 12, 5, 3, 4])


def test_a_ply_at_an_angle_has_the_modulus_of_laminate_theory():
    c, s = np.cos(0.5), np.sin(0.5)
    tangent = Anisotropic(PLY, 2, True, axes=axes([c, s, 0], [0, 1, 0])).tangent(POINTS[:1, :2])[0]
    i, j = np.array([0, 1, 0]), np.array([0, 1, 1])
    compliance = np.linalg.inv(tangent[i[:, None], j[:, None], i, j])
    close(compliance[0, 0], c**4 / 140 + s**4 / 10 + (1 / 5 - 2 * 0.3 / 140) * (c * s) ** 2)


def test_a_law_turns_with_its_axes():
    frame = axes(3 * TURN[:, 0], TURN[:, 0] + 0.1 * TURN[:, 1])  # neither unit nor orthogonal
    turned = np.einsum(
        "ia,jb,kc,ld,nabcd->nijkl", *[TURN] * 4, Anisotropic(GENERAL, 3).tangent(POINTS)
    )
    close(Anisotropic(GENERAL, 3, axes=frame).tangent(POINTS), turned)
    law, k = Conduction(Property((1.0, 2.0, 5.0)), 3, frame), TURN @ np.diag([1, 2, 5]) @ TURN.T
    close(law.tangent(POINTS)[:, 0, :, 0], k)
    close(law.flux(GRADIENT[:1].reshape(1, 3, 2, 3)), (-k @ GRADIENT[0]).reshape(3, 2, 3))


def test_free_expansion_along_the_axes_leaves_no_stress():
    frame, alpha = axes(*TURN.T[:2]), (1e-2, 2e-2, 5e-2)
    law = Anisotropic(GENERAL, 3, False, None, Expansion(Property(alpha), axes=frame), frame)
    gradient = np.multiply.outer(TURN @ np.diag(alpha) @ TURN.T, HEAT)
    close(law.stress(gradient, temperature=HEAT), 0)
    assert np.abs(law.stress(gradient)).max() > 1


def test_parametric_axes_follow_the_tangents_also_where_one_collapses():
    jacobians = np.tile(TURN @ [[2, 1, 1], [0, 3, 1], [0, 0, 4]], (3, 1, 1))
    jacobians[1], jacobians[2] = TURN * [1e-17, 1, 1], TURN * [1, 0, 1]
    close(Axes(None).frames(None, jacobians), TURN.T)
    plane = Axes(None).frames(None, np.array([[[0.0, -2], [3, 1]], [[0, -1], [0, 0]]]))
    close(plane, [[0, 1, 0], [-1, 0, 0], [0, 0, 1]])


def test_axes_may_fail_on_a_line_but_not_in_a_region():
    def hoop(x):
        return np.c_[-x[:, 1], x[:, 0], 0 * x, 1 + 0 * x[:, 0]]

    frames = Axes(Property(("hoop",), hoop), 1e-6).frames(np.array([[0.0, 0, 1], [2, 0, 0]]), None)
    close(frames[1], [[0, 1, 0], [0, 0, 1], [1, 0, 0]])
    close(frames[0] @ frames[0].T, np.eye(3))
    half = Axes(Property(("half",), lambda x: hoop(np.maximum(x - 1, 0)), "material 2"), 1e-6)
    with pytest.raises(InputError, match=r"material 2: the axes are parallel.* at \(0.5, 0, 0\)"):
        half.frames(np.array([[2.0, 0, 0], [0.5, 0, 0]]), None)


def test_plane_strain_refuses_what_leaves_the_plane():
    tilted, points = axes([1, 0, 1], [0, 1, 0]), POINTS[:, :2]
    with pytest.raises(InputError, match="plane strain cannot"):
        Anisotropic(PLY, 2, axes=tilted).tangent(points)
    law = Isotropic(LAME, 2, expansion=Expansion(Property((1.0, 2.0, 3.0)), axes=tilted))
    with pytest.raises(InputError, match="plane strain cannot"):
        law.thermal_stress(points, None, HEAT)
    with pytest.raises(InputError, match="2D cannot"):
        Conduction(Property((1.0, 2.0, 3.0)), 2, tilted).tangent(points)
    across = Anisotropic(PLY, 2, axes=axes([0, 0, 1], [1, 1, 0]))
    close(across.stiffness(None)[0, 2, 2], Anisotropic(PLY, 3).stiffness(None)[0, 0, 0])


def test_principal_values_fall():
    tensors = np.array([[1.0, 1, -5, 2, 0, 0], [np.nan, 0, 0, 0, 0, 0]]).T
    np.testing.assert_allclose(principal(tensors).T, [[3, -1, -5], [np.nan] * 3])


@pytest.mark.parametrize("gap", [0, 1e-12, 1e-8, 1e-4, 1e-2, 1])
@pytest.mark.parametrize("spread", [0, 1e-9, 1, -1])
def test_principal_values_keep_their_digits_where_they_coincide(gap, spread):
    values = np.sort(1 + spread * np.array([3, gap, 0]))[::-1]
    tensor = (TURN @ np.diag(values) @ TURN.T)[[0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]]
    np.testing.assert_allclose(principal(tensor), values, atol=1e-12, rtol=0)
