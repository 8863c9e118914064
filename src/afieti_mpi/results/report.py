"""The report of some frames: their own entries, what is computed from their fields, and the costs.

A function that takes frames is collective.
"""

import math
import platform
import re
import resource
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import is_dataclass, replace
from pathlib import Path
from time import perf_counter
from typing import Any, TypeAlias

import numpy as np

from .. import __version__
from ..parallel.hosting import one_thread
from .entries import Run
from .frame import Frame, refuse_changed
from .linearity import Deformation, Gauge, doubts
from .maxima import maxima
from .norms import norms, strain_energy
from .sites.located import Sites
from .skin.recovery import with_skin

FORMAT = 1

Report: TypeAlias = dict[str, Any]  # of JSON's own types, and equal on all ranks


def report_of(
    frame: Frame, sites: Sites, cases: Mapping[str, Frame] | None = None, estimating: float = 0.0
) -> Report:
    """Return the report of a frame, which may be the first of some named `cases`.

    `estimating` is the time that the estimate of their errors has taken.
    """
    start, cases = perf_counter() - estimating, cases or {}
    refuse_changed([frame, *cases.values()])
    with one_thread():
        each = {
            case: _case_entries(case, sites) for case in dict.fromkeys([frame, *cases.values()])
        }
        named = [{"name": name, **each[case][0]} for name, case in cases.items()]
        found: dict[str, Any] = norms(frame) | each[frame][0] | {"cases": named or None}
        deformed = {
            name: (case, deformation)
            for name, case in (cases or {"": frame}).items()
            if (deformation := each[case][1]) and case.run.convergence.converged
        }
        beyond = doubts(frame, sites, deformed)
    if frame.mode:
        found |= vars(frame.mode)
    run = frame.run.warned(*(warning for case in cases.values() for warning in case.run.warnings))
    if frame.equations is None or frame.equations.is_nominal:
        run = replace(run, notes=(*run.notes, *beyond))
    else:
        run = run.warned(*beyond)
    errors = found.get("error", {}).values()
    if not all(map(math.isfinite, errors)) and math.isfinite(found["l2_norm"]):
        run = run.warned("[exact] is not finite everywhere in the part, so errors are left out")
    if frame.estimated_error is not None:
        run = _with_estimate(frame, run, estimating)
    return _with_costs(frame, sites, run, found, start)


def report_of_shapes(shapes: Sequence[Frame], sites: Sites, estimating: float) -> Report:
    """Return the report of some modes, listed with their probes under their analysis's name."""
    start, first = perf_counter() - estimating, shapes[0]
    with one_thread():
        entries = [
            vars(shape.mode) | {"probes": sites.at_probes(with_skin(shape)) or None}
            for shape in shapes
        ]
        found = {"volume": norms(first)["volume"], first.run.analysis: entries}
    return _with_costs(first, sites, _with_estimate(first, first.run, estimating), found, start)


def entries_of(run: Run) -> Report:
    """Return the entries that say how a field has been found. It does not communicate."""
    entries = {"format": FORMAT, "analysis": run.analysis}
    for part in (run.set_up, run.convergence, run.adaptation):
        entries |= vars(part) if part else {}
    rest = {"seconds": run.seconds, "warnings": run.warnings, "notes": run.notes or None}
    report: Report = plain(entries | rest)
    return report


def _case_entries(frame: Frame, sites: Sites) -> tuple[dict[str, Any], Deformation | None]:
    """Return the results that each load case has of its own, and how far it is deformed."""
    energy = frame.strain_energy
    if energy is None and not frame.conduction:
        energy = strain_energy(frame)
    frame = with_skin(frame)
    gauge = Gauge(frame) if frame.run.analysis == "static" and not frame.conduction else None
    found = maxima(frame, sites, visit=gauge.add if gauge else None)
    peaks = {name: {"value": m.value, "at": m.at} for name, m in found.items()}
    deformation = gauge.read() if gauge and found else None
    entries = {
        "strain_energy": energy,
        "reactions": frame.reactions,
        "acceleration": frame.acceleration,
        "estimated_error": frame.estimated_error,
        "heat": frame.heat,
        **sites.report(frame),
        "maximum": peaks or None,
        "largest_strain": deformation and deformation.strain,
        "largest_rotation": deformation and deformation.rotation,
    }
    return entries, deformation


def _with_estimate(frame: Frame, run: Run, seconds: float) -> Run:
    return replace(run, seconds={**run.seconds, "estimate": max(frame.comm.allgather(seconds))})


def _with_costs(
    frame: Frame, sites: Sites, run: Run, found: dict[str, Any], start: float
) -> Report:
    """Join a run's entries and those that have been `found` since the time `start`."""
    spent, memory = np.transpose(frame.comm.allgather((perf_counter() - start, peak_memory_mb())))
    seconds = {**run.seconds, "post": run.seconds.get("post", 0.0) + spent.max()}
    report = entries_of(replace(run, seconds=seconds, notes=(*sites.notes, *run.notes))) | found
    report |= {"versions": versions(), "memory_mb": {"max": memory.max(), "sum": memory.sum()}}
    shared: Report = frame.comm.bcast(plain(report))
    return shared


def versions() -> dict[str, str]:
    """Return the versions of this package and of what it runs on. This starts PETSc."""
    import mpi4py
    import petsc4py
    import scipy
    from mpi4py import MPI
    from petsc4py import PETSc

    found = {"afieti_mpi": __version__, "python": platform.python_version()}
    found |= {module.__name__: module.__version__ for module in (np, scipy, mpi4py, petsc4py)}
    found["petsc"] = ".".join(map(str, PETSc.Sys.getVersion()))
    vendor, release = MPI.get_vendor()
    return found | {"mpi": f"{vendor} {'.'.join(map(str, release))}"}


def peak_memory_mb() -> float:
    """Return this process's largest resident size so far, in units of 2²⁰ bytes."""
    with suppress(OSError):
        if found := re.search(rb"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_bytes()):
            return int(found[1]) / 2**10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def reset_peak_memory() -> bool:
    """Let the peak memory start again from the present size. Return False if the system cannot."""
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return False
    return True


def plain(value: Any) -> Any:
    """Copy a value into JSON's own types.

    An entry that is None or not finite is left out of a mapping, and becomes None in a list.
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, Mapping):
        items = ((str(key), plain(item)) for key, item in value.items())
        return {key: item for key, item in items if item is not None}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
