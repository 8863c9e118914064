"""Small problems, and short ways to solve them."""

from contextlib import contextmanager

import numpy as np
import pytest
from petsc4py import PETSc
from shapes import box

import afieti_mpi as af
from afieti_mpi.problem.file import load_problem

METHODS = ["afieti", "balancing"]
ALL_METHODS = [*METHODS, "direct"]
UNIT = af.Material(young=1.0, poisson=0.3)
SMOOTH = {2: ["cos(x) * y", "sin(x + y)"], 3: ["cos(x)", "z * sin(y)", "(x * y * z)**2"]}
LINEAR = {2: ["1 + x + 2*y", "3*x - y"], 3: ["1 + x + 2*y", "3*x - y + z", "x + y - 2*z"]}

both_methods = pytest.mark.parametrize("method", METHODS)
on_any_ranks = pytest.mark.parametrize(
    "launch", ["serial", pytest.param("ranks", marks=pytest.mark.mpi)]
)


@contextmanager
def options(line):
    """Give PETSc some options for a while. The solver must leave its database as it was."""
    before = PETSc.Options().getAll()
    PETSc.Options().insertString(line)
    given = PETSc.Options().getAll()
    try:
        yield
        assert PETSc.Options().getAll() == given
    finally:
        for name in given.keys() - before.keys():
            PETSc.Options().delValue(name)


def report(problem, **options):
    return af.solve(problem, **options).report()


def warnings_of(found):
    """The warnings of a report, but for those on a coarse mesh and on idle ranks."""
    usual = "the mesh is too coarse", "AF-IETI keeps each patch on one rank"
    return [text for text in found["warnings"] if not text.startswith(usual)]


def part_of(solver):
    """What an open solver holds, for the few tests that look inside it."""
    return solver._session.part


def gallery(name, patches=None, **mesh):
    return load_problem(name, {"mesh": mesh, "geometry": {"patches": patches} if patches else {}})


def as_geometry(patches):
    return patches if isinstance(patches, af.Geometry) else af.Geometry(patches)


def stated_mesh(**mesh):
    """One element per knot span of the geometry, unless a size or an accuracy is given."""
    if not any(mesh.get(key) for key in ("subdivisions", "element_size", "accuracy")):
        mesh["subdivisions"] = 1
    return af.Mesh(**mesh)


def manufactured(patches, field, support=None, **mesh):
    """Held on its whole boundary, unless a support is given."""
    geometry = as_geometry(patches)
    support = support or af.Support(boundary="all")
    return af.Problem(
        geometry, stated_mesh(**mesh), [UNIT], [support], exact=field[geometry.dimension]
    )


def hanging(patches, materials=(UNIT,), clamp=None, **mesh):
    """Under its own weight, and clamped at x = 0 unless another place is given."""
    geometry = as_geometry(patches)
    d = geometry.dimension
    support = af.Support(**(clamp or {"where": "x == 0"}), displacement=[0] * d)
    weight = af.BodyForce(-np.eye(d)[-1])
    return af.Problem(geometry, stated_mesh(**mesh), materials, [support], [weight])


def cantilever(length, element, **mesh):
    counts = [round(length / element), 2, 2]
    return hanging(box([length, 1, 1], [1, 1, 1]), degree=3, subdivisions=counts, **mesh)


def plate(width, element, **mesh):
    counts = [round(width / element)] * 2 + [2]
    geometry, rim = box([width, width, 1], [1, 1, 1]), {"boundary": [1, 2, 3, 4]}
    return hanging(geometry, clamp=rim, degree=3, subdivisions=counts, **mesh)


def close(first, second, tolerance):
    """Equal to the tolerance, relative to the largest entry."""
    first, second = np.asarray(first), np.asarray(second)
    return np.abs(first - second).max() <= tolerance * np.abs(second).max()
