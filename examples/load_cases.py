"""Many load cases on one set-up: a cantilever is pulled, bent, and moved by its support."""

import numpy as np
from mpi4py import MPI

import afieti_mpi as af

YOUNG, LENGTH, HEIGHT, STRESS = 210e9, 4, 1, 1e8


def square(left: float) -> af.Patch:
    corners = [[[x, y] for y in (-HEIGHT / 2, HEIGHT / 2)] for x in (left, left + 1)]
    return af.Patch([[0, 0, 1, 1]] * 2, corners)


def supports(shift: float) -> list[af.Support]:
    return [af.Support(where="x == 0", displacement=[shift, 0])]


problem = af.Problem(
    af.Geometry([square(left) for left in range(LENGTH)], plane="stress"),
    af.Mesh(degree=2, subdivisions=4),
    materials=[af.Material(young=YOUNG, poisson=0.0)],  # so that beam theory is exact
    supports=supports(0),
)
end = f"x == {LENGTH}"
pull = af.Force([STRESS * HEIGHT, 0], where=end)
moment = af.Pressure(lambda points: 2 * STRESS * points[:, 1] / HEIGHT, where=end)

with af.Solver(problem) as solver:
    solutions = {
        "pulled": solver.solve(loads=[pull]),
        "bent": solver.solve(loads=[moment]),
        "both": solver.solve(loads=[pull, moment]),
        "pulled and shifted": solver.solve(loads=[pull], supports=supports(1e-3)),
    }

tips = {name: solution.displacement([[LENGTH, 0]])[0] for name, solution in solutions.items()}
if MPI.COMM_WORLD.rank == 0:
    for name, (along, across) in tips.items():
        print(f"{name:>18}: the tip moves by ({1e3 * along:z.4f}, {1e3 * across:z.4f}) mm")

stretch, rise = STRESS / YOUNG * LENGTH, STRESS / YOUNG * LENGTH**2 / HEIGHT
beam_theory = [[stretch, 0], [0, rise], [stretch, rise], [stretch + 1e-3, 0]]
assert np.allclose(list(tips.values()), beam_theory, rtol=0, atol=1e-6 * rise)
