"""What the solver needs to know of a physics: its linear constitutive law at points.

Every law gives the same weak form, a(u, v) = ∫ ∇v : C(x) : ∇u dx, in which the unknown field u has
one component or as many as space has dimensions.
"""

from typing import Protocol

import numpy as np

from ..base.arrays import Array
from .properties import Density


class Law(Protocol):
    """A linear law between the gradient of a field and its flux. Points have the shape (n, d).

    A law is hashable, and equal laws let pieces of equal shape share their operator.
    """

    @property
    def components(self) -> int:
        """The number c of the field's components."""

    @property
    def uniform(self) -> bool:
        """Whether C, the density and all other properties are the same at every point."""

    @property
    def density(self) -> Density | None:
        """The mass per volume as a function of the points, if the material has one."""

    def __hash__(self) -> int: ...

    def tangent(self, points: Array, jacobians: Array | None = None) -> Array:
        """Return C, of shape (n, c, d, c, d): the flux (i, j) is Σ C[:, i, j, k, l]·∂uₖ/∂xₗ.

        A law that is not uniform needs the `jacobians` ∂xᵢ/∂ξⱼ of the patch, of shape (n, d, d),
        since its axes may follow them. It raises an InputError where it is not positive definite.
        """

    def null_modes(self, points: Array) -> Array:
        """Return the affine fields that have no flux, of shape (n, c, modes).

        The first c are the constants, one per component.
        """


def reference_modulus(law: Law, point: Array, jacobian: Array | None = None) -> float:
    """Return the smallest diagonal entry of C at a point, which sets the scale of the stiffness.

    For an isotropic solid this is the shear modulus.
    """
    tangent = law.tangent(point[None], None if jacobian is None else jacobian[None])
    return float(np.einsum("ijij->ij", tangent[0]).min())
