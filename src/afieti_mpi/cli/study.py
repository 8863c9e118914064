"""The points, efficiencies, table and plot of a scaling study, none of which need MPI."""

from pathlib import Path
from typing import Any

from ..geometry.lattice import grids_of
from ..results.output.files import replacing

Report = dict[str, Any]

# The heading and the width of each column.
_COLUMNS = {
    "ranks": 6,
    "patches": 8,
    "dofs": 14,
    "iterations": 11,
    "setup s": 9,
    "solve s": 9,
    "post s": 8,
    "efficiency": 11,
    "imbalance": 10,
    "MB per rank": 12,
    "patches s": 10,
    "coarse s": 9,
    "waiting s": 10,
}
# The keys of a run's "solve_seconds", which only `scale` measures.
PARTS_OF_SOLVE = ("patches", "coarse", "waiting")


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
    text = f"{study['kind'].title()} scaling"
    return f"{text} of {study['problem']}" if "problem" in study else text


def heading() -> str:
    return "".join(name.rjust(width) for name, width in _COLUMNS.items())


def line(run: Report) -> str:
    """Return a run's line in the table under `heading`."""
    cells = [
        *(f"{run[key]:,}" for key in ("ranks", "patches", "dofs", "iterations")),
        *(_cell(run["seconds"].get(key), ".2f") for key in ("setup", "solve", "post")),
        _cell(run.get("efficiency"), ".0%"),
        _cell(run.get("imbalance"), ".2f"),
        _cell(run.get("memory_mb", {}).get("max"), ",.0f"),
        *(_cell(run.get("solve_seconds", {}).get(key), ".2f") for key in PARTS_OF_SOLVE),
    ]
    text = "".join(f" {c}".rjust(w) for c, w in zip(cells, _COLUMNS.values(), strict=True))
    return text if run["converged"] else f"{text}  NOT converged"


def _cell(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)


def plot(study: Report, path: str) -> None:
    """Draw seconds, efficiency and iterations against ranks."""
    from matplotlib.figure import Figure

    runs = [run for run in study["runs"] if run["converged"]]
    ranks = [run["ranks"] for run in runs]
    setup, solve = ([run["seconds"][key] for run in runs] for key in ("setup", "solve"))
    both = [a + b for a, b in zip(setup, solve, strict=True)]
    ideal = [seconds * run["efficiency"] for seconds, run in zip(both, runs, strict=True)]

    figure = Figure(figsize=(11, 3.8), dpi=130, layout="constrained")
    figure.suptitle(title(study), parse_math=False)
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
    ticks = sorted(set(ranks))
    ticks = ticks[:: len(ticks) // 9 + 1]
    for axes, label in zip(figure.axes, ("seconds", "efficiency, %", "iterations"), strict=True):
        axes.set_xscale("log", base=2)
        axes.set_xticks(ticks, [str(n) for n in ticks])
        axes.set(xlabel="ranks", ylabel=label)
        axes.grid(alpha=0.3)
        if axes is times and study["kind"] == "strong":
            axes.set_yscale("log")
        else:
            axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    with replacing(path) as draft:
        figure.savefig(draft, format=Path(path).suffix[1:].lower())
