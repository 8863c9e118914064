"""A physics that the package has never seen is one class, and works with every method."""

from dataclasses import dataclass

import numpy as np
import pytest
from cases import UNIT, on_any_ranks
from mpi4py import MPI
from shapes import sector

import afieti_mpi as af
from afieti_mpi.analysis.static import LoadCase, Static
from afieti_mpi.geometry.shapes import box
from afieti_mpi.mesh.distribution import discretise
from afieti_mpi.parallel.petsc import Keeper
from afieti_mpi.problem.conditions import Dirichlet, Place, VolumeLoad
from afieti_mpi.problem.settings import Settings


@dataclass(frozen=True)
class Diffusion:
    """The flux is k·∇u, with k = scale·|x|^power."""

    power: float
    scale: float = 1.0
    components, density = 1, None

    @property
    def uniform(self):
        return self.power == 0

    def tangent(self, points, jacobians=None):
        k = self.scale * np.linalg.norm(points[:, :2], axis=1) ** self.power
        return np.multiply.outer(k, np.eye(points.shape[1]))[:, None, :, None, :]

    def null_modes(self, points):
        return np.ones((len(points), 1, 1))


def paraboloid(points):
    """u = r², for which −div(k·∇u) = −2·(2 + power)·k."""
    return (points[:, :2] ** 2).sum(axis=1, keepdims=True)


def source(law):
    return lambda x: -2 * (2 + law.power) * law.scale * paraboloid(x) ** (law.power / 2)


def analysis(keep, geometry, law, **settings):
    mesh = af.Mesh(degree=4, subdivisions=4, refine=[{"patches": [1], "factor": 2}])
    problem, settings = af.Problem(geometry, mesh, [UNIT], []), Settings(**settings)
    laws = [law] * len(geometry.patches)
    local, choice = discretise(problem, settings, keep.comm.rank, keep.comm.size, laws)
    boundary = Dirichlet(Place("rim", None, None, ""), "rim", (0,), paraboloid)
    static = Static(keep, local, [boundary], choice, settings)
    assert static.ksp
    return static


def largest_error(static, law):
    loading = static.loads.integrate([VolumeLoad("source", None, source(law), smooth=True)])
    case = LoadCase(loading, static.constraints.prescribed())
    outcome = static.solve(case)
    assert outcome.converged
    errors, grid = [0.0], [np.linspace(0, 1, 7)] * static.mesh.dimension
    fields = static.space.by_piece(static.field(case, outcome))
    for piece, dofs in zip(static.mesh.pieces, fields, strict=True):
        points = piece.geometry.values(grid).reshape(len(grid), -1).T
        errors.append(np.abs(piece.field(dofs).values(grid).ravel() - paraboloid(points).T).max())
    return static.space.comm.allreduce(max(errors), MPI.MAX)


GEOMETRIES = {
    "ring": lambda: af.Geometry([sector(1, 2, start, start + 45) for start in (0, 45)]),
    "tube": lambda: af.Geometry([sector(1, 2, start, start + 45, (0, 1)) for start in (0, 45)]),
    "box": lambda: box([2, 1, 1], [2, 1, 1]),
}
CASES = [("ring", Diffusion(1)), ("tube", Diffusion(0, 50.0)), ("box", Diffusion(0))]


@on_any_ranks
@pytest.mark.parametrize(("name", "law"), CASES)
@pytest.mark.parametrize(
    "settings",
    [{"method": "afieti"}, {"method": "balancing"}, {"method": "afieti", "local": "exact"}],
    ids=str,
)
def test_a_new_law_reaches_its_closed_form(settings, name, law, launch):
    with Keeper(MPI.COMM_WORLD) as keep:
        assert largest_error(analysis(keep, GEOMETRIES[name](), law, **settings), law) < 1e-5


@pytest.mark.parametrize("method", ["afieti", "balancing", "direct"])
@pytest.mark.parametrize("same_preconditioner", [False, True])
def test_a_solver_takes_another_operator_and_keeps_its_ksp(method, same_preconditioner):
    graded = Diffusion(2, 30.0)
    with Keeper(MPI.COMM_WORLD) as keep:
        static = analysis(keep, GEOMETRIES["ring"](), Diffusion(0), method=method)
        ksp = static.solver.ksp
        assert largest_error(static, graded) > 1
        other = analysis(keep, GEOMETRIES["ring"](), graded).operator
        static.solver.set_operators(other, static.operator if same_preconditioner else None)
        assert largest_error(static, graded) < 1e-5
        assert static.solver.ksp is ksp
