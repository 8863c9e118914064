"""The part that a solver keeps from call to call, and when its mesh is refined.

Every method is collective.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from petsc4py import PETSc

from ..base.arrays import Array
from ..discrete.part import Part
from ..parallel.comm import together
from ..parallel.petsc import Keeper
from ..problem.loads import given_loads
from ..problem.problem import mode_count
from ..results.frame import Frame, have_changed
from .accuracy.estimate import estimated
from .accuracy.refinement import Refinement, Study
from .buckling import buckling_modes
from .modes import vibration_modes
from .static import Loads, Supports, Watch, solve_case, solve_cases

_SHAPES = {"modes": vibration_modes, "buckling": buckling_modes}
# A mesh that the default accuracy has chosen is kept for later loads up to this estimated error.
_KEPT = 0.05
_REMEMBERED = 4  # the latest calls' loads that a refinement serves too


class Session:
    """Runs the analyses on one part, which under an accuracy gives way to finer ones.

    `keep` owns them all. `may_refine` tells whether the mesh can still change.
    """

    def __init__(self, keep: Keeper, part: Part) -> None:
        self.part, self._keep = part, keep
        self.watch: Watch = lambda *_: None
        self.may_refine, self._is_refined = bool(part.problem.resolved.accuracy), False
        self._own: dict[str, Frame] = {}  # the problem's cases, as a refinement has left them
        self._others: list[tuple[Loads, Supports]] = []  # what else the mesh has been refined for

    def fix_mesh(self) -> None:
        """Keep the mesh for good, once it has been refined for the problem's own analysis."""
        if self.may_refine and not self._is_refined:
            problem = self.part.problem
            if problem.analysis.kind in _SHAPES:
                self.shapes(problem.analysis.kind, mode_count(problem, None))
            else:
                self._refined_for(None, None)
        self.may_refine = False

    def static(
        self, loads: Loads, supports: Supports, guess: Callable[[Part], Sequence[Array]]
    ) -> dict[str, Frame]:
        """Return the answer to a caller's loads, named "", or else those of the problem's cases."""
        if isinstance(loads, PETSc.Vec):
            self.fix_mesh()
        if self.may_refine and not self._own:
            return self._refined_for(loads, supports)
        guesses = guess(self.part)
        if self._own and loads is None and supports is None:
            records = [record for frame in self._own.values() for record in frame.all_records]
            if not have_changed(self.part.comm, records, tolerance=0):
                return self._own
        cases = self._answers(self.part, loads, supports, guesses)
        if not self.may_refine or self.part.problem.mesh.accuracy:
            return cases
        cases = dict(zip(cases, estimated([*cases.values()]), strict=True))
        # What the last refinement has left, as of a point force, the next one would leave too.
        adaptation = next(iter(self._own.values())).run.adaptation
        steps = adaptation.refinements if adaptation else ()
        limit = max([_KEPT, *(2 * step.estimated_error for step in steps[-1:])])
        if any((frame.estimated_error or 0.0) > limit for frame in cases.values()):
            return self._refined_for(loads, supports)
        return cases

    def shapes(self, kind: str, count: int) -> list[Frame]:
        """Return the modes of vibration or of buckling."""
        study = partial(_SHAPES[kind], count=count, watch=self.watch)
        if not self.may_refine:
            return study(self.part, ())
        with self._refining(study) as refinement:
            refinement.make_room(count)
            return refinement.run()

    def _answers(
        self, part: Part, loads: Loads, supports: Supports, guesses: Sequence[Array]
    ) -> dict[str, Frame]:
        if loads is None:
            return solve_cases(part, self.watch, supports, guesses)
        return {"": solve_case(part, loads, supports, *guesses[:1])}

    def _refined_for(self, loads: Loads, supports: Supports) -> dict[str, Frame]:
        """Refine for the problem's cases, for this call's, and for those of earlier refinements."""
        is_own = loads is None and supports is None
        calls = [(None, None), *self._others, *([] if is_own else [(loads, supports)])]
        with together(self.part.comm):
            tables = (some for some, _ in calls if some and not isinstance(some, PETSc.Vec))
            more = [load for some in tables for load in given_loads(self.part.problem, some)]
        names: list[tuple[int, str]] = []

        def study(part: Part, guesses: Sequence[Array]) -> list[Frame]:
            found: dict[tuple[int, str], Frame] = {}
            for k, call in enumerate(calls):
                cases = self._answers(part, *call, guesses[len(found) :])
                found |= {(k, name): frame for name, frame in cases.items()}
            names[:] = found
            return [*found.values()]

        with self._refining(study) as refinement:
            if more:
                refinement.start_afresh(more)
            frames = refinement.run()
        by_call: list[dict[str, Frame]] = [{} for _ in calls]
        for (k, name), frame in zip(names, frames, strict=True):
            by_call[k][name] = frame
        self._own, self._others = by_call[0], calls[1:][-_REMEMBERED:]
        return by_call[0 if is_own else -1]

    @contextmanager
    def _refining(self, study: Study) -> Iterator[Refinement]:
        """Hand the part to a refinement, which may free it, and take the one that it ends with."""
        refinement = Refinement(self._keep, self.part, study, self.watch)
        pieces = self.part.system.mesh.pieces
        del self.part
        try:
            yield refinement
            self._is_refined = True
        finally:
            self.part = refinement.part
            if self.part.system.mesh.pieces is not pieces:
                self._own = {}
