"""The few lines that `run` prints about a report."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .console import counted, position, vector

_MOST_ROWS = 20  # of each kind: probes, reactions, modes, and so on
_MOST_CASES = 6  # that are shown in full

Report = Mapping[str, Any]
Rows = Iterator[tuple[str, str]]


def summary(report: Report) -> list[str]:
    """Return the summary's lines. Results that have not converged are left out, as misleading."""
    rows = [*_solve(report)]
    if report["converged"]:
        size = report["volume"] ** (1 / report["dimension"])
        rows += [*_body(report, size), *_modes(report), *_flows(report)]
        cases = report.get("cases", [report])
        in_full = len(cases) if len(cases) <= _MOST_CASES else 1
        for case in cases[:in_full]:
            if "cases" in report:
                rows.append(("case", case["name"]))
            rows += [*_fields(case, size), *_probes(case, size, report["dimension"])]
            rows += [*_resultants(case, size), *_paths(case)]
        rows += _in_brief(cases[in_full:])
        # The notes on the estimate are not known before the solve, when the others are printed.
        rows += [("note", note) for note in report.get("notes", []) if "estimated" in note]
    return [row(label, text) for label, text in rows]


def row(label: str, text: str) -> str:
    return f"{label:<10} {text}"


def _solve(report: Report) -> Rows:
    dofs, patches = counted(report["dofs"], "dof"), counted(report["patches"], "patch")
    ranks = counted(report["ranks"], "rank")
    yield "size", f"{dofs} in {patches} of degree {report['degree']}, on {ranks}"
    method = "AF-IETI" if report["method"] == "afieti" else report["method"]
    keys = [key for key in ("local", "dual", "coarse", "kernel") if key in report]
    yield "method", ", ".join([method, *(f"{key} {report[key]}" for key in keys)])
    outcome = "converged in" if report["converged"] else "NOT converged after"
    residual = f", residual {report['residual']:.1e}" if "residual" in report else ""
    yield "solve", f"{outcome} {counted(report['iterations'], 'iteration')}{residual}"
    seconds = report["seconds"]
    costs = [f"{key} {seconds[key]:.2f} s" for key in ("setup", "solve", "post") if key in seconds]
    if "memory_mb" in report:
        costs.append(f"memory {report['memory_mb']['sum']:,.0f} MB")
    yield "cost", ", ".join(costs)


def _body(report: Report, size: float) -> Rows:
    for step, found in enumerate(report.get("refinements", []), start=1):
        estimate = _percent(found["estimated_error"]) if "estimated_error" in found else "unknown"
        size_of_mesh = f"{counted(found['dofs'], 'dof')} of degree {found['degree']}"
        yield f"step {step}", f"{size_of_mesh}, estimated error {estimate}"
    if "mass" in report:
        centre = report.get("centre_of_mass")
        place = f", centre {position(centre, size)}" if centre else ""
        yield "mass", f"{report['mass']:.6g}{place}"
    if error := report.get("error"):
        norms = []
        for norm in ("l2", "h1"):
            share = error.get(f"relative_{norm}")
            relative = "" if share is None else f" (relative {share:.2e})"
            if norm in error:
                norms.append(f"{norm.upper()} {error[norm]:.3e}{relative}")
        yield "vs exact", ", ".join(norms)


def _modes(report: Report) -> Rows:
    modes = report.get("modes", [])
    for number, mode in enumerate(modes[:_MOST_ROWS], start=1):
        mass = vector(mode["effective_mass"], report.get("mass", 0.0))
        yield f"mode {number}", f"frequency {mode['frequency']:.6g}, effective mass {mass}"
    yield from _rest(modes, "mode")
    factors = [mode["factor"] for mode in report.get("buckling", [])]
    for number, factor in enumerate(factors[:_MOST_ROWS], start=1):
        reversal = ", so under the reversed loads" if factor < 0 else ""
        yield f"mode {number}", f"buckles at load factor {factor:.6g}{reversal}"
    yield from _rest(factors, "mode")
    entries = modes or report.get("buckling", [])
    if errors := [entry["estimated_error"] for entry in entries if "estimated_error" in entry]:
        values = "frequencies" if modes else "factors"
        yield "accuracy", f"estimated error of the {values} up to {_percent(max(errors))}"


def _flows(report: Report) -> Rows:
    flows = report.get("heat", {}).get("flows", [])
    largest = max((abs(flow["power"]) for flow in flows), default=0.0)
    for flow in flows[:_MOST_ROWS]:
        power = vector([flow["power"]], largest).strip("()")
        yield "heat", f"{flow['name']}: power {power} into the body"
    yield from _rest(flows, "flow")


