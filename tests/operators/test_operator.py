from dataclasses import replace

import numpy as np
import pytest
from instruction_sets import each_instruction_set  # noqa: F401
from pieces import (
    KINDS,
    LAME,
    assemble,
    batch_of,
    image,
    make_operator,
    mismatch,
    piece_of,
    refine,
    shape_of,
    textbook,
    with_law,
)
from scipy.linalg import block_diag

from afieti_mpi.mesh.piece import Piece, sharing_key
from afieti_mpi.operators.forms import AffineForms, CurvedForms
from afieti_mpi.physics.elasticity import Isotropic
from afieti_mpi.physics.solid import rigid_motions as motions
from afieti_mpi.splines.basis import Basis
from afieti_mpi.splines.nurbs import Nurbs


def assert_agrees_with_matrix(piece):
    operator = make_operator(piece)
    matrix = operator.assemble()
    x = np.random.default_rng(1).standard_normal(matrix.shape[0])
    x.flags.writeable = False
    assert mismatch(image(operator.apply, x), matrix @ x) < 1e-12
    assert operator.diagonal().shape == (piece.law.components, *piece.shape)
    np.testing.assert_allclose(operator.diagonal().ravel(), matrix.diagonal(), rtol=1e-11)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("degree", range(1, 10))
@pytest.mark.parametrize("d", [2, 3])
def test_the_product_is_the_matrix(kind, degree, d):
    elements = (
        (5, 11) if d == 2 else (3, 4, 7) if degree < 4 else (2, 2, 3) if degree < 7 else (2, 1, 1)
    )
    piece = piece_of(kind, degree, elements)
    curved = kind in ("polynomial", "rational")
    assert isinstance(make_operator(piece).batch.forms, CurvedForms if curved else AffineForms)
    assert_agrees_with_matrix(piece)


@pytest.mark.parametrize("kind", ["box", "sheared", "rational"])
@pytest.mark.parametrize(
    ("degree", "elements", "smoothness"),
    [
        (1, (1, 1), 0),
        (1, (1, 1, 1), 0),
        (3, (4, 3, 5), 0),
        (4, (3, 2, 4), 1),
        (3, (300, 2), 2),
        (3, (2, 300), 1),
        (2, (1, 150, 1), 1),
        (12, (2, 3), 11),
    ],
)
def test_odd_sizes_and_lower_continuity(kind, degree, elements, smoothness):
    assert_agrees_with_matrix(piece_of(kind, degree, elements, smoothness))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("d", [2, 3])
def test_the_matrix_is_the_textbooks_with_mixed_degrees_and_knots(kind, d):
    bases = Basis(3, (0.2, 0.7), (2, 1)), Basis(2, (0.4, 0.5, 0.9), (1, 0, 1)), Basis(4)
    piece = Piece(shape_of(kind, d), bases[:d], Isotropic(LAME, d))
    stiffness, mass = textbook(piece)
    assert assemble(piece).has_canonical_format
    assert mismatch(assemble(piece).toarray(), stiffness) < 1e-13
    assert mismatch(assemble(piece, 50.0).toarray(), stiffness + 50 * mass) < 1e-13
    assert_agrees_with_matrix(piece)


@pytest.mark.parametrize("kind", ["turned", "sheared", "polynomial", "rational"])
@pytest.mark.parametrize("physics", ["heat", "solid", "vector"])
@pytest.mark.parametrize("uniform", [True, False])
@pytest.mark.parametrize("d", [2, 3])
def test_any_law_gives_the_textbooks_matrix(kind, physics, uniform, d):
    bases = Basis(2), Basis(2, (0.4, 0.5, 0.9), (1, 0, 1)), Basis(3, (0.2, 0.7), (2, 1))
    piece = with_law(Piece(shape_of(kind, d), bases[-d:], None), physics, uniform)
    stiffness, mass = textbook(piece)
    assert mismatch(assemble(piece, 50.0).toarray(), stiffness + 50 * mass) < 1e-13
    assert mismatch(make_operator(piece, unit=8.0).assemble().toarray(), stiffness / 8) < 1e-13
    assert_agrees_with_matrix(piece)


@pytest.mark.parametrize("physics", ["heat", "solid"])
@pytest.mark.parametrize("degree", range(1, 7))
@pytest.mark.parametrize("elements", [(3, 5), (2, 1, 2)])
def test_the_product_of_other_laws_is_the_matrix_at_every_unrolled_degree(
    physics, degree, elements
):
    for kind in ("polynomial", "rational"):
        assert_agrees_with_matrix(with_law(piece_of(kind, degree, elements), physics, True))


@pytest.mark.parametrize("change", [1e-9, -1e-9])
def test_a_nearly_isotropic_law_is_not_taken_for_hookes(change):
    class Stiffened(Isotropic):
        def tangent(self, points, jacobians=None):
            tangent = super().tangent(points).copy()
            tangent[:, 2, 2, 2, 2] *= 1 + change
            return tangent

    assert_agrees_with_matrix(replace(piece_of("rational", 2, (1, 2, 2)), law=Stiffened(LAME, 3)))


