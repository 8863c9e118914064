"""A strategy for B-spline bases with uneven knots of mixed multiplicity."""

import numpy as np
from hypothesis import strategies as st

from afieti_mpi.splines.basis import Basis


@st.composite
def bases(draw, highest_degree=8):
    degree = draw(st.integers(1, highest_degree))
    elements = st.tuples(st.floats(0.01, 1), st.integers(0, degree - 1))
    lengths, smoothness = zip(*draw(st.lists(elements, min_size=1, max_size=8)), strict=True)
    edges = np.cumsum(lengths)
    return Basis(degree, tuple((edges[:-1] / edges[-1]).tolist()), smoothness[:-1])
