"""`afieti scale join`: one study from the reports of separate jobs."""

import json
import math
from argparse import Namespace
from collections.abc import Callable, Iterator
from itertools import groupby
from operator import methodcaller
from pathlib import Path
from typing import Any, NoReturn

from mpi4py import MPI

from ..base.errors import InputError
from ..parallel.comm import together
from ..results.report import FORMAT
from . import study, study_outputs
from .console import Console, counted
from .outputs import check_outputs
from .study import Report

_SETTINGS = ("analysis", "dimension", "degree", "local", "dual", "rtol")
# The keys of a weak study, of which one says how it grows.
_GROWTH = ("dofs_per_rank", "patches_per_rank")
# The numbers that a study uses or shows, if a run has them.
_OTHER_NUMBERS = (
    *("degree", "element_size", "rtol", "imbalance", "condition_number"),
    *("volume", "strain_energy", "l2_norm", "estimated_error"),
)
_LARGEST_FILE = 2**28  # bytes
# Answers of one problem agree to this relative tolerance, or to this multiple of a loose rtol.
_SAME_ANSWER, _ANSWER_PER_RTOL = 1e-4, 100
# On different meshes they agree to this, or to this multiple of the larger estimated error.
_LIKE_ANSWER, _ANSWER_PER_ESTIMATE = 0.02, 3
_SAME_VOLUME = 0.01  # a coarse mesh integrates it roughly
# A part's knots give no equal dofs per rank, but they come within this factor of each other.
_LIKE_SHARE = 1.9

Labelled = list[tuple[str, Report]]  # reports, each with the name of its file


def join(options: Namespace, comm: MPI.Intracomm, console: Console) -> None:
    """Read the reports, and print and write them as one study."""
    with together(comm):
        report = _joined([(path, _read(path)) for path in options.reports])
    check_outputs(options, options.reports, comm)
    console.warn(*report["warnings"])
    console.say(study.title(report), *study_outputs.table(report))
    study_outputs.save(comm, report, options)
    study_outputs.plot(comm, report, options.picture)


def _joined(studies: Labelled) -> Report:
    """Return one study with the runs of all, which must differ only as its points do."""
    runs: Labelled = []
    for path, report in studies:
        for given in report["runs"]:
            run = {key: value for key, value in given.items() if key != "efficiency"}
            if all(run != other for _, other in runs):  # a joined report beside one of its parts
                runs.append((path, run))
    runs.sort(key=lambda item: item[1]["ranks"])
    converged = [(path, run) for path, run in runs if run["converged"]]
    if not converged:
        raise InputError(f"{studies[0][0]}: no run converged, so there is nothing to compare")

    kind = _common(studies, "kind") or (
        "strong" if len({run["dofs"] for _, run in runs}) == 1 else "weak"
    )
    # What only some of the reports state does not hold for the joined one.
    stated = {key: _common(studies, key) for key in ("method", *_GROWTH)}
    stated = {key: value for key, value in stated.items() if all(key in s for _, s in studies)}
    for key in _SETTINGS:
        _common(runs, key)
    _common(runs, "the number of modes", lambda r: len(_modes(r)) if r["converged"] else None)
    if kind == "strong":
        for key in ("subdivisions", "dofs"):
            _common(runs, key)
        loose = max(_SAME_ANSWER, _ANSWER_PER_RTOL * runs[0][1].get("rtol", 0))
        _check_answers(converged, lambda *_: loose)
    elif "patches_per_rank" in stated:
        _common(runs, "subdivisions")
    elif "dofs_per_rank" in stated or not _is_growing_box(runs):
        _check_one_part(runs, is_planned="dofs_per_rank" in stated)
        _check_answers(converged, _tolerance_between_meshes)
    for ranks, group in groupby(runs, key=lambda item: item[1]["ranks"]):
        repeats = list(group)
        for key in ("dofs", "method"):
            _common(repeats, f"{key} on {counted(ranks, 'rank')}", methodcaller("get", key))
    # Jobs may reach one file by different paths.
    problem = _common(studies, "problem", lambda s: Path(s.get("problem", "")).stem or None)

    warnings = [text for _, report in studies for text in report.get("warnings", [])]
    # Under auto the method may change with the ranks, and a single run does not say how it chose.
    for key in ("kernel", "versions", *(() if "method" in stated else ("method",))):
        if any(run.get(key) != runs[0][1].get(key) for _, run in runs):
            warnings.append(f"the runs differ in their {key}, which may show in the times")
    return {
        "format": FORMAT,
        "kind": kind,
        **({"problem": problem} if problem else {}),
        **stated,
        "warnings": list(dict.fromkeys(warnings)),
        "runs": study.with_efficiencies([run for _, run in runs]),
    }


