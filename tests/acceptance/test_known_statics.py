"""Benchmarks of heat, thermal stress, laminates and inertia, by every method."""

from dataclasses import replace

import numpy as np
import pytest
from cases import close
from known_answers import WAYS, agree, nested, ways
from scipy.optimize import brentq
from shapes import box

import afieti_mpi as af

# By the span in thicknesses: the scaled deflection, σxx on top and below, and σxz at the edge.
PAGANO = {
    4: [2.00591, 0.8008, -0.7548, 0.2559],
    10: [0.75303, 0.5906, -0.5898, 0.3573],
    100: [0.43472, 0.5393, -0.5393, 0.3947],
}


def packaged(name, way):
    """Solve a packaged problem as it ships, or with a nested interface if a method is named."""
    problem = af.read_problem(name)
    report = af.solve(nested(problem) if way else problem, **way).report()
    assert report["warnings"] == []
    assert way.items() <= report.items()
    return report


def at_probes(report, key):
    return np.array([probe[key] for probe in report["probes"]])


def powers(report):
    return np.array([flow["power"] for flow in report["heat"]["flows"]])


def t4_series(x, y, width=0.6, height=1.0, h=750 / 52):
    """Sum cos(λx) times exponentials in y, over the roots of λ·tan(λ·width) = h."""

    def equation(t):
        return t * np.sin(t) - h * width * np.cos(t)

    roots = np.array([brentq(equation, k * np.pi, (k + 0.5) * np.pi) for k in range(40)]) / width
    shares = 4 * np.sin(roots * width) / (2 * roots * width + np.sin(2 * roots * width))
    echo = (roots - h) / (roots + h) * np.exp(-2 * roots * height)
    along = (np.exp(-roots * y) + echo * np.exp(roots * y)) / (1 + echo)
    return 100 * shares @ (np.cos(roots * x) * along)


@ways("auto", *WAYS, ranks=["afieti-multigrid"])
def test_t4_is_within_a_hundredth_of_a_degree(way):
    report, known = packaged("t4", way), t4_series(0.6, 0.2)
    agree("T4", at_probes(report, "temperature"), known, 0.01 / known)
    agree("power out", -powers(report)[1], powers(report)[0], 1e-6)


@ways("auto", "afieti")
def test_le11_is_within_a_percent(way):
    agree("LE11", at_probes(packaged("le11", way), "stress")[0, 1, 1], -105e6, 0.01)


@ways("auto", "balancing-multigrid")
def test_the_hot_pipe_has_its_closed_form(way):
    report, r, log = packaged("hot-pipe", way), np.array([0.1, 0.2]), np.log(2)
    scale = 210e9 * 1.2e-5 * 100 / (2 * 0.7 * log)
    hoop = scale * (1 - np.log(0.2 / r) - (1 + 0.04 / r**2) * log / 3)
    agree("hoop stress", at_probes(report, "stress")[:, 1, 1], hoop, 1e-3)
    agree("powers", powers(report), np.array([1, -1]) * 0.1 * np.pi / 2 * 50 * 100 / log, 1e-6)


@ways("auto", *WAYS, ranks=["afieti"])
def test_the_spinning_disc_has_its_closed_form(way):
    report, a, b = packaged("disc", way), 0.05, 0.25
    hoop = 7850 * 1000**2 / 4 * (3.3 * np.array([b, a]) ** 2 + 0.7 * np.array([a, b]) ** 2)
    agree("hoop stress", at_probes(report, "stress")[:, 1, 1], hoop, 1e-3)
    agree("growth", at_probes(report, "displacement")[:, 0], hoop / 210e9 * [a, b], 1e-5)


@ways("auto", "afieti-multigrid", ranks=["balancing"])
def test_the_free_lug_obeys_newton(way):
    report = packaged("lug", way)
    mass = 7.85e-9 * 10 * (50 * 100 + np.pi * (25**2 / 2 - 10**2))
    linear = report["acceleration"]["linear"]
    agree("mass and acceleration", [report["mass"], linear[0]], [mass, 1e4 / mass], 1e-6)
    assert close(
        [*linear[1:], *report["acceleration"]["angular"], 1e4 / mass], [0] * 5 + [1e4 / mass], 1e-8
    )
    agree("section", report["sections"][0]["force"][0], 1e4 * 7.85e-9 * 25_000 / mass, 1e-6)


@ways("auto")
def test_the_roof_sinks_as_the_shell_does(way):
    sinking = -at_probes(packaged("roof", way), "displacement")[0, 1]
    agree("Scordelis-Lo", [sinking] * 2, [0.3024, 0.3006], 0.01)


def check_pagano(span, way, mesh=lambda problem: problem):
    problem = af.read_problem("pagano")
    if span != 10:
        problem = replace(
            problem,
            geometry=box([span, span, 1], [1, 1, 3]),
            loads=[af.Traction([0, 0, f"sin(pi*x/{span}) * sin(pi*y/{span})"], boundary="z1")],
            probes=np.multiply([[5, 5, 5], [5, 5, 10], [5, 5, 0], [0, 5, 5]], [span, span, 1]) / 10,
        )
    report = af.solve(mesh(problem), **way).report()
    stress, rise = at_probes(report, "stress"), at_probes(report, "displacement")[0, 2]
    found = [100 * rise / span**4, *stress[1:3, 0, 0] / span**2, stress[3, 0, 2] / span]
    agree(f"S = {span}, {report['iterations']} iterations", found, PAGANO[span], 0.005)
    return report["iterations"]


@pytest.mark.parametrize("span", PAGANO)
@ways("auto", "balancing")
def test_pagano_s_table(span, way):
    assert check_pagano(span, way) <= 150


@ways("afieti", "direct", ranks=["balancing-multigrid"])
def test_pagano_s_plate_with_a_finer_middle_ply(way):
    check_pagano(4, way, lambda problem: nested(problem, 1))


@pytest.mark.parametrize("fibres", [[1, 0, 0], [1, 1, 0]], ids=["0°", "45°"])
def test_fibres_at_most_triple_the_iterations(fibres):
    cube = af.read_problem("cube")
    ply = replace(af.read_problem("pagano").materials[0], axes=[fibres, [0, 1, 0]])
    plain, fibrous = (af.solve(p).report() for p in (cube, replace(cube, materials=[ply])))
    print(*(f"\n{r['method']}: {r['iterations']} iterations" for r in (plain, fibrous)))
    assert fibrous["iterations"] <= 3 * plain["iterations"]
    assert fibrous["error"]["relative_h1"] < 1e-5
