"""The constraints of a problem on their own, without an operator or a solver."""

from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from cases import UNIT, as_geometry
from mpi4py import MPI
from resolving import supports_of

import afieti_mpi as af
from afieti_mpi.constraints.dirichlet import DirichletDirections
from afieti_mpi.constraints.interfaces import Copies
from afieti_mpi.constraints.space import Space
from afieti_mpi.constraints.supported import Supported
from afieti_mpi.mesh.distribution.shares import local_mesh
from afieti_mpi.mesh.planning.plan import make_plan
from afieti_mpi.parallel.petsc import Keeper

WORLD = MPI.COMM_WORLD


@dataclass(frozen=True)
class Diffusion:
    """A law with one component."""

    components, uniform, density = 1, True, None

    def tangent(self, points, jacobians=None):
        count, d = points.shape
        return np.broadcast_to(np.eye(d)[:, None], (count, 1, d, 1, d))

    def null_modes(self, points):
        return np.ones((len(points), 1, 1))


def problem_of(patches, supports=(), **mesh):
    mesh = af.Mesh(**{"degree": 2, "subdivisions": 2, **mesh})
    return af.Problem(as_geometry(patches), mesh, [UNIT], supports)


def copies_of(problem, law=None):
    laws = law and [law] * len(problem.geometry.patches)
    mesh = local_mesh(make_plan(problem, laws), WORLD.rank, WORLD.size)
    return Copies(Space(WORLD, mesh))


def directions_of(problem):
    return DirichletDirections(copies_of(problem), supports_of(problem))


@contextmanager
def constraints_of(problem, law=None, supports=None):
    copies = copies_of(problem, law)
    with Keeper(WORLD) as keep:
        yield Supported(keep, copies, supports or supports_of(problem))


def vanishes(values, tolerance=1e-11):
    return np.abs(values).max(initial=0) < tolerance
