"""The parts of the balancing preconditioner: the transfer, the coarse matrix and the lifting."""

import numpy as np
import pytest
from cases import close, gallery, hanging, on_any_ranks, part_of
from knotted import blade, graded_boxes
from shapes import box, sector

import afieti_mpi as af
from afieti_mpi.operators.blocks import DiagonalBlocks
from afieti_mpi.operators.torn import TornOperator
from afieti_mpi.solvers.balancing.coarse_space import CoarseSpace
from afieti_mpi.solvers.local.free_sides import FreeSides
from afieti_mpi.solvers.local.kronecker_sum import Direction, KroneckerSum
from afieti_mpi.splines.basis import Basis

SHAPES = {
    "rational": lambda: hanging([sector(1, 2, height=1)], degree=3, subdivisions=9),
    "nested": lambda: gallery("bar", subdivisions=3),
    "long": lambda: hanging(box([200, 1], [1, 1]), degree=3, subdivisions=[600, 2]),
}


@pytest.mark.parametrize("name", SHAPES)
def test_the_transfer_keeps_linear_fields_and_restricts_by_its_transpose(name):
    with af.Solver(SHAPES[name](), method="balancing") as solver:
        system, random = part_of(solver).system, np.random.default_rng(0)
        fine, space = system.space, CoarseSpace(part_of(solver).solver.context)
        transfer, layout = space.transfer, space.layout
        image, back = np.empty(fine.size), np.empty(layout.size)
        transfer.prolong(layout.scatter(transfer.coarse_points()), image)
        assert close(image[fine.dofs], fine.points, 1e-11)

        x, y = random.normal(size=layout.size), random.normal(size=fine.size)
        transfer.prolong(x, image)
        transfer.restrict(y, back)
        assert image @ y == pytest.approx(back @ x, rel=1e-11)
        nodes = np.arange(0, fine.nodes, 7)
        directions = random.normal(size=(len(nodes), fine.components))
        along = (image[fine.dofs[nodes]] * directions).sum(axis=1)
        assert close(transfer.rows(nodes, directions) @ x, along, 1e-12)


def test_a_second_shift_reuses_the_coarse_stiffness_and_mass(monkeypatch):
    problem = hanging([sector(1, 2)], [af.Material(1.0, 0.3, density=2.0)], subdivisions=6)
    with af.Solver(problem, method="balancing") as solver:
        system = part_of(solver).system
        space, mass = CoarseSpace(part_of(solver).solver.context), system.set_up_mass()
        shifted = TornOperator(system.operator + 70.0 * mass)
        whole = shifted.assemble(space.layout.mesh)
        expected = space._glued(whole, space._springs(shifted)).matrix
        space.matrix(TornOperator(system.operator + mass))
        monkeypatch.delattr(DiagonalBlocks, "on")
        assert close(space.matrix(shifted).matrix.toarray(), expected.toarray(), 1e-12)


@pytest.mark.parametrize("sides", [[0], [1, 2], [0, 1, 3], [0, 1, 2, 3]])
def test_the_extension_from_some_sides_minimises_the_energy(sides):
    random, bases = (
        np.random.default_rng(1),
        [Basis(2, (0.01, 0.3), (1, 0)), Basis(3, (0.6,), (2,))],
    )
    directions = [Direction.uniform(basis) for basis in bases]
    matrix = KroneckerSum(directions, np.array([[[2.0, 0.3]]]), np.array([0.7]))
    (k, m), (other_k, other_m) = ([a.toarray() for a in matrix.matrices(n, 0)[0]] for n in (0, 1))
    scaling = random.uniform(1, 2, (1, 6, 5))
    energy = np.kron(k + 0.7 * m, other_m) + np.kron(m, other_k)
    energy *= np.outer(scaling, scaling)
    held, on_sides = np.isin(np.arange(4), sides).reshape(2, 2), np.zeros((6, 5), bool)
    for axis, end in np.argwhere(held):
        np.moveaxis(on_sides, axis, 0)[-end] = True
    on_sides = on_sides.ravel()

    extension = FreeSides(matrix, 0, scaling, held, with_sides=True)
    (x, y), (field, back) = random.normal(size=(2, 30)), np.empty((2, 30))
    extension.extend(x, field)
    extension.extend_transposed(y, back)
    assert close(field[on_sides], x[on_sides], 1e-12)
    assert np.abs((energy @ field)[~on_sides]).max() < 1e-10
    assert field @ y == pytest.approx(back @ x, rel=1e-11)


@on_any_ranks
def test_the_preconditioner_is_symmetric_with_a_first_stage_and_free_sides(launch):
    with af.Solver(graded_boxes((2, 2, 1), 1, 10), method="balancing") as solver:
        method = part_of(solver).solver.method
        assert method.inverse._local._lifting._is_staged
        x, y, image = (method.matrix.createVecRight() for _ in range(3))
        x.array_w[:], y.array_w[:] = np.random.default_rng(2).normal(size=(2, x.getLocalSize()))
        products = []
        for first, second in (x, y), (y, x):
            method.precondition(first, image)
            products.append(image.dot(second))
    assert products[0] == pytest.approx(products[1], rel=1e-8)


@pytest.mark.parametrize("coarse", ["direct", "multigrid"])
def test_a_space_coarser_than_the_geometry_gives_the_direct_answer(coarse):
    problem = blade((6, 12, 30), degree=1)
    exact, found = (
        af.solve(problem, **options).report()
        for options in ({"method": "direct"}, {"method": "balancing", "coarse": coarse})
    )
    assert found["coarse_dofs"] < found["dofs"] / 3
    assert found["strain_energy"] == pytest.approx(exact["strain_energy"], rel=1e-9)
