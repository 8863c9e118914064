"""A PETSc application with its own SNES: a block pressed onto a foundation that stiffens.

The foundation pushes back with SOFT·s + HARD·s³ for each unit of area, where s is the settlement.
The application adds that to our stiffness, and preconditions Newton's steps with our PC.
PETSc's options work as usual: try -snes_monitor or -ksp_converged_reason.
"""

import sys

import numpy as np
import petsc4py

petsc4py.init(sys.argv)

from petsc4py import PETSc  # noqa: E402

import afieti_mpi as af  # noqa: E402

YOUNG, WIDTH, HEIGHT = 30e9, 4, 1
SOFT, HARD, SETTLEMENT = 1e9, 1e15, 2e-3
PRESSURE = SOFT * SETTLEMENT + HARD * SETTLEMENT**3  # so that the answer is known


def column(left: int) -> af.Patch:
    corners = [[[x, y] for y in (0, HEIGHT)] for x in (left, left + 1)]
    return af.Patch([[0, 0, 1, 1]] * 2, corners)


# A body needs supports: the ends slide on walls, and the top is moved by a press.
PRESS = SETTLEMENT + PRESSURE / YOUNG * HEIGHT
problem = af.Problem(
    af.Geometry([column(left) for left in range(WIDTH)]),
    af.Mesh(degree=2, subdivisions=4),
    materials=[af.Material(young=YOUNG, poisson=0.0)],
    supports=[
        af.Support(where=f"x == 0 or x == {WIDTH}", x=0),
        af.Support(where=f"y == {HEIGHT}", y=-PRESS),
    ],
)


class Foundation:
    """The stiffness plus a spring under each node of the base, and the Jacobian's Mat context."""

    def __init__(self, stiffness: PETSc.Mat, areas: PETSc.Vec) -> None:
        self.stiffness, self.areas = stiffness, areas.array_r.copy()
        self.tangents = np.zeros_like(self.areas)

    def forces(self, _: PETSc.SNES, u: PETSc.Vec, out: PETSc.Vec) -> None:
        self.stiffness.mult(u, out)
        out.array_w[:] += self.areas * (SOFT * u.array_r + HARD * u.array_r**3)

    def linearise(self, _: PETSc.SNES, u: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self.tangents = self.areas * (SOFT + 3 * HARD * u.array_r**2)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.stiffness.mult(x, y)
        y.array_w[:] += self.tangents * x.array_r


with af.Solver(problem, prefix="solid_", rtol=1e-10) as solver:
    stiffness = solver.stiffness
    # The stiffness times a linear solution is its right-hand side, with the supports' values.
    u = solver.solve().vector.copy()
    right_hand_side = stiffness @ u
    # The nodal forces of a unit traction are the nodes' shares of the base.
    base = solver.solve(loads=[af.Traction([0, YOUNG], where="y == 0")]).vector
    foundation = Foundation(stiffness, stiffness @ (base - u) / YOUNG)

    jacobian = PETSc.Mat().createPython(stiffness.getSizes(), foundation)
    snes = PETSc.SNES().create()
    snes.setFunction(foundation.forces, u.duplicate())
    snes.setJacobian(foundation.linearise, jacobian)
    snes.getKSP().setType("cg")
    snes.getKSP().setPC(solver.preconditioner)
    snes.setFromOptions()
    snes.solve(right_hand_side, u)
    steps, reason = snes.getIterationNumber(), snes.getConvergedReason()
    snes.destroy()

    # The foundation's forces, as a load, give a Solution with stresses and a report.
    springs = u.duplicate()
    springs.array_w[:] = -foundation.areas * (SOFT * u.array_r + HARD * u.array_r**3)
    solution = solver.solve(loads=springs)

settlement = -solution.displacement([[WIDTH / 2, 0]])[0, 1]
stress = solution.stress([[WIDTH / 2, HEIGHT / 2]])[0, 1, 1]
PETSc.Sys.Print(f"{steps} Newton steps: settlement {settlement:.6e} m, stress {stress:.6e} Pa")
assert reason > 0
assert np.allclose([settlement, stress], [SETTLEMENT, -PRESSURE], rtol=1e-6, atol=0)
