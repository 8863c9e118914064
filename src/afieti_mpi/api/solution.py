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
from ..base.checks import is_integer
from ..base.errors import InputError
from ..constraints.cuts import Cuts
from ..constraints.recutting import recut
from ..constraints.space import Space
from ..parallel.comm import together, total
from ..parallel.hosting import one_thread
from ..results.frame import Frame, refuse_changed
from ..results.output.contents import checked_options, columns_of
from ..results.output.files import PathLike
from ..results.output.vtk import write_vtk
from ..results.pictures.picture import write_picture
from ..results.report import Report, entries_of, plain, report_of
from ..results.sample import CONTINUOUS, quantities
from ..results.sites.finder import ANY_PATCH
from ..results.sites.located import Sites
from ..results.sites.paths import write_table
from ..results.sites.points import as_users_see, at_parameters
from ..results.skin.recovery import with_skin
from ..results.sums import combined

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

    def __init__(
        self, frame: Frame, sites: Sites, cases: Mapping[str, Frame] | None = None
    ) -> None:
        self._frame, self._sites, self._cases = frame, sites, cases or {}
        self._estimating: float | None = None  # the seconds that the estimate has taken
        self._report: Report | None = None
        self._shown: Frame | None = None  # the frame with its skin, once a stress has been read

    def __repr__(self) -> str:
        frame = self._frame
        known = {"strain_energy": frame.strain_energy, "estimated_error": frame.estimated_error}
        report = self._report or entries_of(frame.run) | known
        keys = ("converged", "method", "iterations", "dofs", "patches", "degree", "ranks")
        shown = {key: repr(report[key]) for key in keys if key in report}
        results = {key: report.get(key) for key in known}
        results |= {f"max_{key}": peak["value"] for key, peak in report.get("maximum", {}).items()}
        shown |= {key: f"{value:.6g}" for key, value in results.items() if value is not None}
        shown |= {"cases": repr(list(self._cases))} if self._cases else {}
        return f"Solution({', '.join(f'{key}={value}' for key, value in shown.items())})"

    def _repr_png_(self) -> bytes | None:
        """Return a picture for a notebook, unless other ranks would have to take part in it."""
        if self._frame.comm.size > 1 or find_spec("matplotlib") is None:
            return None
        with TemporaryDirectory() as folder:
            self.write_picture(path := Path(folder, "solution.png"))
            return path.read_bytes()

    def __add__(self, other: Solution) -> Solution:
        if not isinstance(other, Solution):
            return NotImplemented
        return Solution(combined([(1.0, self._frame), (1.0, other._frame)]), self._sites)

    def __radd__(self, other: int) -> Solution:
        if not isinstance(other, int) or other:  # `sum` starts from 0
            return NotImplemented
        return self

    def __sub__(self, other: Solution) -> Solution:
        if not isinstance(other, Solution):
            return NotImplemented
        return Solution(combined([(1.0, self._frame), (-1.0, other._frame)]), self._sites)

    def __mul__(self, factor: float) -> Solution:
        if not isinstance(factor, Real):
            return NotImplemented
        if not math.isfinite(factor):
            raise InputError(f"a solution cannot be scaled by {factor}; the factor must be finite")
        return Solution(combined([(float(factor), self._frame)]), self._sites)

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
        if self._report is None:
            self._estimate()
            self._report = report_of(self._frame, self._sites, self._cases, self._estimating or 0.0)
        copy: Report = plain(self._report)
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
        return self._frame.patches.joined()

    @cached_property
    def vector(self) -> PETSc.Vec:
        """The displacement as a distributed PETSc Vec over the glued dofs, with block size d."""
        from ..parallel.petsc import new_vector

        glued = self._frame.glued
        return new_vector(self._frame.comm, glued, glued.shape[1])

    def write_vtk(
        self,
        path: PathLike,
        fields: str | Sequence[str] | None = None,
        surface: bool = False,
        samples: int | None = None,
    ) -> None:
        """Write the fields for ParaView. Those of load cases have names such as "stress:wind".

        Earlier results under the same name stay whole until the new ones are. Rank 0's arguments
        count.

        Args:
            path: The name of a `.pvtu` file. The ranks write their pieces to a folder beside it,
                and missing folders are created.
            fields: The arrays to write; by default all. "stress" picks that of every case too,
                and "stress:wind" that of one.
            surface: Whether to write only the part's surface, or in 2D its outline.
            samples: The cells along each edge of an element, from 1 to 32. By default a fine mesh
                has fewer than a coarse one.

        Raises:
            InputError: On every rank, if there is no such field, another argument is at fault, or
                a file cannot be written.
        """
        options = checked_options(self._frame.comm, fields, surface, samples)
        if options.wants_estimate:
            self._estimate()
        else:
            self._refuse_changed()
        columns = columns_of(self._frame)
        for name, case in self._cases.items():
            columns |= columns_of(case, name)
        with one_thread():
            write_vtk(columns, path, options)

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
        if self._frame.comm.bcast(field == "estimated_error"):
            self._estimate()
        with one_thread():
            write_picture(self._cases or {"": self._frame}, self._sites, path, field, view, case)

    def write_csv(self, path: PathLike) -> None:
        """Write the values along the problem's paths, with a row for each point of each case.

        Args:
            path: The name of the file, as rank 0 gives it.

        Raises:
            InputError: On every rank, if there is no path, or the file cannot be written.
        """
        comm, cases = self._frame.comm, self._cases or {"": self._frame}
        self._refuse_changed()
        with one_thread():
            found = {name: self._sites.tables(with_skin(case)) for name, case in cases.items()}
        with together(comm):
            if comm.rank == 0:
                write_table(path, found)

    def _refuse_changed(self) -> None:
        refuse_changed([self._frame, *self._cases.values()])

    def _estimate(self) -> None:
        """Give the frames their estimated errors, unless that has been done. Collective."""
        from ..analysis.accuracy.estimate import estimated

        self._refuse_changed()
        if self._estimating is None:
            start = time.perf_counter()
            with one_thread():
                frames = estimated([*self._cases.values()] or [self._frame])
            self._frame, self._cases = frames[0], dict(zip(self._cases, frames, strict=False))
            self._estimating = time.perf_counter() - start

    def _at(self, name: str, points: ArrayLike, patch: int | None) -> Array:
        """Check the user's points and patch on all ranks together, and evaluate a quantity."""
        frame, finder = self._frame, self._sites.set_up_finder()
        count, widths = finder.patch_count, quantities(frame)
        with together(frame.comm):
            if name not in widths:
                reason = _LACKS.get(name, "its analysis is conduction alone")
                raise InputError(f"this solution has no {name.replace('_', ' ')}, since {reason}")
            checked = _checked(points, frame.dimension)
            if patch is not None and not (is_integer(patch) and 0 <= patch < count):
                raise InputError(f"patch = {patch!r} does not exist; patches run 0 to {count - 1}")
        if name != ("temperature" if frame.conduction else "displacement"):
            refuse_changed([frame])
        if name not in CONTINUOUS:
            frame = self._shown = self._shown or with_skin(frame)
        patches = np.full(len(checked), ANY_PATCH if patch is None else patch)
        evaluate = partial(at_parameters, frame, [name])
        values = finder.values(checked, patches, evaluate, _label, continuous=name in CONTINUOUS)
        return as_users_see(name, values.reshape(len(checked), widths[name]))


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


def torn_guess(guess: object, cuts: Cuts) -> Array:
    """Return the torn dofs of a solution on the same mesh, or refuse any other. Collective."""
    space = cuts.space
    refusal = "guess must be a solution for the same field, on the same mesh and ranks"
    with together(space.comm):
        if not isinstance(guess, Solution):
            raise InputError("guess must be a Solution, such as an earlier one of this Solver")
        frame = guess._frame
        assert frame.equations is not None
        mesh = frame.equations.mesh
        if mesh.components != space.components or frame.comm.size != space.comm.size:
            raise InputError(refusal)
    theirs, ours = (
        [(p.whole.number, p.whole.bases, p.cutout and p.cutout.box) for p in each.pieces]
        for each in (mesh, space.mesh)
    )
    if not total(space.comm, [theirs != ours])[0]:
        return frame.unknowns
    source = Cuts(Space(space.comm, mesh))
    field = recut(frame.unknowns[: source.space.size], source, cuts)
    with together(space.comm):
        if field is None:
            raise InputError(refusal)
    return field


def _label(index: int) -> str:
    return f"points[{index}]"
