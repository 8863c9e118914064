"""What the estimate of the error costs, beside the solve. One rank.

    python benchmarks/accuracy.py [CASE...]

Each case is what follows `afieti run`. With --accuracy, the last column is the time of all steps
over that of the last.
"""

import argparse
import shlex
from pathlib import Path

from jobs import ROOT, digits, markdown, report_of

CASES = [
    "cube --subdivisions 16",
    "sphere --subdivisions 16",
    "lug --subdivisions 16",
    "le10",
    shlex.quote(str(ROOT / "benchmarks" / "hexahedra.toml")),
    "roof",
    "le1 --accuracy 0.001",
]


def row(case):
    report = report_of(ROOT / "src", case, ranks=1, limit=3600)
    seconds = report["seconds"]
    solve, estimate = seconds["setup"] + seconds["solve"], seconds["estimate"]
    steps = 1 + seconds["earlier_steps"] / solve if "refinements" in report else None
    figures = map(
        digits, [100 * report["estimated_error"], solve, estimate, estimate / solve, steps]
    )
    return [Path(case.strip("'")).name, f"{report['dofs']:,}", *figures]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=CASES)
    header = ["Case", "Dofs", "Estimate, %", "Set-up and solve, s", "Estimate, s", "Ratio", "Steps"]
    print(markdown(header, map(row, parser.parse_args(arguments).cases)))


if __name__ == "__main__":
    main()
