"""The grammar of the command line. It imports nothing heavy, so that help comes at once."""

import argparse
import re
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any, NoReturn

from ..base.errors import InputError
from ..base.limits import MAX_SAMPLES

_PETSC_OPTION = re.compile(r"-[A-Za-z]")
_PETSC_NOTE = (
    "Words with one dash go to PETSc and override these options: -ksp_monitor, -log_view. "
    "Exit status: 0 solved, 2 bad input, 3 not converged, 1 a defect."
)


class HelpWanted(Exception):
    """The user has asked for --help. The exception's message is the text to print."""


class _Parser(argparse.ArgumentParser):
    """A parser that raises where argparse would print and exit, since every rank parses."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(allow_abbrev=False, **keywords)

    def flags(self) -> set[str]:
        """Return the long options of this command."""
        return {"--help", *re.findall(r"--[a-z-]+", self.format_usage())}

    def print_help(self, file: object = None) -> NoReturn:
        raise HelpWanted(self.format_help())

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        options, unknown = super().parse_known_args(args, namespace)
        if unknown:
            word = next((w for w in unknown if w.startswith("--")), unknown[0]).partition("=")[0]
            close = get_close_matches(word, self.flags(), n=1) if word.startswith("--") else []
            self.error(f"unexpected {word!r}" + (f"; did you mean {close[0]}" if close else ""))
        return options, unknown


def parse(words: Sequence[str]) -> argparse.Namespace:
    """Return the options, with PETSc's words in `petsc`, or raise HelpWanted or InputError."""
    parser, names = _grammar()
    ours, petsc = _separate(words or ["--help"])
    options = parser.parse_args(ours)
    for word in petsc:
        if f"-{word.partition('=')[0]}" in names:
            parser.error(f"{word} would go to PETSc, which has no such option; write -{word}")
    if options.version:
        options.command = "version"
    elif options.command == "scale" and options.kind == "join":
        options.command = "join"
    elif options.command is None:
        parser.error("name a command: run, inspect, convert, example or scale")
    for name in ("field", "view", "case"):
        if getattr(options, name, None) is not None and options.picture is None:
            parser.error(f"--{name} says what --picture shows; add --picture F.png")
    for name in ("fields", "surface", "samples"):
        if getattr(options, f"vtk_{name}", None) and options.vtk is None:
            parser.error(f"--vtk-{name} says what --vtk writes; add --vtk F.pvtu")
    options.petsc = petsc
    return options


def overrides(options: argparse.Namespace) -> dict[str, dict[str, Any]]:
    """Return the keys of the problem file that the options replace, table by table."""
    tables = {
        "geometry": ("patches",),
        "mesh": ("degree", "subdivisions", "split", "accuracy"),
        "solver": ("method", "local", "dual", "coarse", "rtol", "max_iterations"),
    }
    given = {key: value for key, value in vars(options).items() if value is not None}
    picked = {name: {k: given[k] for k in keys if k in given} for name, keys in tables.items()}
    for kind in given.keys() & {"modes", "buckling"}:
        picked["analysis"] = {"kind": kind, "count": given[kind]}
    return {name: table for name, table in picked.items() if table}


