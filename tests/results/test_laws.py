"""Strain, heat and any law in the results, and sums of solutions, on known fields."""

from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from known_fields import (
    LAME,
    SLOPES,
    as_solution,
    block,
    frame_of,
    hooke,
    interpolated,
    linear,
    ring,
    solution_of,
)
from matplotlib.image import imread
from mpi4py import MPI
from shapes import box
from vtk_files import read

from afieti_mpi import Combination, InputError, Modes, Solution
from afieti_mpi.physics.anisotropy import Anisotropic
from afieti_mpi.physics.axes import Axes
from afieti_mpi.physics.conduction import Conduction
from afieti_mpi.physics.elasticity import GradedIsotropic, Isotropic
from afieti_mpi.physics.properties import Property
from afieti_mpi.physics.solid import Expansion
from afieti_mpi.problem.conditions import Exact, Line, Probe
from afieti_mpi.results.entries import Reaction, Vibration
from afieti_mpi.results.sites.located import Sites
from afieti_mpi.results.sums import combination_of

ALPHA, REFERENCE = 0.01, 20.0
EXPANDING = Isotropic(LAME, 3, expansion=Expansion(Property((ALPHA,)), Property((REFERENCE,))))
CONDUCTOR = Conduction(Property((2.0, 3.0, 4.0)), 3)
TUBE, VOLUME = [ring(1, 1.5, 1.0), ring(1.5, 2, 1.0)], 0.75 * np.pi
POINT = np.array([0.6, 1.1, 0.3])
everywhere = pytest.mark.parametrize(
    "comm", [MPI.COMM_SELF, pytest.param(MPI.COMM_WORLD, marks=pytest.mark.mpi)], ids=["1", "n"]
)


def solved_with(law, patches=TUBE, field=linear, comm=MPI.COMM_SELF, **more):
    solved = frame_of(solution_of(patches, field, comm=comm, subdivisions=3))
    return replace(solved, pieces=[replace(piece, law=law) for piece in solved.pieces], **more)


def sites_of(frame):
    """Return a probe, and a path through the wall."""
    d = frame.dimension
    path = Line("path 1", "wall", np.array([1.0, 0, 0])[:d], np.array([2.0, 0, 0])[:d], 11)
    return Sites(frame.comm, d, frame.pieces, [Probe("probe 1", POINT[:d], None)], paths=[path])


def probed(frame, cases=None):
    return Solution(frame, sites_of(frame), cases)


def with_field(solved, field, **more):
    return replace(solved, dofs=[interpolated(piece, field) for piece in solved.pieces], **more)


def warmth(x):
    return 30 + x @ [[1.0], [-2.0], [5.0]]


def test_a_graded_law_is_taken_at_each_point():
    lame = Property(("graded",), lambda x: np.outer(1 + x[:, 2], LAME))
    solution = probed(solved_with(GradedIsotropic(lame, 3, form="lame")))
    report, strain = solution.report(), (SLOPES + SLOPES.T) / 2
    (probe,) = report["probes"]
    assert np.allclose(probe["stress"], 1.3 * hooke(SLOPES))
    assert np.allclose([probe["strain"], *solution.strain(POINT)], strain)
    assert np.allclose(probe["principal"], np.linalg.eigvalsh(probe["stress"])[::-1])
    assert report["strain_energy"] == pytest.approx(0.75 * VOLUME * np.sum(hooke(SLOPES) * strain))
    assert report["maximum"]["von_mises"]["value"] == pytest.approx(probe["von_mises"] * 2 / 1.3)


def test_parametric_axes_turn_with_the_patch(tmp_path):
    law = Anisotropic(Property((7.0, 2, 1, 0, 0, 0, 1, 1, 1)), 2, axes=Axes(None))
    solution = probed(solved_with(law, [ring(0, 2)], lambda x: x))
    radial = np.append(POINT[:2], 0) / np.hypot(*POINT[:2])
    assert np.allclose(
        solution.stress(POINT[:2]), np.diag([2, 2, 0]) + 5 * np.outer(radial, radial)
    )
    assert solution.report()["strain_energy"] == pytest.approx(4.5 * np.pi)
    solution.write_vtk(tmp_path / "disc.pvtu")
    assert np.allclose(read(tmp_path / "disc.pvtu")["principal"], [7, 2, 0])  # also at the centre


