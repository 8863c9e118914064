"""Pieces for the tests of the kernels, and their matrices by the textbook's route."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from afieti_mpi.mesh.piece import Piece
from afieti_mpi.operators.forms import BatchOperator, PieceOperator, forms_of
from afieti_mpi.physics.elasticity import Isotropic
from afieti_mpi.physics.properties import Density, Property
from afieti_mpi.physics.solid import rigid_motions
from afieti_mpi.splines.basis import Basis
from afieti_mpi.splines.kronecker import outer
from afieti_mpi.splines.nurbs import Nurbs

LAME = (0.7, 0.4)
KINDS = ["box", "turned", "sheared", "polynomial", "rational"]


@dataclass(frozen=True)
class RandomLaw:
    """A law with a seeded, full tangent, which varies in space unless it is uniform.

    Its physics is "heat", with one component; "solid", which sees only the strain; or "vector",
    which has d components and also resists rotations.
    """

    physics: str
    dimension: int
    uniform: bool
    seed: int = 0

    @property
    def density(self):
        if self.uniform:
            return Density(Property((1.5 + self.seed,)))
        return Density(
            Property(("wavy",), lambda points: 2 + np.sin(points[:, :1] + points[:, -1:]))
        )

    @property
    def components(self):
        return 1 if self.physics == "heat" else self.dimension

    def tangent(self, points, jacobians=None):
        c, d = self.components, self.dimension
        constant, varying = np.random.default_rng(self.seed).uniform(-1, 1, (2, 2 * c * d, c, d))
        waves = np.sin(points @ [1.0, 2.0, 3.0][:d]) * (not self.uniform)
        factors = constant + 0.5 * waves[:, None, None, None] * varying
        if self.physics == "solid":
            factors = factors + factors.swapaxes(2, 3)
        return np.einsum("nrij,nrkl->nijkl", factors, factors)

    def null_modes(self, points):
        if self.physics == "solid":
            return rigid_motions(points)
        return np.tile(np.eye(self.components), (len(points), 1, 1))


def shape_of(kind, d, degree=2, seed=0):
    """Return a map of the given kind, with no inner knots."""
    random = np.random.default_rng(seed)
    bases = (Basis(min(degree, 2)),) * d
    points = np.array(np.meshgrid(*(basis.greville for basis in bases), indexing="ij"))
    matrix = np.diag([1.0, 1.7, 0.6][:d])
    if kind == "turned":
        matrix = -np.roll(matrix, 1, axis=0)
    elif kind != "box":
        matrix = matrix + 0.2 * random.uniform(-1, 1, (d, d))
    if kind in ("polynomial", "rational"):
        points = points + 0.06 * random.uniform(-1, 1, points.shape)
    weights = random.uniform(0.8, 1.25, points.shape[1:]) if kind == "rational" else None
    return Nurbs(bases, np.tensordot(matrix, points, 1) + 3, weights)


def refine(geometry, degree, elements, smoothness=None, lame=LAME):
    smoothness = degree - 1 if smoothness is None else smoothness
    counts = np.broadcast_to(elements, len(geometry.bases))
    pairs = zip(geometry.bases, counts, strict=True)
    return Piece(
        geometry,
        tuple(b.elevated(degree).subdivided(n, smoothness) for b, n in pairs),
        Isotropic(lame, len(counts)),
    )


def piece_of(kind, degree, elements, smoothness=None):
    return refine(shape_of(kind, len(elements), degree), degree, elements, smoothness)


def with_law(piece, physics, uniform, seed=0):
    return replace(piece, law=RandomLaw(physics, len(piece.bases), uniform, seed))


class LoneOperator(PieceOperator):
    """The operator of a piece on its own, with its product, its diagonal and its profile."""

    @property
    def apply(self):
        return self.batch.products()[0]

    def diagonal(self):
        return self.batch.diagonals()[0]

    def profile(self):
        return self.batch.stiffness.profile(0)


def batch_of(pieces, unit=1.0, sigma=0.0):
    forms = forms_of(pieces, unit)
    return BatchOperator(forms, forms.stiffness(), forms.mass() if sigma else None, sigma)


def make_operator(piece, unit=1.0, sigma=0.0):
    return LoneOperator(batch_of([piece], unit, sigma), 0)


def assemble(piece, shift=0.0):
    return make_operator(piece).assemble(shift)


def image(routine, x):
    out = np.full(x.size, np.nan)
    routine(x.ravel(), out)
    return out


def matrix_of(routine, size):
    return np.array([image(routine, column) for column in np.eye(size)]).T


def mismatch(actual, expected):
    return np.abs(actual - expected).max() / np.abs(expected).max()


def textbook(piece, density=None):
    """Return the dense stiffness and mass, from every function's gradient at every point."""
    d, rules = len(piece.bases), forms_of([piece]).rules[0]
    grid = [rule.points for rule in rules]
    tables = [basis.table(points) for basis, points in zip(piece.bases, grid, strict=True)]
    values, *slopes = (
        reduce(np.kron, [table[int(k == a)] for k, table in enumerate(tables)])
        * (1 if piece.weights is None else piece.weights.ravel())
        for a in range(-1, d)
    )
    total = values.sum(axis=1, keepdims=True)
    values = values / total
    slopes = np.array([(s - values * s.sum(axis=1, keepdims=True)) / total for s in slopes])
    points, jacobians = piece.geometry.jet(grid)
    jacobians = jacobians.reshape(d, d, -1).transpose(2, 0, 1)
    measure = np.abs(np.linalg.det(jacobians)) * outer([rule.weights for rule in rules]).ravel()
    gradients = np.einsum("qak,aqi->qki", np.linalg.inv(jacobians), slopes)
    points = points.reshape(d, -1).T
    tangent = piece.law.tangent(points, jacobians) * measure.reshape(-1, 1, 1, 1, 1)
    if density is not None:
        measure = measure * density(points)
    tests, components = gradients.reshape(-1, values.shape[1]).T, range(piece.law.components)
    blocks = [
        [tests @ (tangent[:, c, :, e] @ gradients).reshape(tests.T.shape) for e in components]
        for c in components
    ]
    return np.block(blocks), np.kron(np.eye(len(components)), (values.T * measure) @ values)
