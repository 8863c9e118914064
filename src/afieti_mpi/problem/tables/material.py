"""The table [[material]]."""

from __future__ import annotations  # help() then shows the aliases by their names.

from collections.abc import Callable, Sequence, Set
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, TypeAlias

from ...base import checks
from ...base.arrays import Array
from ...base.checks import shown
from ...base.errors import InputError
from ...physics.anisotropy import stiffness_along_axes
from ...physics.axes import Axes
from ...physics.elasticity import lame_constants
from ...physics.properties import Property
from ...physics.solid import SOLID_LAWS
from ..fields import Function, Scalar, Vector
from .keys import OnPatches, check_keys, folded, positive

Scalars: TypeAlias = Scalar | Sequence[Scalar] | Array
Rows: TypeAlias = Sequence[Vector] | Array | Function

_ORTHOTROPIC = (
    "an orthotropic material has three values each of young (E1, E2, E3), "
    "poisson (nu12, nu13, nu23) and shear (G12, G13, G23)"
)
_FORMS = "give young and poisson, or shear and bulk, or lame, or stiffness"


@dataclass(frozen=True)
class Material(OnPatches):
    """A material is linearly elastic, conducts heat, or both.

    Each constant is a number, an expression in x, y and z, or a function from points of shape
    (n, d) to n values. A material may have properties that an analysis does not use.

    Args:
        young: Young's modulus, which is positive. An orthotropic material has (E₁, E₂, E₃).
        poisson: Poisson's ratio, above −1 and at most 0.5. An orthotropic material has
            (ν₁₂, ν₁₃, ν₂₃), where ν₁₂ is −ε₂/ε₁ under σ₁.
        lame: The Lamé constants (λ, μ) of the 3D material, in place of `young` and `poisson`.
        shear: The shear modulus, beside `bulk`. An orthotropic material has (G₁₂, G₁₃, G₂₃).
        bulk: The bulk modulus. With `shear`, it stands in place of `young` and `poisson`.
        stiffness: In place of all these, a symmetric 6×6 matrix on engineering shear strains, in
            the order 11, 22, 33, 12, 23, 13. One function may return it, in the shape (n, 6, 6).
        axes: The directions of axes 1 and 2, which are made orthonormal. Each is a list of
            components, or a function that returns shape (n, d). With "parametric" they follow each
            patch's first two parametric directions, which a mesh lacks. The default is x and y.
        density: The mass per volume.
        expansion: The thermal strain per degree, as one value or three along the axes.
        conductivity: The thermal conductivity, as one value or three along the axes.
        reference_temperature: The temperature at which it is free of stress. The default is 0.
        law: The law between strain and stress: "hooke".
        patches: The numbers of the patches that it fills. By default it fills all patches.
        subdomain: Ids or names of the geometry's subdomains, in place of `patches`.

    Raises:
        InputError: A constant is missing, has no effect or gives an unstable material, or arguments
            that exclude each other are both given. Constants that vary are checked where they are
            used.
    """

    young: Scalars | None = None
    poisson: Scalars | None = None
    _: KW_ONLY
    lame: Sequence[Scalar] | Array | None = None
    shear: Scalars | None = None
    stiffness: Rows | None = None
    axes: Rows | str | None = None
    density: Scalar | None = None
    expansion: Scalars | None = None
    conductivity: Scalars | None = None
    reference_temperature: Scalar | None = None
    law: str = "hooke"
    bulk: Scalar | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("young", "poisson", "shear"):
            given = {key: getattr(self, key), "bulk": None if key == "shear" else self.bulk}
            checks.at_most_one(_FORMS, **given, lame=self.lame, stiffness=self.stiffness)
        check_keys(
            self,
            young=partial(_one_or_three, check=_positive),
            poisson=_one_or_three,
            shear=partial(_one_or_three, check=_positive),
            bulk=_positive,
            lame=partial(_listed, length=2, form="two numbers, [lambda, mu]"),
            stiffness=_stiffness,
            axes=_axes,
            density=folded,
            expansion=_one_or_three,
            conductivity=partial(_one_or_three, check=_positive),
            reference_temperature=folded,
        )
        checks.store(self, law=checks.choice("law", self.law, tuple(SOLID_LAWS)))
        if self.bulk is not None or self._elastic_keys == ["shear"]:
            self._check_moduli()
        elif self._anisotropic:
            self._check_anisotropic()
        elif self.lame is not None:
            self._check_lame()
        elif self.young is not None or self.poisson is not None or self.conductivity is None:
            self._check_isotropic()
        if isinstance(self.density, float) and self.density < 0:
            raise InputError(f"density = {shown(self.density)} must not be negative")
        if self.reference_temperature is not None and self.expansion is None:
            raise InputError("reference_temperature has no effect without expansion")
        directed = isinstance(self.expansion, tuple) or isinstance(self.conductivity, tuple)
        if self.axes is not None and not (self._anisotropic or directed):
            raise InputError(
                "axes have no effect on an isotropic material; give young, expansion or "
                "conductivity three values, or give stiffness"
            )

    @property
    def _anisotropic(self) -> bool:
        listed = isinstance(self.young, tuple) or isinstance(self.poisson, tuple)
        orthotropic = listed or (self.shear is not None and self.bulk is None)
        return orthotropic or self.stiffness is not None

    @property
    def _elastic_keys(self) -> list[str]:
        """The keys that give the stiffness, in the order in which its law takes their values."""
        keys = ("young", "poisson", "shear", "bulk", "lame", "stiffness")
        return [key for key in keys if getattr(self, key) is not None]

    @property
    def _numbers(self) -> tuple[float, ...] | None:
        """The values of those keys in one row, if they are all numbers."""
        return _numbers(tuple(getattr(self, key) for key in self._elastic_keys)) or None

    @property
    def _lame(self) -> tuple[float, float] | None:
        """The Lamé constants, if the stiffness is isotropic and constant."""
        if self._anisotropic or self._numbers is None:
            return None
        first, shear = lame_constants(self._elastic_keys[0], *self._numbers).tolist()
        return first, shear

    def _check_moduli(self) -> None:
        if self.shear is None or self.bulk is None:
            raise InputError(f"{'shear' if self.shear is None else 'bulk'} is missing; {_FORMS}")
        if isinstance(self.shear, tuple):
            raise InputError(f"shear = {shown(self.shear)} must be one value, beside bulk")
        if self._lame is not None and not 3 * self._lame[0] + 2 * self._lame[1] > 0:
            raise InputError(f"bulk = {shown(self.bulk)} is lost in the round-off of shear")

    def _check_isotropic(self) -> None:
        if self.young is None or self.poisson is None:
            missing = "young" if self.young is None else "poisson"
            raise InputError(f"{missing} is missing; {_FORMS}")
        if isinstance(self.poisson, float) and not -1 < self.poisson <= 0.5:
            raise InputError(f"poisson = {self.poisson} must be above -1, and at most 0.5")

    def _check_lame(self) -> None:
        if self._lame is None:
            return
        first, shear = self._lame
        stable = shear >= 1 / checks.LARGEST and 3 * first + 2 * shear > 0
        if not (stable and first / (first + shear) < 1):
            raise InputError(
                f"lame = {shown(self.lame)} is no stable material: it needs mu > 0 and a Poisson's "
                "ratio above -1 and below 0.5, so 3 lambda + 2 mu > 0"
            )

    def _check_anisotropic(self) -> None:
        for key in ("young", "poisson", "shear"):
            value = getattr(self, key)
            if self.stiffness is None and not isinstance(value, tuple):
                fault = "is missing" if value is None else f"= {shown(value)} is one value"
                raise InputError(f"{key} {fault}; {_ORTHOTROPIC}, and an isotropic one no shear")
        if self._numbers is not None:
            stiffness_along_axes(Property(self._numbers), None)


