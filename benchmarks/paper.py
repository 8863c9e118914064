"""The three tables of the AF-IETI paper: its iterations beside ours, with our errors and seconds.

Each row is solved with the defaults, and with the paper's dual preconditioner (nonredundant) under
the geometric and the exact local solver. Errors and seconds (set-up plus solve, on one thread) are
those of the defaults. A dash marks what was not run.

The quick mode leaves out the largest meshes, and gives an exact run 20 seconds.
"""

import argparse
import sys
from dataclasses import dataclass

import jobs

from afieti_mpi.mesh.planning.plan import make_plan
from afieti_mpi.problem.file import load_problem

_QUICK_DOFS = 120_000
_NOT_RUN = "–"


@dataclass(frozen=True)
class Row:
    degree: int
    subdivisions: int
    exact: int  # the published iterations
    geometric: int
    patches: int | None = None  # a direction

    @property
    def overrides(self):
        geometry = {"patches": [self.patches] * 3} if self.patches else {}
        return {
            "mesh": {"degree": self.degree, "subdivisions": self.subdivisions},
            "geometry": geometry,
        }


TABLES = {
    "bar": [Row(1, 4, 53, 86), Row(2, 4, 57, 96), Row(3, 4, 63, 104), Row(4, 4, 67, 111)],
    "sphere": [
        Row(4, 2, 61, 123),
        Row(4, 4, 73, 146),
        Row(4, 8, 87, 184),
        Row(4, 16, 97, 217),
        Row(5, 2, 65, 146),
        Row(5, 4, 79, 172),
        Row(5, 8, 100, 225),
        Row(5, 16, 105, 246),
    ],
    "cube": [
        Row(3, 8, 48, 90, patches=2),
        Row(3, 8, 52, 97, patches=3),
        Row(3, 8, 53, 100, patches=4),
        Row(3, 8, 56, 105, patches=5),
        Row(3, 8, 57, 105, patches=6),
    ],
}
HEADER = [
    *("Mesh", "Dofs", "Defaults", "Geometric", "Published", "Exact", "Published"),
    *("L2 error", "H1 error", "Seconds", "Seconds, exact"),
]


class Forecast:
    """What an exact run will need, scaled from the latest one by the size of the factors."""

    def __init__(self, seconds, gigabytes):
        self._limits, self._latest = (seconds, 2**10 * gigabytes), None

    def fits(self, sizes):
        if self._latest is None:
            return True
        known, run = self._latest
        if run["status"] != "done":
            return sizes.sum() < known.sum()
        largest = sizes.max() / known.max()
        growth = largest * len(sizes) / len(known)
        seconds = run["setup"] * largest**1.5 + run["solve"] * growth
        # The interpreter and its libraries do not grow.
        megabytes = max(run["memory_mb"] - 200, 0) * largest
        return seconds <= self._limits[0] and megabytes <= self._limits[1]

    def learn(self, sizes, run):
        self._latest = sizes, run


def measure(name, row, options, forecast):
    """The plan, and the runs that were made, by column."""
    plan = make_plan(load_problem(name, row.overrides))
    job = {"problem": name, "overrides": row.overrides, "solver": "afieti"}

    def run(limit, **settings):
        facts = jobs.run(job | {"settings": settings}, options.ranks, limit, options.memory)
        outcome = facts.get("reason") or f"{facts['iterations']} iterations"
        print(f"{name}, {mesh_of(row)}, {settings or 'defaults'}: {outcome}", file=sys.stderr)
        return facts

    runs = {}
    if options.full or plan.dofs <= _QUICK_DOFS:
        runs["defaults"] = run(float("inf"))
        runs["geometric"] = run(float("inf"), dual="nonredundant")
        if options.limit > 0 and forecast.fits(sizes := plan.memory(exact=True)):
            runs["exact"] = run(options.limit, dual="nonredundant", local="exact")
            forecast.learn(sizes, runs["exact"])
    return plan, runs


def mesh_of(row):
    return f"{row.patches}³ patches" if row.patches else f"p {row.degree}, n {row.subdivisions}"


def cells(row, plan, runs):
    def cell(column, show):
        run = runs.get(column, {"status": None})
        return (
            show(run)
            if run["status"] == "done"
            else "failed" * (run["status"] == "failed") or _NOT_RUN
        )

    def count(column):
        return cell(column, lambda run: run["iterations"])

    def seconds(column):
        return cell(column, lambda run: jobs.digits(run["setup"] + run["solve"]))

    def error(norm):
        return cell("defaults", lambda run: f"{run['error'][norm]:.3e}")

    counts = count("defaults"), count("geometric"), row.geometric, count("exact"), row.exact
    figures = error("l2"), error("h1"), seconds("defaults"), seconds("exact")
    return [mesh_of(row), f"{plan.dofs:,}", *counts, *figures]


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--tables", nargs="+", choices=TABLES, default=list(TABLES), help="by default all")
    add("--full", action="store_true", help="every row, and 600 seconds for an exact run")
    add("--limit", type=float, help="seconds for an exact run; 0 leaves them out")
    add("--memory", type=float, default=jobs.usable_gigabytes(), help="GB for a run")
    add("--rows", type=int, help="only the first so many of each table")
    add("--ranks", type=int, default=1)
    options = parser.parse_args(arguments)
    if options.limit is None:
        options.limit = 600 if options.full else 20
    failed = False
    for name in options.tables:
        forecast, lines = Forecast(options.limit, options.memory), []
        for row in TABLES[name][: options.rows]:
            plan, runs = measure(name, row, options, forecast)
            lines.append(cells(row, plan, runs))
            failed |= "failed" in lines[-1]
        print(f"## {name}\n\n{jobs.markdown(HEADER, lines)}\n", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