@pytest.mark.parametrize("plane_stress", [False, True])
def test_free_expansion_leaves_stress_only_across_plane_strain(plane_stress):
    young, poisson = 3.0, 0.25  # both Lamé constants are 1.2
    law = Isotropic.of((1.2, 1.2), 2, plane_stress, expansion=EXPANDING.expansion)
    thermal = ALPHA * 50
    stretch = thermal * (1 if plane_stress else 1 + poisson)
    solved = solved_with(law, [block([0, 0], [2, 2])], lambda x: stretch * x)
    hot = replace(solved, temperatures=[lambda x: np.full((len(x), 1), REFERENCE + 50)])
    report, across = probed(hot).report(), 0 if plane_stress else -young * thermal
    (probe,) = report["probes"]
    assert probe["temperature"] == 70
    assert np.allclose(probe["stress"], np.diag([0, 0, across]))
    assert np.allclose(probe["strain"], np.diag([stretch, stretch, thermal * plane_stress]))
    assert report["strain_energy"] == pytest.approx(4 * across**2 / young / 2)


@everywhere
def test_sums_add_the_rises_in_temperature_and_integrate_their_energy(comm):
    base = solved_with(EXPANDING, comm=comm)
    splines = [piece.field(interpolated(piece, warmth)) for piece in base.pieces]
    base = replace(
        base, reactions=[Reaction("base", 1, 1, np.array([1, 2, 3]), np.array([0, 0, 1]))]
    )
    cold = probed(base)
    hot = replace(base, temperatures=splines, conductors=[CONDUCTOR] * len(splines))
    hot = probed(hot)
    both = sum([np.float64(3) * hot, -cold, hot / 2, cold]) - hot * 1.5
    rise = warmth(POINT[None])[0, 0] - REFERENCE
    bulk = 3 * LAME[0] + 2 * LAME[1]
    assert both.temperature(POINT) == pytest.approx([REFERENCE + 2 * rise])
    assert np.allclose(both.stress(POINT), 2 * (hooke(SLOPES) - bulk * ALPHA * rise * np.eye(3)))
    one, two = hot.report(), both.report()
    assert two["strain_energy"] == pytest.approx(4 * one["strain_energy"])
    assert two["reactions"] == [
        {"name": "base", "area": 1, "held_area": 1, "force": [2, 4, 6], "moment": [0, 0, 2]}
    ]
    assert np.allclose(two["paths"][0]["bending"], 2 * np.array(one["paths"][0]["bending"]))
    assert one["probes"][0]["heat_flux"] == pytest.approx([-2, 6, -20])
    assert np.allclose(both.heat_flux(POINT), [-4, 12, -40])
    # What is left is a thermal strain alone, in a body that cannot move.
    squares = probed(with_field(base, lambda x: warmth(x) - REFERENCE, conduction=True))
    held = 1.5 * bulk * ALPHA**2 * l2_norm(squares) ** 2
    assert (hot - cold).report()["strain_energy"] == pytest.approx(held)


def l2_norm(solution):
    pieces = [replace(piece, law=CONDUCTOR) for piece in frame_of(solution).pieces]
    return as_solution(replace(frame_of(solution), pieces=pieces)).report()["l2_norm"]


def test_what_cannot_be_added_or_asked_is_refused():
    one, other = (probed(solved_with(EXPANDING)) for _ in range(2))
    with pytest.raises(InputError, match="only solutions of one Solver"):
        one + other
    with pytest.raises(InputError, match="must be finite"):
        one * np.nan
    for wrong in (lambda: one + 1, lambda: one * one, lambda: np.ones(2) * one):
        with pytest.raises(TypeError):
            wrong()
    with pytest.raises(InputError, match="has no temperature"):
        one.temperature(POINT)


def test_conduction_alone(tmp_path):
    exact = Exact(warmth, lambda x: np.broadcast_to([[1.0, -2, 4]], (len(x), 1, 3)))
    cold = solved_with(CONDUCTOR, field=lambda x: warmth(x) - 100, conduction=True, exact=exact)
    report = (solution := probed(cold)).report()
    assert set(report["probes"][0]) == {"at", "temperature", "heat_flux"}
    assert report["paths"][0]["temperature"] == pytest.approx(np.linspace(-69, -68, 11))
    assert report["maximum"]["temperature"] == {"value": pytest.approx(-63), "at": [2, 0, 1]}
    assert report["error"]["l2"] == pytest.approx(100 * VOLUME**0.5)
    assert report["error"]["h1"] == pytest.approx(VOLUME**0.5)
    assert "strain_energy" not in report
    with pytest.raises(InputError, match="conduction alone"):
        solution.stress(POINT)
    solution.write_vtk(tmp_path / "heat.pvtu")
    grid = read(tmp_path / "heat.pvtu")
    assert np.allclose(grid["temperature"], warmth(grid["points"])[:, 0] - 100)
    assert np.allclose(grid["heat_flux"], [-2, 6, -20])