def _positive(key: str, value: Any) -> Scalar:
    checked = folded(key, value)
    if isinstance(checked, float):
        positive(key, checked if isinstance(value, str) else value)
    return checked


def _listed(
    key: str, value: Any, length: int, form: str, check: Callable[[str, Any], Any] = folded
) -> tuple[Any, ...]:
    if not checks.is_list(value) or isinstance(value, Set) or len(value) != length:
        raise InputError(f"{key} = {shown(value)} must be {form}")
    return checks.several(key, value, check)


def _one_or_three(key: str, value: Any, check: Callable[[str, Any], Scalar] = folded) -> Scalars:
    if not checks.is_list(value):
        return check(key, value)
    return _listed(key, value, 3, "one value, or three along the material's axes, in 2D too", check)


def _stiffness(key: str, value: Any) -> Any:
    if callable(value):
        return folded(key, value)
    row = partial(_listed, length=6, form="a row of 6 values, with both halves of the matrix")
    return _listed(
        key, value, 6, "6 rows of 6 values, in the order xx yy zz xy yz xz, in 2D too", row
    )


def _axes(key: str, value: Any) -> Any:
    if isinstance(value, str) and value == "parametric":
        return str(value)
    form = 'two directions, such as [[1, 1, 0], [-1, 1, 0]], or "parametric"'
    axes = _listed(key, value, 2, form, _direction)
    if _numbers(axes):
        Axes(Property(tuple(c for axis in axes for c in (*axis, 0.0)[:3]))).frames(None, None)
    return axes


def _direction(key: str, value: Any) -> Any:
    return folded(key, value) if callable(value) else checks.vector(key, value, folded)


def flattened(key: str, value: Any) -> list[tuple[str, Any]]:
    """Return the entries of nested tuples in one row, each with its own key, as "axes[0][2]"."""
    if not isinstance(value, tuple):
        return [(key, value)]
    return [entry for i, part in enumerate(value) for entry in flattened(f"{key}[{i}]", part)]


def _numbers(value: Any) -> tuple[float, ...] | None:
    """Return the entries of nested tuples in one row, if they are all numbers."""
    row = tuple(entry for _, entry in flattened("", value))
    return row if all(isinstance(entry, float) for entry in row) else None