def _is_growing_box(runs: Labelled) -> bool:
    """Tell whether every rank of every run has as many patches, with the same mesh."""
    shares = [
        (run["dofs"] / run["ranks"], run["patches"] / run["ranks"], run.get("subdivisions"))
        for _, run in runs
    ]
    return runs[0][1]["ranks"] < runs[-1][1]["ranks"] and shares.count(shares[0]) == len(shares)


def _check_one_part(runs: Labelled, is_planned: bool) -> None:
    """Refuse runs of different parts, or whose meshes do not grow with the ranks.

    A study that `is_planned` for some dofs per rank has come as near to them as it can.
    """
    volumes = sorted((run["volume"], path) for path, run in runs if "volume" in run)
    if volumes and not math.isclose(volumes[0][0], volumes[-1][0], rel_tol=_SAME_VOLUME):
        _refuse("volume", volumes[0][::-1], volumes[-1][::-1])
    shares = sorted((round(run["dofs"] / run["ranks"]), path) for path, run in runs)
    if not is_planned and shares[-1][0] > _LIKE_SHARE * shares[0][0]:
        _refuse("dofs per rank", shares[0][::-1], shares[-1][::-1])


def _tolerance_between_meshes(first: Report, second: Report) -> float:
    """Return how far one problem's answers may differ. Without estimates, nothing is known."""
    estimates = [
        (_modes(run) or [run])[-1].get("estimated_error", math.inf) for run in (first, second)
    ]
    return float(max(_LIKE_ANSWER, _ANSWER_PER_ESTIMATE * max(estimates)))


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


def _check_answers(runs: Labelled, tolerance: Callable[[Report, Report], float]) -> None:
    """Refuse a report whose answers differ from the first's: equal sizes make no equal problem."""
    first_path, first = runs[0]
    expected = _answers(first)
    for path, run in runs:
        for key, value in _answers(run).items():
            if path == first_path or key not in expected:
                continue
            if not math.isclose(value, expected[key], rel_tol=tolerance(first, run)):
                _refuse(key, (first_path, expected[key]), (path, value))


def _answers(run: Report) -> dict[str, Any]:
    """Return the numbers that tell problems apart, as far as the run's analysis has them."""
    found = {key: run[key] for key in ("strain_energy", "l2_norm") if key in run}
    if modes := run.get("modes"):
        found["the highest frequency"] = modes[-1]["frequency"]
    if modes := run.get("buckling"):
        found["the last buckling factor"] = abs(modes[-1]["factor"])
    return found


def _modes(run: Report) -> list[Report]:
    return list(run.get("modes") or run.get("buckling", []))


def _refuse(key: str, first: tuple[str, Any], second: tuple[str, Any]) -> NoReturn:
    (path, value), (other_path, other) = first, second
    raise InputError(
        f"{path} and {other_path} do not belong to one study: {key} is {value} in one and "
        f"{other} in the other; join runs of one problem that differ only in their ranks, and in a "
        "weak study by a mesh that grows with them"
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
    if report.get("kind") == "convergence":
        raise InputError(f"{path}: this is a convergence study; join takes weak and strong ones")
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
        if run.get("method", "direct") not in ("afieti", "balancing", "direct"):
            yield "method"
        counts = run.get("subdivisions", 1)
        if not (isinstance(counts, int) or _is_list(counts, int)):
            yield "subdivisions"
        tables = {key: run.get(key, {}) for key in ("seconds", "memory_mb", "solve_seconds")}
        yield from (key for key, table in tables.items() if type(table) is not dict)
        seconds, memory, parts = tables.values()
        for values, keys, least, default in (
            (run, ("ranks", "patches", "dofs"), 1, None),
            (run, ("iterations",), 0, None),
            (run, _OTHER_NUMBERS, -math.inf, 0),
            *((mode, ("frequency",), 0, None) for mode in run.get("modes", [])),
            *((mode, ("factor",), -math.inf, None) for mode in run.get("buckling", [])),
            *((mode, ("estimated_error",), 0, 0) for mode in _modes(run)),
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
