"""A user's program for what `program.py` leaves out: cases, modes, heat and a host's objects.

It prints its answers as JSON, on any number of ranks. Its one argument is a folder for output.
The program stands for those that users have written, so it must never be adapted to the package.
"""

import dataclasses
import json
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

import afieti_mpi as af

WORLD = MPI.COMM_WORLD
POINTS = [[1.9, 0.4], [1, 0.25], [0.3, 0.9]]
DIRECT = {"method": "direct"}
answers = {}


def describe_strip():
    """Return a tapered strip of two patches, from objects that look like those of splinepy."""
    corners = [[[0, 0], [1, 0], [0, 1.2], [1, 1]], [[1, 0], [2, 0], [1, 1], [2, 0.8]]]
    splines = [SimpleNamespace(degrees=[1, 1], control_points=points) for points in corners]
    geometry = af.Geometry.of(
        splines=splines, boundaries={"root": ["0:u0"], "tip": ["1:u1"]}, subdomains={"end": [1]}
    )
    grade = [
        af.Grade(layers=2, ratio=0.4, boundary="root"),
        af.Grade(1, faces="1:u1", where="x == 2"),
    ]
    materials = [
        af.Material(
            young=[200, 80, 60],
            poisson=[0.3, 0.2, 0.25],
            shear=[30, 25, 20],
            axes=[[2, 1], [-1, 2]],
            density=lambda p: 2 + p[:, 0],
            conductivity=[3, 2, 1],
            expansion=1e-3,
        ),
        af.Material(
            stiffness=np.diag([90.0, 70, 60, 25, 20, 15]),
            density=1,
            conductivity=4,
            expansion=2e-3,
            reference_temperature=5,
            patches=[1],
        ),
    ]
    return af.Problem(
        geometry,
        af.Mesh(degree=2, subdivisions=2, grade=grade),
        materials,
        [af.Support(boundary="root", displacement=[0, 0])],
        [af.Traction([1, 0.3], boundary="tip")],
        probes=[POINTS[0]],
        solver={"method": "balancing", "rtol": 1e-11},
    )


def note_attributes(name, *tables):
    """Record every keyword of some tables that holds plain data."""
    answers[f"attributes of {name}"] = [
        {
            field.name: getattr(table, field.name)
            for field in dataclasses.fields(table)
            if isinstance(getattr(table, field.name), str | int | float)
        }
        for table in tables
    ]


def combine_cases(strip, folder):
    loads = [
        af.Moment(value=0.2, boundary="tip", where="x == 2", case="bend"),
        af.Moment(0.1, faces="1:v0", case="bend"),
        af.Force([0.1, 0.2], boundary="tip", about=[3, 1], case="bend"),
        af.Traction([0.1, 0], boundary="tip", case="bend"),
        af.Pressure(0.1, faces="0:v1", case="bend"),
        af.Gravity(value=[0.2, -1], patches=[0], case="dead"),
        af.Gravity([0, -2], subdomain="end", case="dead"),
        af.BodyForce([0.1, 0], case="dead"),
        af.Spin(value=0.5, about=[0, 0.3], patches=[0], case="run"),
        af.Spin(0.4, subdomain="end", case="run"),
        af.Temperature(value=lambda p: 10 + 5 * p[:, 1], patches=[0], case="run"),
        af.Temperature(12, subdomain="end", case="run"),
    ]
    both = af.Combination(name="both", factors={"bend": 1.5, "dead": 1.35})
    sections = [
        af.Section(at=[1.5, 0.2], normal=[1, 0.1], patches=[1], name="neck"),
        af.Section(at=[1.7, 0.2], normal=[1, 0], subdomain="end"),
    ]
    path = af.Path(from_=[0.6, 0], to=[0.6, 1], points=3, name="depth")
    problem = af.Problem(
        *(strip.geometry, strip.mesh, strip.materials, strip.supports, loads),
        solver=strip.solver,
        combinations=[both],
        sections=sections,
        paths=[path],
        analysis=af.Analysis(kind="static", free=False),
    )
    note_attributes("cases", *loads, *problem.combinations, *problem.sections, *problem.paths)
    note_attributes("the strip", problem.analysis, *strip.mesh.grade, *strip.materials)
    with af.Solver(problem) as solver:
        cases = solver.solve_cases()
        first = solver.solve()
        again = solver.solve(guess=first)
    answers["cases"] = {name: case.displacement(POINTS).tolist() for name, case in cases.items()}
    answers["from a guess"] = again.displacement(POINTS).tolist()
    answers["report of the cases"] = first.report()
    total = 2 * cases["bend"] + cases["run"] * 0.5 - cases["dead"]
    answers["sum"] = {
        "strain": total.strain(points=POINTS, patch=None).tolist(),
        "stress": total.stress(POINTS).tolist(),
        "temperature": cases["run"].temperature(POINTS).tolist(),
        **{key: total.report()[key] for key in ("strain_energy", "reactions", "sections")},
    }
    first.write_csv(path=folder / "paths.csv")
    first.write_picture(folder / "both.png", field="strain_xy", view=None, case="both")


