"""The consistent mass, alone and fused with the stiffness."""

from dataclasses import replace

import numpy as np
import pytest
from instruction_sets import each_instruction_set  # noqa: F401
from pieces import (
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

from afieti_mpi import InputError
from afieti_mpi.kernels.dispatch import in_turn
from afieti_mpi.kernels.stiffness import curved_shifted


@pytest.mark.parametrize("kind", ["turned", "sheared", "polynomial", "rational"])
@pytest.mark.parametrize(
    ("physics", "uniform"), [("solid", True), ("solid", False), ("heat", True)]
)
@pytest.mark.parametrize(("degree", "elements"), [(7, (1, 2)), (1, (1, 2, 1)), (2, (1, 2, 5))])
def test_the_mass_and_the_shifted_stiffness_are_the_textbooks(
    kind, physics, uniform, degree, elements
):
    piece = with_law(piece_of(kind, degree, elements), physics, uniform)
    stiffness, mass = (matrix / 4 for matrix in textbook(piece, piece.law.density))
    shifted, expected = make_operator(piece, unit=4.0, sigma=70.0), stiffness + 70 * mass
    batch = shifted.batch
    x = np.random.default_rng(0).standard_normal(len(mass))
    assert mismatch(image(batch.mass.products[0], x), mass @ x) < 1e-12
    assert mismatch(batch.mass.diagonal.ravel(), mass.diagonal()) < 1e-12
    assert mismatch(batch.forms.assemble_mass([0] * piece.law.components).toarray(), mass) < 1e-12
    assert mismatch(image(shifted.apply, x), expected @ x) < 1e-12
    assert mismatch(shifted.diagonal().ravel(), expected.diagonal()) < 1e-12
    assert mismatch(shifted.assemble(3.0).toarray(), expected + 3 * textbook(piece)[1]) < 1e-12


@pytest.mark.parametrize("kind", ["polynomial", "rational"])
@pytest.mark.parametrize("uniform", [True, False])
@pytest.mark.parametrize(("degree", "elements"), [(3, (1, 1)), (1, (1, 1, 1)), (2, (1, 2, 1))])
def test_small_pieces_that_share_a_vector_each_get_their_own_product(
    kind, uniform, degree, elements
):
    shapes = [shape_of(kind, len(elements), degree, seed) for seed in range(13)]
    laws = [with_law(refine(shapes[0], degree, elements), "solid", uniform, k).law for k in (0, 1)]
    pieces = [
        replace(refine(shape, degree, elements), law=laws[k % 4 == 3])
        for k, shape in enumerate(shapes)
    ]
    batch = batch_of(pieces, sigma=50.0)
    blocks = [textbook(piece, piece.law.density) for piece in pieces]
    stiffness, mass = (block_diag(*matrices) for matrices in zip(*blocks, strict=True))
    x = np.random.default_rng(0).standard_normal(len(mass))
    for products, matrix in [
        (batch.stiffness.products, stiffness),
        (batch.mass.products, mass),
        (batch.products(), stiffness + 50 * mass),
    ]:
        assert mismatch(image(in_turn(products), x), matrix @ x) < 1e-12


def test_a_mass_needs_a_density():
    with pytest.raises(InputError, match="needs a density"):
        batch_of([piece_of("rational", 2, (1, 1))], sigma=1.0)


def test_the_mass_of_another_piece_is_refused():
    small, large = (
        batch_of([with_law(piece_of("rational", 2, (n, 1)), "solid", True)], sigma=1.0)
        for n in (1, 2)
    )
    with pytest.raises(ValueError, match="does not belong"):
        curved_shifted(large.stiffness, small.mass, 1.0)
