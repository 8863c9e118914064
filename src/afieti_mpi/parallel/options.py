"""The user's PETSc options: our defaults beneath them, and blame when they cannot work."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from traceback import format_exception_only

from petsc4py import PETSc

from ..base.errors import InputError

# The names in PETSc's database that `default_options` has put there for the time being.
_ours: set[str] = set()


def given_options(*prefixes: str) -> list[str]:
    """Return the names of the user's own options under the prefixes."""
    names = PETSc.Options().getAll()
    return [name for name in names if name.startswith(prefixes) and name not in _ours]


@contextmanager
def default_options(prefix: str, defaults: Mapping[str, str]) -> Iterator[None]:
    """Set the PETSc options that the user has not, and take them away again."""
    options = PETSc.Options(prefix)
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options.setValue(name, defaults[name])
        _ours.add(prefix + name)
    try:
        yield
    finally:
        for name in added:
            options.delValue(name)
            _ours.discard(prefix + name)


@contextmanager
def refusing_options(*prefixes: str) -> Iterator[None]:
    """Blame a PETSc error on the user's options under the prefixes, if there are any."""
    given = given_options(*prefixes)
    try:
        yield
    except (PETSc.Error, SystemError) as raised:
        # Some builds of slepc4py wrap each of PETSc's errors in a SystemError.
        error = raised.__cause__ if isinstance(raised, SystemError) else raised
        if not given or not isinstance(error, PETSc.Error):
            raise
        names = ", -".join(given)
        raise InputError(f"PETSc cannot work with -{names}: {cause_of(error)}") from None


def refuse_views_of_entries(*names: str) -> None:
    """Refuse any of these viewer options that asks a shell Mat for more than its description.

    PETSc would leave an empty file.
    """
    for name in names:
        kind, _, style = f"{PETSc.Options().getString(name, '')}::".split(":")[:3]
        if kind not in ("", "ascii") or not (style or "ascii_info").startswith("ascii_info"):
            raise InputError(
                f"-{name} asks for the entries of a matrix-free operator; solver.assembled() gives "
                "the stiffness, and -direct_ksp_view_mat under method direct a multiple of it"
            )


def cause_of(error: PETSc.Error) -> str:
    """Return PETSc's own words for an error, without its traceback."""
    return format_exception_only(error)[-1].splitlines()[-1].split("] ", 1)[-1]
