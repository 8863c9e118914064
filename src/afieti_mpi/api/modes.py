"""The vibration or buckling modes that a solve has found, as users see them."""

from collections.abc import Iterator, Sequence
from time import perf_counter
from typing import Any, overload

import numpy as np

from ..base.arrays import Array
from ..parallel.hosting import one_thread
from ..results.entries import BucklingMode, Vibration
from ..results.frame import Frame, refuse_changed
from ..results.output.contents import Column, checked_options, columns_of
from ..results.output.files import PathLike
from ..results.output.vtk import write_vtk
from ..results.pictures.picture import write_picture
from ..results.report import Report, plain, report_of_shapes
from ..results.sites.located import Sites
from .solution import Solution


class Shapes:
    """Some modes, of which `[k]` is the shape of mode k + 1, as a `Solution`.

    Files and pictures call it "mode-1" for k = 0. The methods are collective.
    """

    def __init__(self, shapes: Sequence[Frame], sites: Sites) -> None:
        self._named = {f"mode-{number}": shape for number, shape in enumerate(shapes, start=1)}
        self._first, self._sites = shapes[0], sites
        self._report: Report | None = None
        self._shapes = [Solution(shape, sites) for shape in shapes]

    def __len__(self) -> int:
        return len(self._shapes)

    @overload
    def __getitem__(self, index: int) -> Solution: ...
    @overload
    def __getitem__(self, index: slice) -> list[Solution]: ...
    def __getitem__(self, index: int | slice) -> Solution | list[Solution]:
        return self._shapes[index]

    def __iter__(self) -> Iterator[Solution]:
        return iter(self._shapes)

    def report(self) -> dict[str, Any]:
        """Return the report of the solve, which is computed at the first call.

        Returns:
            A fresh dictionary of JSON's own types, which is equal on all ranks. Each entry of its
            `modes` or `buckling` also has that shape's values at the problem's probes.
        """
        from ..analysis.accuracy.eigenvalues import estimated_modes

        if self._report is None:
            start, shapes = perf_counter(), [*self._named.values()]
            refuse_changed(shapes)
            mode = self._first.mode
            if mode and mode.estimated_error is None:  # unless a refinement has found them
                with one_thread():
                    shapes = estimated_modes(shapes)
            self._report = report_of_shapes(shapes, self._sites, perf_counter() - start)
        copy: Report = plain(self._report)
        return copy

    def write_vtk(
        self,
        path: PathLike,
        fields: str | Sequence[str] | None = None,
        surface: bool = False,
        samples: int | None = None,
    ) -> None:
        """Write the shapes for ParaView, as the vectors "mode-1", "mode-2" and so on.

        Args:
            path: The name of a `.pvtu` file, as in `Solution.write_vtk`.
            fields: The arrays to write; by default all. "displacement" picks every shape, "mode-2"
                one, and "stress" the first one's stress.
            surface: Whether to write only the part's surface, or in 2D its outline.
            samples: The cells along each edge of an element, from 1 to 32.

        Raises:
            InputError: On every rank, if there is no such field, another argument is at fault, or
                a file cannot be written.
        """
        options = checked_options(self._first.comm, fields, surface, samples)
        refuse_changed([self._first])
        shapes = {name: Column(shape, "displacement") for name, shape in self._named.items()}
        with one_thread():
            write_vtk(columns_of(self._first) | shapes, path, options)

    def write_picture(
        self,
        path: PathLike,
        field: str | None = None,
        view: Sequence[float] | None = None,
        case: str | None = None,
    ) -> None:
        """Draw one shape, as `Solution.write_picture` does.

        Args:
            path: The name of a `.png`, `.svg` or `.pdf` file.
            field: What gives the colours; by default the displacement.
            view: The azimuth and the elevation, in degrees.
            case: The mode, such as "mode-3"; by default the first.

        Raises:
            InputError: On every rank, if there is no such field or mode, or no file can be written.
        """
        refuse_changed([self._first])
        with one_thread():
            write_picture(self._named, self._sites, path, field or "displacement", view, case)


class Modes(Shapes):
    """The lowest vibration modes of a part, by rising frequency.

    `modes[k]` is the shape of mode k + 1, as a `Solution` that is normalised to unit mass.
    """

    def __repr__(self) -> str:
        return f"Modes(frequencies=[{', '.join(f'{f:.6g}' for f in self.frequencies)}])"

    @property
    def frequencies(self) -> Array:
        """The frequencies, in cycles per unit time. Its use is not collective."""
        modes = (shape.mode for shape in self._named.values())
        return np.array([mode.frequency for mode in modes if isinstance(mode, Vibration)])


class Buckling(Shapes):
    """The buckling modes of a part, by the rising size of their factors.

    `buckling[k]` is the shape of mode k + 1, as a `Solution` whose largest displacement is about 1.
    """

    def __repr__(self) -> str:
        return f"Buckling(factors=[{', '.join(f'{f:.6g}' for f in self.factors)}])"

    @property
    def factors(self) -> Array:
        """The factors of the loads; a negative one reverses them. Its use is not collective."""
        modes = (shape.mode for shape in self._named.values())
        return np.array([mode.factor for mode in modes if isinstance(mode, BucklingMode)])
