"""A parameter study on split communicators: each team of ranks solves its share of the cases.

A block is squeezed between smooth walls, and its stiffness is found for each Poisson's ratio.
"""

import numpy as np
from mpi4py import MPI

import afieti_mpi as af

YOUNG, RANKS_A_TEAM = 70e9, 2
RATIOS = np.array([0.0, 0.1, 0.2, 0.3, 0.4, 0.45])

corners = np.stack(np.meshgrid([0, 1], [0, 1], [0, 1], indexing="ij"), axis=-1)
block = af.Geometry([af.Patch([[0, 0, 1, 1]] * 3, corners)])  # its sides are boundaries 1 to 6


def modulus(poisson: float, comm: MPI.Comm) -> float:
    problem = af.Problem(
        block,
        af.Mesh(degree=2, subdivisions=2, split=2),
        materials=[af.Material(young=YOUNG, poisson=poisson)],
        supports=[af.Support(boundary=[1, 2, 3, 4, 5], normal=0)],
        loads=[af.Pressure(1e6, boundary=6)],
    )
    return float(-1e6 / af.solve(problem, comm).displacement([[0.5, 0.5, 1]])[0, 2])


world = MPI.COMM_WORLD
number, teams = world.rank // RANKS_A_TEAM, -(-world.size // RANKS_A_TEAM)
team = world.Split(number)
found = {case: modulus(RATIOS[case], team) for case in range(number, len(RATIOS), teams)}
team.Free()

found = {case: value for share in world.allgather(found) for case, value in share.items()}
moduli = np.array([found[case] for case in range(len(RATIOS))])
if world.rank == 0:
    for ratio, value in zip(RATIOS, moduli, strict=True):
        print(f"Poisson's ratio {ratio:.2f}: confined modulus {value / 1e9:.2f} GPa")
assert np.allclose(moduli, YOUNG * (1 - RATIOS) / ((1 + RATIOS) * (1 - 2 * RATIOS)), rtol=1e-6)
