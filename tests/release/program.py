"""A user's program of statics. With `analyses.py`, it calls every public name of the release.

It prints its answers as JSON, on any number of ranks. Its one argument is a folder for output.
The program stands for those that users have written, so it must never be adapted to the package.
"""

import dataclasses
import json
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

import afieti_mpi as af

FILES = Path(__file__).parent / "files"
WORLD = MPI.COMM_WORLD
POINTS = [[2, 0.5], [1, 0.25], [0.3, 0.9]]
answers = {}


def describe_strip():
    """Return a strip of two squares, of which the second has weights."""
    square = np.array([[[0, 0], [0, 1]], [[1, 0], [1, 1]]])
    knots = [[0, 0, 1, 1], [-1, -1, 7, 7]]
    geometry = af.Geometry(
        patches=[
            af.Patch(knots, square),
            af.Patch(knots=knots, control_points=np.add(square, [1, 0]), weights=np.ones((2, 2))),
        ],
        boundaries={"root": ["0:u0"], "tip": ["1:u1"], 7: ["0:v1", "1:v1"]},
        subdomains={"soft": [1], 5: [0]},
        tolerance=1e-4,
        glue="auto",
        plane="stress",
    )
    return af.Problem(
        geometry=geometry,
        mesh=af.Mesh(
            degree=2, subdivisions=3, continuity=1, split=1, refine=[{"patches": [1], "factor": 2}]
        ),
        materials=[
            af.Material(young=200.0, poisson=0.3, patches=[0]),
            af.Material(lame=[40.0, 30.0], subdomain="soft"),
        ],
        supports=[af.Support(boundary="root", displacement=[0, 0], name="wall")],
        loads=[
            af.Traction(value=[1, "y"], boundary="tip"),
            af.Traction(lambda p: 0.1 * p, faces=["0:v0"], where="y == 0"),
            af.Pressure(value=lambda p: 0.1 * p[:, 0], boundary=7, where=lambda p: p[:, 1] == 1),
            af.Pressure("0.2 * x", faces="1:v0"),
            af.Force(value=[0, -0.3], boundary="tip", where="x == 2"),
            af.Force(np.array([0.1, 0]), faces=["1:v1"]),
            af.BodyForce(value=[0, lambda p: -p[:, 0]], patches=[0]),
            af.BodyForce(["y", 0], subdomain="soft"),
        ],
        probes=[[2, 1], {"at": [1, 0.5], "patch": 1}],
        exact=None,
        solver={"rtol": 1e-11},
    )


def read_attributes(problem):
    geometry, patch = problem.geometry, problem.geometry.patches[1]
    tables = [problem.mesh, *problem.materials, *problem.supports]
    answers["attributes"] = {
        "patch": [np.array(a).tolist() for a in (patch.knots, patch.control_points, patch.weights)],
        "geometry": [geometry.dimension, geometry.tolerance, geometry.glue, geometry.plane],
        "boundaries": {str(key): list(faces) for key, faces in geometry.boundaries.items()},
        "subdomains": {str(key): list(patches) for key, patches in geometry.subdomains.items()},
        "mesh": [tables[0].degree, tables[0].subdivisions, tables[0].continuity, tables[0].split],
        "refine": [tables[0].element_size, tables[0].refine[0]["factor"]],
        "materials": [[m.young, m.poisson, m.lame, m.patches, m.subdomain] for m in tables[1:3]],
        "supports": [
            [s.name, s.boundary, s.faces, s.where, s.displacement, s.x, s.y, s.z, s.normal]
            for s in problem.supports
        ],
        "surface loads": [
            [load.value, load.boundary, load.faces, load.where]
            for load in (problem.loads[0], problem.loads[3], problem.loads[4])
        ],
        "body force": [
            getattr(problem.loads[7], name) for name in ("value", "patches", "subdomain")
        ],
        "problem": [len(problem.probes), problem.exact, dict(problem.solver)],
    }


def note(name, solution):
    answers[name] = {
        "displacement": solution.displacement(points=POINTS).tolist(),
        "strain_energy": solution.report()["strain_energy"],
    }


def use_solution(problem, folder):
    solution = af.solve(problem=problem, comm=WORLD, prefix="once_", method="afieti")
    assert isinstance(solution, af.Solution)
    answers["report"] = solution.report()
    answers["stress"] = [solution.stress(POINTS).tolist(), solution.stress(POINTS[1:2], 1).tolist()]
    answers["stress of the first patch"] = solution.stress(points=POINTS[1:], patch=0).tolist()
    assert solution.displacement(np.empty((0, 2))).shape == (0, 2)
    patches = {k: v for own in WORLD.allgather(solution.coefficients) for k, v in own.items()}
    answers["coefficients"] = [patches[number].tolist() for number in sorted(patches)]
    vector = solution.vector
    answers["vector"] = {"norm": vector.norm(), "sizes": [vector.size, vector.block_size]}
    solution.write_vtk(path=folder / "strip.pvtu")
    solution.write_picture(path=str(folder / "strip.png"))


