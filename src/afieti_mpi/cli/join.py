"""`afieti scale join`: one study from the reports of separate jobs."""

import json
import math
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NoReturn

from mpi4py import MPI

from ..base.errors import InputError
from ..parallel.comm import together
from ..results.report import FORMAT
from . import study
from .console import Console
from .outputs import check_outputs, write_on_first_rank, write_report
from .study import Report

_SETTINGS = ("analysis", "dimension", "degree", "subdivisions", "method", "local", "dual", "rtol")
_LARGEST_FILE = 2**28  # bytes
# Answers of one problem agree to this relative tolerance, or to this multiple of a loose rtol.
_SAME_ANSWER, _ANSWER_PER_RTOL = 1e-4, 100

Labelled = list[tuple[str, Report]]  # reports, each with the name of its file


def join(options: Namespace, comm: MPI.Intracomm, console: Console) -> None:
    """Read the reports, and print and write them as one study."""
    with together(comm):
        report = _joined([(path, _read(path)) for path in options.reports])
    check_outputs(options, options.reports, comm)
    console.warn(*report["warnings"])
    console.say(study.title(report), study.heading(), *map(study.line, report["runs"]))
    write_report(comm, report, options.report)
    if options.picture is not None:
        write_on_first_rank(comm, lambda: study.plot(report, options.picture))


def _joined(studies: Labelled) -> Report:
    """Return one study with the runs of all, which must differ only in their ranks."""
    runs: Labelled = []
    for path, report in studies:
        for given in report["runs"]:
            run = {key: value for key, value in given.items() if key != "efficiency"}
            if all(run != other for _, other in runs):  # a joined report beside one of its parts
                runs.append((path, run))
    runs.sort(key=lambda item: item[1]["ranks"])
    if not any(run["converged"] for _, run in runs):
        raise InputError(f"{studies[0][0]}: no run converged, so there is nothing to compare")

    kind = _common(studies, "kind") or (
        "strong" if len({run["dofs"] for _, run in runs}) == 1 else "weak"
    )
    for key in _SETTINGS:
        _common(runs, key)
    if kind == "weak":
        _common(runs, "dofs per rank", lambda run: run["dofs"] / run["ranks"])
    else:
        _common(runs, "dofs")
        _check_answers([(path, run) for path, run in runs if run["converged"]])
    # Jobs may reach one file by different paths.
    problem = _common(studies, "problem", lambda s: Path(s.get("problem", "")).stem or None)

    warnings = [text for _, report in studies for text in report.get("warnings", [])]
    for key in ("kernel", "versions"):
        if any(run.get(key) != runs[0][1].get(key) for _, run in runs):
            warnings.append(f"the runs differ in their {key}, which may show in the times")
    return {
        "format": FORMAT,
        "kind": kind,
        **({"problem": problem} if problem else {}),
        "warnings": list(dict.fromkeys(warnings)),
        "runs": study.with_efficiencies([run for _, run in runs]),
    }


def _common(reports: Labelled, key: str, pick: Callable[[Report], Any] | None = None) -> Any:
    """Return the value of `key`, or of `pick`, on which all reports that have one must agree."""
    values = [(path, pick(report) if pick else report.get(key)) for path, report in reports]
    values = [(path, value) for path, value in values if value is not None]
    if not values:
        return None
    _, common = first = values[0]
    for path, value in values[1:]:
        if value != common:
            _refuse(key, first, (path, value))
    return common


def _check_answers(runs: Labelled) -> None:
    """Refuse runs whose answers differ, since equal sizes do not make equal problems."""
    tolerance = max(_SAME_ANSWER, _ANSWER_PER_RTOL * runs[0][1].get("rtol", 0))
    first: dict[str, tuple[str, float]] = {}
    for path, run in runs:
        for key, value in _answers(run).items():
            _, expected = first.setdefault(key, (path, value))
            if not math.isclose(value, expected, rel_tol=tolerance):
                _refuse(key, first[key], (path, value))


def _answers(run: Report) -> dict[str, Any]:
    """Return the numbers that tell problems apart, as far as the run's analysis has them."""
    found = {key: run[key] for key in ("strain_energy", "l2_norm") if key in run}
    if modes := run.get("modes"):
        found["the highest frequency"] = modes[-1].get("frequency")
    if modes := run.get("buckling"):
        found["the last buckling factor"] = modes[-1].get("factor")
    return found


def _refuse(key: str, first: tuple[str, Any], second: tuple[str, Any]) -> NoReturn:
    (path, value), (other_path, other) = first, second
    raise InputError(
        f"{path} and {other_path} do not belong to one study: {key} is {value} in one and "
        f"{other} in the other; join runs that differ only in their ranks"
    )


def _read(path: str) -> Report:
    """Read and check the report of a study. A single run counts as a study of one point."""
    try:
        with open(path, "rb") as stream:
            report = json.loads(
                stream.read(_LARGEST_FILE), parse_float=_finite, parse_constant=_finite
            )
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not a JSON report: {error}") from None
    if not isinstance(report, dict) or report.get("format") != FORMAT:
        raise InputError(f"{path}: this is no report of format {FORMAT}, as --report writes them")
    report = report if "runs" in report else {"runs": [report]}
    if key := next(_faulty_keys(report), None):
        raise InputError(f"{path}: {key} is missing or wrong; join reports of scale or of run")
    return report


def _finite(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(f"it holds the number {text}")
    return value


def _faulty_keys(report: Report) -> Iterator[str]:
    """Yield the keys, among those that a study needs or shows, whose values are wrong."""
    if report.get("kind", "weak") not in ("weak", "strong"):
        yield "kind"
    if not isinstance(report.get("problem", ""), str):
        yield "problem"
    if not _is_list(report.get("warnings", []), str):
        yield "warnings"
    if not _is_list(report["runs"], dict) or not report["runs"]:
        yield "runs"
    for run in report["runs"]:
        if not isinstance(run.get("converged"), bool):
            yield "converged"
        yield from (key for key in ("modes", "buckling") if not _is_list(run.get(key, []), dict))
        answers = _answers(run)
        tables = {key: run.get(key, {}) for key in ("seconds", "memory_mb", "solve_seconds")}
        yield from (key for key, table in tables.items() if type(table) is not dict)
        seconds, memory, parts = tables.values()
        for values, keys, least, default in (
            (run, ("ranks", "patches", "dofs"), 1, None),
            (run, ("iterations",), 0, None),
            (run, ("imbalance", "rtol"), -math.inf, 0),
            (answers, answers, -math.inf, None),
            (seconds, ("setup",), 1e-9, None),
            (seconds, ("solve",), 0, None),
            (seconds, ("post",), 0, 0),
            (memory, ("max",), 0, 0),
            (parts, study.PARTS_OF_SOLVE, 0, 0),
        ):
            for key in keys:
                value = values.get(key, default)
                if not isinstance(value, int | float) or not least <= value < 1e200:
                    yield key


def _is_list(value: object, kind: type) -> bool:
    return isinstance(value, list) and all(isinstance(item, kind) for item in value)
