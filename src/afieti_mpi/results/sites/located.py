"""The probes, sections and paths of a problem, located once for all solutions on a mesh."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

from ...mesh.piece import Piece
from ...problem.conditions import Cut, Line, Probe
from ..frame import Frame
from .finder import Finder, Spots
from .paths import Curves, LocatedPath
from .points import Probes
from .sections import LocatedSection


class Sites:
    """The places at which reports give the solution. Making it is collective.

    `notes` tells which points were moved onto the surface.

    Raises:
        InputError: On every rank, if one of them misses the part.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        dimension: int,
        pieces: Sequence[Piece],
        probes: Sequence[Probe] = (),
        sections: Sequence[Cut] = (),
        paths: Sequence[Line] = (),
    ) -> None:
        self._mesh = comm, pieces, dimension
        self._finder: Finder | None = None
        self._probes = Probes(self.set_up_finder(), probes) if probes else None
        self._paths = [LocatedPath(self.set_up_finder(), pieces, line) for line in paths]
        self.sections = [LocatedSection(self.set_up_finder(), pieces, cut) for cut in sections]
        self.notes = [note for site in (self._probes, *self._paths) if site for note in site.notes]

    @property
    def probe_spots(self) -> Spots | None:
        return self._probes.spots if self._probes else None

    @property
    def path_spots(self) -> list[Spots]:
        return [path.spots for path in self._paths]

    def set_up_finder(self) -> Finder:
        """Return the search for points. Collective."""
        self._finder = self._finder or Finder(*self._mesh)
        return self._finder

    def at_probes(self, frame: Frame) -> list[dict[str, Any]]:
        """Return the solution at each probe. The call is collective."""
        return self._probes.report(frame) if self._probes else []

    def tables(self, frame: Frame) -> list[Curves]:
        """Return the solution along each path. The call is collective."""
        return [path.table(frame) for path in self._paths]

    def report(self, frame: Frame) -> dict[str, Any]:
        """Return the report's `probes`, `sections` and `paths`, or None. The call is collective."""
        statics = [None] * len(self.sections) if frame.statics is None else list(frame.statics)
        sections = zip(self.sections, statics, strict=True)
        return {
            "probes": self.at_probes(frame) or None,
            "sections": [section.report(frame, known) for section, known in sections] or None,
            "paths": [path.report(frame) for path in self._paths] or None,
        }
