"""A problem file is read here: each table becomes an instance of the class that mirrors it."""

import dataclasses
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from functools import partial
from math import prod
from pathlib import Path
from time import perf_counter
from typing import Any

from ..base import checks
from ..base.checks import labelled, listing, shown
from ..base.errors import InputError
from ..base.files import read_text
from ..base.limits import MAX_PATCHES, MAX_PROBLEM_BYTES
from ..geometry.model import Geometry
from ..geometry.shapes import ball, box
from . import gallery
from .problem import Problem, as_buckling, as_modes
from .tables.keys import constant, instance_of, keys_of, numbered
from .tables.loads import (
    BodyForce,
    Combination,
    Force,
    Gravity,
    Load,
    Moment,
    Pressure,
    Spin,
    Temperature,
    Traction,
)
from .tables.material import Material
from .tables.mesh import Mesh
from .tables.requests import Analysis, Section
from .tables.requests import Path as PathTable
from .tables.supports import Heat, Support

_SINGLE = ("analysis", "geometry", "mesh", "solver", "exact")
_REPEATED = ("material", "heat", "support", "load", "combination", "probe", "section", "path")
_GEOMETRY_OPTIONS: dict[str, Callable[[str, Any], Any]] = {
    "tolerance": checks.number,
    "glue": checks.text,
    "plane": checks.text,
}
_LOADS: dict[str, type[Load]] = {
    k._key: k for k in (Pressure, Traction, Force, BodyForce, Moment, Gravity, Spin, Temperature)
}
_GEOMETRY_SUFFIXES = (".txt", ".xml", ".mesh", ".g2", ".inp", ".msh", ".vtk", ".vtu")
_SWEEPS = ("extrude", "revolve")
_OTHER_ANALYSES = {"modes": as_modes, "buckling": as_buckling}  # that any problem may be asked for
# tomllib's time and memory grow with the square of the number of parts in a dotted key.
_DEEP_KEY = re.compile(
    r"""(?:^|[{,\[])[ \t]*+(?:(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){16}""",
    re.MULTILINE,
)
# Each pattern is a common slip in a line that is not valid TOML, and maps to its remedy.
_HINTS = {
    r"^```": "remove the fence that was copied with the text",
    r"[^\S \t]|\u200b": "retype its no-break or other special spaces as plain ones",
    r"[\u2018\u2019\u201c\u201d]": "use straight quotes",
    r'"[^"]*\\': "write a path with / in place of \\",
    r"^\s*\[\s*(material|heat|support|load|combination|probe|section|path|mesh\.\w+)\s*\]": (
        "write it with double brackets"
    ),
    r"^\s*factors\s*=\s*\{(?:[^}]*$|[^=]*:|(?:[^}]*,)?\s*[\w-]+ +\w)": (
        'write it on one line, as in factors = { wind = 1.5, "dead load" = 1.35 }'
    ),
    r"=\s*(True|False|TRUE|FALSE|yes|no)\s*$": "write true or false, in small letters",
    r"(?<![\w.])\.\d|\d\.(?!\d)": "a number needs a digit on each side of its point",
    r"=\s*-?\d+,\d": "decimals take a point",
    r"=[^\"']*[a-df-zA-DF-Z*/(:]": "put text and expressions in quotes, and leave out units",
}


def read_problem(path: str | os.PathLike[str]) -> Problem:
    """Read a problem file, and the geometry file that it names.

    No MPI call is made. In a parallel program, every rank reads the same file.

    Args:
        path: The path of a TOML problem file or, if there is no such file, the name of a problem
            that ships in the package, such as "cube".

    Returns:
        The checked `Problem`. `dataclasses.replace` gives a changed copy of it.

    Raises:
        InputError: A file cannot be read, or a table, key or value in it is invalid. The message
            names the file and the table.
    """
    return load_problem(path, {})


