"""The identities that both methods rest on, on any number of ranks."""

import numpy as np
import pytest
from cases import UNIT
from shapes import sector, shuffled

import afieti_mpi as af
from afieti_mpi.tearing.petsc import Keeper, multiply


@pytest.fixture(scope="module", params=[1.0, 0.0], ids=["tube", "wedge"])
def torn(request):
    """Turned NURBS patches on three levels, with rollers; the wedge has collapsed faces."""
    patches = [
        sector(request.param, 2, start, start + 60, (z, z + 1)) for start in (0, 60) for z in (0, 1)
    ]
    geometry = af.Geometry(shuffled(patches, np.random.default_rng(3)))
    refine = [{"patches": [0], "factor": 4}, {"patches": [1, 3], "factor": 2}]
    supports = [af.Support(where="z == 0", normal=0), af.Support(where="y == 0", x=0, y=0)]
    with af.Solver(af.Problem(geometry, af.Mesh(refine=refine), [UNIT], supports)) as solver:
        yield solver._torn


def vanishes(values):
    return np.abs(values).max(initial=0) < 1e-11


def check_identities(torn):
    glue, random = torn.glue, np.random.default_rng(torn.comm.rank)
    glued, multipliers = random.random(torn.copies.size), random.random(glue.multipliers)
    spread = multiply(glue.spread, glued)
    assert vanishes(multiply(torn.shares, spread, transposed=True) - glued)  # L·Z = I

    points = multiply(glue.spread, torn.points(torn.copies.masters))
    assert vanishes(points[torn.layout.dofs] - torn.points())  # the geometry is in the glued space

    with Keeper(torn.comm) as keep:
        jump, scaled = map(keep.matrix, (glue.jump(), glue.scaled_jump(torn.blocks.weights)))
        free = keep.matrix(glue.free(torn.copies.spread()))
        assert vanishes(multiply(jump, multiply(free, glued)))
        assert vanishes(multiply(jump, multiply(scaled, multipliers, True)) - multipliers)


def test_identities(torn):
    check_identities(torn)


@pytest.mark.mpi
def test_identities_across_ranks(torn):
    check_identities(torn)
