"""What is recorded of the release, commit 17a0528, and the script that records it in `reports`.

The records are never renewed from later code. To add one, build that commit in a checkout of its
own, and run `PYTHONPATH=CHECKOUT/src python tests/release/record.py`. The reports in `earlier` were
written by the release before it, commit 60b201a.
"""

import contextlib
import csv
import dataclasses
import inspect
import io
import json
import re
import runpy
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch
from xml.etree import ElementTree

HERE = Path(__file__).resolve().parent
FILES, REPORTS = HERE / "files", HERE / "reports"
PROGRAMS = ["program", "analyses"]
PROBLEMS = sorted(path.stem for path in FILES.glob("*.toml"))
GEOMETRIES = [f"{part}.{suffix}" for part in ("tube", "ring") for suffix in ("txt", "xml", "mesh")]
MESHES = [f"blocks.{suffix}" for suffix in ("inp", "msh", "mesh", "vtk", "vtu")]
CONVERTED = ["converted.xml", "converted.txt"]  # what the release made of blocks.msh
SMALL = "--degree 2 --subdivisions 2 --rtol 1e-10"
METHOD = "--split 2 --method afieti --local geometric --coarse direct"
EVERY_SETTING = f"{SMALL} {METHOD} --dual weighted --max-iterations 900"

# The name of each report, and the command that writes it when it is given --report.
COMMANDS = {
    **{f"run-{name}": f"run {name}.toml" for name in PROBLEMS},
    **{f"inspect-{name}": f"inspect {name}.toml" for name in PROBLEMS},
    **{f"inspect-{name}": f"inspect {name}" for name in GEOMETRIES + MESHES + CONVERTED},
    "inspect-packaged": "inspect lame --picture lame.png",
    "inspect-options": f"inspect box.toml --degree 3 --subdivisions 2 --patches 2 {METHOD}",
    "run-beam": "run beam.toml --vtk u.pvtu --csv u.csv --picture u.pdf --field stress_xx "
    "--view 40,25 --case wind",
    "run-wall": "run wall.toml --vtk u.pvtu --csv u.csv",
    "run-bell": "run bell.toml --vtk u.pvtu",
    "run-modes": "run mount.toml --modes 2 --rtol 1e-13",
    "run-accuracy": "run lame --degree 2 --subdivisions 1 --accuracy 0.01 --method direct",
    "run-options": f"run box.toml {EVERY_SETTING} --patches 2,1,2 --vtk u.pvtu --picture u.svg",
    "run-auto": "run lame --subdivisions 4,12 --split auto --method auto --rtol 1e-10",
    "run-unconverged": "run box.toml --max-iterations 2",
    "scale-strong": f"scale strong box.toml {EVERY_SETTING} --patches 2 --ranks 1 --picture s.svg",
    "scale-weak": f"scale weak square.toml {EVERY_SETTING} --patches-per-rank 2 --ranks 1",
}
# These were run on two ranks, and are kept for `scale join`.
STUDIES = {
    "study-strong": "scale strong tube.toml",
    "study-weak": f"scale weak {SMALL} --method afieti --patches-per-rank 2",
    "study-run": "run tube.toml",
}
SUBCOMMANDS = ["", "run", "inspect", "convert", "example"]
SUBCOMMANDS += [f"scale {kind}" for kind in ("weak", "strong", "join")]


def afieti(*words):
    """Run the command line in this process, and return its exit status and standard output."""
    output = io.StringIO()
    with patch("sys.argv", ["afieti", *map(str, words)]), contextlib.redirect_stdout(output):
        try:
            runpy.run_module("afieti_mpi", run_name="__main__")
        except SystemExit as end:
            return end.code, output.getvalue()
    return 0, output.getvalue()


def outcome(command):
    """Run a command, and return its report with its status and what its other files hold."""
    words = command.split()
    Path("r.json").unlink(missing_ok=True)
    status, _ = afieti(*words, "--report", "r.json")
    found = json.loads(Path("r.json").read_text()) | {"exit status": status}
    if "--vtk" in words:
        arrays = ElementTree.parse("u.pvtu").iterfind("*/*/PDataArray[@Name]")
        found["VTK"] = {a.get("Name"): a.get("NumberOfComponents", "1") for a in arrays}
    if "--csv" in words:
        with open("u.csv", newline="") as stream:
            header, *rows = csv.reader(stream)
        columns = dict(zip(header, zip(*rows, strict=True), strict=True))
        found["CSV"] = {
            name: list(column if name in ("case", "path") else (float(v or 0) for v in column))
            for name, column in columns.items()
        }
    return found


