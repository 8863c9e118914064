"""What all linear elastic solids share: σ = C : (ε − α·(T − T₀)), in space or in a plane.

The strain ε is the symmetric part of ∇u, α the expansion, and T₀ the temperature without stress.
Plane strain holds ε across the plane at zero, and plane stress holds σ there at zero.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from .axes import Axes, tensor_along
from .properties import Density, Property, require
from .tensors import MULTIPLICITY, POSITIONS, symmetric_part

# A coupling below this share of the largest entry is round-off from turning the axes.
ROUND_OFF = 1e-12


@dataclass(frozen=True)
class Expansion:
    """The thermal strain α·(T − T₀), where α has one value, or three along the axes."""

    coefficients: Property
    reference: Property = Property((0.0,))  # noqa: RUF009
    axes: Axes = Axes()  # noqa: RUF009

    @property
    def uniform(self) -> bool:
        """Whether α and T₀ are the same at every point."""
        return self.coefficients.uniform and self.reference.uniform and self.axes.uniform

    def strain(self, points: Array | None, jacobians: Array | None, temperature: Array) -> Array:
        """Return the six components, (6, n), at n temperatures."""
        alpha = tensor_along(self.axes, self.coefficients.at(points), points, jacobians)
        return np.asarray(alpha.T * (np.ravel(temperature) - self.reference.at(points)[:, 0]))


class Solid(ABC):
    """An elastic law.

    A `gradient` holds ∂uᵢ/∂xⱼ in the shape (d, d, …). The n entries of its last axes match, in C
    order, `points` (n, d), `jacobians` (n, d, d) and `temperature`, which is T, or None where there
    is no thermal strain. A uniform law needs neither points nor jacobians. Stresses and strains
    have the six tensor components of space, also in 2D.
    """

    dimension: int
    plane_stress: bool
    density: Density | None
    expansion: Expansion | None

    @property
    def components(self) -> int:
        return self.dimension

    @property
    def uniform(self) -> bool:
        return (self.density is None or self.density.uniform) and (
            self.expansion is None or self.expansion.uniform
        )

    def null_modes(self, points: Array) -> Array:
        return rigid_motions(points)

    @abstractmethod
    def tangent(self, points: Array, jacobians: Array | None = None) -> Array:
        """Return C, of shape (n, d, d, d, d). In plane stress it is that of the plane."""

    @abstractmethod
    def _stress(self, elastic: Array, points: Array | None, jacobians: Array | None) -> Array:
        """Return σ of an elastic strain (6, n), of which plane stress reads only the plane."""

    @abstractmethod
    def _completed(self, elastic: Array, points: Array | None, jacobians: Array | None) -> Array:
        """Return an elastic strain (6, n) with the parts across the plane that leave no stress."""

    def stress(
        self,
        gradient: Array,
        points: Array | None = None,
        jacobians: Array | None = None,
        temperature: Array | None = None,
    ) -> Array:
        """Return σ, of shape (6, …)."""
        elastic = _strain(gradient) - self._thermal(points, jacobians, temperature)
        return self._stress(elastic, points, jacobians).reshape(6, *gradient.shape[2:])

    def strain(
        self,
        gradient: Array,
        points: Array | None = None,
        jacobians: Array | None = None,
        temperature: Array | None = None,
    ) -> Array:
        """Return the total strain ε, (6, …). In plane stress it has the change in thickness."""
        if not self.plane_stress:
            return symmetric_part(gradient)
        thermal = self._thermal(points, jacobians, temperature)
        total = self._completed(_strain(gradient) - thermal, points, jacobians) + thermal
        return np.asarray(total.reshape(6, *gradient.shape[2:]))

    def elastic_strain(
        self,
        gradient: Array,
        points: Array | None = None,
        jacobians: Array | None = None,
        temperature: Array | None = None,
    ) -> Array:
        """Return the strain that causes stress, ε − α·(T − T₀), of shape (6, …)."""
        elastic = _strain(gradient) - self._thermal(points, jacobians, temperature)
        if self.plane_stress:
            elastic = self._completed(elastic, points, jacobians)
        return np.asarray(elastic.reshape(6, *gradient.shape[2:]))

    def energy(
        self,
        gradient: Array,
        points: Array | None = None,
        jacobians: Array | None = None,
        temperature: Array | None = None,
    ) -> Array:
        """Return the stored energy per volume, ½·σ : (ε − α·(T − T₀)), of shape (…)."""
        elastic = _strain(gradient) - self._thermal(points, jacobians, temperature)
        work = MULTIPLICITY @ (self._stress(elastic, points, jacobians) * elastic)
        return np.asarray(work.reshape(gradient.shape[2:]) / 2)

    def thermal_stress(
        self, points: Array | None, jacobians: Array | None, temperature: Array
    ) -> Array:
        """Return S = C : α·(T − T₀), (n, d, d), whose load on a test function v is ∫ ∇v : S dx."""
        assert self.expansion is not None
        d = self.dimension
        strain = self.expansion.strain(points, jacobians, temperature)
        stress = self._stress(strain, points, jacobians)
        if d == 2:
            require(
                np.abs(stress[4:]).max(axis=0) <= ROUND_OFF * np.abs(stress).max(axis=0),
                None if self.uniform else points,
                self.expansion.coefficients.label,
                "its expansion shears it out of the plane{at}, which plane strain cannot "
                "represent; put one of its axes along z, or solve in 3D",
            )
        return np.asarray(stress.T[:, POSITIONS[:d, :d]])

    def _thermal(
        self, points: Array | None, jacobians: Array | None, temperature: Array | None
    ) -> Array | float:
        if temperature is None or self.expansion is None:
            return 0.0
        return self.expansion.strain(points, jacobians, temperature)


# The values of a material's `law`. Each makes its law from Hooke's of the material's constants.
SOLID_LAWS: dict[str, Callable[[Solid], Solid]] = {"hooke": lambda hooke: hooke}


def _strain(gradient: Array) -> Array:
    return symmetric_part(gradient).reshape(6, -1)


def rigid_motions(points: Array) -> Array:
    """Return the translations, then the rotations about the origin, of shape (n, d, 3 or 6)."""
    count, d = points.shape
    planes = [(1, 2), (2, 0), (0, 1)] if d == 3 else [(0, 1)]
    result = np.zeros((count, d, d + len(planes)))
    result[:, :, :d] = np.eye(d)
    for column, (a, b) in enumerate(planes, start=d):
        result[:, a, column], result[:, b, column] = -points[:, b], points[:, a]
    return result