def test_every_case_is_in_the_report_and_the_files(tmp_path):
    base, odd = solved_with(EXPANDING), 'a <"ü"> & b'
    marks = [np.arange(27.0).reshape(3, 3, 3)] * 2
    given = {
        "dead": replace(base, errors=[mark[None] ** 2 for mark in marks]),
        odd: with_field(base, lambda x: x),
    }
    given["both"] = combination_of(Combination("both", {"dead": 2, odd: -1}), given, None)
    solution = probed(given["dead"], given)
    report = solution.report()
    assert [case["name"] for case in report["cases"]] == ["dead", odd, "both"]
    assert all(report[key] == value for key, value in report["cases"][0].items() if key != "name")
    mixed = 2 * SLOPES - np.eye(3)
    assert np.allclose(report["cases"][2]["probes"][0]["stress"], hooke(mixed))
    assert report["cases"][2]["strain_energy"] == pytest.approx(
        VOLUME * np.sum(hooke(mixed) * mixed) / 2
    )
    solution.write_vtk(tmp_path / "cases.pvtu")
    grid = read(tmp_path / "cases.pvtu")
    assert np.allclose(grid[f"displacement:{odd}"], grid["points"])
    assert np.allclose(grid["displacement:both"], grid["points"] @ mixed.T)
    assert np.array_equal(grid["stress"], grid["stress:dead"])
    heights = grid["points"][grid["connectivity"].reshape(-1, 8), 2].mean(axis=1)
    assert np.array_equal(grid["estimated_error"] % 3, np.floor(3 * heights))
    with pytest.raises(InputError, match=r"no case 'wind'.*dead"):
        solution.write_picture(tmp_path / "wind.png", case="wind")
    with pytest.raises(InputError, match="did you mean stress_xy"):
        solution.write_picture(tmp_path / "wind.png", "stres_xy")


def test_modes_are_counted_reported_and_written(tmp_path):
    base = solved_with(EXPANDING, [ring(1, 2)])
    base = replace(base, pieces=[replace(base.pieces[0], law=Isotropic(LAME, 2))])
    shapes = [base, with_field(base, lambda x: x)]
    shapes = [
        replace(s, run=replace(s.run, analysis="modes"), mode=Vibration(f, np.zeros(2), 0.0))
        for s, f in zip(shapes, [0, 12.5], strict=True)
    ]
    modes = Modes(shapes, sites_of(base))
    assert (len(modes), modes.frequencies.tolist()) == (2, [0, 12.5])
    assert np.allclose(modes[-1].displacement([1, 1]), 1)
    assert modes.report()["modes"][1]["probes"][0]["displacement"] == pytest.approx(POINT[:2])
    modes.write_vtk(tmp_path / "modes.pvtu")
    grid = read(tmp_path / "modes.pvtu")
    assert np.allclose(grid["mode-2"], grid["points"])
    modes.write_picture(tmp_path / "mode.svg", case="mode-2")
    text = (tmp_path / "mode.svg").read_text("utf-8")
    assert "Displacement: mode-2, at frequency 12.5" in text
    assert "<!-- wall -->" in text


def test_the_view_is_from_the_given_direction(tmp_path):
    solution = solution_of([block([0, 0, 0], [1, 1, 1])], lambda x: 1e-3 * x)
    for view, colour in (((0, 0), 0), ((180, 0), 2)):  # the face x = 1 is red, and x = 0 blue
        solution.write_picture(tmp_path / "face.png", "displacement_x", view)
        image = imread(tmp_path / "face.png")
        assert image[len(image) * 2 // 5, len(image[0]) * 2 // 5, :3].argmax() == colour
    with pytest.raises(InputError, match="elevation from -90 to 90"):
        solution.write_picture(tmp_path / "face.png", view=(0, 100))


def test_a_notebook_gets_pictures():
    assert solution_of([ring(1, 2)])._repr_png_().startswith(b"\x89PNG")
    outline = ElementTree.fromstring(box([1, 2, 3], [1, 1, 1])._repr_svg_())[0]
    assert outline.get("d").count("M") == 12
