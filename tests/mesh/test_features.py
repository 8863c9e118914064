"""The knots that follow jumps, peaks and waves of the data."""

from dataclasses import replace

import numpy as np
import pytest
from cases import ALL_METHODS, UNIT, on_any_ranks, report
from shapes import box, sector, shuffled

import afieti_mpi as af
from afieti_mpi.mesh.planning.plan import make_plan
from afieti_mpi.problem.loads import given_loads


def wall(conductivity=1.0, *heat, geometry=None, d=2, **mesh):
    """A unit wall between the temperatures 1 and 0."""
    held = [af.Heat(where="x == 0", temperature=1), af.Heat(where="x == 1", temperature=0)]
    return af.Problem(
        geometry or box([1] * d, [1] * d),
        af.Mesh(**mesh),
        [af.Material(conductivity=conductivity)],
        heat=[*held, *heat],
        analysis=af.Analysis(kind="heat"),
    )


def plate(*loads, material=UNIT, support=None, **mesh):
    supports = [support or af.Support(boundary="x0", displacement=[0, 0])]
    return af.Problem(box([1, 1], [1, 1]), af.Mesh(**mesh), [material], supports, loads)


def power(problem, **options):
    return max(heat["power"] for heat in report(problem, **options)["heat"]["flows"])


def along(problem, axis=0):
    return make_plan(problem).bases[0][axis]


def length_at(basis, at):
    return np.diff(basis.edges)[np.searchsorted(basis.edges, at) - 1]


@on_any_ranks
@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("counts", [[5, 1], [2, 1, 2]])
def test_a_layer_of_insulation_is_exact_on_any_mesh(counts, method, launch):
    problem = wall(
        "0.01 if 0.43 < x < 0.45 else 7", geometry=box([1] * len(counts), counts), subdivisions=2
    )
    found, exact = report(problem, method=method), 1 / (2 + 0.98 / 7)
    assert found["heat"]["flows"][0]["power"] == pytest.approx(exact, rel=1e-6)
    assert found["maximum"]["heat_flux"]["value"] == pytest.approx(exact, rel=1e-4)


@on_any_ranks
@pytest.mark.parametrize("at", [0.37, 0.5])
@pytest.mark.parametrize("key", ["young", "expansion"])
def test_each_side_of_a_jump_has_the_stress_of_its_own_material(key, at, launch):
    """A bar of two materials between walls, which expands along its length alone."""
    value = f"1 + 9 * (x < {at})"
    if key == "young":
        material, exact = af.Material(value, 0, expansion=[1, 0, 0]), 1 / (1 - 0.9 * at)
    else:
        material, exact = af.Material(1, 0, expansion=[value, 0, 0]), 1 + 9 * at
    supports, heated = [af.Support(where="x == 0 or x == 1", x=0)], [af.Temperature(1)]
    supports.append(af.Support(boundary="y0", y=0))
    problem = af.Problem(box([1, 1], [2, 1]), af.Mesh(subdivisions=2), [material], supports, heated)
    assert report(problem)["maximum"]["von_mises"]["value"] == pytest.approx(exact, rel=1e-5)


def test_a_jump_of_a_temperature_between_patches_leaves_no_stress():
    material = af.Material(1, 0, expansion=[1, 0, 0])
    problem = plate(af.Temperature("x < 0.5"), material=material, subdivisions=2)
    found = report(replace(problem, geometry=box([1, 1], [2, 1])))
    assert found["maximum"]["von_mises"]["value"] < 1e-6


@pytest.mark.parametrize("at", [0.5, 1 / 3, 0.251, 0.002])
@pytest.mark.parametrize("as_function", [False, True])
def test_a_jump_of_a_material_gets_a_kink(at, as_function):
    law = (lambda p: 1 + p[:, 1] + (p[:, 0] < at)) if as_function else f"1 + y + (x < {at})"
    plan = make_plan(wall(law, degree=3, subdivisions=4))
    assert [t for t, s in plan.bases[0][0].pairs if s == 0] == pytest.approx([at], abs=1e-9)
    assert plan.bases[0][1].size == 7
    assert "jumps" in plan.notes[0]


def test_the_layers_of_a_ring_get_their_knots_in_any_orientation():
    patches = [sector(1, 2, 0, 90), sector(1, 2, 90, 180)]
    geometry = af.Geometry(shuffled(patches, np.random.default_rng(3)))
    held = [af.Heat(where=f"hypot(x, y) == {r}", temperature=2 - r) for r in (1, 2)]
    layers = wall("0.1 if hypot(x, y) < 1.07 else 1", geometry=geometry, degree=4, subdivisions=2)
    exact = np.pi / (10 * np.log(1.07) + np.log(2 / 1.07))
    assert power(replace(layers, heat=held)) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    "law", ["1 + (x + 0.1 * y < 0.5)", "1 + (hypot(x - 0.5, y - 0.5) < 0.3)", "1 + abs(x - 0.3)"]
)
def test_a_given_mesh_is_left_alone_where_no_knot_can_follow(law):
    assert make_plan(wall(law, subdivisions=3)).dofs == 25


