"""The points, efficiencies, table and plot of a scaling study, none of which need MPI."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from ..geometry.lattice import grids_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Report = dict[str, Any]
Row = dict[str, Any]  # one number, text or None for each column of a CSV file

# The keys of a run's "solve_seconds", which only `scale` measures.
PARTS_OF_SOLVE = ("patches", "coarse", "waiting")


class TableColumn(NamedTuple):
    """How a printed table shows one key of its rows."""

    key: str
    heading: str
    width: int
    style: str = ""


COLUMNS = (
    TableColumn("ranks", "ranks", 6, ","),
    TableColumn("patches", "patches", 8, ","),
    TableColumn("dofs", "dofs", 14, ","),
    TableColumn("iterations", "iterations", 11, ","),
    TableColumn("method", "method", 10),
    TableColumn("dofs_per_rank", "dofs/rank", 11, ",.0f"),
    *(TableColumn(f"{key}_seconds", f"{key} s", 8, ".2f") for key in ("setup", "solve", "post")),
    TableColumn("efficiency", "efficiency", 11, ".0%"),
    TableColumn("imbalance", "imbalance", 10, ".2f"),
    TableColumn("memory_mb", "MB per rank", 12, ",.0f"),
    *(TableColumn(f"{key}_seconds", f"{key} s", 10, ".2f") for key in PARTS_OF_SOLVE),
)


def doublings(size: int) -> list[int]:
    """Return the powers of two below `size`, and `size` itself."""
    return sorted({*(2**power for power in range(size.bit_length())), size})


def compact_box(count: int, dimension: int) -> tuple[int, ...]:
    """Return the sides, longest first, of the box of `count` unit cubes with the least surface."""
    boxes = (tuple(sorted(grid, reverse=True)) for grid in grids_of(count, dimension))
    return min(boxes, key=lambda box: (sum(count // n for n in box), box))


def with_efficiencies(runs: list[Report]) -> list[Report]:
    """Add to each run its dofs per second and rank, over those of the first that converged."""
    first = next((run for run in runs if run["converged"]), runs[0])
    return [
        {**run, "efficiency": _speed(run) / _speed(first)} if run["converged"] else run
        for run in runs
    ]


def _speed(run: Report) -> float:
    return float(run["dofs"] / (run["seconds"]["setup"] + run["seconds"]["solve"]) / run["ranks"])


def title(study: Report) -> str:
    text = "Convergence" if study["kind"] == "convergence" else f"{study['kind'].title()} scaling"
    return f"{text} of {study['problem']}" if "problem" in study else text


def row_of(run: Report) -> Row:
    """Return the cells that a run has in a study of any kind."""
    sizes = ("ranks", "patches", "dofs", "degree", "subdivisions", "element_size")
    cells = {key: run.get(key) for key in (*sizes, "method", "iterations", "condition_number")}
    if isinstance(cells["subdivisions"], list):
        cells["subdivisions"] = "x".join(map(str, cells["subdivisions"]))
    cells["converged"] = int(run["converged"])
    cells |= {f"{key}_seconds": run["seconds"].get(key) for key in ("setup", "solve", "post")}
    cells["memory_mb"] = run.get("memory_mb", {}).get("max")
    cells |= {key: run.get(key) for key in ("strain_energy", "l2_norm")}
    for kind, key in (("modes", "frequency"), ("buckling", "factor")):
        cells |= {f"{key}_{k}": mode.get(key) for k, mode in enumerate(run.get(kind, ()), start=1)}
    return cells


def row(run: Report) -> Row:
    """Return a run's line of the CSV file."""
    cells = row_of(run) | {"dofs_per_rank": run["dofs"] / run["ranks"]}
    cells |= {key: run.get(key) for key in ("efficiency", "imbalance")}
    return cells | {f"{k}_seconds": run.get("solve_seconds", {}).get(k) for k in PARTS_OF_SOLVE}


def heading(shown: Sequence[TableColumn]) -> str:
    return "".join(column.heading.rjust(column.width) for column in shown)


def line(shown: Sequence[TableColumn], cells: Row) -> str:
    """Return a row as it stands under `heading`."""
    text = ""
    for key, _, width, style in shown:
        cell = "-" if cells.get(key) is None else format(cells[key], style)
        text += f" {cell}".rjust(width)
    return text if cells["converged"] else f"{text}  NOT converged"


def draw(figure: "Figure", runs: list[Report]) -> None:
    """Draw seconds, efficiency and iterations against ranks."""
    ranks = [run["ranks"] for run in runs]
    setup, solve = ([run["seconds"][key] for run in runs] for key in ("setup", "solve"))
    both = [a + b for a, b in zip(setup, solve, strict=True)]
    ideal = [seconds * run["efficiency"] for seconds, run in zip(both, runs, strict=True)]

    times, efficiency, iterations = figure.subplots(1, 3)
    for label, values in (("set-up + solve", both), ("set-up", setup), ("solve", solve)):
        times.plot(ranks, values, "o-", label=label)
    if all("solve_seconds" in run for run in runs):
        for key in PARTS_OF_SOLVE:
            values = [run["solve_seconds"].get(key, 0) for run in runs]
            times.plot(ranks, values, ":", label=f"solve: {key}")
    times.plot(ranks, ideal, "k--", linewidth=1, label="ideal")
    times.legend(frameon=False, fontsize="small", ncols=2)
    efficiency.plot(ranks, [100 * run["efficiency"] for run in runs], "o-")
    efficiency.axhline(100, color="k", linestyle="--", linewidth=1)
    iterations.plot(ranks, [run["iterations"] for run in runs], "o-")
    if len({run.get("method") for run in runs}) > 1:
        for run in runs:
            place = run["ranks"], run["iterations"]
            iterations.annotate(run.get("method", ""), place, fontsize="small", va="bottom")
    ticks = sorted(set(ranks))
    ticks = ticks[:: len(ticks) // 9 + 1]
    for axes, label in zip(figure.axes, ("seconds", "efficiency, %", "iterations"), strict=True):
        axes.set_xscale("log", base=2)
        axes.set_xticks(ticks, [str(n) for n in ticks])
        axes.set(xlabel="ranks", ylabel=label)
        axes.grid(alpha=0.3)
        if axes is times and runs[0]["dofs"] == runs[-1]["dofs"]:
            axes.set_yscale("log")
        else:
            axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
