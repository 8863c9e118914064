"""The largest strain and rotation, and the warnings that linear theory does not hold."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from cases import on_any_ranks
from shapes import block, box

import afieti_mpi as af

YOUNG = 2e5
STEEL = af.Material(YOUNG, 0.3, expansion=1e-5)
ROLLERS = [af.Support(boundary=f"{axis}0", normal=0) for axis in "xyz"]


def doubts(found, key="warnings"):
    return [text for text in found.get(key, []) if text.startswith("linear theory")]


def solved(geometry, mesh, materials, supports, loads=(), **others):
    problem = af.Problem(geometry, mesh, materials, supports, loads, **others)
    return af.solve(problem, method="direct")


def bar(loads, material=STEEL, **others):
    geometry = box([2, 1, 1], [2, 1, 1])
    return solved(geometry, af.Mesh(2, 1), [material], ROLLERS, loads, **others).report()


def beam(d, supports, deflection):
    """A beam of length 200 and depth 1 under a uniform load, scaled to a largest deflection."""
    geometry = box([200, 1, 4][:d], [4, 1, 1][:d])
    loads = [af.Pressure(1, boundary="y1")]
    solution = solved(geometry, af.Mesh(4, [2, 1, 1][:d]), [STEEL], supports, loads)
    largest = solution.report()["maximum"]["displacement"]["value"]
    return (solution * (deflection / largest)).report()


def held(d, **place):
    return af.Support(displacement=[0] * d, **place)


@pytest.mark.parametrize(("strain", "count"), [(1e-3, 0), (0.04, 0), (0.06, 1), (-0.2, 1)])
def test_a_bar_reports_its_strain_and_warns_of_a_large_one(strain, count):
    found = bar([af.Traction([strain * YOUNG, 0, 0], boundary="x1")])
    assert found["largest_strain"]["value"] == pytest.approx(abs(strain))
    assert found["largest_rotation"]["value"] < 1e-9
    assert len(doubts(found)) == count
    assert all(f"strain reaches {100 * abs(strain):g}% at (" in text for text in doubts(found))


@on_any_ranks
def test_pure_bending_has_its_strain_and_rotation_in_their_places(launch):
    """With ν = 0 and the curvature κ, the strain is κ·y and the rotation is κ·x."""
    loads = [af.Traction([f"{YOUNG * 1e-3} * y", 0], boundary="x1")]
    supports = [af.Support(boundary="x0", x=0), af.Support(where="x + y == 0", y=0)]
    material = af.Material(YOUNG, 0)
    found = solved(box([6, 1], [3, 1]), af.Mesh(2, 1), [material], supports, loads).report()
    strain, rotation = found["largest_strain"], found["largest_rotation"]
    assert (strain["value"], strain["at"][1]) == pytest.approx((1e-3, 1))
    assert (rotation["value"], rotation["at"][0]) == pytest.approx((6e-3, 6))
    assert not doubts(found)


def test_free_expansion_is_no_cause_for_a_warning():
    found = bar([af.Temperature(1e4)])
    assert found["largest_strain"]["value"] == pytest.approx(0.1)
    assert not doubts(found)


def test_nor_is_a_singular_point():
    patches = [block([0, 0], [1, 1]), block([1, 0], [2, 1]), block([0, 1], [1, 2])]
    mesh = af.Mesh(2, 2, grade=[af.Grade(7, 0.2, where="x == 1 and y == 1")])
    supports, loads = [held(2, where="y == 2")], [af.Traction([0, -60], where="x == 2")]
    found = solved(af.Geometry(patches), mesh, [STEEL], supports, loads).report()
    assert found["largest_strain"]["value"] > 0.1
    assert found["largest_rotation"]["value"] > 0.1
    assert found["largest_strain"]["at"] == pytest.approx([1, 1], abs=1e-4)
    assert not doubts(found)


@on_any_ranks
def test_a_small_soft_pad_is_judged_by_itself(launch):
    geometry = af.Geometry([block([0, 0], [1, 0.01]), block([0, 0.01], [1, 10])])
    materials = [STEEL, af.Material(3, 0, patches=[0])]
    supports, loads = [held(2, where="y == 0")], [af.Pressure(0.6, where="y == 10")]
    found = solved(geometry, af.Mesh(2, 2), materials, supports, loads).report()
    (text,) = doubts(found)
    assert "strain reaches 20%" in text


@pytest.mark.parametrize(("angle", "count"), [(0.02, 0), (0.3, 1)])
def test_a_prescribed_rigid_rotation_counts(angle, count):
    turned = af.Support(boundary=["x0", "x1"], displacement=[f"-{angle} * y", f"{angle} * x"])
    found = solved(box([5, 1], [1, 1]), af.Mesh(2, 2), [STEEL], [turned]).report()
    assert found["largest_rotation"]["value"] == pytest.approx(angle)
    assert len(doubts(found)) == count


@on_any_ranks
@pytest.mark.parametrize("d", [2, 3])
def test_a_beam_that_is_held_at_both_ends_is_stretched_by_its_deflection(d, launch):
    """The deflection 16·w·ξ²·(1 − ξ)² lengthens it by 256/105·(w/L)²."""
    clamps = [held(d, boundary=["x0", "x1"])]
    assert not doubts(beam(d, clamps, 0.2))
    (text,) = doubts(beam(d, clamps, 2))
    assert f"stretches the part by {100 * 256 / 105 * 0.01**2:.2g}%" in text


@pytest.mark.parametrize("d", [2, 3])
def test_one_whose_ends_can_close_in_is_not(d):
    assert not doubts(beam(d, [held(d, boundary="x0")], 4))
    pin, roller = held(d, where="x + y == 0"), af.Support(where="x == 200 and y == 0", y=0)
    assert not doubts(beam(d, [pin, roller], 4))
    assert doubts(beam(d, [pin, held(d, where="x == 200 and y == 0")], 4))


def test_a_plane_of_symmetry_holds_a_plate_in():
    supports = [af.Support(boundary=["x0", "y0"], normal=0), held(3, boundary=["x1", "y1"])]
    loads = [af.Pressure(1e-4, boundary="z1")]
    plate = solved(box([250, 250, 1], [1, 1, 1]), af.Mesh(3, [4, 4, 1]), [STEEL], supports, loads)
    plate /= plate.report()["maximum"]["displacement"]["value"]
    assert not doubts((0.2 * plate).report())
    (text,) = doubts(plate.report())
    assert "membrane action" in text


@on_any_ranks
@pytest.mark.parametrize(("d", "ends"), [(2, "x0"), (3, "x1"), (3, "both")])
def test_a_strut_is_said_to_buckle_only_above_eulers_load(d, ends, launch):
    geometry = box([100, 1, 2][:d], [4, 1, 1][:d])
    strain = np.pi**2 / 12 / (50 if ends == "both" else 200) ** 2
    supports, loads = [held(d, boundary="x0" if ends == "both" else ends)], []
    if ends == "both":
        supports.append(af.Support(boundary="x1", displacement=[-100 * strain, 0, 0]))
    else:
        loads.append(af.Pressure(YOUNG * strain, boundary="x1" if ends == "x0" else "x0"))
    critical = solved(geometry, af.Mesh(3, 1), [af.Material(YOUNG, 0)], supports, loads)
    assert not doubts((0.98 * critical).report()) + doubts((-10 * critical).report())
    (text,) = doubts((10 * critical).report())
    assert "buckles as a strut, under at most 0.1 times" in text


def test_a_strut_that_is_guided_or_pressed_all_round_is_not():
    geometry, mesh, clamp = box([100, 1], [1, 1]), af.Mesh(2, 1), held(2, boundary="x0")
    guided = [clamp, af.Support(boundary="y0", y=0)], [af.Pressure(100, boundary="x1")]
    immersed = [clamp], [af.Pressure(100, boundary=["y0", "y1"]), af.Pressure(101, boundary="x1")]
    for supports, loads in (guided, immersed):
        assert not doubts(solved(geometry, mesh, [STEEL], supports, loads).report())


def test_the_worst_case_is_named_and_each_has_its_entries():
    loads = [af.Pressure(0.03 * YOUNG, boundary="x1", case=name) for name in ("a", "b")]
    sums = [af.Combination("both", {"a": 1, "b": 1}), af.Combination("more", {"a": 3})]
    found = bar(loads, combinations=sums)
    strains = [case["largest_strain"]["value"] for case in found["cases"]]
    assert strains == pytest.approx([0.03, 0.03, 0.06, 0.09])
    (text,) = doubts(found)
    assert 'in case "more" and 1 more: the strain reaches 9%' in text


def test_under_a_modulus_of_one_it_is_only_a_note():
    found = bar([af.Pressure(1, boundary="x1")], af.Material(1, 0.3))
    assert not doubts(found)
    assert len(doubts(found, "notes")) == 1


def test_modes_and_temperatures_have_no_such_entries():
    material = af.Material(YOUNG, 0.3, density=1e-9, conductivity=1)
    problem = af.Problem(box([5, 1], [1, 1]), af.Mesh(2, 2), [material], [held(2, boundary="x0")])
    pressed = replace(problem, loads=[af.Pressure(1, boundary="x1")])
    heat = [af.Heat(boundary="x0", temperature=1), af.Heat(source=1)]
    warm = replace(problem, supports=(), heat=heat, analysis={"kind": "heat"})
    for solution in (af.modes(problem, 1)[0], af.buckling(pressed, 1)[0], af.solve(warm)):
        found = solution.report()
        assert not {"largest_strain", "largest_rotation"} & found.keys()
        assert not doubts(found)


@pytest.mark.parametrize("d", [2, 3])
def test_an_end_face_that_only_turns_is_not_stretched(d):
    """Half of a simply supported beam is stretched only if its end cannot slide."""
    middle, across = (
        af.Support(boundary="x1", x=0),
        [af.Support(boundary="z0", z=0)] if d == 3 else [],
    )
    assert not doubts(beam(d, [af.Support(boundary="x0", y=0), middle, *across], 4))
    assert doubts(beam(d, [held(d, where="x + y == 0"), middle], 4))


@pytest.mark.parametrize("d", [2, 3])
def test_a_heated_strut_buckles_like_a_shortened_one(d):
    geometry, material = box([100, 1, 2][:d], [4, 1, 1][:d]), af.Material(YOUNG, 0, expansion=1e-5)
    clamps = [
        af.Support(boundary=["x0", "x1"], x=0),
        held(d, where="y + abs(x - 50) == 50 and y == 0"),
    ]
    critical = af.Temperature(np.pi**2 / 12 / 50**2 / 1e-5)
    hot = solved(geometry, af.Mesh(3, 2), [material], clamps, [critical])
    assert not doubts((0.98 * hot).report()) + doubts((-10 * hot).report())
    (text,) = doubts((10 * hot).report())
    assert "buckles as a strut, under at most 0.1 times" in text


def test_a_glue_line_counts_however_it_is_given():
    glued = af.Material("10 if 50 < x < 50.2 else 2e5", 0, expansion=1e-5)
    pull = af.Traction([5, 0], boundary="x1")
    for loads in ([pull], [pull, af.Temperature(100)]):
        found = solved(box([100, 10], [1, 1]), af.Mesh(2, 4), [glued], ROLLERS[:2], loads).report()
        (text,) = doubts(found)
        assert "strain reaches 50" in text


@on_any_ranks
@pytest.mark.parametrize(("force", "words"), [([400, 0], "strain"), ([0, 0.125], "rotation")])
def test_so_does_a_small_finger_on_a_large_block(force, words, launch):
    patches = [block([0, low], [200, high]) for low, high in pairwise([0, 100, 101, 200])]
    geometry = af.Geometry([*patches, block([200, 100], [240, 101])], plane="stress")
    supports, loads = [held(2, where="x == 0")], [af.Force(force, where="x == 240")]
    solution = solved(geometry, af.Mesh(3, 4), [af.Material(2000, 0.3)], supports, loads)
    assert f"the {words} reaches" in doubts(solution.report())[0]
    assert not doubts((0.1 * solution).report())


@pytest.mark.parametrize("d", [2, 3])
def test_a_point_load_does_not_though_it_has_most_of_the_energy(d):
    corner = f"{' + '.join('xyz'[:d])} == {d}"
    mesh = af.Mesh(2, 1, grade=[af.Grade(4, 0.2, where=corner)])
    loads = [af.Force([20 if d == 2 else 0.1] * d, where=corner)]
    found = solved(box([1] * d, [1] * d), mesh, [STEEL], [held(d, boundary="x0")], loads).report()
    assert found["largest_strain"]["value"] > 0.1
    assert not doubts(found)


def bridge(d, width, height, right):
    """A beam of length 200 and depth 1 on two legs, which deflects by 2."""
    left, far = (-width, 0), (200, 200 + width)
    parts = [(x, (0, 1)) for x in (left, (0, 200), far)] + [(x, (-height, 0)) for x in (left, far)]
    patches = [block([x[0], y[0], 0][:d], [x[1], y[1], 4][:d]) for x, y in parts]
    feet = [held(d, where=f"y == -{height} and x < 1")]
    feet.append(af.Support(where=f"y == -{height} and x > 1", **right))
    loads = [af.Pressure(1, faces="1:v1")]
    solution = solved(af.Geometry(patches), af.Mesh(4, [2, 1, 1][:d]), [STEEL], feet, loads)
    return (solution * (2 / solution.report()["maximum"]["displacement"]["value"])).report()


@pytest.mark.parametrize("d", [2, 3])
def test_a_beam_between_blocks_is_stretched_unless_they_give_way(d):
    (text,) = doubts(bridge(d, 20, 10, {"displacement": [0] * d}))
    between_rigid = 100 * 256 / 105 * 0.01**2 * 200 / 240  # in percent, of the whole length
    assert 0.75 < float(re.search(r"part by (\S+)%", text)[1]) / between_rigid < 1
    assert not doubts(bridge(d, 20, 10, {"y": 0}))
    assert not doubts(bridge(d, 4, 60, {"displacement": [0] * d}))


@on_any_ranks
def test_and_so_is_one_on_stiff_springs(launch):
    (text,) = doubts(beam(2, [af.Support(boundary=["x0", "x1"], spring=1e8)], 2))
    assert f"stretches the part by {100 * 256 / 105 * 0.01**2:.2g}% between (0, 0.5) and" in text


@pytest.mark.parametrize("d", [2, 3])
def test_but_not_on_springs_that_are_soft_along_it(d):
    assert not doubts(beam(d, [af.Support(boundary=["x0", "x1"], spring=100)], 2))
    sliding = af.Support(where="y == 0 and x >= 150", spring=[1, 1e8, 1][:d])
    assert not doubts(beam(d, [held(d, boundary="x0"), sliding], 2))


@pytest.mark.parametrize("rubber", [af.Material(1, 0.45), af.Material(lame=[50, 1])])
def test_a_rubber_may_well_have_a_modulus_of_one(rubber):
    assert len(doubts(bar([af.Pressure(0.5, boundary="x1")], rubber))) == 1