def vary_the_problem(problem):
    rollers = [
        af.Support(faces=["0:u0"], normal=0),
        af.Support(where=lambda p: np.isclose(p[:, 1], 0), y=lambda p: 1e-3 * p[:, 0]),
        af.Support(where="x == 2", x="0.01 * y"),
    ]
    mesh = af.Mesh(3, None, 0.3, 2, 2, ())
    changed = dataclasses.replace(problem, mesh=mesh, supports=rollers)
    note("rollers", af.solve(changed, PETSc.COMM_WORLD))
    note("alone", af.solve(problem, MPI.COMM_SELF, method="balancing", local="exact"))

    field = ["x * y**3", "x**3 - y"]
    parts = problem.geometry, af.Mesh(2, [2, 3]), [af.Material(1.0, 0.25)]
    made = af.Problem(*parts, [af.Support(boundary="root")], (), (), field, {"rtol": 1e-11})
    answers["manufactured"] = af.solve(made).report()["error"]

    tube = af.read_problem(path=FILES / "tube.toml")
    geometry = af.Geometry.read(path=FILES / "tube.mesh", tolerance=1e-3, glue="all")
    held = [af.Support(boundary=5, x=0, y=0, z=0)]
    tube = af.Problem(geometry, tube.mesh, parts[2], held, [af.Pressure(1.0, boundary=1)])
    answers["tube"] = af.solve(tube, rtol=1e-10).displacement([[1, 1, 1]]).tolist()
    answers["packaged"] = af.solve(af.read_problem("bar"), rtol=1e-10).report()["strain_energy"]


def reuse_a_solver(problem, method):
    settings = {"local": "parametric", "rtol": 1e-11, "max_iterations": 999}
    settings |= {"dual": "nonredundant"} if method == "afieti" else {}
    moved = [af.Support(boundary="root", displacement=lambda p: 0.01 * p[:, ::-1])]
    bent = [af.Pressure("y - 0.5", boundary="tip")]
    with af.Solver(problem=problem, comm=None, prefix="solid_", method=method, **settings) as s:
        norms = []
        s.ksp.setMonitor(lambda ksp, step, norm: norms.append(norm))
        first = s.solve()
        assert norms[-1] < 1e-6 * norms[0]
        assert s.ksp.getType() == {"afieti": "minres", "balancing": "cg"}[method]
        assert s.ksp.getOptionsPrefix() == "solid_"
        note(f"{method}, other data", s.solve(loads=bent, supports=moved))

        ksp = PETSc.KSP().create()
        ksp.setType("fgmres")
        ksp.setPC(s.ksp.getPC())
        ksp.setTolerances(rtol=1e-11)
        b = s.right_hand_side(loads=bent, supports=moved)
        x = b.duplicate()
        ksp.solve(b, x)
        note(f"{method}, recovered", s.recover(x=x))
        ksp.destroy()

        forces = s.stiffness @ first.vector
        ksp = PETSc.KSP().create()
        ksp.setType("cg")
        ksp.setPC(s.preconditioner)
        ksp.setOperators(s.stiffness)
        ksp.setTolerances(rtol=1e-11)
        u = forces.duplicate()
        ksp.solve(forces, u)
        answers[f"{method}, coupled"] = {
            "work": forces.dot(u),
            "moment": u.dot(s.control_points),
            "positive diagonal": s.stiffness.getDiagonal().min()[1] > 0,
        }
        ksp.destroy()
        note(f"{method}, nodal forces", s.solve(2 * forces))
    note(f"{method}, after closing", first)


def catch(kind, call):
    try:
        call()
    except kind as error:
        return error
    raise AssertionError(f"no {kind.__name__} was raised")


def meet_errors(problem):
    error = catch(af.ConvergenceError, lambda: af.solve(problem, method="afieti", max_iterations=2))
    assert isinstance(error, RuntimeError)
    assert (error.report["converged"], error.report["iterations"]) == (False, 2)
    assert af.ConvergenceError(message="failed", report={"a": 1}).report == {"a": 1}
    assert isinstance(catch(af.InputError, lambda: af.Material(-1, 0.3)), ValueError)
    catch(dataclasses.FrozenInstanceError, lambda: setattr(problem.mesh, "degree", 3))
    solver = af.Solver(problem, WORLD, "closed_")
    solver.close()
    catch(af.InputError, solver.solve)


if __name__ == "__main__":
    assert isinstance(af.__version__, str)
    strip = describe_strip()
    read_attributes(strip)
    use_solution(strip, Path(sys.argv[1]))
    vary_the_problem(strip)
    reuse_a_solver(strip, "afieti")
    reuse_a_solver(strip, "balancing")
    meet_errors(strip)
    if WORLD.rank == 0:
        print(json.dumps(answers))
