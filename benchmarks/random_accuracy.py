"""How true the estimated error is, and the word that an accuracy is met, on random problems.

    python benchmarks/random_accuracy.py [--seeds 0:200] [--runs given bare] [--references FOLDER]

Each problem is solved on a random mesh ("given"), and from its bare geometry to a random accuracy
("bare"). A line is printed for each run, and the exit status is 1 if any has a fault.
"""

import argparse
import sys
import time

import numpy as np
from jobs import digits, markdown
from random_problems import estimates, random_case, reference, solved, true_errors

import afieti_mpi as af

LOWEST, HIGHEST = 0.6, 3  # of the estimate over the truth
COARSE = 0.2  # above this true error, the estimate need only be that of a mesh this coarse
SLACK = 1.25  # of the true error over an accuracy that is said to be met
# The references of 2D and of 3D problems are trusted for errors from this size on. That of a
# frequency is about the square.
TRUSTED = {2: 2e-3, 3: 1e-2}


def judged(case, run, exact):
    """Return the report of a run, its ratios of estimate to truth, its true errors and faults."""
    answer = solved(case.bare if run == "bare" else case.problem)
    report, truths = answer.report(), true_errors(case, answer, exact)
    found, faults = estimates(report), []
    least = TRUSTED[report["dimension"]] ** (2 if case.kind == "modes" else 1)
    if (found < LOWEST * np.minimum(truths, COARSE))[truths > least].any():
        faults.append("too low")
    if (found > HIGHEST * np.maximum(truths, least))[truths < COARSE].any():
        faults.append("too high")
    if report.get("accuracy_met") and truths.max() > SLACK * case.accuracy:
        faults.append("falsely met")
    return report, (found / truths)[(truths > least) & (truths < COARSE)], truths, faults


def _seeds(text):
    first, _, last = text.partition(":")
    return range(int(first), int(last or int(first) + 1))


def _percent(values):
    return " ".join(f"{100 * value:.3g}" for value in values) + "%"


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", nargs="+", type=_seeds, default=[range(200)], help="as 0:50 77")
    parser.add_argument("--runs", nargs="+", choices=["given", "bare"], default=["given", "bare"])
    parser.add_argument("--references", help="a folder that keeps them for later runs")
    parser.add_argument("--dimension", type=int, choices=[2, 3], help="leave out the other")
    parser.add_argument("--most-poisson", type=float, default=0.5, help="leave out any above")
    options = parser.parse_args(arguments)
    results = {run: [] for run in options.runs}
    for seed in (seed for seeds in options.seeds for seed in seeds):
        try:
            case = random_case(seed)
        except af.InputError as error:
            print(f"{seed}: {error} FAILED")
            for found in results.values():
                found.append(([], ["failed"]))
            continue
        dimension = case.problem.geometry.dimension
        if case.poisson > options.most_poisson or options.dimension not in (None, dimension):
            continue
        for run in options.runs:
            try:
                exact, start = reference(case, options.references), time.process_time()
                report, ratios, truths, faults = judged(case, run, exact)
            except (af.InputError, af.ConvergenceError) as error:
                ratios, faults, line = [], ["failed"], str(error)
            else:
                line = (
                    f"degree {report['degree']}, {report['dofs']:,} dofs, "
                    f"{time.process_time() - start:.1f} s, "
                    f"estimate {_percent(estimates(report))}, truth {_percent(truths)}"
                )
                if run == "bare":
                    met = "met" if report.get("accuracy_met") else "not met"
                    line += f", {_percent([case.accuracy])} {met}"
            results[run].append((ratios, faults))
            print(f"{case.seed} {run}: {case.label}: {line}", *map(str.upper, faults), flush=True)
    rows = []
    for run, found in results.items():
        ratios = [ratio for some, _ in found for ratio in some] or [np.nan]
        spread = map(digits, np.percentile(ratios, [0, 50, 100]))
        rows.append([run, len(found), *spread, sum(bool(faults) for _, faults in found)])
    print(markdown(["Mesh", "Problems", "Lowest ratio", "Median", "Highest", "Faults"], rows))
    return int(any(row[-1] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