@pytest.mark.parametrize("kind", ["sheared", "rational"])
@pytest.mark.parametrize("uniform", [True, False])
@pytest.mark.parametrize("elements", [(7, 6), (1, 2, 1)])
def test_a_batch_is_its_pieces_one_by_one(kind, uniform, elements):
    shapes = [shape_of(kind, len(elements), seed=seed) for seed in range(4)]
    pieces = [with_law(refine(s, 2, elements), "solid", uniform, k) for k, s in enumerate(shapes)]
    batch, alone = batch_of(pieces), [make_operator(piece) for piece in pieces]
    x = np.random.default_rng(0).standard_normal(alone[0].diagonal().size)
    for k, operator in enumerate(alone):
        assert mismatch(image(batch.stiffness.products[k], x), image(operator.apply, x)) < 1e-14
        assert mismatch(batch.stiffness.diagonal[k], operator.diagonal()) < 1e-14
        ours, theirs = batch.stiffness.profile(k), operator.profile()
        assert mismatch(ours.mean, theirs.mean) < 1e-13
        assert ours.density == pytest.approx(theirs.density, rel=1e-13)
        for a, b in zip(ours.deviations or (), theirs.deviations or (), strict=True):
            np.testing.assert_allclose(a, b, atol=1e-13)
    selection = [3, 0, 0, 2]
    expected = block_diag(*(alone[k].assemble(2.0).toarray() for k in selection))
    assert mismatch(batch.forms.assemble(selection, 2.0).toarray(), expected) < 1e-14


@pytest.mark.parametrize("physics", ["heat", "solid"])
@pytest.mark.parametrize("d", [2, 3])
def test_the_profile_of_an_exponential_grading_is_linear(physics, d):
    box = with_law(piece_of("box", 2, (2, 3, 4)[:d]), physics, True)
    sides, rates = np.diag(box.geometry.jacobian), np.array([0.5, -1.0, 2.0])[:d]

    class Graded:
        components, null_modes, uniform = box.law.components, box.law.null_modes, False

        def tangent(self, points, jacobians=None):
            factors = np.exp((points - box.centre) @ rates)
            return box.law.tangent(points) * factors.reshape(-1, 1, 1, 1, 1)

    operator = make_operator(replace(box, law=Graded()))
    mean, deviations, density = operator.profile()
    moduli = np.einsum("iaia->ia", box.law.tangent(box.centre[None])[0])
    np.testing.assert_allclose(mean, np.log(moduli * sides.prod() / sides**2), atol=1e-12)
    np.testing.assert_allclose(make_operator(box).profile().mean, mean, atol=1e-12)
    assert density == pytest.approx(sides.prod(), rel=1e-12)
    for along, rule, slope in zip(deviations, operator.rules, rates * sides, strict=True):
        assert np.abs(along - slope * (rule.points[:, None, None] - 0.5)).max() < 1e-12


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("elements", [(4, 3), (2, 3, 2)])
def test_only_rigid_motions_cost_no_energy(kind, elements):
    piece = piece_of(kind, 2, elements)
    matrix = assemble(piece).toarray()
    points = piece.control_points().reshape(len(elements), -1).T
    rigid = motions(points).swapaxes(0, 1).reshape(len(matrix), -1)
    assert np.abs(matrix @ rigid).max() < 1e-13 * np.abs(matrix).max() * np.abs(rigid).max()
    assert mismatch(matrix, matrix.T) < 1e-14
    assert np.linalg.eigvalsh(matrix)[rigid.shape[1]] > 1e-4


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("mirror", [1, -1])
def test_the_energy_of_a_uniform_strain_in_a_quarter_ring(d, mirror):
    arc = np.array([[1, 1, 0], [0, mirror, mirror]])
    points, weights = arc[:, :, None] * [1.0, 2.0], np.outer([1, 0.5**0.5, 1], [1, 1])
    if d == 3:
        points = np.stack([np.concatenate([points, np.full((1, 3, 2), z)]) for z in (0, 1)], -1)
        weights = np.stack([weights, weights], axis=-1)
    piece = refine(Nurbs((Basis(2), Basis(1), Basis(1))[:d], points, weights), 4, (12, 2, 1)[:d])
    gradient = np.random.default_rng(2).standard_normal((d, d))
    u = np.tensordot(gradient, piece.control_points(), 1).ravel()
    strain = (gradient + gradient.T) / 2
    density = LAME[0] * np.trace(strain) ** 2 + 2 * LAME[1] * (strain**2).sum()
    energy = u @ image(make_operator(piece).apply, u)
    assert energy == pytest.approx(density * 3 * np.pi / 4, rel=1e-10)


def test_the_energy_of_a_quadratic_field_in_a_box():
    piece = piece_of("box", 2, (3, 2, 4))
    x, y, _ = piece.control_points() - 3
    u = np.array([x * y, 0 * x, 0 * x]).ravel()  # ε_xx = y and 2·ε_xy = x
    lam, mu = LAME
    expected = 1.7 * 0.6 * ((lam + 2 * mu) * 1.7**2 + mu) / 3
    assert u @ assemble(piece) @ u == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_the_unit_of_length_only_scales_the_matrix(size):
    shape = shape_of("rational", 3)
    scaled = Nurbs(shape.bases, size * shape.coefficients, shape.weights)
    expected = size * assemble(refine(shape, 2, 2)).toarray()
    assert mismatch(assemble(refine(scaled, 2, 2)).toarray(), expected) < 1e-12


def test_translates_are_alike_and_nothing_else_is():
    box = shape_of("box", 3)

    def key(points, degree=2, lame=LAME):
        return sharing_key(refine(Nurbs(box.bases, points), degree, 2, lame=lame))

    assert key(box.coefficients) == key(box.coefficients + 0.1) is not None
    assert key(box.coefficients) != key(box.coefficients * (1 + 1e-10))
    assert key(box.coefficients) != key(box.coefficients * 2)
    assert key(box.coefficients) != key(box.coefficients[::-1])
    assert key(box.coefficients) != key(box.coefficients, degree=3)
    assert key(box.coefficients) != key(box.coefficients, lame=(0.7, 0.5))
    assert sharing_key(piece_of("polynomial", 2, (2, 2))) is None
