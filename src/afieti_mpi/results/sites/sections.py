"""The force and the moment that pass through a plane section."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from ...base.arrays import Array
from ...geometry.stacks import groups
from ...mesh.cells.atlas import Points
from ...mesh.piece import Piece
from ...parallel.comm import together, total
from ...physics.solid import rigid_motions
from ...physics.tensors import POSITIONS
from ...problem.conditions import Cut
from ..frame import Frame
from ..sample import Sample
from .finder import Finder
from .plane import plane_rule

# A face lies in the plane if it is this close, as a share of the part's size: six digits.
_FLUSH = 2e-6
# Where none does, this smaller step keeps the plane off the faces of elements, beyond round-off.
_ASIDE = 1e-8
# The areas just behind and just ahead of the plane differ by more than this share at a shoulder.
_SHOULDER = 1e-3


class LocatedSection:
    """A quadrature rule on a cut, made once. Making it is collective.

    A plane that runs along faces is taken both a hair behind and a hair ahead of its place. The
    mean of the two counts, or at a shoulder or an end of the part the smaller that has an area.
    What lies less than `offset` ahead of the plane belongs to the body behind it.

    Raises:
        InputError: On every rank, if the plane misses the part.
    """

    def __init__(self, finder: Finder, pieces: Sequence[Piece], cut: Cut) -> None:
        comm, self.cut = finder.comm, cut
        self.members = [
            k for k, p in enumerate(pieces) if not cut.patches or p.patch in cut.patches
        ]
        chosen, hair = [pieces[k] for k in self.members], _FLUSH * finder.size
        heights = [np.tensordot(cut.normal, p.whole.geometry.coefficients, 1) for p in chosen]
        heights = [each - cut.at @ cut.normal for each in heights]
        facts = [
            max((basis.degree for piece in pieces for basis in piece.bases), default=1),
            any(_has_flush_face(each, hair) for each in heights),
            any(each.min() < -hair for each in heights),
            any(each.max() > hair for each in heights),
        ]
        degree, flush, behind, ahead = total(comm, facts, MPI.MAX).astype(int).tolist()
        offsets, rules = [-hair, hair] if flush else [-_ASIDE * finder.size], []
        for step in np.outer(offsets, cut.normal):
            rule = plane_rule(comm, chosen, cut.at + step, cut.normal, degree)
            rules.append(rule._replace(positions=rule.positions + step))
        areas = total(comm, [rule.weights.sum() for rule in rules])
        if not areas.any() or not (flush or (behind and ahead)):
            what = "its patches" if cut.patches else f"the part, {finder.extent()}"
            finder.refuse(f"{cut.label}: the plane does not cut {what}; move `at`")
        self.offset = offsets[0]
        if np.ptp(areas) > _SHOULDER * areas.max():
            which = int(np.where(areas > 0, areas, np.inf).argmin())
            self.offset, rules, areas = offsets[which], [rules[which]], areas[[which]]
        self.area = float(areas.mean())
        rule = Points.joined(rules)
        self._rule = rule._replace(weights=rule.weights / len(rules))

    def report(self, frame: Frame, statics: Array | None) -> dict[str, Any]:
        """Return the section's entry in the report. The call is collective.

        `statics` is what equilibrium gives, as `Frame.statics` describes. The rest of the
        resultants is the integral of the stress over the cut.
        """
        d, rule = frame.dimension, self._rule
        resultants = np.zeros(3 * (d - 1))
        frame = replace(frame, skin=None)  # only the computed stress is in equilibrium
        with together(frame.comm):
            for (chart,), rows in groups(rule.chart):
                sample = Sample.at(frame, self.members[chart], rule.parameters[rows])
                traction = np.tensordot(self.cut.normal, sample["stress"][POSITIONS[:d, :d], 0], 1)
                motions = rigid_motions(rule.positions[rows])
                resultants += np.einsum("n,in,nim->m", rule.weights[rows], traction, motions)
        resultants = total(frame.comm, resultants)
        if statics is not None:
            resultants = statics[0] + statics[1:] @ resultants
        force, moment = np.split(resultants, [d])
        return {"name": self.cut.name, "area": self.area, "force": force, "moment": moment}


def _has_flush_face(heights: Array, hair: float) -> bool:
    """Tell whether a face lies in the plane, from the heights of a control net."""
    faces = (heights.take(end, axis) for axis in range(heights.ndim) for end in (0, -1))
    return any(np.abs(face).max() < hair for face in faces)
