from dataclasses import replace

import numpy as np
import pytest
from pieces import LAME, image, make_operator, mismatch, piece_of, textbook, with_law

from afieti_mpi import InputError
from afieti_mpi.mesh.piece import sharing_key
from afieti_mpi.operators.forms import forms_of
from afieti_mpi.physics.elasticity import Isotropic


def test_a_graded_law_is_evaluated_once_per_point_in_slabs_and_never_in_a_product():
    counts = []

    class Counted(Isotropic):
        uniform = False

        def tangent(self, points, jacobians=None):
            counts.append(len(points))
            return super().tangent(points)

    uniform = piece_of("sheared", 2, (16, 10, 10))
    forms = forms_of([replace(uniform, law=Counted(LAME, 3))])
    counts.clear()  # of the choice of rules
    stiffness = forms.stiffness()
    x = np.random.default_rng(0).standard_normal(stiffness.diagonal.size)
    assert mismatch(image(stiffness.products[0], x), image(make_operator(uniform).apply, x)) < 1e-13
    assert sum(counts) == np.prod([len(rule.points) for rule in forms.rules[0]])
    assert max(counts) < sum(counts) / 2


def test_translates_with_a_graded_law_share_nothing():
    piece = with_law(piece_of("box", 2, (1, 2)), "solid", False)
    geometry = replace(piece.geometry, coefficients=piece.geometry.coefficients + 1)
    moved = replace(piece, geometry=geometry)
    assert sharing_key(piece) is None
    assert mismatch(make_operator(moved).assemble().toarray(), textbook(moved)[0]) < 1e-13
    assert mismatch(textbook(piece)[0], textbook(moved)[0]) > 0.01


@pytest.mark.parametrize(
    ("entry", "value", "fault"),
    [
        ((0, 0, 0, 0), np.nan, "is not finite"),
        ((0, 0, 1, 1), 0.1, "is not symmetric"),
        ((0, 1, 0, 1), 9.0, "resists one of its own null modes"),
        ((1, 1, 1, 1), 0.1, "is not positive definite"),
    ],
)
@pytest.mark.parametrize("graded", [False, True])
def test_a_tangent_that_the_solvers_cannot_use_is_refused(entry, value, fault, graded):
    class Faulty(Isotropic):
        uniform = not graded

        def tangent(self, points, jacobians=None):
            tangent = super().tangent(points).copy()
            tangent[points[:, 0] > (3.8 if graded else -np.inf), *entry] = value
            return tangent

    piece = replace(piece_of("box", 2, (1, 1)), law=Faulty(LAME, 2))
    # The last of three Gauss points on [3, 4] is 3.5 + √0.15.
    place = r" at \(3.8873, " if graded else "$"
    with pytest.raises(InputError, match=f"^the material's stiffness {fault}{place}"):
        make_operator(piece).diagonal()
