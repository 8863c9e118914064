from contextlib import closing

import numpy as np
import pytest
from local_maps import assert_solves
from pieces import (
    LAME,
    batch_of,
    image,
    make_operator,
    matrix_of,
    mismatch,
    piece_of,
    refine,
    shape_of,
    textbook,
)
from scipy.linalg import block_diag, eigvalsh

from afieti_mpi.operators.forms import PieceOperator
from afieti_mpi.parallel import cholesky
from afieti_mpi.solvers.local import diagonalization
from afieti_mpi.solvers.local.diagonalization import FastDiagonalization
from afieti_mpi.solvers.local.lines import LineSolver
from afieti_mpi.solvers.local.solver import LOCAL_SOLVERS
from afieti_mpi.splines.basis import Basis
from afieti_mpi.splines.nurbs import Nurbs

MAPS = ["neumann", "schur", "extend", "extend_transposed"]


def solver_of(kind, piece):
    (solver,) = LOCAL_SOLVERS[kind]([make_operator(piece)], [shift_of(piece)])
    return closing(solver)


def shift_of(piece):
    return 3 * piece.law.lame[1] / piece.geometry.diameter**2


def diagonal_blocks(matrix, d):
    size = len(matrix) // d
    return block_diag(*(matrix[k : k + size, k : k + size] for k in range(0, d * size, size)))


@pytest.mark.parametrize("name", ["geometric", "parametric"])
@pytest.mark.parametrize(("kind", "elements"), [("sheared", (2, 9)), ("rational", (12, 1, 2))])
def test_the_banded_form_is_the_same_operator_as_the_dense_one(name, kind, elements, monkeypatch):
    piece = piece_of(kind, 2, elements)
    x = np.random.default_rng(6).standard_normal(len(elements) * np.prod(piece.shape))
    with solver_of(name, piece) as dense:
        monkeypatch.setattr(diagonalization, "_long_axis", np.argmax)
        with solver_of(name, piece) as banded:
            assert (type(dense), type(banded)) == (FastDiagonalization, LineSolver)
            for action in MAPS:
                images = (image(getattr(solver, action), x) for solver in (banded, dense))
                assert mismatch(*images) < 1e-11


def test_like_pieces_share_their_eigensolves_and_get_the_solvers_that_they_would_alone(monkeypatch):
    pieces = [refine(shape_of("rational", 2, seed=seed), 2, (1, 3)) for seed in range(24)]
    batch = batch_of(pieces)
    operators, shifts = [PieceOperator(batch, k) for k in range(24)], np.arange(1.0, 25).tolist()
    factory, calls, eigh = LOCAL_SOLVERS["geometric"], [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrices: calls.append(1) or eigh(matrices))
    together = list(factory(operators, shifts))
    assert 0 < len(calls) < len(pieces)
    for solver, operator, shift in zip(together, operators, shifts, strict=True):
        (alone,) = factory([operator], [shift])
        x = np.random.default_rng(7).standard_normal(batch.diagonals()[0].size)
        for name in MAPS:
            assert mismatch(image(getattr(solver, name), x), image(getattr(alone, name), x)) < 1e-11


@pytest.mark.parametrize("kind", ["box", "turned"])
@pytest.mark.parametrize("elements", [(3, 5), (2, 3, 1)])
def test_geometric_has_the_diagonal_blocks_of_a_box(kind, elements):
    piece = piece_of(kind, 3, elements)
    stiffness, mass = textbook(piece)
    blocks = diagonal_blocks(stiffness, len(elements))
    with solver_of("geometric", piece) as solver:
        assert_solves(solver, piece.shape, blocks, blocks + shift_of(piece) * mass)


@pytest.mark.parametrize("d", [2, 3])
def test_geometric_finds_coefficients_that_are_separable(d):
    bases = (Basis(2),) * d
    lines = [[0, 0.2, 1], [0, 1.5, 2], [0, 0.3, 0.5]][:d]
    piece = refine(Nurbs(bases, np.array(np.meshgrid(*lines, indexing="ij"))), 2, (3, 4, 2)[:d])
    stiffness, mass = textbook(piece)
    blocks = diagonal_blocks(stiffness, d)
    with solver_of("geometric", piece) as solver:
        assert_solves(solver, piece.shape, blocks, blocks + shift_of(piece) * mass)