def flags():
    """Return the options that the help of each command lists."""
    helps = {command: afieti(*command.split(), "--help")[1] for command in SUBCOMMANDS}
    return {name: sorted(set(re.findall(r"--[a-z-]+", text))) for name, text in helps.items()}


def default(parameter):
    """Return a parameter's default as text. That of a table is its class, which may gain keys."""
    if parameter.default is parameter.empty:
        return "required"
    if dataclasses.is_dataclass(parameter.default):
        return type(parameter.default).__name__
    return repr(parameter.default)


def parameters(function):
    """Return the name, the kind and the default of each public parameter."""
    return [
        [p.name, p.kind.name, default(p)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self" and not p.name.startswith("_")
    ]


def signatures():
    """Return the parameters of each public name and method, and None for each attribute."""
    import afieti_mpi as af

    found = {}
    for name in af.__all__:
        thing = getattr(af, name)
        # Users make no Solution and no Modes, and InputError takes what any exception does.
        found[name] = None if name in ("Solution", "Modes", "InputError") else parameters(thing)
        if isinstance(thing, type) and not issubclass(thing, Exception):
            for key in {*dir(thing), *getattr(thing, "__dataclass_fields__", ())}:
                member = getattr(thing, key, None)
                is_method = inspect.isfunction(member) or inspect.ismethod(member)
                if not key.startswith("_"):
                    found[f"{name}.{key}"] = parameters(member) if is_method else None
    return dict(sorted(found.items()))


def names_in_tables(page, heading):
    """Return the names in backticks in the first column of the tables under a heading of a page."""
    text = re.split(r"^## ", page.partition(f"# {heading}\n")[2], flags=re.MULTILINE)[0]
    cells = [line.split(" | ")[0] for line in text.splitlines() if line.startswith("| `")]
    return sorted(set(re.findall(r"`([a-z_0-9]+)[`(]", " ".join(cells))))


def manual():
    """Return the names that the tables of the release's own manual list."""
    import afieti_mpi as af

    docs = Path(af.__file__).parents[2] / "docs"
    tables, commands = ((docs / f"{n}.md").read_text() for n in ("problem-file", "command-line"))
    found = {}
    for heading in re.findall(r"^## (`\[.*)$", tables, flags=re.MULTILINE):
        found[f"table {heading.strip('`[]')}"] = names_in_tables(tables, heading)
    for command in ("run", "inspect", "scale"):
        found[f"report of {command}"] = names_in_tables(commands, f"The report of {command}")
    api = (docs / "api.md").read_text()
    found["Python"] = sorted(set(re.findall(r"`(?:solver|solution|Geometry)\.(\w+)", api)))
    found["Python"] += names_in_tables(api, "`Solution`")
    found["functions"] = re.search(r"Functions \| `(.*?)`", tables)[1].split()
    found["flags"] = sorted(set(re.findall(r"--[a-z][a-z-]*", commands)))
    found["examples"] = re.findall(r"^(\S+)  ", afieti("example")[1], flags=re.MULTILINE)
    return found


def save(name, content):
    """Write a record with one top-level key per line."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()]
    (REPORTS / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record():
    for name, command in STUDIES.items():
        launcher = ["mpiexec", "-n", "2", sys.executable, "-m", "afieti_mpi"]
        subprocess.run([*launcher, *command.split(), "--report", "r.json"], check=True, timeout=300)
        save(name, json.loads(Path("r.json").read_text()))
    for name in PROGRAMS:
        program = [sys.executable, HERE / f"{name}.py", "."]
        save(name, json.loads(subprocess.check_output(program, timeout=300)))
    for name, command in COMMANDS.items():
        save(name, outcome(command))
    save("manual", manual())
    save("signatures", signatures())
    save("flags", flags())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(FILES, folder, dirs_exist_ok=True)
        record()