def _separate(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Separate our words from PETSc's, which have one dash and may be followed by a value."""
    ours: list[str] = []
    petsc: list[str] = []
    after_option = False
    for position, word in enumerate(words):
        if word == "--":
            return [*ours, *words[position:]], petsc
        is_option = word != "-h" and bool(_PETSC_OPTION.match(word))
        if is_option or (after_option and ours not in ([], ["scale"]) and _is_value(word)):
            petsc.append(word)
        elif re.match(r"-[0-9.]", word) and ours and re.fullmatch(r"--[a-z-]+", ours[-1]):
            ours[-1] += f"={word}"  # argparse takes -1e-8 for an option
        else:
            ours.append(word)
        after_option = is_option
    return ours, petsc


def _is_value(word: str) -> bool:
    """Return whether a word after a PETSc option is its value, unlike in `-log_view pipe.toml`."""
    if word == "-h" or word.startswith("--") or word.lower().endswith(".toml"):
        return False
    from ..problem import gallery

    return word not in gallery.names()


def _grammar() -> tuple[_Parser, set[str]]:
    """Return the parser, and the options that a user might mistype with one dash."""
    parser = _Parser(
        prog="afieti",
        description="Linear elasticity on multi-patch NURBS. For several ranks, put mpiexec -n N "
        "in front. Each command has its own --help.",
    )
    parser.add_argument("--version", action="store_true", help="name the PETSc, MPI and kernel")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    run = _command(commands, "run", "solve a problem", _PETSC_NOTE)
    _add_problem(run)
    run.add_argument(
        "--accuracy",
        type=_tolerance,
        metavar="A",
        help="refine until the relative error is below A; without a mesh, that is 0.02",
    )
    _add_outputs(run, "draw the deformed surface, coloured by a field, and plot the paths")
    run.add_argument("--vtk", metavar="F.pvtu", help="write the fields of every case for ParaView")
    run.add_argument("--csv", metavar="F.csv", help="write the values along the paths")
    add = run.add_argument_group("what --vtk writes").add_argument
    add(
        "--vtk-fields",
        type=_names,
        metavar="A,B",
        help="only these arrays, such as displacement, von_mises, stress:wind or mode-2",
    )
    add("--vtk-surface", action="store_true", help="only the surface, or in 2D the outline")
    add(
        "--vtk-samples",
        type=_samples,
        metavar="N",
        help="the cells along each edge of an element; default: 1 or 2 on a fine, smooth mesh",
    )
    add = run.add_argument_group("what --picture shows").add_argument
    add(
        "--field",
        metavar="NAME",
        help="von_mises (default), displacement, displacement_x, stress_xy, principal_1, "
        "strain_xx, temperature, heat_flux, estimated_error and the like",
    )
    add(
        "--view",
        type=_angles,
        metavar="AZIMUTH,ELEVATION",
        help="the direction towards the viewer, in degrees from x towards y, and towards z",
    )
    add("--case", metavar="NAME", help="a load case, a combination, or a mode such as mode-3")

    inspect = _command(commands, "inspect", "list a part's patches, interfaces and boundaries")
    inspect.add_argument(
        "subject", metavar="GEOMETRY_OR_PROBLEM", help="a file, or the name of an example"
    )
    _add_overrides(inspect)
    inspect.add_argument(
        "--ranks",
        type=_count,
        metavar="N",
        help="foresee the pieces, balance and memory",
    )
    _add_outputs(inspect, "draw the boundaries, supports and loads, with labels")

    convert = _command(commands, "convert", "write a geometry for G+Smo or GeoPDEs")
    convert.add_argument("source", metavar="IN", help="any geometry file that afieti reads")
    convert.add_argument("target", metavar="OUT", help="ends in .xml (G+Smo) or .txt (GeoPDEs)")

    example = _command(commands, "example", "list the packaged problems, or copy one out")
    example.add_argument("name", nargs="?", metavar="NAME", help="without it, list them")
    example.add_argument(
        "folder", nargs="?", default=".", metavar="FOLDER", help="default: the current one"
    )

    scale = _command(commands, "scale", "measure scaling or convergence, or join scaling reports")
    kinds = scale.add_subparsers(dest="kind", metavar="weak|strong|join|convergence", required=True)
    weak = _command(kinds, "weak", "time a problem whose mesh grows with the ranks", _PETSC_NOTE)
    strong = _command(kinds, "strong", "time one problem on more and more ranks", _PETSC_NOTE)
    join = _command(kinds, "join", "make one table and plot from the reports of separate jobs")
    for study in (weak, strong):
        _add_problem(study, patches=study is strong)
        study.add_argument(
            "--ranks", type=_counts, metavar="N,M,...", help="default: 1, 2, 4, ... and all"
        )
    add = weak.add_mutually_exclusive_group().add_argument
    add(
        "--dofs-per-rank",
        type=_count,
        metavar="N",
        help="refine the part to this; default: those of its own mesh, or 30000 if it has none",
    )
    add("--patches-per-rank", type=_count, metavar="N", help="of a box, which grows; default: 8")
    join.add_argument("reports", nargs="+", metavar="REPORT", help="a report of scale or of run")
    for study in (weak, strong, join):
        _add_outputs(study, "plot the seconds and the efficiency against the ranks")

    convergence = _command(kinds, "convergence", "solve on finer and finer meshes", _PETSC_NOTE)
    _add_problem(convergence, degree=False)
    add = convergence.add_argument
    add("--degrees", type=_counts, metavar="P,Q,...", help="default: that of the problem")
    add(
        "--refinements",
        type=_count,
        default=3,
        metavar="N",
        help="halve the elements N times: from --subdivisions, or else up to about the problem's "
        "own mesh; default: 3",
    )
    _add_outputs(convergence, "plot the errors, iterations and condition numbers against the dofs")
    for study in (weak, strong, join, convergence):
        study.add_argument("--csv", metavar="F.csv", help="write a row for each point")

    return parser, (run.flags() | weak.flags() | convergence.flags()) - {"--help"}


def _command(commands: Any, name: str, text: str, epilog: str | None = None) -> _Parser:
    description = f"{text[0].upper()}{text[1:]}."
    parser: _Parser = commands.add_parser(name, help=text, description=description, epilog=epilog)
    return parser


def _add_problem(parser: _Parser, patches: bool = True, degree: bool = True) -> None:
    parser.add_argument(
        "problem",
        nargs="?",
        default="cube",
        metavar="PROBLEM",
        help="a problem file, or a name that `afieti example` lists; default: cube",
    )
    add = _add_overrides(parser, patches, degree).add_argument
    add("--dual", choices=("weighted", "nonredundant", "plain"), help="default: weighted")
    add("--rtol", type=_tolerance, metavar="R", help="the relative tolerance; default: 1e-8")
    add("--max-iterations", type=_count, metavar="N", help="default: 5000")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--modes", type=_count, metavar="N", help="find the N lowest vibration modes instead")
    add("--buckling", type=_count, metavar="N", help="find the N lowest buckling factors instead")


def _add_overrides(parser: _Parser, patches: bool = True, degree: bool = True) -> Any:
    """Add the options that bear on the size of a solve, and return their group."""
    group = parser.add_argument_group("options that override the problem file")
    add = group.add_argument
    if degree:
        add("--degree", type=_count, metavar="P", help="the spline degree")
    add(
        "--subdivisions",
        type=_count_or_counts,
        metavar="N",
        help="the parts that each knot span is split into; N,M,L for one number per direction",
    )
    if patches:
        add(
            "--patches",
            type=_count_or_counts,
            metavar="K",
            help="the patches per direction of a box shape; or K,L,M",
        )
    add("--split", type=_split, metavar="N|auto", help="cut each patch into N pieces per direction")
    add("--method", choices=("auto", "afieti", "balancing", "direct"), help="default: auto")
    add("--local", choices=("geometric", "parametric", "exact"), help="default: geometric")
    add("--coarse", choices=("auto", "direct", "multigrid"), help="default: auto")
    return group


def _add_outputs(parser: _Parser, picture: str) -> None:
    parser.add_argument("--report", metavar="F.json", help="write the report")
    parser.add_argument("--picture", metavar="F.png", help=picture)


def _count(text: str) -> int:
    if not re.fullmatch(r"\s*[0-9]{1,18}\s*", text) or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} must be a whole number, 1 or more")
    return int(text)


def _counts(text: str) -> list[int]:
    return [_count(part) for part in text.split(",")]


def _count_or_counts(text: str) -> int | list[int]:
    return _counts(text) if "," in text else _count(text)


def _samples(text: str) -> int:
    if not re.fullmatch(r"\s*[0-9]{1,18}\s*", text) or not 1 <= int(text) <= MAX_SAMPLES:
        raise argparse.ArgumentTypeError(f"{text!r} must be a whole number from 1 to {MAX_SAMPLES}")
    return int(text)


def _names(text: str) -> list[str]:
    names = [part.strip() for part in text.split(",")]
    if not all(names):
        raise argparse.ArgumentTypeError(f"{text!r} must be names with a comma between each two")
    return names


def _split(text: str) -> int | str:
    return text if text == "auto" else _count(text)


def _angles(text: str) -> tuple[float, float]:
    try:
        azimuth, elevation = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must be two angles, as in 30,20") from None
    return azimuth, elevation


def _tolerance(text: str) -> float:
    try:
        if 0 < float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} must be a number between 0 and 1")
