"""The time to an accuracy from the bare geometry, beside that of a mesh found by trial. One rank.

    python benchmarks/bare.py [--accuracy 0.01] [--repeats 3] [bend] [fichera]

The meshes by trial are the cheapest known for 1%. The true error follows from the strain energy.
"""

import argparse
import time
from dataclasses import replace
from itertools import combinations, product

import numpy as np
from jobs import digits, markdown

import afieti_mpi as af


def bend():
    """A pipe bend of 90° under pressure, clamped at one end and capped at the other."""
    knots, weights = [[0, 0, 1, 1], [0, 0, 0, 1, 1, 1]], [[1, 0.5**0.5, 1]] * 2
    corners = np.array([1, 1 + 1j, 1j])
    rings = (0.2 + np.outer([0.04, 0.05], corners * 1j**k) for k in range(4))
    patches = [af.Patch(knots, np.stack([z.real, z.imag], axis=-1), weights) for z in rings]
    bore, skin = ([f"{k}:{side}" for k in range(4)] for side in ("u0", "u1"))
    layers = [af.Grade(3, 0.25, boundary="start"), af.Grade(2, 0.25, boundary=["bore", "skin"])]
    problem = af.Problem(
        af.Geometry(patches, {"bore": bore, "skin": skin}).revolved(90),
        af.Mesh(4, [1, 3, 10], grade=layers),
        [af.Material(200e9, 0.3)],
        [af.Support(boundary="start", displacement=[0, 0, 0])],
        [af.Pressure(1e7, boundary="bore"), af.Pressure(-1e7 * 16 / 9, boundary="end")],
    )
    return problem, 3.584524


def fichera():
    """A cube less one of its octants, which hangs from its top."""
    unit = np.moveaxis(np.indices((2, 2, 2)), 0, -1)
    corners = [corner for corner in product((0, 1), repeat=3) if not all(corner)]
    notch = [f"{a} == 1 and {b} == 1 and x + y + z >= 3" for a, b in combinations("xyz", 2)]
    rim = [f"z == 2 and {axis} == {end}" for axis in "xy" for end in (0, 2)]
    layers = [af.Grade(5, 0.3, where=place) for place in ("z == 2", *notch)]
    problem = af.Problem(
        af.Geometry([af.Patch([[0, 0, 1, 1]] * 3, 1.0 * unit + corner) for corner in corners]),
        af.Mesh(5, 1, grade=layers + [af.Grade(3, 0.3, where=place) for place in rim]),
        [af.Material(1, 0.3)],
        [af.Support(where="z == 2", displacement=[0, 0, 0])],
        [af.BodyForce([1, 0, -1])],
    )
    return problem, 35.1136


PROBLEMS = {"bend": bend, "fichera": fichera}


def timed(problem):
    start = time.process_time()
    solution = af.solve(problem)
    return time.process_time() - start, solution


def row(name, accuracy, repeats):
    by_trial, energy = PROBLEMS[name]()
    problems = by_trial, replace(by_trial, mesh=af.Mesh(accuracy=accuracy))
    runs = [[timed(problem) for problem in problems] for _ in range(repeats)]
    cells, seconds = [name], []
    for own in zip(*runs, strict=True):
        report = own[-1][1].report()
        seconds.append(min(spent for spent, _ in own))
        truth = abs(1 - report["strain_energy"] / energy) ** 0.5
        cells += [f"{report['dofs']:,}", f"{digits(100 * truth)}%", digits(seconds[-1])]
    steps, estimate = len(report["refinements"]), digits(100 * report["estimated_error"])
    return [*cells, f"{estimate}%", str(steps), digits(seconds[1] / seconds[0])]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=[*PROBLEMS], metavar="bend or fichera")
    parser.add_argument("--accuracy", type=float, default=0.01)
    parser.add_argument("--repeats", type=int, default=3, help="the fastest run counts")
    options = parser.parse_args(arguments)
    header = ["Part", "By trial: dofs", "Error", "s", "Bare: dofs", "Error", "s", "Estimate"]
    rows = (row(name, options.accuracy, options.repeats) for name in options.names)
    print(markdown([*header, "Steps", "Ratio of times"], rows))


if __name__ == "__main__":
    main()
