"""How far pieces are from the compact shapes and the mild laws that fast diagonalisation suits."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...geometry.stacks import groups, numbered
from ...splines.gauss import gauss
from ...splines.nurbs import cofactors
from ..planning.plan import Plan

# An eigenvalue of a tangent below this share of the largest belongs to a rotation.
_NULL = 1e-13


class Distortions(NamedTuple):
    """Numbers for each piece, which are 1 at best. The first two are geometric means over it."""

    slenderness: Array  # the longest column of J over the shortest
    skew: Array  # the product of the columns of J over |det J|
    anisotropy: Array  # the stiffest mode of the law over the softest; (1 + ν)/(1 − 2ν) for a solid
    grading: Array  # the widest element along an axis over the narrowest, in the worst direction

    @property
    def of_shape(self) -> Array:
        """The one number for a piece's shape, which messages call its distortion."""
        return np.asarray(self.slenderness * self.skew**2)


def distortions(plan: Plan) -> Distortions:
    """Measure every piece. A graded law is sampled at the piece's middle."""
    count, d = len(plan.patch), plan.dimension
    logarithms, anisotropy = np.empty((2, count)), np.empty(count)
    centres, frames = np.zeros((count, d)), np.zeros((count, d, d))
    laws, numbers = plan.law_numbers
    alike = [(laws[number], rows) for (number,), rows in groups(numbers)]
    graded, middle = not all(law.uniform for law, _ in alike), [np.array([0.5])] * d
    for stack in plan.maps.stacks:
        grid = [gauss(np.linspace(0, 1, min(b.size, 5)), 2).points for b in stack.bases]
        for batch in stack.batches(grid):
            members, jacobians = batch.members, batch.jacobians(grid)
            columns = np.log(np.maximum(np.linalg.norm(jacobians, axis=0), 1e-300))
            volume = np.log(np.maximum(np.abs(cofactors(jacobians)[0]), 1e-300))
            both = np.stack([np.ptp(columns, axis=0), columns.sum(axis=0) - volume])
            logarithms[:, members] = both.reshape(2, len(members), -1).mean(axis=2)
            if graded:
                centres[members] = batch.values(middle)[0].reshape(d, -1).T
                frames[members] = batch.jacobians(middle).reshape(d, d, -1).transpose(2, 0, 1)
    for law, rows in alike:
        if law.uniform:
            anisotropy[rows] = _anisotropy(law.tangent(centres[:1]))
        else:
            anisotropy[rows] = _anisotropy(law.tangent(centres[rows], frames[rows]))
    slenderness, skew = np.exp(np.minimum(logarithms, 100))
    distinct, kinds = numbered(plan.bases)
    widths = [[np.diff(basis.edges) for basis in row] for row in distinct]
    grading = np.array([max(w.max() / w.min() for w in row) for row in widths])[kinds]
    return Distortions(slenderness, skew, anisotropy, grading)


def _anisotropy(tangents: Array) -> Array:
    size = tangents.shape[1] * tangents.shape[2]
    moduli = np.linalg.eigvalsh(tangents.reshape(-1, size, size))
    shares = moduli / moduli[:, -1:]
    return np.asarray(1 / shares.min(axis=1, where=shares > _NULL, initial=1))
