"""A part built from arrays: a quarter of a thick pipe under pressure, against Lamé's solution."""

import numpy as np
from mpi4py import MPI

import afieti_mpi as af

YOUNG, POISSON, PRESSURE = 210e9, 0.3, 1e7
INNER, OUTER = 0.1, 0.2


def sector(start: float, end: float) -> af.Patch:
    """Linear along the radius (u), and an exact arc round the axis (v)."""
    angles = np.linspace(start, end, 3)
    weights = np.array([1, np.cos((end - start) / 2), 1])
    arc = np.column_stack([np.cos(angles), np.sin(angles)]) / weights[:, None]
    knots = [[0, 0, 1, 1], [0, 0, 0, 1, 1, 1]]
    return af.Patch(knots, [INNER * arc, OUTER * arc], [weights, weights])


geometry = af.Geometry(
    [sector(0, np.pi / 4), sector(np.pi / 4, np.pi / 2)], boundaries={"bore": ["0:u0", "1:u0"]}
)
problem = af.Problem(
    geometry,
    af.Mesh(degree=3, subdivisions=8),
    materials=[af.Material(young=YOUNG, poisson=POISSON)],
    supports=[af.Support(where="x == 0", x=0), af.Support(where="y == 0", y=0)],
    loads=[af.Pressure(PRESSURE, boundary="bore")],
)
widening = af.solve(problem).displacement([[INNER, 0]])[0, 0]

mean_stress = PRESSURE * INNER**2 / (OUTER**2 - INNER**2)
lame = (1 + POISSON) / YOUNG * mean_stress * ((1 - 2 * POISSON) * INNER + OUTER**2 / INNER)
if MPI.COMM_WORLD.rank == 0:
    print(f"the bore widens by {widening:.6e} m; Lamé gives {lame:.6e} m")
assert abs(widening / lame - 1) < 1e-5
