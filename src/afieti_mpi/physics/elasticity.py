"""Isotropic elasticity: Hooke's law σ = λ·tr(ε)·I + 2μ·ε, with constant or graded λ and μ."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..base.arrays import Array
from .properties import Density, Property
from .solid import Expansion, Solid
from .tensors import ACROSS

# A graded ν that reaches 0.5 on a face may pass it by this much, since files round their points.
_EXCESS = 1e-6


class Hookean(Solid):
    """An isotropic solid, whose stiffness is two numbers per point."""

    @abstractmethod
    def lame_at(self, points: Array | None) -> Array:
        """Return λ and μ, (2, n), or (2, 1) if constant. In plane stress they are the plane's."""

    def tangent(self, points: Array, jacobians: Array | None = None) -> Array:
        """Return Cᵢⱼₖₗ = λ·δᵢⱼ·δₖₗ + μ·(δᵢₖ·δⱼₗ + δᵢₗ·δⱼₖ)."""
        deltas = np.multiply.outer(np.eye(self.dimension), np.eye(self.dimension))
        parts = np.array([deltas, deltas.swapaxes(1, 2) + deltas.swapaxes(1, 3)])
        moduli = np.tensordot(self.lame_at(points).T, parts, 1)
        return np.broadcast_to(moduli, (len(points), *deltas.shape))

    def _stress(self, elastic: Array, points: Array | None, _: Array | None) -> Array:
        first, shear = self.lame_at(points)
        normal = 2 if self.plane_stress else 3
        stress = 2 * shear * elastic
        stress[:normal] += first * elastic[:normal].sum(axis=0)
        if self.plane_stress:
            stress[ACROSS] = 0
        return np.asarray(stress)

    def _completed(self, elastic: Array, points: Array | None, _: Array | None) -> Array:
        first, shear = self.lame_at(points)
        completed = elastic.copy()
        completed[2], completed[4:] = -first / (2 * shear) * (elastic[0] + elastic[1]), 0
        return completed


@dataclass(frozen=True)
class Isotropic(Hookean):
    """Hooke's law with constant λ and μ. In plane stress, `lame` holds those of the plane."""

    lame: tuple[float, float]
    dimension: int
    plane_stress: bool = False
    density: Density | None = None
    expansion: Expansion | None = None

    @classmethod
    def of(
        cls,
        lame: tuple[float, float],
        dimension: int,
        plane_stress: bool = False,
        density: Density | None = None,
        expansion: Expansion | None = None,
    ) -> Self:
        """Make the law from the Lamé constants of the three-dimensional material."""
        first, shear = _in_plane(np.array(lame)).tolist() if plane_stress else lame
        return cls((first, shear), dimension, plane_stress, density, expansion)

    def lame_at(self, points: Array | None) -> Array:
        return np.array(self.lame, dtype=float)[:, None]


@dataclass(frozen=True)
class GradedIsotropic(Hookean):
    """Hooke's law with `constants` that vary. They are E and ν, λ and μ, or μ and κ, by `form`."""

    constants: Property
    dimension: int
    plane_stress: bool = False
    density: Density | None = None
    expansion: Expansion | None = None
    form: str = "young"  # the key of the first constant: "young", "lame" or "shear"

    @property
    def uniform(self) -> bool:
        return False

    def lame_at(self, points: Array | None) -> Array:
        values, require = self.constants.at(points).T, self.constants.require
        fault = "the stiffness is not positive definite{at}: "
        if self.form == "lame":
            stable = (values[1] > 0) & (3 * values[0] + 2 * values[1] > 0)
            require(stable, points, fault + "lame needs mu > 0 and 3 lambda + 2 mu > 0")
        elif self.form == "shear":
            require(values.min(axis=0) > 0, points, fault + "shear and bulk must be positive")
        else:
            young, poisson = values
            require(young > 0, points, fault + "young must be positive")
            stable = (poisson > -1) & (poisson <= 0.5 + _EXCESS)
            require(stable, points, fault + "poisson must be above -1, and at most 0.5")
            values = np.array([young, np.minimum(poisson, 0.5)])
        lame = lame_constants(self.form, *values)
        return _in_plane(lame) if self.plane_stress else lame


def lame_constants(form: str, first: Array | float, second: Array | float) -> Array:
    """Return λ and μ from two constants in a `GradedIsotropic.form`. At ν = 0.5, λ is infinite."""
    if form == "lame":
        return np.array([first, second])
    if form == "shear":
        return np.array([second - 2 * first / 3, first])
    shear = first / (2 * (1 + second))
    with np.errstate(divide="ignore"):
        return np.array([np.divide(2 * shear * second, 1 - 2 * second), shear])


def _in_plane(lame: Array) -> Array:
    """Return the Lamé constants of plane stress, from those of the material."""
    first, shear = lame
    with np.errstate(invalid="ignore"):
        in_plane = first * (2 * shear / (first + 2 * shear))
    return np.array([np.where(np.isinf(first), 2 * shear, in_plane), shear])
