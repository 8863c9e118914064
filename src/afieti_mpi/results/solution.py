"""The result of a solve, as users see it."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from importlib.util import find_spec
from numbers import Real
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.arrays import Array
from ..base.checks import listing
from ..base.errors import InputError
from ..parallel.comm import together
from ..parallel.hosting import one_thread
from .entries import case_entries, whole_report
from .files import PathLike
from .finder import ANY_PATCH
from .norms import norms
from .points import as_users_see, at_parameters
from .report import plain
from .sample import CONTINUOUS, quantities
from .sites import Sites
from .solved import Located, Solved, estimated, refuse_changed
from .sums import combined
from .table import write_table

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from petsc4py import PETSc

_LACKS = {
    "temperature": "the problem has neither [[heat]] nor a load of `temperature`",
    "heat_flux": "the problem has no [[heat]]",
}


class Solution:
    """The displacement, or in conduction the temperature, distributed over the ranks.

    `solve` and `Solver.solve` return one, which stays usable after its solver is closed. All its
    methods are collective, so every rank of the solver's communicator must call them, and so is
    the first use of `vector`. Values are in the units of the problem.

    Solutions of one `Solver` add, subtract and scale, as in `1.5 * wind + dead`, which is not
    collective. The result is the solution for the same sum of loads, prescribed displacements and
    thermal strains. For those of different solvers, InputError is raised.

    A stress or a heat flux calls the Python functions of the materials, and of a given temperature.
    If one no longer returns what it did for the solve, InputError is raised in its place.
    """

    __array_ufunc__ = None  # so that a numpy number times a solution is left to `__rmul__`

    def __init__(self, solved: Solved, cases: Mapping[str, Solved] | None = None) -> None:
        self._solved, self._cases = solved, cases or {}

    def __repr__(self) -> str:
        facts = vars(self).get("_report") or self._solved.facts
        keys = ("converged", "method", "iterations", "dofs", "patches", "degree", "ranks")
        shown = {key: repr(value) for key, value in plain({k: facts.get(k) for k in keys}).items()}
        results = {key: facts.get(key) for key in ("strain_energy", "estimated_error")}
        results |= {f"max_{key}": peak["value"] for key, peak in facts.get("maximum", {}).items()}
        shown |= {key: f"{value:.6g}" for key, value in results.items() if value is not None}
        shown |= {"cases": repr(list(self._cases))} if self._cases else {}
        return f"Solution({', '.join(f'{key}={value}' for key, value in shown.items())})"

    def _repr_png_(self) -> bytes | None:
        """Return a picture for a notebook, unless other ranks would have to take part in it."""
        if self._solved.comm.size > 1 or find_spec("matplotlib") is None:
            return None
        with TemporaryDirectory() as folder:
            self.write_picture(path := Path(folder, "solution.png"))
            return path.read_bytes()

    def __add__(self, other: Solution) -> Solution:
        if not isinstance(other, Solution):
            return NotImplemented
        return Solution(combined([(1.0, self._solved), (1.0, other._solved)]))

    def __radd__(self, other: int) -> Solution:
        if not isinstance(other, int) or other:  # `sum` starts from 0
            return NotImplemented
        return self

    def __sub__(self, other: Solution) -> Solution:
        if not isinstance(other, Solution):
            return NotImplemented
        return Solution(combined([(1.0, self._solved), (-1.0, other._solved)]))

    def __mul__(self, factor: float) -> Solution:
        if not isinstance(factor, Real):
            return NotImplemented
        if not math.isfinite(factor):
            raise InputError(f"a solution cannot be scaled by {factor}; the factor must be finite")
        return Solution(combined([(float(factor), self._solved)]))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Solution:
        if not isinstance(divisor, Real):
            return NotImplemented
        return self * (1 / float(divisor))

    def __neg__(self) -> Solution:
        return self * -1.0

    def report(self) -> dict[str, Any]:
        """Return the report of the solve, which is computed at the first call.

        Returns:
            A dictionary of JSON's own types, with the convergence, sizes, norms, reactions, probes,
            maxima, timings and warnings. It is equal on all ranks, and a fresh copy at each call.
            Numbers that are not finite are left out.

        Raises:
            InputError: On every rank, if the problem's exact solution cannot be evaluated.
        """
        copy: dict[str, Any] = plain(self._report)
        return copy

    def displacement(self, points: ArrayLike) -> Array:
        """Evaluate the displacement at points in the part or on its surface.

        Args:
            points: Physical coordinates, of shape (n, d), or (d,) for one point. Each rank may
                pass its own points, or none.

        Returns:
            The displacements, of shape (n, d).

        Raises:
            InputError: On every rank, if any rank's points have another shape, are not finite,
                or lie outside the part.
        """
        return self._at("displacement", points, None)

    def stress(self, points: ArrayLike, patch: int | None = None) -> Array:
        """Evaluate the Cauchy stress at points in the part or on its surface.

        Where the patch's map is singular, as on a collapsed edge, the stress is taken close by.

        Args:
            points: Physical coordinates, of shape (n, d), or (d,) for one point. Each rank may
                pass its own points, or none.
            patch: The patch in which to look for the points. It decides the side of an interface,
                across which the stress jumps. By default that is the lowest-numbered patch.

        Returns:
            The stress tensors, of shape (n, 3, 3) also in 2D.

        Raises:
            InputError: On every rank, if any rank's points have another shape, are not finite,
                or lie outside the part or outside `patch`, or if there is no such patch.
        """
        return self._at("stress", points, patch)

    def strain(self, points: ArrayLike, patch: int | None = None) -> Array:
        """Evaluate the total strain, thermal strain included. Its arguments are those of `stress`.

        Returns:
            The strain tensors, of shape (n, 3, 3) also in 2D. A shear is half the engineering one.

        Raises:
            InputError: As `stress` does.
        """
        return self._at("strain", points, patch)

    def temperature(self, points: ArrayLike, patch: int | None = None) -> Array:
        """Evaluate the temperature, solved or given. Its arguments are those of `stress`.

        Returns:
            The temperatures, of shape (n,). A patch that was given none has its reference.

        Raises:
            InputError: As `stress` does, or if the problem has no temperature.
        """
        return self._at("temperature", points, patch)

    def heat_flux(self, points: ArrayLike, patch: int | None = None) -> Array:
        """Evaluate the heat flux −k·∇T. Its arguments are those of `stress`.

        Returns:
            The power per area, of shape (n, d).

        Raises:
            InputError: As `stress` does, or if no conduction was solved.
        """
        return self._at("heat_flux", points, patch)

    @cached_property
    def coefficients(self) -> dict[int, Array]:
        """The displacement's NURBS coefficients on this rank's patches. Its use is not collective.

        It maps a patch's number to an array of shape (n₁, …, n_d, d), on the refined knots. A patch
        that `split` has cut is put together on one rank, with C⁰ knots at its cuts.

        Raises:
            InputError: If a split patch is too large to be held on one rank; use `vector` then.
        """
        return self._solved.coefficients()

    @cached_property
    def vector(self) -> PETSc.Vec:
        """The displacement as a distributed PETSc Vec over the glued dofs, with block size d."""
        return self._solved.vector()

    def write_vtk(self, path: PathLike) -> None:
        """Write every field for ParaView. Those of load cases have names such as "stress:wind".

        Earlier results under the same name stay whole until the new ones are.

        Args:
            path: The name of a `.pvtu` file, as rank 0 gives it. The ranks write their pieces to a
                folder beside it, and missing folders are created.

        Raises:
            InputError: On every rank, if the name has another suffix or a file cannot be written.
        """
        from .vtk import columns_of, write_vtk

        self._refuse_changed()
        solved, cases = self._estimated
        columns = columns_of(solved)
        for name, case in cases.items():
            columns |= columns_of(case, name)
        with one_thread():
            write_vtk(columns, path)

    def write_picture(
        self,
        path: PathLike,
        field: str | None = None,
        view: Sequence[float] | None = None,
        case: str | None = None,
    ) -> None:
        """Draw the deformed surface with its elements, and plot each path. No display is needed.

        Args:
            path: The name of a `.png`, `.svg` or `.pdf` file, as rank 0 gives it.
            field: What gives the colours, such as "displacement", "stress_xx", "principal_1" or
                "heat_flux". By default it is "von_mises", or in conduction "temperature".
            view: The direction towards the viewer of a 3D part, in degrees: the azimuth from x
                towards y, and the elevation towards z. By default the high values face the viewer.
            case: A load case or combination, if this solution holds them; by default the first.

        Raises:
            InputError: On every rank, if matplotlib is not installed, there is no such field or
                case, the name has another suffix, or the file cannot be written.
        """
        self._refuse_changed()
        needed = self._solved.comm.bcast(field == "estimated_error")
        solved, cases = self._estimated if needed else (self._solved, self._cases)
        picture_of(cases or {"": solved}, path, field, view, case, {})

    def write_csv(self, path: PathLike) -> None:
        """Write the values along the problem's paths, with a row for each point of each case.

        Args:
            path: The name of the file, as rank 0 gives it.

        Raises:
            InputError: On every rank, if there is no path, or the file cannot be written.
        """
        comm, cases = self._solved.comm, self._cases or {"": self._solved}
        self._refuse_changed()
        with one_thread():
            found = {name: self._sites.tables(case) for name, case in cases.items()}
        with together(comm):
            if comm.rank == 0:
                write_table(path, found)

    def _refuse_changed(self) -> None:
        refuse_changed([self._solved, *self._cases.values()])

    @cached_property
    def _sites(self) -> Located:
        solved = self._solved
        return solved.sites or Sites(solved.comm, solved.dimension, solved.pieces, solved.probes)

    @cached_property
    def _estimated(self) -> tuple[Solved, Mapping[str, Solved]]:
        """The solution and its cases with their errors, which are estimated on first use."""
        start = time.perf_counter()
        with one_thread():
            found = estimated([*self._cases.values()] or [self._solved])
        self._estimate_seconds = time.perf_counter() - start
        return found[0], dict(zip(self._cases, found, strict=False))

    @cached_property
    def _report(self) -> dict[str, Any]:
        self._refuse_changed()
        solved, named = self._estimated

        def compute() -> dict[str, Any]:
            own = case_entries(solved, self._sites)
            cases = [
                {"name": name, **(own if case is solved else case_entries(case, self._sites))}
                for name, case in named.items()
            ]
            return norms(solved) | own | {"cases": cases or None}

        every = [solved, *named.values()]
        warnings = dict.fromkeys(w for case in every for w in case.facts.get("warnings", ()))
        facts = solved.facts | {"warnings": list(warnings)}
        return whole_report(solved, facts, compute, self._estimate_seconds)

    def _at(self, name: str, points: ArrayLike, patch: int | None) -> Array:
        """Check the user's points and patch on all ranks together, and evaluate a quantity."""
        solved, finder = self._solved, self._sites.finder
        count, widths = finder.patch_count, quantities(solved)
        with together(solved.comm):
            if name not in widths:
                reason = _LACKS.get(name, "its analysis is conduction alone")
                raise InputError(f"this solution has no {name.replace('_', ' ')}, since {reason}")
            checked = _checked(points, solved.dimension)
            whole = isinstance(patch, int | np.integer) and not isinstance(patch, bool)
            if patch is not None and not (whole and 0 <= patch < count):
                raise InputError(f"patch = {patch!r} does not exist; patches run 0 to {count - 1}")
        if name != ("temperature" if solved.conduction else "displacement"):
            refuse_changed([solved])
        patches = np.full(len(checked), ANY_PATCH if patch is None else patch)
        evaluate = partial(at_parameters, solved, [name])
        values = finder.values(checked, patches, evaluate, _label, continuous=name in CONTINUOUS)
        return as_users_see(name, values.reshape(len(checked), widths[name]))


