"""`inspect`: counts, measures and positions, against closed forms."""

import numpy as np
import pytest


@pytest.mark.mpi
def test_a_problem_shows_its_boundaries_and_what_it_picks(afieti, folder):
    folder.write("half.toml", folder.read("pull.toml").replace('"x1"', '"z1"\nwhere = "x >= 1"'))
    done = afieti("inspect", "half.toml", "--report", "r.json", "--picture", "p.png")
    report = folder.report("r.json")
    assert (done.status, done.err) == (0, "")
    counts = ("dimension", "patches", "interfaces", "boundary_faces", "connected_parts", "dofs")
    assert [report[key] for key in counts] == [3, 2, 1, 10, 1, 384]
    assert report["volume"] == pytest.approx(2)
    assert report["bounding_box"] == [[0, 0, 0], [2, 1, 1]]
    assert report["interface_list"] == [["0:u1", "1:u0"]]
    assert [b["area"] for b in report["boundaries"]] == pytest.approx([1, 1, 2, 2, 2, 2])
    assert report["boundaries"][3]["centroid"] == pytest.approx([1, 1, 0.5])
    assert [p["area"] for p in report["supports"] + report["loads"]] == pytest.approx([1, 2, 2, 1])
    assert report["estimated_memory_mb"] > 0
    assert done.out.count("x = 2, y 0..1, z 0..1") == 1
    assert (folder.path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_curved_boundaries_have_their_own_area_and_extent(afieti, folder):
    assert afieti("inspect", "sphere", "--report", "r.json").status == 0
    report = folder.report("r.json")
    assert report["volume"] == pytest.approx(4 * np.pi / 3)
    assert report["boundaries"][0]["area"] == pytest.approx(4 * np.pi)
    assert np.allclose(report["bounding_box"], [[-1] * 3, [1] * 3])  # not the control points'


def test_faces_without_a_boundary_are_listed_one_by_one(afieti, folder):
    patch = "PATCH {}\n1 1\n2 2\n0 0 1 1\n0 0 1 1\n{}\n0 0 1 1\n1 1 1 1\n"
    header = "# nurbs mesh v.2.1\n2 2 2 0 0\n"
    folder.write(
        "two.txt",
        header + patch.format(1, "0 1 0 1") + patch.format(2, "3000000 3000002 3000000 3000002"),
    )
    done = afieti("inspect", "two.txt", "--report", "r.json")
    report = folder.report("r.json")
    assert done.status == 0
    assert (report["dimension"], report["connected_parts"]) == (2, 2)
    assert "dofs" not in report
    faces = {face["faces"][0]: face for face in report["other_faces"]}
    assert len(faces) == 8
    assert [faces["1:v1"]["area"], *faces["1:v1"]["centroid"]] == pytest.approx(
        [2, 3000001, 1], abs=1e-6
    )
    assert "x 3000000..3000002, y = 1" in done.out


def test_the_listing_of_a_large_model_is_bounded(afieti, folder):
    folder.write("many.toml", folder.read("pull.toml").replace("s = [2, 1, 1]", "s = 8"))
    done = afieti("inspect", "many.toml", "--report", "r.json")
    assert len(done.out.splitlines()) < 120
    assert max(map(len, done.out.splitlines())) < 140
    assert len(folder.report("r.json")["interface_list"]) == 3 * 7 * 8**2


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["missing.xml", "missing.toml", "sphre", "notes.txt", "."])
def test_what_cannot_be_inspected_is_refused(afieti, folder, name):
    folder.write("notes.txt", "hello")
    assert afieti("inspect", name).refusal().startswith(f"error: {name}: ")


def test_a_mesh_that_a_run_refines_is_called_the_first(afieti, folder):
    folder.write("bare.toml", folder.read("pull.toml").replace("subdivisions = 2", ""))
    assert (
        "first mesh, which a run refines to accuracy = 0.02" in afieti("inspect", "bare.toml").out
    )
    assert "first mesh" not in afieti("inspect", "pull.toml").out


def test_inspect_foresees_how_ranks_share_a_part(afieti, folder):
    mesh = ["le10", "--subdivisions", "6", "--method", "balancing"]
    done = afieti("inspect", *mesh, "--ranks", "3", "--report", "foreseen.json")
    report = folder.report("foreseen.json")
    ranks, shares = report["ranks"], report["ranks"]["rank_list"]
    assert (done.status, ranks["count"], ranks["idle"], len(shares)) == (0, 3, 0, 3)
    assert ranks["shared_patches"] >= 1
    assert ranks["pieces"] == sum(share["pieces"] for share in shares)
    assert ranks["imbalance"] == pytest.approx(max(share["load"] for share in shares))
    assert ranks["imbalance"] <= 1.2
    assert report["dofs"] < sum(share["dofs"] for share in shares) < 1.5 * report["dofs"]
    assert max(share["estimated_memory_mb"] for share in shares) < report["estimated_memory_mb"]
    assert "on 3 ranks by method balancing" in done.out


def test_inspect_tells_how_many_ranks_afieti_would_leave_idle(afieti, folder):
    done = afieti("inspect", "cube", "--method", "afieti", "--ranks", "20", "--report", "r.json")
    assert folder.report("r.json")["ranks"]["idle"] == 12
    assert "12 of the 20 ranks are idle; split = 2 would use them" in done.err


@pytest.mark.parametrize(
    ("words", "message"),
    [(["cube", "--ranks", "0"], "--ranks"), (["cube", "--ranks", "1000000"], "limit of 20,000")],
)
def test_inspect_refuses_ranks_that_it_cannot_foresee(afieti, words, message):
    done = afieti("inspect", *words)
    assert done.status == 2
    assert message in done.err
