"""The constraints of a supported body, with the supports' values and reactions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..parallel.comm import together
from ..parallel.petsc import Keeper
from ..problem.conditions import EssentialCondition
from .constraints import Constraints
from .dirichlet import DirichletDirections
from .interfaces import Copies
from .nullspace import NullModeFit
from .values import DirichletValues, evaluate_supports, support_reactions


@dataclass(frozen=True, eq=False)
class Prescribed:
    """The values of the supports in one load case."""

    values: Array  # g along each constrained direction, less the null motion
    null_motion: Array  # (parts, modes): the amplitudes of what the supports impose without strain
    supports: Sequence[EssentialCondition]
    warnings: tuple[str, ...]
    by_support: DirichletValues  # what each support asks for, and where it prevails


class Supported(Constraints):
    """The constraints that a user's supports make. A method is collective unless it says not."""

    dirichlet: DirichletDirections

    def __init__(
        self, keep: Keeper, copies: Copies, supports: Sequence[EssentialCondition]
    ) -> None:
        super().__init__(keep, copies, DirichletDirections(copies, supports))
        self._fit = NullModeFit(self)

    def prescribed(self, supports: Sequence[EssentialCondition] | None = None) -> Prescribed:
        """Return the values of the supports, or of others that constrain the same directions.

        Others are searched for only if their places or components are written differently. An
        InputError is raised if they then constrain something else.
        """
        directions = self.dirichlet
        if supports is None:
            supports = directions.supports
        elif not directions.serves(supports):
            directions = DirichletDirections(self.copies, supports)
            with together(self.space.comm):
                if not self.dirichlet.agrees_with(directions):
                    raise InputError(
                        "the new supports hold other nodes or directions than the problem's; only "
                        "their values may change, so make a new Solver for these"
                    )
        values = evaluate_supports(directions, supports)
        node, vectors = self.dirichlet.rows
        nodal = values.nodal
        if directions.sliding:
            nodal = nodal + directions.sliding.offsets(supports, values.wanted, nodal)
        motion, rest = self._fit((vectors * nodal[node]).sum(axis=1))
        return Prescribed(rest, motion, supports, (*directions.warnings, *values.warnings), values)

    def at_rest(self) -> Prescribed:
        """Return the problem's supports, with all their values set to zero."""
        own = self.prescribed()
        return replace(own, values=0 * own.values, null_motion=0 * own.null_motion)

    def null_motion(self, prescribed: Prescribed) -> Array:
        """Return the torn motion that `prescribed.values` leave out. It does not communicate."""
        motion = np.zeros(self.space.size)
        self._fit.add(prescribed.null_motion, motion)
        return motion

    def reactions(self, prescribed: Prescribed, forces: Array) -> Array:
        """Divide the forces along the constrained directions among the supports.

        The result, (supports, modes), is each support's work on the law's null modes: for a solid,
        its total force and its moment about the origin.
        """
        given, nodal = prescribed.by_support, self.dirichlet.vectors(forces)
        if not (sliding := given.directions.sliding):
            return support_reactions(given, nodal)
        work, nodal = sliding.reactions(nodal, len(given.supports))
        return work + support_reactions(given, nodal)
