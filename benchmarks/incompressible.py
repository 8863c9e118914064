"""The cost of a nearly incompressible ball, against that of a compressible one.

    python benchmarks/incompressible.py [--subdivisions N] [--methods auto afieti ...]

The ball has degree 4, is clamped on its lower half and carries a body force. With the default mesh
it has 103,173 dofs. Times are set-up plus solve, and the last column is against ν = 0.3.
"""

import argparse

from jobs import digits, markdown

import afieti_mpi as af
from afieti_mpi.geometry.shapes import ball

RATIOS = (0.3, 0.45, 0.49, 0.4999, 0.5)


def measure(poisson, subdivisions, method):
    """Return the method at work, the iterations and the seconds."""
    problem = af.Problem(
        ball(),
        af.Mesh(degree=4, subdivisions=subdivisions),
        [af.Material(young=1, poisson=poisson)],
        [af.Support(where="z <= 0", displacement=[0, 0, 0])],
        [af.BodyForce([1, 0, -1])],
    )
    report = af.solve(problem, method=method).report()
    seconds = report["seconds"]["setup"] + report["seconds"]["solve"]
    return report["method"], report["iterations"], seconds


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--subdivisions", type=int, default=13)
    parser.add_argument("--methods", nargs="+", default=["auto"])
    options, rows = parser.parse_args(arguments), []
    measure(0.5, 1, "balancing")  # the first solve pays for the imports
    for method in options.methods:
        runs = [measure(poisson, options.subdivisions, method) for poisson in RATIOS]
        for poisson, (used, iterations, seconds) in zip(RATIOS, runs, strict=True):
            times = digits(seconds), digits(seconds / runs[0][2])
            rows.append([method, str(poisson), used, str(iterations), *times])
    print(markdown(["Asked", "ν", "Method", "Iterations", "Seconds", "Ratio"], rows))


if __name__ == "__main__":
    main()
