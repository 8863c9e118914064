"""A law that the package has never seen is one class, and goes from a problem to its stresses."""

from dataclasses import dataclass

import numpy as np
import pytest
from cases import ALL_METHODS, close, on_any_ranks
from shapes import sector

import afieti_mpi as af
from afieti_mpi.physics.solid import SOLID_LAWS, Solid

FIBRE, STIFFNESS = np.array([0.6, 0.8, 0.0]), 40.0
ROWS, COLUMNS = [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]  # of a tensor's six components


@dataclass(frozen=True)
class Reinforced(Solid):
    """A matrix with fibres along a: σ = C : ε + k·(a·ε·a)·a⊗a, in space or in plane strain."""

    matrix: Solid
    plane_stress = False

    def __getattr__(self, name):  # the dimension, the density and the expansion
        return getattr(self.matrix, name)

    def tangent(self, points, jacobians=None):
        a = FIBRE[: self.dimension]
        return self.matrix.tangent(points) + STIFFNESS * np.einsum("i,j,k,l->ijkl", a, a, a, a)

    def _stress(self, elastic, points, jacobians):
        along = FIBRE[ROWS] * FIBRE[COLUMNS]
        stretch = (along * [1, 1, 1, 2, 2, 2]) @ elastic
        return self.matrix._stress(elastic, points, jacobians) + STIFFNESS * np.outer(
            along, stretch
        )

    def _completed(self, elastic, points, jacobians):
        return elastic


@on_any_ranks
@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("d", [2, 3])
def test_a_new_law_reaches_its_closed_form(d, method, launch, monkeypatch):
    """One arc is moved by a linear field, and the rest of the surface has its traction σ·n."""
    monkeypatch.setitem(SOLID_LAWS, "reinforced", Reinforced)
    gradient = np.zeros((3, 3))
    gradient[:d, :d] = np.random.default_rng(d).normal(size=(d, d))
    strain = (gradient + gradient.T) / 2
    stress = 2 * np.trace(strain) * np.eye(3) + 2 * strain
    stress += STIFFNESS * (FIBRE @ strain @ FIBRE) * np.outer(FIBRE, FIBRE)

    patches = [sector(1, 2, start, start + 45, (0, 1) if d == 3 else None) for start in (0, 45)]
    traction = {
        "x^2 + y^2 == 4": lambda x: x[:, :2] @ stress[:2, :d] / 2,
        "x == 0": -stress[0, :d],
        "y == 0": -stress[1, :d],
    }
    if d == 3:
        traction |= {"z == 0": -stress[2], "z == 1": stress[2]}
    problem = af.Problem(
        af.Geometry(patches),
        af.Mesh(degree=4, subdivisions=2, refine=[{"patches": [1], "factor": 2}]),
        [af.Material(lame=(2, 1), law="reinforced")],
        [af.Support(where="x^2 + y^2 == 1", displacement=lambda x: x @ gradient[:d, :d].T)],
        [af.Traction(value, where=where) for where, value in traction.items()],
    )
    solution = af.solve(problem, method=method)
    assert close(solution.stress([[1.1, 0.9, 0.4][:d]])[0], stress, 1e-5)
    volume = 0.75 * np.pi
    energy = solution.report()["strain_energy"]
    assert energy == pytest.approx(volume * (stress * strain).sum() / 2, rel=1e-6)


def test_an_unknown_law_is_refused():
    with pytest.raises(af.InputError, match=r'law = "hook" .*hooke'):
        af.Material(1, 0.3, law="hook")