@pytest.mark.parametrize("elements", [(3, 5), (2, 3, 1)])
def test_parametric_has_the_diagonal_blocks_of_a_cube(elements):
    piece, d = piece_of("rational", 2, elements), len(elements)
    cube = Nurbs((Basis(1),) * d, piece.geometry.diameter * np.indices((2,) * d))
    stiffness, mass = textbook(refine(cube, 2, elements))
    blocks = diagonal_blocks(stiffness, d)
    with solver_of("parametric", piece) as solver:
        assert_solves(solver, piece.shape, blocks, blocks + shift_of(piece) * mass)


@pytest.mark.parametrize("package", [None, "petsc"])
@pytest.mark.parametrize(("degree", "elements"), [(3, (3, 5)), (2, (2, 3, 2)), (1, (1, 2, 2))])
@pytest.mark.parametrize("unit", [1e-15, 1e11])
def test_exact_solves_with_the_matrix(degree, elements, package, unit, monkeypatch):
    if package:
        monkeypatch.setattr(cholesky, "cholesky_package", lambda: package)
    shape = shape_of("rational", len(elements), degree)
    piece = refine(shape, degree, elements, lame=tuple(unit * np.array(LAME)))
    stiffness, mass = textbook(piece)
    with solver_of("exact", piece) as solver:
        assert_solves(solver, piece.shape, stiffness, stiffness + shift_of(piece) * mass)


def condition(kind, piece):
    """Return the condition number of A's diagonal blocks, preconditioned by the Neumann solve."""
    stiffness = make_operator(piece).assemble(shift_of(piece))
    matrix = diagonal_blocks(stiffness.toarray(), len(piece.shape))
    with solver_of(kind, piece) as solver:
        inverse = matrix_of(solver.neumann, len(matrix))
    assert mismatch(inverse, inverse.T) < 1e-11
    spectrum = eigvalsh(matrix, np.linalg.inv(inverse))
    assert spectrum[0] > 0
    return spectrum[-1] / spectrum[0]


@pytest.mark.parametrize(("degree", "elements"), [(2, 4), (2, 10), (6, 4)])
def test_geometric_beats_parametric_on_a_curved_piece(degree, elements):
    piece = piece_of("rational", degree, (elements, elements))
    assert condition("geometric", piece) < condition("parametric", piece)


@pytest.mark.parametrize("kind", ["sheared", "rational"])
@pytest.mark.parametrize("elements", [(3, 5), (2, 3, 1)])
def test_geometric_has_the_diagonal_of_the_matrix(kind, elements):
    piece = piece_of(kind, 2, elements)
    operator, geometric = make_operator(piece), LOCAL_SOLVERS["geometric"]
    diagonal = operator.diagonal().ravel()
    # The inverse of the Neumann solve is affine in the shift.
    once, twice = (
        np.linalg.inv(matrix_of(solver.neumann, len(diagonal)))
        for solver in geometric([operator] * 2, [1.0, 2.0])
    )
    np.testing.assert_allclose(np.diag(2 * once - twice), diagonal, rtol=1e-10)


@pytest.mark.parametrize("kind", ["geometric", "parametric", "exact"])
@pytest.mark.parametrize("fault", ["flat at a point", "folded", "collapsed"])
def test_a_singular_map_gives_finite_numbers(kind, fault):
    # x = (2ξ − 1)³ is flat at ξ = ½, which is a Gauss point at degree 4.
    along = {"flat at a point": [-1, 1, -1, 1], "folded": [0, -0.2, 0.5, 1]}.get(fault, range(4))
    points = np.array(np.meshgrid(along, [0.0, 1.0], indexing="ij"))
    if fault == "collapsed":
        points[1, 0] = 0
    piece = refine(Nurbs((Basis(3), Basis(1)), points), 4, (1, 3))
    x = np.random.default_rng(5).standard_normal(2 * np.prod(piece.shape))
    assert 0 < x @ image(make_operator(piece).apply, x) < 1e4
    with solver_of(kind, piece) as solver:
        assert all(np.isfinite(image(getattr(solver, name), x)).all() for name in MAPS)
        assert x @ image(solver.neumann, x) > 0
