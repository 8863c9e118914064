"""Patches by themselves: collapsed entities, folds, and shapes without volume."""

import re

import numpy as np
import pytest
from shapes import LINE, block, extruded, mapped, orientations, refined, rotation, sector, turned
from topologies import counts, topology_of

from afieti_mpi import InputError, Patch
from afieti_mpi.geometry.topology import entity_codes

CUBE = block([0, 0, 0], [1, 1, 1])


def collapsed(patch):
    """The collapsed entities as text, such as "0*1 v"; a star is a free axis."""
    found = np.argwhere(topology_of([patch]).collapsed[0])
    codes = entity_codes(len(patch.knots))
    return {"".join("01*"[c] for c in codes[entity]) + " " + "uvw"[axis] for entity, axis in found}


def dented(depth):
    """A square with one corner pushed in: det J = 1 − (1 + depth)·(u + v)/2."""
    return Patch([LINE, LINE], [[[0, 0], [0, 1]], [[1, 0], [(1 - depth) / 2] * 2]])


def test_collapsed_entities():
    assert collapsed(sector(0, 1)) == {"0* v"}
    assert collapsed(sector(0, 1, height=1)) == {"0** v", "0*0 v", "0*1 v"}
    assert collapsed(sector(1, 2, 0, 360)) == set()
    pyramid = mapped(CUBE, lambda x: x * (1 - x[..., 2:] * [1, 1, 0]))
    assert collapsed(pyramid) == {"**1 u", "**1 v", "*01 u", "*11 u", "0*1 v", "1*1 v"}
    points = CUBE.control_points.copy()
    points[1, 1, 1] = points[1, 1, 0]
    assert collapsed(Patch(CUBE.knots, points)) == {"11* w"}


def test_a_collapsed_face_is_neither_outer_nor_glued():
    for orientation in orientations(3)[::5]:
        opposite = turned(sector(0, 1, 180, 270, 1), orientation)
        assert counts(topology_of([sector(0, 1, height=1), opposite])) == (0, 10, 2)


def test_a_rounded_tip_is_collapsed_but_a_small_hole_is_not():
    assert collapsed(sector(1e-6, 1)) == {"0* v"}
    assert collapsed(sector(1e-4, 1, height=1)) == set()


def test_a_face_that_shrinks_to_a_line_across_its_parameters_is_refused():
    points = CUBE.control_points.copy()
    points[:, :, 1, :2] = np.array([[0, 0.5], [0.5, 1]])[..., None]
    with pytest.raises(InputError, match="face 0:w1 of patch 0 shrinks to a curve"):
        topology_of([Patch(CUBE.knots, points)])
    wedge = sector(0, 1, height=1)
    weights = wedge.weights.copy()
    weights[0, 1, 1] *= 1.2
    with pytest.raises(InputError, match="face 0:u0 of patch 0 shrinks to a curve"):
        topology_of([Patch(wedge.knots, wedge.control_points, weights)])


@pytest.mark.parametrize("scale", [[1, 1, 0], [1, 0, 0], [0, 0, 0]])
@pytest.mark.parametrize("shift", [0, 1e6])
def test_a_patch_without_volume_is_refused(scale, shift):
    flat = mapped(refined(CUBE, 2), lambda x: x * scale @ rotation(3) + shift)
    with pytest.raises(InputError, match="patch 1 has no volume"):
        topology_of([block([5, 5, 5], [6, 6, 6]), flat])


def test_a_knot_span_without_area_is_refused():
    points = [[[x, 0], [x, 1]] for x in (0, 1, 1, 2)]
    with pytest.raises(InputError, match=r"knot span of no area at \(1, 0.5\)"):
        topology_of([Patch([[0, 0, 1, 2, 3, 3], LINE], points)])


@pytest.mark.parametrize("depth", [0.5, 0.03])
def test_a_fold_is_refused_with_its_place(depth):
    for patch in (dented(depth), extruded(dented(depth)), refined(dented(depth), 3, [[0.5]])):
        with pytest.raises(InputError, match="patch 0 folds over") as caught:
            topology_of([patch])
        point = re.search(r"at \(([^,]*), ([^,)]*)", str(caught.value)).groups()
        assert list(map(float, point)) == pytest.approx([(1 - depth) / 2] * 2, abs=0.01)


@pytest.mark.parametrize("place", [0.07, 0.25, 0.42, 0.6])
def test_a_narrow_fold_inside_an_element_is_found(place):
    # x′ = (u − place)² − 0.02² is negative on a strip that holds over 6e-5 of the area.
    slopes = np.array([place**2, place * (place - 1), (1 - place) ** 2]) - 0.02**2
    points = [[[x, 0], [x, 1]] for x in np.cumsum([0, *slopes])]
    with pytest.raises(InputError, match="folds over"):
        topology_of([Patch([[0] * 4 + [1] * 4, LINE], points)])


def test_a_speck_is_a_warning_and_a_vanishing_corner_is_nothing():
    # The inverted corner holds 4/3·depth³ of the area.
    (warning,) = topology_of([dented(0.007)]).warnings
    assert "patch 0 is inside out in a speck" in warning
    with pytest.raises(InputError, match="folds over"):
        topology_of([dented(0.012)])
    assert not topology_of([dented(0)]).warnings


def test_an_edge_collapses_with_its_neighbours():
    tubes = [sector(0, 1, height=h) for h in (1, -1)]
    points = tubes[1].control_points.copy()
    points[0, 1, 0, 0] += 1e-4
    topology = topology_of([tubes[0], Patch(tubes[1].knots, points, tubes[1].weights)])
    assert counts(topology) == (1, 8, 1)


def test_a_patch_whose_measures_would_underflow_is_refused():
    with pytest.raises(InputError, match=r"patch 0 measures 1.73e-100, below the limit"):
        topology_of([mapped(CUBE, lambda x: 1e-100 * x)])
