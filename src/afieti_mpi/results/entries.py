"""The entries of a report that are computed from solutions. Every function is collective."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ..parallel.hosting import one_thread
from .maxima import maxima
from .norms import strain_energy
from .report import FORMAT, peak_memory_mb, plain, versions
from .solved import Located, Solved

# These facts of a solve differ between its load cases.
_OF_A_CASE = ("strain_energy", "reactions", "acceleration", "estimated_error", "heat")


def case_entries(solved: Solved, sites: Located) -> dict[str, Any]:
    """Return the results that each load case has of its own."""
    found = {key: solved.facts.get(key) for key in _OF_A_CASE}
    if found["strain_energy"] is None and not solved.conduction:
        found["strain_energy"] = strain_energy(solved)
    peaks = {name: {"value": m.value, "at": m.at} for name, m in maxima(solved, sites).items()}
    return found | sites.report(solved) | {"maximum": peaks or None}


def whole_report(
    solved: Solved,
    facts: dict[str, Any],
    compute: Callable[[], dict[str, Any]],
    estimating: float = 0.0,
) -> dict[str, Any]:
    """Return the facts and what `compute` adds, with the costs of both, in JSON's own types.

    `estimating` is the time that the estimate of the error has taken.
    """
    start = time.perf_counter() - estimating
    with one_thread():
        found = compute()
    costs = np.array(
        solved.comm.allgather((time.perf_counter() - start, peak_memory_mb(), estimating))
    )
    report = {"format": FORMAT, **facts, **found, "versions": versions()}
    seconds = report["seconds"] = dict(report.get("seconds", {}))
    seconds["post"] = seconds.get("post", 0.0) + costs[:, 0].max()
    seconds["estimate"] = costs[:, 2].max() if "estimated_error" in facts else None
    report["memory_mb"] = {"max": costs[:, 1].max(), "sum": costs[:, 1].sum()}
    report["notes"] = [
        *(solved.sites.notes if solved.sites else ()),
        *facts.get("notes", ()),
    ] or None
    warnings = report["warnings"] = list(report.get("warnings", ()))
    errors = found.get("error", {}).values()
    if not all(map(math.isfinite, errors)) and math.isfinite(found["l2_norm"]):
        warnings.append("[exact] is not finite everywhere in the part, so errors are left out")
    shared: dict[str, Any] = solved.comm.bcast(plain(report))
    return shared
