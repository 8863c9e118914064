"""What `run` writes for ParaView under its options, and in which order it writes its files."""

import numpy as np
import pytest
from vtk_files import array_names, read

PLATE = """
[geometry]
shape = "box"
size = [4, 1]
patches = [2, 1]
[mesh]
degree = 2
subdivisions = 2
[[material]]
young = 1000
poisson = 0.25
density = 1
conductivity = 1
expansion = 1e-5
[[support]]
boundary = "x0"
displacement = [0, 0]
[[load]]
boundary = "x1"
force = [-1, 0]
"""
CASES = """
case = "cold"
[[load]]
case = "hot"
temperature = 10
[[combination]]
name = "both"
factors = { cold = 1, hot = 2 }
"""
HEAT = """
[[heat]]
boundary = "x0"
temperature = 10
[[heat]]
boundary = "x1"
flux = 2
"""


@pytest.fixture(autouse=True)
def problems(folder):
    folder.write("cases.toml", PLATE + CASES)
    folder.write("warm.toml", PLATE + HEAT)
    conductor = PLATE[: PLATE.index("young")] + "conductivity = 1"
    folder.write("heat.toml", '[analysis]\nkind = "heat"' + conductor + HEAT)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("line", "fields", "arrays"),
    [
        ("pull.toml", "von_mises, estimated_error", "von_mises estimated_error"),
        ("pull.toml", "estimated_error", "estimated_error"),
        ("cases.toml", "stress", "stress stress:cold stress:hot stress:both"),
        ("cases.toml", "temperature,strain:hot", "temperature:hot temperature:both strain:hot"),
        ("cases.toml", "temperature:both", "temperature:both"),
        ("heat.toml", "heat_flux", "heat_flux"),
        ("warm.toml", "temperature,principal", "temperature principal"),
        ("warm.toml --modes 2", "displacement", "displacement mode-1 mode-2"),
        ("warm.toml --buckling 2", "mode-2,von_mises", "mode-2 von_mises"),
    ],
)
def test_less_output_is_a_part_of_the_whole(afieti, line, fields, arrays):
    words = ["run", *line.split(), "--vtk-samples", 3]
    assert afieti(*words, "--vtk", "all.pvtu").status == 0
    assert afieti(*words, "--vtk", "some.pvtu", "--vtk-fields", fields, "--vtk-surface").status == 0
    assert array_names("some.pvtu") == set(arrays.split())
    whole, part = read("all.pvtu"), read("some.pvtu")
    assert len(part["patch"]) == (10 * 6**2 if line == "pull.toml" else 6 * 6)
    distances = np.linalg.norm(part["points"][:, None] - whole["points"], axis=2)
    for name in set(arrays.split()) - {"estimated_error"}:
        ours, theirs = (each[name].reshape(len(each["points"]), -1) for each in (part, whole))
        gaps = np.abs(ours[:, None] - theirs).max(axis=2)
        nearest = np.where(distances < 1e-12, gaps, np.inf).min(axis=1)  # of a jump's two sides
        assert nearest.max() <= 1e-6 * np.abs(theirs).max()


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("pull.toml --vtk-fields stress", "add --vtk F.pvtu"),
        ("pull.toml --vtk-surface", "add --vtk F.pvtu"),
        ("pull.toml --vtk-samples 2", "add --vtk F.pvtu"),
        ("pull.toml --vtk u.pvtu --vtk-samples 0", "from 1 to 32"),
        ("pull.toml --vtk u.pvtu --vtk-samples -1", "from 1 to 32"),
        ("pull.toml --vtk u.pvtu --vtk-samples 33", "from 1 to 32"),
        ("pull.toml --vtk u.pvtu --vtk-fields stress,", "a comma between each two"),
        ("pull.toml --vtk u.pvtu --vtk-fields stres", 'did you mean "stress"'),
        ("pull.toml --vtk u.pvtu --vtk-fields mode-1", 'no field "mode-1"'),
        ("heat.toml --vtk u.pvtu --vtk-fields stress", "it has temperature, heat_flux"),
        ("cases.toml --vtk u.pvtu --vtk-fields stress:wind", 'no field "stress:wind"'),
        ("cases.toml --vtk u.pvtu --vtk-fields temperature:cold", 'no field "temperature:cold"'),
        ("cases.toml --picture u.png --field temperature", "no field 'temperature'"),
        ("warm.toml --modes 2 --vtk u.pvtu --vtk-fields mode-3", 'no field "mode-3"'),
        ("warm.toml --modes 2 --vtk u.pvtu --vtk-fields estimated_error", "no field"),
        ("warm.toml --buckling 1 --vtk u.pvtu --vtk-fields temperature", "no field"),
    ],
)
def test_a_bad_option_is_refused_before_the_solve(afieti, folder, monkeypatch, line, cause):
    monkeypatch.setattr("afieti_mpi.cli.run.Solver", None)
    before = folder.files()
    assert cause in afieti("run", *line.split()).refusal()
    assert folder.files() == before


@pytest.mark.parametrize(("option", "path"), [("vtk", "u.pvtu"), ("picture", "u.png")])
def test_the_report_survives_a_kill_in_a_costly_output(launch, folder, option, path):
    kill = f"af.Solution.write_{option} = lambda *_, **__: os.kill(os.getpid(), 9)"
    words = ["run", "pull.toml", f"--{option}", path, "--report", "r.json"]
    assert launch(*words, before=f"import os, afieti_mpi as af\n{kill}").status == -9
    assert folder.report("r.json")["strain_energy"] == pytest.approx(0.09)