def load_problem(
    path: str | os.PathLike[str],
    overrides: Mapping[str, Mapping[str, Any]] | None = None,
    geometry: Geometry | None = None,
) -> Problem:
    """Read a problem as `read_problem` does, with some of its keys replaced.

    `overrides` maps the name of a table that occurs once, such as "mesh", to new values for its
    keys. A value of None leaves the file's value. Asking for modes in this way sets aside the
    tables of the file's own analysis, once they are checked. A `geometry` that another rank has
    read stands for the file's.
    """
    start = perf_counter()
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{shown(path)} must be a problem file's path, or a problem's name")
    source = checks.shown_path(os.fsdecode(path))
    with labelled(source):
        file = _located(os.fsdecode(path))
        tables = _tables(file)
        given = {
            name: {key: value for key, value in table.items() if value is not None}
            for name, table in (overrides or {}).items()
        }
        kind = given.get("analysis", {}).get("kind")
        other = given.pop("analysis") if kind in _OTHER_ANALYSES else None
        for name, table in given.items():
            tables[name] = _overridden(tables.get(name, {}), table)
        arguments = _arguments(tables)
        geometry = geometry or _geometry(tables.get("geometry", {}), file.parent)
    problem = Problem(geometry, **arguments, _source=source)
    checks.store(problem, reading_seconds=perf_counter() - start)
    return _OTHER_ANALYSES[other["kind"]](problem, other.get("count")) if other else problem


def _arguments(tables: dict[str, Any]) -> dict[str, Any]:
    """Convert all tables but [geometry], whose file may take long to read, for `Problem`."""

    def each(name: str, kind: type[Any]) -> tuple[Any, ...]:
        return numbered(name, tables.get(name), partial(instance_of, kind))

    with labelled("[analysis]"):
        analysis = instance_of(Analysis, tables.get("analysis", {}))
    with labelled("[mesh]"):
        mesh = instance_of(Mesh, tables.get("mesh", {}))
    return {
        "analysis": analysis,
        "mesh": mesh,
        "materials": each("material", Material),
        "heat": each("heat", Heat),
        "supports": each("support", Support),
        "loads": numbered("load", tables.get("load"), _load),
        "combinations": each("combination", Combination),
        "probes": numbered(
            "probe", tables.get("probe"), partial(checks.table, keys=("at", "patch"))
        ),
        "sections": each("section", Section),
        "paths": each("path", PathTable),
        "exact": tables.get("exact"),
        "solver": tables.get("solver"),
    }


def _located(name: str) -> Path:
    """Return the path of the file, or of the packaged problem, that has this name."""
    if os.path.isfile(name):
        return Path(name)
    if name in (names := gallery.names()):
        return gallery.files(name)[0]
    if os.path.exists(name):
        raise InputError("this is not a file; name the problem's .toml file")
    hint = checks.suggestion(name, names)
    raise InputError(
        f"there is no such file{hint}; the packaged problems are {listing(list(names))}"
    )


def _tables(file: Path) -> dict[str, Any]:
    """Parse the file, and check that its top level holds only known tables."""
    try:
        document = _document(file)
    except InputError:
        if file.suffix.lower() not in _GEOMETRY_SUFFIXES:
            raise
        raise InputError(
            "this is not a problem file; a geometry file goes into one, "
            f"as file = {shown(file.name)} under [geometry]"
        ) from None
    for name, value in document.items():
        if name in _SINGLE and not isinstance(value, dict):
            raise InputError(f"{name} must be a table, written once as [{name}]")
        if name in _REPEATED and not isinstance(value, dict | list):
            raise InputError(f"{name} must be a table, written as [[{name}]]")
        if name not in _SINGLE + _REPEATED and not isinstance(value, dict | list):
            raise InputError(
                f"the key {shown(name)} stands above every table; move it into its own"
            )
    return checks.table(document, _SINGLE + _REPEATED)


def _document(path: Path) -> dict[str, Any]:
    """Return the file's TOML tables, whose contents are not checked yet."""
    text = read_text(path, MAX_PROBLEM_BYTES)
    try:
        if _DEEP_KEY.search(text):
            raise RecursionError
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its lists or tables are nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explained(str(error), text)) from None
    except ValueError:
        raise InputError("an integer in it has thousands of digits; shorten it") from None


def _explained(message: str, text: str) -> str:
    """Extend tomllib's message with the line that it points at and the likely cause."""
    cause, _, place = message.rpartition(" (at ")
    cause = shown(cause[:1].lower() + cause[1:]).strip('"')
    if not (number := re.match(r"line (\d+)", place)):
        return f"not valid TOML at its end: {cause}; is a bracket or a quote left open?"
    line = text.split("\n")[int(number[1]) - 1].strip(" \t")[:200]
    hints = (f"; {hint}" for sign, hint in _HINTS.items() if re.search(sign, line.split("#")[0]))
    hint = "; is it given twice?" if "overwrite" in cause and line[:1] != "[" else next(hints, "")
    return f"{number[0]} is not valid TOML: {cause}, in `{shown(line)[1:-1]}`{hint}"


