"""A solver that is kept through a loop sees the present values of the user's functions."""

import numpy as np
import pytest
from cases import on_any_ranks
from shapes import box

import afieti_mpi as af

STEEL = af.Material(1.0, 0.0, expansion=1.0, conductivity=1.0)
ROLLERS = [af.Support(boundary="x0", x=0), af.Support(boundary="y0", y=0)]


@on_any_ranks
@pytest.mark.parametrize("accuracy", [None, 0.01])
@pytest.mark.parametrize("case", [None, "only"])
@pytest.mark.parametrize("cause", ["pressure", "temperature", "support", "heat"])
def test_each_solve_takes_the_present_values(cause, case, accuracy, launch):
    """Each cause stretches the bar by the function's value."""
    strain = 1.0

    def times(factor):
        return lambda points: np.full(len(points), factor * strain)

    supports, loads, heat = list(ROLLERS), [af.Pressure(0, boundary="y1", case=case)], []
    if cause == "pressure":
        loads.append(af.Pressure(times(-1), boundary="x1"))
    elif cause == "temperature":
        loads.append(af.Temperature(times(1)))
    elif cause == "support":
        supports.append(af.Support(boundary="x1", x=times(3)))
    else:
        heat.append(af.Heat(boundary="x0", temperature=times(1)))
    mesh = af.Mesh(degree=2, subdivisions=1, accuracy=accuracy)
    problem = af.Problem(box([3, 1], [3, 1]), mesh, [STEEL], supports, loads, heat=heat)
    with af.Solver(problem) as solver:
        for strain in (2.0, 2.0, 2.000001, -1.0):
            moved = solver.solve().displacement([3, 0.5])[0, 0]
            assert moved == pytest.approx(3 * strain, rel=1e-7)
