"""A name that the user has given to a boundary is not taken for a keyword or an id."""

import pytest
from shapes import block

import afieti_mpi as af


def pushed(boundaries, label):
    """Return the reaction to a unit traction on a boundary of a 2 × 1 block."""
    geometry = af.Geometry([block([0, 0], [2, 1])], boundaries=boundaries)
    supports = [af.Support(faces="0:u0", displacement=[0, 0])]
    loads = [af.Traction([-1, 0], boundary=label)]
    problem = af.Problem(
        geometry, af.Mesh(degree=2, subdivisions=1), [af.Material(1, 0.3)], supports, loads
    )
    return af.solve(problem).report()["reactions"][0]["force"][0]


def test_a_boundary_may_be_named_all():
    assert pushed({"all": ["0:u1"]}, "all") == pytest.approx(1)
    assert pushed({"end": ["0:u1"]}, "all") == pytest.approx(6)


def test_a_number_that_is_one_boundarys_id_and_anothers_name_is_refused():
    boundaries = {"2": ["0:u1"], "top": ["0:v1"]}
    assert pushed(boundaries, "2") == pytest.approx(1)
    with pytest.raises(af.InputError, match=r'boundary 2 could be the one named "2", or "top"'):
        pushed(boundaries, 2)
