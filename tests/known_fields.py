"""Solutions made by interpolating known fields on patches, so that no solver is needed."""

import numpy as np
import shapes
from mpi4py import MPI

from afieti_mpi import Solution
from afieti_mpi.mesh.piece import Piece
from afieti_mpi.physics.elasticity import Isotropic
from afieti_mpi.results.coefficients import PatchCoefficients
from afieti_mpi.results.entries import Convergence, Run
from afieti_mpi.results.frame import Frame
from afieti_mpi.results.sites.located import Sites
from afieti_mpi.splines.kronecker import kron_apply
from afieti_mpi.splines.nurbs import Nurbs

LAME = (1.5, 0.8)
SLOPES = np.array([[0.3, -0.2, 0.5], [0.7, 0.1, -0.4], [0.2, 0.6, -0.9]])


def block(low, high):
    return shapes.block(low, high)._nurbs


def ring(inner, outer, height=None, quarters=1):
    """Part of an annulus, or of a tube; the first axis is the radius."""
    return shapes.sector(inner, outer, 0, 90 * quarters, height)._nurbs


def mapped(patch, matrix, shift=0.0):
    points = np.moveaxis(patch.coefficients, 0, -1) @ np.transpose(matrix) + shift
    return Nurbs(patch.bases, np.moveaxis(points, -1, 0).copy(), patch.weights)


def linear(points):
    return points @ SLOPES[: points.shape[1], : points.shape[1]].T


def hooke(gradient, lame=LAME, plane="strain"):
    """The 3×3 stress of a 2×2 or 3×3 gradient."""
    full = np.pad(gradient, (0, 3 - len(gradient)))
    stress = lame[0] * np.trace(full) * np.eye(3) + lame[1] * (full + full.T)
    if len(gradient) == 2 and plane == "stress":
        stress[2, 2] = 0
    return stress


def equivalent(stress):
    deviator = stress - np.trace(stress, axis1=-2, axis2=-1)[..., None, None] / 3 * np.eye(3)
    return np.sqrt(1.5 * (deviator**2).sum(axis=(-2, -1)))


def interpolated(piece, field):
    grid = [basis.greville for basis in piece.bases]
    points = piece.geometry.values(grid)
    values = field(points.reshape(len(grid), -1).T).T.reshape(-1, *points.shape[1:])
    inverses = [basis.interpolator for basis in piece.bases]
    dofs = kron_apply(inverses, values * piece.geometry.weight(grid))
    return dofs if piece.weights is None else dofs / piece.weights


def solution_of(
    patches,
    field=linear,
    *,
    degree=2,
    subdivisions=2,
    continuity=None,
    lame=None,
    numbers=None,
    outer=None,
    comm=MPI.COMM_SELF,
    plane="strain",
    exact=None,
    probes=(),
):
    """The pieces are dealt to the ranks from the last, so that their order is not the ranks'."""
    dimension, pieces = len(patches[0].bases), []
    smoothness = degree - 1 if continuity is None else continuity
    for number in range(len(patches))[::-1][comm.rank :: comm.size]:
        patch = patches[number]
        slopes = patch.jet([np.array([0.4])] * dimension)[1].reshape(dimension, dimension)
        piece = Piece(
            patch,
            tuple(b.elevated(degree).subdivided(subdivisions, smoothness) for b in patch.bases),
            Isotropic(lame[number] if lame else LAME, dimension, plane == "stress"),
            patch=numbers[number] if numbers else number,
            handedness=np.sign(np.linalg.det(slopes)),
            outer=outer[number] if outer else tuple(range(2 * dimension)),
            number=number,
        )
        pieces.append(piece)
    dofs = [interpolated(piece, field) for piece in pieces]
    frame = Frame(
        comm=comm,
        dimension=dimension,
        pieces=pieces,
        run=Run("static", None, Convergence(np.True_, np.int64(7)), {"post": 100.0}),
        dofs=dofs,
        glued=np.zeros((0, dimension)),
        patches=PatchCoefficients(),
        exact=exact,
    )
    return as_solution(frame, probes=probes)


def as_solution(frame, **places):
    """Return a frame's solution, with any probes, sections and paths."""
    return Solution(frame, Sites(frame.comm, frame.dimension, frame.pieces, **places))


def frame_of(solution):
    return solution._frame
