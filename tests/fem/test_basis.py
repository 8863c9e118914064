"""A basis at points, on grids and scattered, in volumes and on sides."""

from dataclasses import replace

import numpy as np
import pytest
from instruction_sets import each_instruction_set  # noqa: F401
from pieces import KINDS, refine, shape_of

from afieti_mpi.fem.batch import PieceBatch, joined
from afieti_mpi.fem.grid import GridBasis
from afieti_mpi.fem.scattered import ScatteredBasis
from afieti_mpi.fem.tiles import slabs, tiles
from afieti_mpi.kernels.dispatch import differentiate, invert
from afieti_mpi.splines.basis import Basis
from afieti_mpi.splines.nurbs import Nurbs


def batch_of(kind, d, side=None, elements=(3, 2, 2), count=3):
    pieces = [refine(shape_of(kind, d, seed=seed), 2, elements[:d]) for seed in range(count)]
    signs = [np.sign(np.linalg.det(p.geometry.jet([[0.5]] * d)[1].squeeze())) for p in pieces]
    pieces = [
        replace(p, handedness=s, law=pieces[0].law) for p, s in zip(pieces, signs, strict=True)
    ]
    return PieceBatch.of(pieces, side=side)


def coordinates(batch):
    return joined([piece.control_points() for piece in batch.pieces])


@pytest.fixture(
    params=[(k, d, s) for k in KINDS[2:] for d in (2, 3) for s in (None, 0, 3)], ids=str
)
def grid(request):
    batch = batch_of(*request.param)
    return GridBasis(batch, batch.gauss)


@pytest.fixture(params=["grid", "scattered"])
def basis(request, grid):
    return grid if request.param == "grid" else ScatteredBasis.of_rule(grid.batch, grid.points())


def test_a_linear_field_has_its_values_and_its_gradient(basis):
    slope = np.random.default_rng(0).normal(size=(2, len(basis.x)))
    u = slope @ coordinates(basis.batch)
    values, gradient = basis.interpolate(u)
    assert np.abs(values - np.tensordot(slope, basis.x, 1)).max() < 1e-12
    assert np.abs(basis.values(u) - values).max() < 1e-12
    assert np.abs(gradient - slope[:, :, None, None]).max() < 1e-11


@pytest.mark.parametrize("terms", [("source",), ("flux",), ("source", "flux")], ids="+".join)
def test_integration_is_the_transpose_of_interpolation(basis, terms):
    random = np.random.default_rng(1)
    u = random.normal(size=coordinates(basis.batch).shape)
    field = dict(zip(("source", "flux"), basis.interpolate(u), strict=True))
    given = {term: random.normal(size=field[term].shape) for term in terms}
    forces = np.zeros_like(u)
    basis.integrate(forces, **given)
    work = sum((field[term] * given[term] * basis.dx).sum() for term in terms)
    assert (forces * u).sum() == pytest.approx(work, rel=1e-11)


def test_a_matrix_integrates_the_product_of_two_fields(basis):
    random = np.random.default_rng(2)
    u, k = random.normal(size=coordinates(basis.batch)[:2].shape), random.random(basis.shape)
    ((rows, columns, entries),) = basis.matrices([k])
    expected = (basis.values(u).prod(axis=0) * k * basis.dx).sum()
    assert u[0, rows] * entries @ u[1, columns] == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("d", [2, 3])
def test_the_flux_of_x_through_the_sides_is_d_times_the_volume(kind, d):
    batch = batch_of(kind, d, elements=(6, 6, 6))
    sides = [GridBasis(replace(batch, side=side), batch.gauss) for side in range(2 * d)]
    flux = sum((side.x * side.normals * side.dx).sum(axis=(0, 2)) for side in sides)
    assert flux == pytest.approx(d * GridBasis(batch, batch.gauss).dx.sum(axis=1), rel=1e-8)


def test_a_quarter_of_a_ring_has_its_area_and_its_arcs():
    arc = np.array([[1.0, 1.0, 0.0], [0.0, 1.0, 1.0]])
    weights = np.tile([1, 0.5**0.5, 1], (2, 1))
    ring = refine(Nurbs((Basis(1), Basis(2)), np.stack([arc, 2 * arc], 1), weights), 2, 8)
    for side, size in [(None, 0.75 * np.pi), (0, np.pi / 2), (1, np.pi), (2, 1)]:
        batch = PieceBatch.of([ring], side=side)
        assert GridBasis(batch, batch.gauss).dx.sum() == pytest.approx(size, rel=1e-10)


@pytest.mark.parametrize(("elements", "count"), [((9, 8, 7), 2), ((2, 2, 1), 70)])
def test_tiles_and_slabs_make_up_the_whole_rule(elements, count):
    batch = batch_of("rational", 3, elements=elements, count=count)
    whole, u = GridBasis(batch, batch.gauss), coordinates(batch) ** 2
    expected, found = np.zeros((2, *u.shape))
    whole.integrate(expected, *whole.interpolate(u))
    parts = list(tiles(batch, batch.gauss))
    for tile in parts:
        tile.integrate(found, *tile.interpolate(u))
    assert len(parts) > 1
    assert np.allclose(found, expected, rtol=0, atol=1e-12)
    parts = [slab.interpolate(u).gradient for slab in slabs(batch, [batch.gauss] * count)]
    in_order = np.concatenate([part.reshape(9, -1) for part in parts], axis=1)
    assert len(parts) > 1
    assert np.allclose(in_order, whole.interpolate(u).gradient.reshape(9, -1))


@pytest.mark.parametrize("shift", [-1e-7, 1e-7])
def test_a_kink_lies_at_the_fields_knot_if_the_maps_differs_by_round_off(shift):
    net = np.array(np.meshgrid([0.0, 1.0, 4.0], [0.0, 1.0], indexing="ij"))
    piece = refine(Nurbs((Basis(1, (0.5 + shift,), (0,)), Basis(1)), net), 1, 1)
    batch = PieceBatch.of([replace(piece, bases=(Basis(1, (0.5,), (0,)), Basis(1)))])
    basis = GridBasis.at(batch, [np.array([np.nextafter(0.5, 0), 0.5]), np.zeros(1)])
    assert basis.jacobians[0, 0, 0] == pytest.approx([2, 6], rel=1e-5)


def test_the_gradient_is_zero_where_the_map_collapses():
    net = np.array([[[0.0, 0.0], [1.0, 1.0]], [[0.0, 0.0], [0.0, 1.0]]])
    batch = PieceBatch.of([refine(Nurbs((Basis(1), Basis(1)), net), 2, 2)])
    basis = GridBasis.at(batch, [np.array([0.0, 0.5]), np.array([0.25])])
    gradient = basis.interpolate(coordinates(batch)).gradient[:, :, 0]
    assert np.allclose(gradient.T, [np.zeros((2, 2)), np.eye(2)], rtol=0, atol=1e-13)


def test_the_kernels_refuse_arrays_that_do_not_fit():
    with pytest.raises(ValueError, match="numbers"):
        invert(np.ones((3, 2, 1, 5)))
    with pytest.raises(ValueError, match="numbers"):
        differentiate(np.ones((3, 2, 1, 5)), True, np.ones((2, 2, 1, 1)))
    with pytest.raises(ValueError, match="shape"):
        differentiate(np.ones((3, 1, 1, 5)), True, None)
