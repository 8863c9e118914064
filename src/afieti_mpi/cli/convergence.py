"""The errors, rates, table and plot of a convergence study, none of which need MPI."""

import math
from itertools import groupby
from typing import TYPE_CHECKING

from .study import Report, Row, TableColumn, row_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The value that each analysis is followed by, and its heading.
_VALUES = {
    "static": ("strain_energy", "energy"),
    "heat": ("l2_norm", "L2 norm"),
    "modes": ("frequency_{}", "frequency {}"),
    "buckling": ("factor_{}", "factor {}"),
}
_HEADINGS = {"l2": "L2 error", "h1": "H1 error", "estimated": "estimate"}


def errors_of(run: Report) -> dict[str, float]:
    """Return a run's true errors, and the largest estimate among its cases or its modes.

    They are relative, unless the exact solution has no size to measure by.
    """
    true = run.get("error", {})
    found = {key: true.get(f"relative_{key}", true[key]) for key in ("l2", "h1") if key in true}
    entries = run.get("modes") or run.get("buckling") or run.get("cases") or [run]
    if estimates := [entry["estimated_error"] for entry in entries if "estimated_error" in entry]:
        found["estimated"] = max(estimates)
    return found if run["converged"] else {}


def with_rates(run: Report, coarser: Report) -> Report:
    """Add the power of h that each error falls with, from a run on elements twice as long."""
    errors, earlier = errors_of(run), errors_of(coarser)
    rates = {
        key: math.log2(earlier[key] / e) for key, e in errors.items() if e and earlier.get(key)
    }
    return run | {"rates": rates} if rates else run


def row(run: Report) -> Row:
    """Return a run's line of the CSV file."""
    cells, errors = row_of(run), errors_of(run)
    for key in _HEADINGS:
        cells |= {f"{key}_error": errors.get(key), f"{key}_rate": run.get("rates", {}).get(key)}
    return cells


def columns(first: Report) -> list[TableColumn]:
    """Return the columns of the table, as they suit its first run."""
    kind = first["analysis"]
    value, heading = (text.format(len(first.get(kind, ()))) for text in _VALUES[kind])
    mesh = (
        TableColumn("element_size", "element size", 13, ".4g")
        if "element_size" in first
        else TableColumn("subdivisions", "subdivisions", 13)
    )
    errors = [
        column
        for key in (("l2", "h1") if "error" in first else ("estimated",))
        for column in (
            TableColumn(f"{key}_error", _HEADINGS[key], 10, ".2e"),
            TableColumn(f"{key}_rate", "rate", 6, ".2f"),
        )
    ]
    return [
        TableColumn("degree", "degree", 6),
        mesh,
        TableColumn("dofs", "dofs", 12, ","),
        TableColumn(value, heading, 15, ".8g"),
        *errors,
        TableColumn("method", "method", 10),
        TableColumn("iterations", "iterations", 11, ","),
        TableColumn("condition_number", "condition", 10, ".4g"),
        TableColumn("setup_seconds", "setup s", 9, ".2f"),
        TableColumn("solve_seconds", "solve s", 9, ".2f"),
    ]


def draw(figure: "Figure", runs: list[Report]) -> None:
    """Draw the errors, iterations and condition numbers against the dofs, for each degree."""
    key = "h1" if "error" in runs[0] else "estimated"
    labels = {
        f"{key}_error": "H1 error" if key == "h1" else "estimated error",
        "iterations": "iterations",
        "condition_number": "condition number",
    }
    names = [name for name in labels if name == "iterations" or any(row(r)[name] for r in runs)]
    for place, name in enumerate(names, start=1):
        axes = figure.add_subplot(1, len(names), place)
        for degree, rows in groupby(map(row, runs), key=lambda cells: cells["degree"]):
            points = [(cells["dofs"], cells[name] or math.nan) for cells in rows]
            axes.plot(*zip(*points, strict=True), "o-", label=f"degree {degree}")
        axes.set(xlabel="dofs", ylabel=labels[name], xscale="log")
        axes.set_yscale("linear" if name == "iterations" else "log")
        axes.grid(alpha=0.3)
    figure.axes[0].legend(frameon=False, fontsize="small")
