"""The meshes of weak studies come close to their dofs, and keep faces matching."""

from dataclasses import replace
from pathlib import Path

import pytest
from cases import gallery, hanging

import afieti_mpi as af
from afieti_mpi.mesh.planning.plan import make_plan
from afieti_mpi.mesh.planning.sizing import Sizing

BRACKET = Path(__file__).parents[2] / "examples" / "bracket.msh"
PARTS = {
    "2D": lambda: gallery("kirsch", subdivisions=10),
    "3D": lambda: gallery("le10", subdivisions=[6, 8, 4]),
    "split": lambda: gallery("le10", subdivisions=8, split=2),
    "by size": lambda: gallery("lame", element_size=0.01),
    "turned patches": lambda: gallery("sphere", subdivisions=12),
    "mesh file": lambda: hanging(af.Geometry.read(BRACKET), clamp={"boundary": "wall"}),
}


@pytest.mark.parametrize("name", PARTS)
def test_the_dofs_per_rank_stay_even(name):
    problem = PARTS[name]()
    sizing = Sizing(problem)
    assert sizing.nearest(sizing.own_dofs) == (problem.mesh, make_plan(problem).dofs)
    for ranks in (2, 3, 8, 50):
        mesh, dofs = sizing.nearest(ranks * sizing.own_dofs)
        plan = make_plan(replace(problem, mesh=mesh))
        assert plan.dofs == dofs == pytest.approx(ranks * sizing.own_dofs, rel=0.1)
        assert not any("nest" in note for note in plan.notes)