def conduct(strip):
    heat = [
        af.Heat(boundary="root", temperature=lambda p: 50 + p[:, 1], name="hot"),
        af.Heat(faces="1:u1", convection=3, ambient=10),
        af.Heat(where="y == 0", flux=4),
        af.Heat(patches=[0], source=6),
        af.Heat(subdomain="end", source="x"),
    ]
    note_attributes("heat", *heat)
    parts = strip.geometry, strip.mesh, strip.materials
    alone = af.Problem(*parts, heat=heat, solver=strip.solver, analysis=af.Analysis("heat"))
    solution = af.solve(alone)
    answers["conduction"] = {
        "temperature": solution.temperature(points=POINTS, patch=None).tolist(),
        "heat_flux": solution.heat_flux(points=POINTS[1:], patch=0).tolist(),
        "vector": solution.vector.norm(),
        "heat": solution.report()["heat"],
    }
    stressed = af.solve(dataclasses.replace(strip, heat=alone.heat))
    answers["thermal stress"] = stressed.stress(POINTS).tolist()
    return dataclasses.replace(strip, heat=heat)


def vibrate(strip, folder):
    modes = af.modes(problem=strip, count=3, comm=WORLD, method="direct")
    assert isinstance(modes, af.Modes)
    assert isinstance(modes[0], af.Solution)
    answers["modes"] = {
        "count": len(modes),
        "frequencies": np.asarray(modes.frequencies).tolist(),
        "shapes": [np.abs(mode.displacement(POINTS)).tolist() for mode in modes],
        "effective masses": [mode["effective_mass"] for mode in modes.report()["modes"]],
    }
    modes.write_vtk(path=folder / "modes.pvtu")
    modes.write_picture(path=folder / "modes.png", field="von_mises", view=None, case="mode-2")

    springs = [
        af.Support(boundary="root", spring=[40, 30]),
        af.Support(faces="1:v0", normal_spring=5),
    ]
    note_attributes("springs", *springs)
    with af.Solver(dataclasses.replace(strip, supports=springs)) as solver:
        answers["modes on springs"] = np.asarray(solver.modes(count=2).frequencies).tolist()
    loose = dataclasses.replace(
        strip, supports=(), loads=(), analysis=af.Analysis("modes", count=4)
    )
    answers["free modes"] = np.asarray(af.modes(loose, loose.analysis.count).frequencies).tolist()


def couple(strip, method):
    with af.Solver(strip, method=method) as solver:
        u = solver.solve().vector
        shifted, preconditioner = solver.shifted(sigma=3.0)
        matrix = solver.assembled()
        ksp = PETSc.KSP().create()
        ksp.setType("cg")
        ksp.setPC(preconditioner)
        ksp.setOperators(shifted)
        ksp.setTolerances(rtol=1e-11)
        x = u.duplicate()
        ksp.solve(solver.mass @ u, x)
        answers[f"{method}, host"] = {
            "mass": u.dot(solver.mass @ u),
            "shifted": u.dot(shifted @ u),
            "assembled": u.dot(matrix @ u),
            "block size": matrix.getBlockSize(),
            "near-null space": len(matrix.getNearNullSpace().getVecs()),
            "step": x.dot(u),
        }
        ksp.destroy()


def pass_options(strip, heated):
    """Check that each family of PETSc options reaches a solver."""
    options, fine = PETSc.Options(), dataclasses.replace(strip, mesh=af.Mesh(2, 8))
    for name, value, call in [
        ("ksp_max_it", 900, lambda: af.solve(strip, prefix="p_")),
        ("heat_ksp_max_it", 900, lambda: af.solve(heated, prefix="p_")),
        ("coarse_pc_type", "cholesky", lambda: af.solve(strip, prefix="p_")),
        ("coarse_pc_gamg_threshold", 0, lambda: af.solve(strip, prefix="p_", coarse="multigrid")),
        (
            "direct_pc_factor_mat_solver_type",
            "mumps",
            lambda: af.solve(strip, prefix="p_", **DIRECT),
        ),
        ("modes_eps_max_it", 900, lambda: af.modes(fine, 1, prefix="p_", **DIRECT)),
    ]:
        options[f"p_{name}"] = value
        call()
        assert options.used(f"p_{name}"), name
        del options[f"p_{name}"]


def refine(strip):
    problem = dataclasses.replace(strip, mesh=af.Mesh(2, 1, accuracy=0.05))
    report = af.solve(problem).report()
    assert report["accuracy_met"]
    assert report["estimated_error"] <= problem.mesh.accuracy
    # The energy's error is the square of the error in its norm.
    assert abs(report["strain_energy"] / af.solve(strip).report()["strain_energy"] - 1) < 0.02


def sweep(strip, folder):
    swept = {
        "extruded": (strip.geometry.extruded(height=0.5), "top"),
        "revolved": (strip.geometry.revolved(degrees=90), "end"),
    }
    for name, (geometry, face) in swept.items():
        path = folder / f"{name}-{WORLD.rank}.xml"
        geometry.write(path=path)
        held, load = (
            af.Support(boundary="tip", displacement=[0, 0, 0]),
            af.Pressure(1, boundary=face),
        )
        parts = af.Geometry.read(path), af.Mesh(2, 1), [af.Material(100, 0.3)], [held], [load]
        report = af.solve(af.Problem(*parts), method="direct").report()
        answers[name] = {key: report[key] for key in ("volume", "strain_energy", "reactions")}


if __name__ == "__main__":
    output, part = Path(sys.argv[1]), describe_strip()
    combine_cases(part, output)
    hot = conduct(part)
    vibrate(part, output)
    for way in ("afieti", "balancing", "direct"):
        couple(part, way)
    pass_options(part, hot)
    refine(part)
    sweep(part, output)
    if WORLD.rank == 0:
        print(json.dumps(answers))
