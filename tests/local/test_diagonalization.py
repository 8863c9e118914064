import numpy as np
import pytest
from instruction_sets import each_instruction_set  # noqa: F401
from local_maps import assert_inverts_a_kronecker_sum
from pieces import image, mismatch

from afieti_mpi.kernels.dispatch import in_turn
from afieti_mpi.solvers.local import diagonalization
from afieti_mpi.solvers.local.diagonalization import FastDiagonalization, diagonalize
from afieti_mpi.solvers.local.kronecker_sum import Direction, KroneckerSum
from afieti_mpi.splines.basis import Basis


@pytest.mark.parametrize(
    "shape",
    [(2, 2), (2, 7), (9, 3), (40, 57), (2, 2, 2), (5, 2, 4), (6, 7, 9), (3, 36, 5), (19, 3, 10)],
)
@pytest.mark.parametrize("scaled", [False, True])
def test_fast_diagonalization_solves_with_a_scaled_kronecker_sum(shape, scaled):
    assert_inverts_a_kronecker_sum(FastDiagonalization, shape, len(shape), scaled)


def test_fast_diagonalization_takes_a_basis_whose_tables_are_sparse():
    assert_inverts_a_kronecker_sum(FastDiagonalization, (3, 130), 2, scaled=True)


@pytest.mark.parametrize("shape", [(2, 2, 2), (3, 6), (2, 5), (4, 3, 5)])
@pytest.mark.parametrize("scaled", [False, True])
def test_small_pieces_that_share_a_vector_get_the_maps_of_the_general_kernel(
    shape, scaled, monkeypatch
):
    random, d, count = np.random.default_rng(0), len(shape), 11
    directions = [Direction.uniform(Basis(n - 1)) for n in shape]
    masses, shifts = random.uniform(1, 50, (2, count))
    matrix = KroneckerSum(directions, random.uniform(0.5, 2, (count, d, d)), masses)
    scalings, x = random.uniform(0.5, 2, (2, count, d, *shape))
    small = list(diagonalize(matrix, shifts, scalings if scaled else None))
    monkeypatch.setattr(diagonalization, "MOST_SMALL_FUNCTIONS", 0)
    general = list(diagonalize(matrix, shifts, scalings if scaled else None))
    for ours, theirs in zip(zip(*small, strict=True), zip(*general, strict=True), strict=True):
        assert mismatch(1 + image(in_turn(ours), x), 1 + image(in_turn(theirs), x)) < 1e-11
