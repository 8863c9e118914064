"""Nearly incompressible solids in mixed form: σ = C₀ : ε − p·I, with tr ε + p/λ₁ = 0.

Here ε is the elastic strain. The stiffness C = C₀ + λ₁·I⊗I is split into a mild part and a
resistance to a change of volume, which may be infinite. The laws of this module stand for C₀, and
the pressure p is an unknown of its own. For an isotropic rubber λ₁ is λ, and C₀ : ε is 2μ·ε.
"""

from abc import abstractmethod
from dataclasses import dataclass, fields

import numpy as np

from ..base.arrays import Array
from .anisotropy import Anisotropic, stiffness_along_axes
from .elasticity import GradedIsotropic, Hookean, Isotropic
from .solid import Solid
from .tensors import MULTIPLICITY

# The mixed form is taken from this bulk modulus over the shear modulus, which is ν = 0.45.
MIXED_FROM = 9.666
_IDENTITY = np.array([1.0, 1.0, 1.0, 0.0, 0.0, 0.0])


class Mixed(Solid):
    """A solid whose pressure is an unknown. Its tangent, stress and energy are those of C₀."""

    @abstractmethod
    def moduli(self, points: Array | None) -> Array:
        """Return the whole material's bulk and shear moduli, (2, n), or (2, 1) if constant."""

    def compliance(self, points: Array | None) -> Array:
        """Return 1/λ₁, which is zero where the material is incompressible."""
        return 1 / _resistance(*self.moduli(points))


class _MixedHookean(Mixed, Hookean):
    def moduli(self, points: Array | None) -> Array:
        first, shear = super().lame_at(points)  # type: ignore[safe-super]
        return np.array([first + 2 * shear / 3, shear])

    def lame_at(self, points: Array | None) -> Array:
        bulk, shear = self.moduli(points)
        return np.array([np.minimum(0, bulk / 2 - 2 * shear / 3), shear])


@dataclass(frozen=True)
class MixedIsotropic(_MixedHookean, Isotropic):
    """Hooke's law with constant λ and μ."""


@dataclass(frozen=True)
class MixedGraded(_MixedHookean, GradedIsotropic):
    """Hooke's law with constants that vary."""


@dataclass(frozen=True)
class MixedAnisotropic(Mixed, Anisotropic):
    """An anisotropic law. Its bulk modulus is a pressure over the change of volume under it."""

    def moduli(self, points: Array | None) -> Array:
        stiffness, roots = stiffness_along_axes(self.constants, points), np.sqrt(MULTIPLICITY)
        bulk = 1 / (np.linalg.solve(stiffness, _IDENTITY) @ _IDENTITY)
        # The middle one of the five lower eigenvalues stands for 2μ.
        return np.array([bulk, np.linalg.eigvalsh(stiffness * np.outer(roots, roots))[:, 2] / 2])

    def stiffness(self, points: Array | None, jacobians: Array | None = None) -> Array:
        volumetric = np.outer(_IDENTITY, _IDENTITY) / self.compliance(points)[:, None, None]
        return np.asarray(super().stiffness(points, jacobians) - volumetric)


_MIXED_FORMS: dict[type, type] = {
    Isotropic: MixedIsotropic,
    GradedIsotropic: MixedGraded,
    Anisotropic: MixedAnisotropic,
}


def mixed_form(law: Solid) -> Mixed | None:
    """Return a law in mixed form, if it has one. In plane stress nothing locks, so it has none."""
    if law.plane_stress or type(law) not in _MIXED_FORMS:
        return None
    kind = _MIXED_FORMS[type(law)]
    mixed: Mixed = kind(*(getattr(law, field.name) for field in fields(kind)))
    return mixed


def _resistance(bulk: Array, shear: Array) -> Array:
    """Return λ₁. It is λ, but stays positive where a graded material's λ does not."""
    return np.maximum(bulk - 2 * shear / 3, bulk / 2)
