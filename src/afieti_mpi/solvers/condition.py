"""The condition number of the preconditioned operator, from the Lanczos matrix of an iteration.

CG and MINRES form that matrix as they go, and PETSc gives its eigenvalues, the Ritz values. That
takes no product and no communication. GMRES forgets its own matrix at each restart.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from ..base.arrays import Array

# PETSc sizes the Lanczos matrix once, by the iteration limit, and never checks it again. It is
# given room for so many steps, and no run that records may take more.
LONGEST_RUN = 100_000
# The cost of the Ritz values grows with the square of the steps, so later ones are left out.
_MOST_STEPS = 2000
# A Ritz value that the last step has moved by less than this share stands for an eigenvalue.
_SETTLED = 0.02


@contextmanager
def keeping_lanczos(ksp: PETSc.KSP) -> Iterator[bool]:
    """Let a KSP record its Lanczos matrix in this block, and tell whether it does. Collective.

    It cannot if it is of another type, or if a host has set it up without room for the matrix.
    """
    if ksp.getType() not in ("cg", "minres"):
        yield False
        return
    was_on, limit = ksp.getComputeSingularValues(), ksp.getTolerances()[3]
    try:
        ksp.setComputeSingularValues(True)
        ksp.setTolerances(max_it=LONGEST_RUN)
        ksp.setUp()
        ksp.setTolerances(max_it=min(limit, LONGEST_RUN))
        ksp.setIterationNumber(0)
        has_room = ksp.computeExtremeSingularValues()[0] > 0  # PETSc answers −1 without
        ksp.setComputeSingularValues(has_room)
        yield has_room
    finally:
        ksp.setTolerances(max_it=limit)
        ksp.setComputeSingularValues(was_on)


def condition_number(ksp: PETSc.KSP, steps: int) -> float | None:
    """Estimate max |λ| / min |λ| of M·A from below, by the first `steps` of the KSP's last run.

    The spectrum of a saddle point has a gap around zero. One Ritz value, but no second, may lie
    anywhere in that gap, and it then jumps from step to step.
    """
    steps = min(steps, _MOST_STEPS)
    values = _ritz_values(ksp, steps)
    values = values[np.argsort(np.abs(values))]
    if (values < 0).any() and steps > 1:
        moved = np.abs(_ritz_values(ksp, steps - 1) - values[0]).min()
        if moved >= _SETTLED * abs(values[0]):
            values = values[1:]
    return float(abs(values[-1] / values[0])) if len(values) and values[0] else None


def _ritz_values(ksp: PETSc.KSP, steps: int) -> Array:
    taken = ksp.getIterationNumber()
    ksp.setIterationNumber(steps)
    values = np.real(ksp.computeEigenvalues())
    ksp.setIterationNumber(taken)
    return np.asarray(values)
