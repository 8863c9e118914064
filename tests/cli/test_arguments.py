"""The grammar: what is ours, what is PETSc's, and what is a usage error."""

import re
from pathlib import Path

import pytest

from afieti_mpi.cli.arguments import overrides, parse
from afieti_mpi.problem import settings

COMMANDS = ["run", "inspect", "convert", "example", "scale weak", "scale strong", "scale join"]
COMMANDS += ["scale convergence"]


@pytest.mark.parametrize(
    ("line", "problem", "petsc"),
    [
        ("run -ksp_monitor", "cube", "-ksp_monitor"),
        ("run a.toml -ksp_rtol 1e-4 --degree 2 -log_view", "a.toml", "-ksp_rtol 1e-4 -log_view"),
        ("run -shift -1.5e-3 -level -2 -x -.5 a.toml", "a.toml", "-shift -1.5e-3 -level -2 -x -.5"),
        ("run -log_view A.TOML", "A.TOML", "-log_view"),
        ("run -ksp_monitor sphere", "sphere", "-ksp_monitor"),
        ("run -log_view :log.txt sphere", "sphere", "-log_view :log.txt"),
        ("-log_view scale -ksp_view strong bar", "bar", "-log_view -ksp_view"),
        ("run -ksp_view -- -odd.toml", "-odd.toml", "-ksp_view"),
    ],
)
def test_words_with_one_dash_and_their_values_go_to_petsc(line, problem, petsc):
    options = parse(line.split())
    assert (options.problem, options.petsc) == (problem, petsc.split())


def test_only_given_options_override_the_file():
    assert overrides(parse(["run"])) == {}
    line = "run --patches 1,2,3 --subdivisions 4 --split auto --rtol 1e-6 --max-iterations=7"
    assert overrides(parse(line.split())) == {
        "geometry": {"patches": [1, 2, 3]},
        "mesh": {"subdivisions": 4, "split": "auto"},
        "solver": {"rtol": 1e-6, "max_iterations": 7},
    }


def test_the_options_offer_every_choice_of_the_file(afieti):
    text = afieti("run", "--help").out
    for choices in (settings.METHODS, settings.LOCALS, settings.DUALS, settings.COARSE):
        assert f"{{{','.join(choices)}}}" in text


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve", "'solve'"),
        ("-log_view", "name a command"),
        ("run --degre 3", "did you mean --degree"),
        ("run -degree 3", "write --degree"),
        ("run --degree 2.5", "--degree: '2.5' must be a whole number"),
        ("run --degree", "--degree"),
        ("run --rtol -1e-8", "between 0 and 1"),
        ("run --rtol nan", "between 0 and 1"),
        ("run --patches 2,,2", "--patches"),
        ("run --method simplex", "balancing"),
        ("run cube sphere", "'sphere'"),
        ("run -options_file missing", "missing: there is no such file"),
        ("run -log_view :pull.toml/log.txt", "log.txt: cannot be written"),
        ("run -log_view log.txt", "write -log_view :log.txt"),
        ("inspect", "GEOMETRY_OR_PROBLEM"),
        ("scale", "weak|strong|join"),
        ("scale weak --ranks 0", "--ranks"),
        ("scale weak --dofs-per-rank 9 --patches-per-rank 3", "not allowed with"),
        ("scale convergence --degree 3", "did you mean --degrees"),
        ("scale weak --patches 3", "--patches"),
        ("scale strong --patches-per-rank 3", "--patches-per-rank"),
    ],
)
def test_a_usage_error_is_one_line_on_any_number_of_ranks(afieti, line, cause):
    assert cause in afieti(*line.split()).refusal()


def test_help_loads_no_heavy_library(launch):
    spy = "import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr))"
    done = launch("run", "-log_view", "--help", before=spy)
    assert done.status == 0
    assert "--subdivisions" in done.out
    assert "afieti_mpi.cli.main" in done.err.split()
    assert not {"numpy", "scipy", "mpi4py", "petsc4py"} & set(done.err.split())


@pytest.mark.parametrize("command", COMMANDS)
def test_the_manual_describes_every_option(afieti, command):
    manual = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text("utf-8")
    done = afieti(*command.split(), "--help")
    assert done.status == 0
    assert all(f"`{option}" in manual for option in re.findall(r"--[a-z-]+", done.out))


def test_version_names_petsc_mpi_and_the_kernel(afieti):
    from mpi4py import MPI
    from petsc4py import PETSc

    from afieti_mpi import __version__
    from afieti_mpi.kernels.dispatch import instruction_set

    done = afieti("--version")
    assert done.status == 0
    petsc = "PETSc {}.{}.{}".format(*PETSc.Sys.getVersion())
    assert all(s in done.out for s in (__version__, petsc, MPI.get_vendor()[0], instruction_set()))
