"""The picture of a solution: its samples, its depth buffer and its pixels."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from known_fields import block, frame_of, ring, solution_of
from matplotlib.image import imread
from mpi4py import MPI

from afieti_mpi import InputError
from afieti_mpi.results.pictures import canvas, picture
from afieti_mpi.results.pictures.raster import Raster, best_view
from afieti_mpi.results.pictures.surface import DrawnSurface, sample_surface, wanted_quads
from afieti_mpi.results.sample import Sample


def surface_of(patches, quads=500, **mesh):
    solved = frame_of(solution_of(patches, **mesh))
    share = quads / wanted_quads(solved.pieces)
    parts = sample_surface(solved.pieces, share, lambda basis: Sample(solved, basis).values)
    return DrawnSurface.joined(parts)


@pytest.mark.parametrize(("count", "subdivisions"), [(1, 1), (1, 40), (50, 3)])
def test_samples_are_bounded_and_cover_the_surface(count, subdivisions):
    cubes = [block([2 * k, 0, 0], [2 * k + 1, 1, 1]) for k in range(count)]
    surface = surface_of(cubes, subdivisions=subdivisions)
    assert 200 < len(surface.quads) <= 500
    first, second, third = np.moveaxis(surface.points[surface.triangles], 1, 0)
    areas = np.linalg.norm(np.cross(second - first, third - first), axis=1) / 2
    assert areas.sum() == pytest.approx(6 * count)


def test_the_nearest_surface_shows_even_where_two_cross():
    square = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0.0]])
    slanted = square + np.outer(square[:, 0] - 0.25, [0, 0, 1])
    points = np.concatenate([square, slanted])
    surface = DrawnSurface(points, points, np.arange(8).reshape(2, 4), np.zeros((2, 2), int))
    raster = Raster(surface, np.eye(3), (300, 200))
    assert raster.covered.sum() == pytest.approx(raster.scale**2, rel=0.02)
    x, z = raster.interpolate(points[:, 0]), raster.interpolate(points[:, 2])
    assert np.array_equal(raster.quads, x > 0.25)
    assert np.allclose(z, np.maximum(x - 0.25, 0))


@pytest.mark.parametrize("axis", range(3))
def test_a_slender_part_lies_across_the_picture(axis):
    surface = surface_of([block([0, 0, 0], 1 + 19 * np.eye(3)[axis])])
    view = best_view(surface, np.ones(len(surface.points)))
    assert np.allclose(view @ view.T, np.eye(3))
    assert np.linalg.det(view) == pytest.approx(1)
    assert abs(view[0, axis]) > 0.8
    bent = best_view(surface, np.ones(len(surface.points)), np.eye(3)[axis - 1])
    assert bent[1, axis - 1] > 0.8


def test_the_view_turns_to_the_high_stress():
    surface = surface_of([block([0, 0, 0], [1, 1, 1])])
    for side in range(6):
        interest = np.full(len(surface.points), 0.2)
        interest[surface.quads[surface.faces[:, 1] == side]] = 1.2
        assert best_view(surface, interest)[2, side // 2] * (side % 2 - 0.5) > 0


def test_the_magnification_is_round_and_blind_to_translation():
    surface = surface_of([block([0, 0, 0], [1, 1, 1])])
    stretch = 3e-5 * surface.points
    assert picture.magnification(surface, stretch) == 2000
    assert picture.magnification(surface, stretch + 1) == 2000
    assert picture.magnification(replace(surface, points=1e3 * surface.points), stretch) == 2e6
    assert picture.magnification(surface, 0 * stretch) == 1


@pytest.mark.parametrize(
    ("comm", "height"),
    [
        (MPI.COMM_SELF, None),
        (MPI.COMM_SELF, 1.0),
        pytest.param(MPI.COMM_WORLD, 1.0, marks=pytest.mark.mpi),
    ],
)
def test_the_stiffer_half_is_red_and_the_other_blue(tmp_path, monkeypatch, comm, height):
    monkeypatch.setattr(picture, "QUADS", 1000)
    path = comm.bcast(tmp_path) / "new" / "$a^$.png"
    halves = [ring(1, 2, height), ring(3, 4, height)]
    solution_of(halves, lame=[(1, 1), (2, 2)], comm=comm).write_picture(path)
    red, green, blue = np.moveaxis(imread(path)[..., :3], -1, 0)
    assert ((red > 0.3) & (red > 3 * np.maximum(green, blue))).mean() > 0.05
    assert ((blue > 0.3) & (blue > 1.5 * np.maximum(green, red))).mean() > 0.02


def test_an_unloaded_part_is_drawn_too(tmp_path):
    solution_of([ring(1, 2)], lambda x: 0 * x).write_picture(tmp_path / "still.svg")
    assert "drawn × 1." in (tmp_path / "still.svg").read_text(encoding="utf-8")


def test_what_cannot_be_drawn_is_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"must end in .png"):
        solution_of([ring(1, 2)]).write_picture(tmp_path / "picture.txt")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(InputError, match="pip install matplotlib"):
        canvas.check_picture(tmp_path / "picture.png")
