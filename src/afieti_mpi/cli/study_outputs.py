"""A study's printed table and its files. A function that takes a communicator is collective."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from mpi4py import MPI

from ..results.output.files import replacing
from ..results.output.table import write_rows
from . import convergence, study
from .outputs import write_on_first_rank, write_report
from .study import Report, Row, TableColumn

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Form(NamedTuple):
    """How the runs of one kind of study are shown."""

    row: Callable[[Report], Row]
    columns: Callable[[Report], Sequence[TableColumn]]
    draw: Callable[["Figure", list[Report]], None]


def _form(report: Report) -> _Form:
    if report["kind"] == "convergence":
        return _Form(convergence.row, convergence.columns, convergence.draw)
    return _Form(study.row, lambda _: study.COLUMNS, study.draw)


def table(report: Report) -> list[str]:
    """Return the heading, and a line for each run."""
    form, runs = _form(report), report["runs"]
    shown = form.columns(runs[0])
    return [study.heading(shown), *(study.line(shown, form.row(run)) for run in runs)]


def save(comm: MPI.Intracomm, report: Report, options: Namespace) -> None:
    """Write the report and the CSV file, if they are asked for."""
    write_report(comm, report, options.report)
    if options.csv is not None:
        rows = list(map(_form(report).row, report["runs"]))
        write_on_first_rank(comm, lambda: write_rows(options.csv, rows))


def plot(comm: MPI.Intracomm, report: Report, path: str | None) -> None:
    """Draw the runs that have converged, if there are any and there is a path."""
    runs = [run for run in report["runs"] if run["converged"]]
    if path is None or not runs:
        return

    def draw() -> None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(11, 3.8), dpi=130, layout="constrained")
        figure.suptitle(study.title(report), parse_math=False)
        _form(report).draw(figure, runs)
        with replacing(path) as draft:
            figure.savefig(draft, format=Path(path).suffix[1:].lower())

    write_on_first_rank(comm, draw)
