from math import ceil

import numpy as np
import pytest
from pieces import piece_of, refine

from afieti_mpi.operators.rules import choose_rules
from afieti_mpi.splines.basis import Basis
from afieti_mpi.splines.nurbs import Nurbs


def counts(piece):
    return [len(rule.points) for rule in choose_rules([piece])[0]]


def optimal(p, elements):
    """Half the dimension of the splines of degree 2p and smoothness p − 2: a Gauss rule's size."""
    return ceil((2 * p + 1 + (p + 2) * (elements - 1)) / 2)


@pytest.mark.parametrize("kind", ["sheared", "rational"])
def test_a_mesh_that_resolves_the_shape_takes_the_spline_rule(kind):
    assert counts(piece_of(kind, 3, (8, 16))) == [optimal(3, 8), optimal(3, 16)]


def test_only_the_direction_that_is_coarse_for_the_shape_takes_element_gauss():
    points = np.array(np.meshgrid([0, 0.01, 1], [0, 0.5, 1], indexing="ij"))
    assert counts(refine(Nurbs((Basis(2), Basis(2)), points), 3, 8)) == [(3 + 1) * 8, optimal(3, 8)]
