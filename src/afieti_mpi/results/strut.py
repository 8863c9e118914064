"""An upper bound of the buckling factor of a slender part that is held only at its ends.

Rayleigh's quotient of any motion that the supports allow is such a bound. This one bends the part
like a beam, v = w(s)·n − y·w′(s)·e, where s runs along the compression e and y along the weakest
direction n. Then λ ≤ ∫ Cₑₑₑₑ·y²·w″² dx / ∫ −σₑₑ·w′² dx. For steel that is 1.35 times Euler's factor
if the held ends are clamped, and four times that if they are pinned.
"""

import math

import numpy as np
from mpi4py import MPI

from ..base.arrays import Array
from ..parallel.comm import together, total
from ..physics.tensors import POSITIONS
from .frame import Frame
from .sample import Sample
from .tiles import gauss_tiles, grids

_END = 0.1  # an end is this share of the length


def buckling_bound(frame: Frame, mean_strain: Array) -> float:
    """Return a factor at which the loads surely buckle the part, or infinity. Collective.

    `mean_strain`, of shape (6,), is the mean of the elastic strain over the body.
    """
    comm, d, equations = frame.comm, frame.dimension, frame.equations
    if not equations or equations.robin or frame.pressures is not None or frame.acceleration:
        return math.inf
    strains, directions = np.linalg.eigh(mean_strain[POSITIONS[:d, :d]])
    e, across = directions[:, 0], directions[:, 1:]
    nets = [e @ piece.whole.geometry.coefficients.reshape(d, -1) for piece in frame.pieces]
    along = np.concatenate([np.empty(0), *nets])
    least = total(comm, [along.min(initial=np.inf), -along.max(initial=-np.inf)], MPI.MIN)
    start, length, thinnest = least[0], -least[1] - least[0], equations.mesh.summary.thinnest
    # Most parts end here: not even a strut as thin as the thinnest piece would buckle.
    if -strains[0] < (np.pi * thinnest / length) ** 2 / 48 or equations.mesh.degree < 2:
        return math.inf

    held = (equations.held.points @ e - start) / length
    reaches = [held[held < 0.5].max(initial=-1), (1 - held[held >= 0.5]).max(initial=-1)]
    low, high = total(comm, reaches, MPI.MAX)
    if not -0.5 < max(low, high) < _END:
        return math.inf
    if low < -0.5:  # the free end comes last
        e, start, low, high = -e, -start - length, high, low
    span = length * (1 - low - max(high, 0))
    wave = (np.pi / 2 if high < -0.5 else 2 * np.pi) / span  # w = 1 − cos(wave·s)
    origin = next(filter(len, comm.allgather(equations.held.points[:1])))[0]

    bending, stress = np.zeros((d, d)), np.zeros(6)
    with together(comm):
        for basis in grids(frame.pieces, gauss_tiles):
            s = np.tensordot(e, basis.x, 1) - start - low * length
            dx = basis.dx * ((s > 0) & (s < span))
            stress += np.tensordot(Sample(frame, basis)["stress"], dx * np.sin(wave * s) ** 2, 2)
            points, jacobians = (a.reshape(*basis.shape, *a.shape[1:]) for a in basis.frames())
            for k, piece in enumerate(basis.batch.pieces):
                some = slice(1 if piece.law.uniform else None)
                tangent = piece.law.tangent(points[k, some], jacobians[k, some])
                weights = tangent @ e @ e @ e @ e * dx[k] * (wave * np.cos(wave * s[k])) ** 2
                arms = np.c_[np.ones(len(weights)), (points[k] - origin) @ across]
                bending += arms.T @ (weights[:, None] * arms)
    bending, stress = total(comm, bending), total(comm, stress)[POSITIONS[:d, :d]]
    about_centroid = bending[1:, 1:] - np.outer(bending[0, 1:], bending[0, 1:]) / bending[0, 0]
    stiffnesses, normals = np.linalg.eigh(about_centroid)
    n = across @ normals[:, 0]
    # A stress across the part counts against it, since a pressure all round buckles nothing.
    drive = -(e @ stress @ e) - abs(n @ stress @ n)
    return float(stiffnesses[0] / drive) if drive > 0 else math.inf