def _overridden(table: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """Return the table with the overrides, less any key that one of them excludes."""
    for key, rival in (("subdivisions", "element_size"), ("element_size", "subdivisions")):
        if key in given:
            table.pop(rival, None)
    return table | given


def _load(given: Any) -> Load:
    """Convert a [[load]] to the class that its value's key selects."""
    table = checks.table(given, [*dict.fromkeys([*_LOADS, *keys_of(Force), *keys_of(Spin)])])
    values = {key: table.pop(key) for key in _LOADS if key in table}
    checks.at_most_one("give each its own [[load]]", **values)
    if not values:
        raise InputError(f"no value is given; add one of {listing(list(_LOADS))}")
    [(name, value)] = values.items()
    keys = keys_of(_LOADS[name])
    if "about" in table and "about" not in keys:
        raise InputError(f"about has no effect on {name}; it goes with force or spin")
    if stray := [key for key in table if key not in keys]:
        places = " or ".join(key for key in keys if key not in ("case", "about"))
        raise InputError(f"{stray[0]} does not go with {name}, which is placed by {places}")
    return _LOADS[name](value, **table)


def _geometry(given: Any, folder: Path) -> Geometry:
    """Read or build the geometry that [geometry] describes."""
    with labelled("[geometry]"):
        table = checks.table(
            given, ("file", "shape", "size", "patches", *_SWEEPS, *_GEOMETRY_OPTIONS)
        )
        sweeps = {key: constant(key, table[key]) for key in _SWEEPS if key in table}
        checks.at_most_one(**{key: table[key] for key in sweeps})
        checks.at_most_one(file=table.get("file"), shape=table.get("shape"))
        if "file" not in table and "shape" not in table:
            raise InputError('it needs file = "...", or shape = "box" or "ball"')
        shape = table.get("shape")
        if "shape" in table:
            checks.choice("shape", shape, ("box", "ball"))
        for key in ("size", "patches"):
            if key in table and shape != "box":
                raise InputError(f'{key} applies only to shape = "box"; leave it out')
        options = {k: check(k, table[k]) for k, check in _GEOMETRY_OPTIONS.items() if k in table}
        if shape is None:
            geometry = Geometry.read(_geometry_path(table["file"], folder), **options)
        else:
            size, patches = table.get("size"), table.get("patches", 1)
            geometry = ball() if shape == "ball" else _box(size, patches)
            geometry = dataclasses.replace(geometry, **options) if options else geometry
        if "extrude" in sweeps:
            geometry = geometry.extruded(sweeps["extrude"])
        if "revolve" in sweeps:
            geometry = geometry.revolved(sweeps["revolve"])
        if "plane" in options and geometry.dimension == 3:
            raise InputError("plane is for 2D, and this geometry is 3D; leave it out")
        return geometry


def _geometry_path(given: Any, folder: Path) -> Path:
    """Find a geometry file from the problem file's folder, also if Windows wrote its path."""
    name = checks.text("file", given)
    for spelling in (name, name.replace("\\", "/")):
        if "\0" not in name and os.path.isfile(path := folder / os.path.expanduser(spelling)):
            return path
    if not name.isprintable():
        raise InputError(
            f"file = {shown(name)} holds an escape; write a path with / in place of \\"
        )
    raise InputError(
        f"file = {shown(name)}: there is no such file; paths start from the problem file's folder, "
        f"{shown(os.path.abspath(folder))}"
    )


def _box(size: Any, patches: Any) -> Geometry:
    """Build the geometry of shape = "box" from its `size` and `patches`."""
    count = partial(checks.whole, low=1, high=MAX_PATCHES)
    if size is None:
        size = [1] * (2 if checks.is_list(patches) and len(patches) == 2 else 3)
    size = checks.vector("size", size, partial(checks.number, positive=True))
    counts = checks.several("patches", patches, count)
    counts = counts * len(size) if len(counts) == 1 else counts
    checks.check_length("patches", counts, len(size))
    if prod(counts) > MAX_PATCHES:
        raise InputError(
            f"patches = {shown(patches)} is {prod(counts):,} in all; the limit is {MAX_PATCHES:,}"
        )
    return box(size, counts)
