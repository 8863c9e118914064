"""A nearly incompressible material, or its temperature, that jumps inside one patch.

Between walls, a tension σ along x gives the stress σ·ν/(1 − ν) across it, in each layer.
"""

import numpy as np
import pytest
from cases import ALL_METHODS, on_any_ranks
from shapes import box

import afieti_mpi as af


def between_walls(material, mesh, d=2, loads=()):
    supports = [af.Support(where="x == 0", x=0)]
    supports += [af.Support(where=f"{k} == 0 or {k} == 1", **{k: 0}) for k in "yz"[: d - 1]]
    loads = loads or [af.Pressure(-1, where="x == 1")]
    return af.Problem(box([1] * d, [1] * d), mesh, [material], supports, loads)


def across(solution, *xs, d=2):
    return solution.stress([[x, 0.4, 0.3][:d] for x in xs])[:, 1, 1]


@on_any_ranks
@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("d", [2, 3])
def test_each_side_of_a_jump_has_its_own_pressure(d, method, launch):
    material = af.Material(young="330 if x > 0.43 else 2e3", poisson="0.499 if x > 0.43 else 0.3")
    solution = af.solve(between_walls(material, af.Mesh(subdivisions=3), d), method=method)
    found = across(solution, 0.1, 0.429, 0.431, 0.9, d=d)
    assert found == pytest.approx(np.repeat([0.3 / 0.7, 0.499 / 0.501], 2), rel=1e-5)


@pytest.mark.parametrize(
    "mesh", [af.Mesh(), af.Mesh(subdivisions=1), af.Mesh(subdivisions=4, split=2)]
)
def test_a_narrow_incompressible_layer_is_under_a_pure_pressure(mesh):
    material = af.Material(young=330, poisson="0.5 if 0.5131 < x < 0.5135 else 0.3")
    found = across(af.solve(between_walls(material, mesh)), 0.513, 0.5133, 0.5136)
    assert found == pytest.approx([0.3 / 0.7, 1, 0.3 / 0.7], rel=1e-5)


def test_the_pressure_jumps_with_the_temperature():
    material = af.Material(young=330, poisson=0.49, expansion=1e-4)
    problem = between_walls(material, af.Mesh(), loads=[af.Temperature("10 * (x > 0.43)")])
    found = across(af.solve(problem), 0.429, 0.431)
    assert found == pytest.approx([0, -0.33 / 0.51], abs=1e-5)