@pytest.mark.parametrize("law", [2.0, "1 + x * y", "exp(x)", lambda p: 2 + p[:, 0]])
def test_mild_data_need_no_knots(law):
    assert make_plan(wall(law, af.Heat(source="1 + y"), degree=2, accuracy=0.01)).dofs == 9


@pytest.mark.parametrize("periods", [4, 16, 37])
def test_a_wave_has_a_few_elements_per_period(periods):
    source = af.Heat(source=f"cos({2 * periods} * pi * x)")
    plan = make_plan(wall(1.0, source, degree=2, accuracy=0.02))
    assert 2 * periods <= len(plan.bases[0][0].edges) - 1 <= 8 * periods
    assert plan.bases[0][1].size == 3


PEAK = "exp(-((x - 0.41) / 0.002)^2)"
START = {"degree": 2, "accuracy": 0.02}
WARM = af.Material(1, 0.3, density=1, expansion=1)


@pytest.mark.parametrize(
    "problem",
    [
        wall(f"1 / (1 + 100 * {PEAK})", **START),
        wall(lambda p: 1 + np.exp(-(((p[:, 0] - 0.41) / 0.002) ** 2)), d=3, **START),
        wall(1.0, af.Heat(source=PEAK), **START),
        wall(1.0, af.Heat(boundary="y1", convection=f"1 + 5 * {PEAK}", ambient=0), **START),
        plate(af.Pressure(f"1 + {PEAK}", boundary="y1"), **START),
        plate(af.Temperature(f"300 + {PEAK}"), material=WARM, **START),
        plate(af.Gravity([0, 1]), material=replace(WARM, density=f"1 + 500 * {PEAK}"), **START),
        plate(material=af.Material(1, f"0.1 + 0.3 * {PEAK}"), **START),
        plate(material=replace(WARM, expansion=f"1 + {PEAK}"), **START),
        plate(support=af.Support(boundary="y0", displacement=[0, f"5 + {PEAK}"]), **START),
        plate(support=af.Support(boundary="y0", spring=f"1 + {PEAK}"), **START),
    ],
)
def test_a_peak_has_elements_of_its_width_that_grow_geometrically(problem):
    basis = along(problem)
    growth = np.abs(np.diff(np.log2(np.diff(basis.edges))))
    assert 0.0004 < length_at(basis, 0.41) < 0.005
    assert growth.max() < 2.1
    assert basis.size < 45
    # On a face it reaches as deep as it is wide. In the volume it is the same all along.
    across = np.diff(along(problem, 1).edges)
    assert len(across) == 1 or (across.min() < 0.005 and len(across) < 15)


@pytest.mark.parametrize(("face", "at"), [("y0", 1e-9), ("y1", 1 - 1e-9)])
def test_a_peak_on_a_face_gets_layers_as_deep_as_it_is_wide(face, at):
    problem = replace(
        plate(af.Pressure(PEAK, boundary=face), **START), geometry=box([1, 5], [1, 1])
    )
    assert 0.0004 < 5 * length_at(along(problem, 1), at) < 0.005
    assert length_at(along(problem, 1), 1 - at) == 0.5


def test_a_small_inclusion_across_the_lines_is_found():
    problem = wall("1 + 9 * (hypot(x - 0.37, y - 0.81) < 0.004)", **START)
    assert length_at(along(problem), 0.37) < 0.005
    assert length_at(along(problem, 1), 0.81) < 0.005
    assert make_plan(problem).dofs < 2000


def test_jumps_of_later_loads_get_knots():
    problem = plate(material=WARM, degree=3, accuracy=0.02)
    loads = [af.Temperature("x < 0.3"), af.BodyForce([0, "x < 0.55"])]
    loads.append(af.Pressure(1, where="y == 1 and x > 0.8"))
    basis = make_plan(problem, loads=given_loads(problem, loads)).bases[0][0]
    assert basis.breaks == pytest.approx((0.3, 0.55, 0.675, 0.8), abs=1e-5)
    assert basis.smoothness == (0, 1, 2, 0)  # the third keeps the elements beside the step short


def test_wild_data_get_a_bounded_mesh():
    assert make_plan(wall("2 + sin(1e4 * x * y * z)", d=3, **START)).dofs <= 40_000