def _fields(case: Report, size: float) -> Rows:
    if "strain_energy" in case:
        yield "energy", f"{case['strain_energy']:.6g}"
    if "estimated_error" in case:
        yield "accuracy", f"estimated error {_percent(case['estimated_error'])} in the energy norm"
    if rates := case.get("acceleration"):
        linear, angular = np.ravel(rates["linear"]), np.ravel(rates["angular"])
        scale = max(np.abs(linear).max(), size * np.abs(angular).max())
        turning = vector(angular, scale / size)
        yield "inertia", f"acceleration {vector(linear, scale)}, angular {turning}"
    for key, peak in case.get("maximum", {}).items():
        name = key.replace("von_mises", "von Mises stress").replace("_", " ")
        yield "maximum", f"{name} {peak['value']:.6g} at {position(peak['at'], size)}"
    if (strain := case.get("largest_strain")) and (rotation := case.get("largest_rotation")):
        text = f"strain {_percent(strain['value'])} at {position(strain['at'], size)}"
        if rotation["value"] > 1e-6 * strain["value"]:  # and so more than round-off
            text += f", rotation {rotation['value']:.3g} rad at {position(rotation['at'], size)}"
        yield "largest", text


def _probes(case: Report, size: float, dimension: int) -> Rows:
    probes = case.get("probes", [])
    pairs = [(0, 0), (1, 1), (2, 2), (0, 1)]
    if dimension == 3:
        pairs += [(1, 2), (0, 2)]
    names = " ".join("xyz"[i] + "xyz"[j] for i, j in pairs)
    for number, probe in enumerate(probes[:_MOST_ROWS], start=1):
        values = []
        if "displacement" in probe:
            values.append(f"displacement {vector(probe['displacement'], _largest(case))}")
        if "temperature" in probe:
            values.append(f"temperature {probe['temperature']:.6g}")
        if "heat_flux" in probe:
            values.append(f"heat flux {vector(probe['heat_flux'], _largest(case, 'heat_flux'))}")
        yield f"probe {number}", f"at {position(probe['at'], size)}: {', '.join(values)}"
        if "von_mises" in probe:
            stress = vector(probe["stress"][i][j] for i, j in pairs)
            yield "", f"stress {names} {stress}, von Mises {probe['von_mises']:.6g}"
    yield from _rest(probes, "probe")


def _resultants(case: Report, size: float) -> Rows:
    # Loads that balance each other leave resultants of round-off, small beside the inner forces.
    inner = case.get("strain_energy", 0.0) / (_largest(case) or math.inf)
    for kind in ("reaction", "section"):
        entries = case.get(f"{kind}s", [])
        for entry in entries[:_MOST_ROWS]:
            area = f"area {entry['area']:.6g}, " if kind == "section" else ""
            force = vector(entry["force"], inner)
            moment = vector(np.ravel(entry["moment"]), inner * size)
            yield kind, f"{entry['name']}: {area}force {force}, moment {moment}"
        yield from _rest(entries, kind)


def _paths(case: Report) -> Rows:
    paths = case.get("paths", [])
    for path in paths[:_MOST_ROWS]:
        text = f"{path['name']}: {path['thickness']:.6g} through the part"
        if linearised := path.get("linearised"):
            stress = {name: each["von_mises"] for name, each in linearised.items()}
            end = "end" if stress["end"] > (1 + 1e-6) * stress["start"] else "start"
            text += f"; von Mises of membrane {stress['membrane']:.6g}"
            text += f", with bending {stress[end]:.6g} at the {end}"
        elif known := [value for value in path["temperature"] if value is not None]:
            text += f"; temperature from {known[0]:.6g} to {known[-1]:.6g}"
        yield "path", text
    yield from _rest(paths, "path")


def _in_brief(cases: list[Report]) -> Rows:
    for case in cases[:_MOST_ROWS]:
        stress = f"von Mises stress {_largest(case, 'von_mises'):.6g}"
        yield "case", f"{case['name']}: maximum displacement {_largest(case):.6g}, {stress}"
    yield from _rest(cases, "case")


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _largest(case: Report, name: str = "displacement") -> float:
    return float(case.get("maximum", {}).get(name, {}).get("value", 0.0))


def _rest(items: list[Any], noun: str) -> Rows:
    if len(items) > _MOST_ROWS:
        yield "", f"and {counted(len(items) - _MOST_ROWS, f'more {noun}')}; --report has them all"
