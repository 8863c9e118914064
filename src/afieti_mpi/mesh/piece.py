"""The unit of work: a patch, or a part of one that `split` has cut out."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from ..base.arrays import Array
from ..physics.law import Law, reference_modulus
from ..splines.basis import Basis, prolongation
from ..splines.kronecker import kron_apply
from ..splines.nurbs import Nurbs
from .faceted.rounded import Rounded


@dataclass(frozen=True, eq=False)
class Piece:
    """A piece's map, space and law. Its dofs have the shape (components, n₁, …, n_d)."""

    geometry: Nurbs  # unrefined
    bases: tuple[Basis, ...]  # of the displacement; they contain the geometry's
    law: Law
    patch: int = 0  # the user's number
    handedness: float = 1.0  # the sign of det J
    outer: tuple[int, ...] = ()  # the sides on the body's surface
    number: int = 0  # its place among the pieces of all ranks
    rounded: Mapping[int, Rounded] = field(default_factory=dict)  # by side, under a roller

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(basis.size for basis in self.bases)

    @cached_property
    def weights(self) -> Array | None:
        """The NURBS weights of the displacement's functions."""
        if self.geometry.weights is None:
            return None
        pairs = zip(self.geometry.bases, self.bases, strict=True)
        return kron_apply([prolongation(*pair) for pair in pairs], self.geometry.weights)

    @cached_property
    def centre(self) -> Array:
        """The image of the middle of the parameter domain."""
        return self.geometry.values([np.array([0.5])] * len(self.bases)).ravel()

    @cached_property
    def modulus(self) -> float:
        """The scale of the law's moduli, which for an isotropic solid is the shear modulus."""
        if self.law.uniform:
            return _uniform_modulus(self.law, len(self.bases))
        middle = [np.array([0.5])] * len(self.bases)
        jacobian = self.geometry.jet(middle)[1].reshape(len(middle), -1)
        return reference_modulus(self.law, self.centre, jacobian)

    def control_points(self) -> Array:
        return self.geometry.refined(self.bases).coefficients

    def field(self, dofs: Array) -> Nurbs:
        """The displacement that has these coefficients."""
        return Nurbs(self.bases, dofs.reshape(-1, *self.shape), self.weights)


@lru_cache(maxsize=256)
def _uniform_modulus(law: Law, dimension: int) -> float:
    return reference_modulus(law, np.zeros(dimension))


def space_kind(geometry: Nurbs, bases: tuple[Basis, ...]) -> Hashable:
    """Return what like pieces have in common: their bases, and the kind of their map."""
    return bases, geometry.bases, geometry.jacobian is None, geometry.weights is None


def kind(piece: Piece) -> Hashable:
    """Return the `space_kind` of a piece."""
    return space_kind(piece.geometry, piece.bases)


def sharing_key(piece: Piece) -> Hashable | None:
    """Pieces with equal keys are translates of each other, and can share all that is local."""
    jacobian = piece.geometry.jacobian
    if jacobian is None or not piece.law.uniform:
        return None
    # Each edge is rounded to 12 digits of its own length. The factor keeps round lengths away from
    # the steps between exponents.
    exponents = np.frexp(1.2345 * np.abs(jacobian).max(axis=0))[1]
    digits = np.rint(np.ldexp(jacobian, 40 - exponents)).astype(np.int64)
    return piece.bases, piece.law, exponents.tobytes(), digits.tobytes()