def check_case(case: str | None, names: Sequence[str]) -> None:
    """Refuse the name of a load case, combination or mode that is not among these."""
    if case is not None and (not case or case not in names):
        known = f"it has {listing(names)}" if any(names) else "it has no load cases"
        raise InputError(f"this problem has no case {case!r} to draw; {known}")


def picture_of(
    cases: Mapping[str, Solved],
    path: PathLike,
    field: str | None,
    view: Sequence[float] | None,
    case: str | None,
    captions: Mapping[str, str],
) -> None:
    """Draw one of some named solutions, by default the first. The call is collective."""
    from .pictures.picture import write_picture

    first, solved = next(iter(cases.items()))
    field, view, case = solved.comm.bcast((field, view, case))
    with together(solved.comm):
        check_case(case, list(cases))
    name = case or first
    with one_thread():
        write_picture(cases[name], path, field, view, captions.get(name, name))


def _checked(points: ArrayLike, dimension: int) -> Array:
    wanted = f"points must be an array of real numbers, of shape (n, {dimension})"
    try:
        array = np.asarray(points)
    except (TypeError, ValueError):
        raise InputError(wanted) from None
    if array.dtype.kind not in "iuf":
        raise InputError(wanted)
    if array.shape in ((0,), (dimension,)):
        array = array.reshape(-1, dimension)
    if array.ndim != 2 or array.shape[1] != dimension:
        raise InputError(f"{wanted}, not {array.shape}")
    finite = np.isfinite(array).all(axis=1)
    if not finite.all():
        index = int(finite.argmin())
        raise InputError(f"{_label(index)}: {array[index].tolist()} is not finite")
    return array.astype(float)


def solved_of(solution: Solution) -> Solved:
    """Return the data behind a solution."""
    return solution._solved


def _label(index: int) -> str:
    return f"points[{index}]"
