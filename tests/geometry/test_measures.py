"""The built-in shapes, and measures that have closed forms."""

import numpy as np
import pytest
from shapes import block, box, orientations, sector, shifted, turned

from afieti_mpi.geometry.measures import extents, face_measure, volume
from afieti_mpi.geometry.shapes import ball


def test_the_ball_is_round():
    core, *shells = (patch._nurbs for patch in ball().patches)
    assert volume(core) == pytest.approx(8 / 27)
    assert sum(map(volume, [core, *shells])) == pytest.approx(4 * np.pi / 3, rel=1e-11)
    grid = [np.linspace(0, 1, 7)] * 2 + [np.ones(1)]
    for shell in shells:
        np.testing.assert_allclose(np.linalg.norm(shell.values(grid), axis=0), 1, rtol=1e-14)
        assert face_measure(shell, 5)[0] == pytest.approx(4 * np.pi / 6, rel=1e-11)
    assert [(b.id, len(b.faces)) for b in ball()._boundaries] == [(1, 6)]


def test_a_box_is_numbered_x_fastest_and_names_its_sides():
    size = [2, 6, 1]
    geometry = box(size, [2, 3, 2])
    assert geometry.patches[9].control_points[0, 0, 0].tolist() == [1, 2, 0.5]
    for side, boundary in enumerate(geometry._boundaries):
        axis, end = divmod(side, 2)
        assert (boundary.id, boundary.name) == (side + 1, f"{'xyz'[axis]}{end}")
        measures = [face_measure(geometry.patches[p]._nurbs, s) for p, s in boundary.faces]
        assert sum(area for area, _ in measures) == pytest.approx(12 / size[axis])
        assert [c[axis] for _, c in measures] == pytest.approx([end * size[axis]] * len(measures))


def test_measures_of_a_far_off_sector():
    for orientation in orientations(3)[::7]:
        patch = turned(shifted(sector(1, 2, height=3), 1e6), orientation)._nurbs
        assert volume(patch) == pytest.approx(9 * np.pi / 4, rel=1e-9)
    area, centroid = face_measure(shifted(sector(1, 2), 1e6)._nurbs, 1)
    assert area == pytest.approx(np.pi, rel=1e-9)
    assert centroid - 1e6 == pytest.approx([4 / np.pi] * 2, rel=1e-8)


def test_a_collapsed_face_has_a_place_but_no_area():
    area, centroid = face_measure(sector(0, 1, height=2)._nurbs, 0)
    assert area == 0
    assert centroid == pytest.approx([0, 0, 1])


def test_extents():
    patches = [block([0, 0, 0], [1, 2, 3]), sector(1, 2, height=5), block([0, 0, 0], [4, 1, 1])]
    expected = [[1, 2, 3], [1, 0.75 * np.pi, 5], [4, 1, 1]]
    np.testing.assert_allclose(extents([patch._nurbs for patch in patches]), expected, rtol=1e-4)
