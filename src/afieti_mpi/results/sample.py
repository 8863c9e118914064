"""The quantities that results show, from a solution's values and gradient at some points."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ..base.arrays import Array, Indices
from ..fem.basis import CellBasis, Interpolated
from ..fem.batch import PieceBatch, joined
from ..fem.grid import GridBasis
from ..fem.scattered import ScatteredBasis
from ..geometry.stacks import equal_keys
from ..physics.conduction import Conduction
from ..physics.law import Law
from ..physics.solid import Solid
from ..physics.tensors import principal, von_mises
from .frame import Blend, Frame
from .gradients import steadied

TENSORS = ("stress", "strain")  # these have six components, in the order of `TENSOR_PARTS`
TENSOR_PARTS = ("xx", "yy", "zz", "xy", "yz", "xz")
CONTINUOUS = ("displacement", "temperature")  # the others may jump between elements


def quantities(frame: Frame) -> dict[str, int]:
    """Return what a solution has at each point, with the number of components."""
    conducted = frame.conduction or frame.conductors is not None
    return quantities_of(frame.dimension, not frame.conduction, frame.heated, conducted)


def quantities_of(dimension: int, solid: bool, heated: bool, conducted: bool) -> dict[str, int]:
    """Return the `quantities` of an analysis with stress, a given temperature or conduction."""
    found = {"displacement": dimension, "stress": 6, "von_mises": 1, "strain": 6, "principal": 3}
    found = found if solid else {}
    if heated or conducted:
        found["temperature"] = 1
    return found | {"heat_flux": dimension} if conducted else found


class Sample:
    """A solution at the points of a basis. Arrays end in the basis's axes (m, q).

    `sample[name]` gives one of the `quantities`, of shape (components, m, q); or "energy", which
    is per volume; or "estimated_error", which is that of the element above each point.

    Args:
        frame: The solution.
        basis: On a grid in `PieceBatch.of(frame.pieces, …)`, or scattered in one such piece.
        dofs: Another field than the solution's, by member.
    """

    def __init__(self, frame: Frame, basis: CellBasis, dofs: Sequence[Array] = ()) -> None:
        self.frame, self.basis, self.pieces = frame, basis, basis.batch.pieces
        self.members: list[int] = basis.batch.indices.tolist()  # positions in `frame.pieces`
        self._u = joined(dofs or [frame.dofs[k] for k in self.members])

    @staticmethod
    def at(frame: Frame, member: int, parameters: Array) -> "Sample":
        """Sample the piece at a position in `frame.pieces`, at scattered parameters (q, d)."""
        batch = PieceBatch.of(frame.pieces, [member])
        return Sample(frame, ScatteredBasis(batch, np.zeros(len(parameters), int), parameters))

    @cached_property
    def values(self) -> Array:
        """The solved field, of shape (components, m, q)."""
        if isinstance(self.basis, GridBasis):  # whose users want the gradient too
            return self._interpolated.values
        return self.basis.values(self._u)

    @cached_property
    def slopes(self) -> tuple[Array, Array]:
        """∂uᵢ/∂xⱼ and the map's Jacobian. At a singular point both are from a step aside."""
        return steadied(self.basis, self._u, self._interpolated.gradient)

    def __getitem__(self, name: str) -> Array:
        if name == "von_mises":
            return von_mises(self._stress)[None]
        if name == "principal":
            return principal(self._stress)
        if name == "energy" and self.frame.conduction:
            return np.asarray(-(self._heat_flux * self.slopes[0][0]).sum(axis=0, keepdims=True) / 2)
        if name in ("strain", "energy"):
            return self._of_solid(name)
        if name == "displacement" or (name == "temperature" and self.frame.conduction):
            return self.values
        found: Array = getattr(self, f"_{name}")
        return found

    @cached_property
    def elements(self) -> tuple[Indices, ...]:
        """Return the index along each axis, (q,), of the element above each point."""
        along = zip(self.pieces[0].bases, self.basis.parameters, strict=True)
        return tuple(np.searchsorted(basis.edges[1:-1], t, side="right") for basis, t in along)

    @cached_property
    def _interpolated(self) -> Interpolated:
        return self.basis.interpolate(self._u)

    @cached_property
    def _stress(self) -> Array:
        return self._of_solid("stress")

    @property
    def _estimated_error(self) -> Array:
        errors = self.frame.errors or ()
        return np.sqrt([[errors[k].sum(axis=0)[self.elements] for k in self.members]])

    @cached_property
    def _temperature(self) -> Array:
        """Return T. In a sum of solutions, the rises above the reference temperature add up."""
        result = np.zeros((1, *self.basis.shape))
        if self._conducted is not None:
            result += self._conducted.values
        for k, (blend, piece) in enumerate(zip(self._blends, self.pieces, strict=True)):
            for given, factor in blend.given.items():
                result[0, k] += factor * given(self.basis.x[:, k].T)[:, 0]
            if blend.share != 1 and isinstance(piece.law, Solid) and piece.law.expansion:
                reference = piece.law.expansion.reference
                points = None if reference.uniform else self.basis.x[:, k].T
                result[0, k] += (1 - blend.share) * reference.at(points)[:, 0]
        return result

    @cached_property
    def _blends(self) -> list[Blend]:
        return [Blend.of((self.frame.temperatures or ())[k]) for k in self.members]

    @cached_property
    def _conducted(self) -> "Sample | None":
        """Return the sample of the temperatures' splines, if there are any."""
        if not any(np.ndim(blend.spline) for blend in self._blends):
            return None
        shape = (1, *self.pieces[0].shape)
        splines = [np.broadcast_to(blend.spline, shape) for blend in self._blends]
        return Sample(self.frame, self.basis, splines)

    @property
    def _heat_flux(self) -> Array:
        frame = self.frame
        sample = self if frame.conduction else self._conducted
        if sample is None:  # a load case without heat
            return np.zeros(self.basis.x.shape)
        laws = [frame.conductors[k] for k in self.members] if frame.conductors else None
        flux = np.empty(self.basis.x.shape)
        for law, some, arguments in sample._by_law(laws or [p.law for p in self.pieces]):
            assert isinstance(law, Conduction)
            flux[:, some] = law.flux(*arguments)
        return flux

    def _of_solid(self, name: str) -> Array:
        """Call the method of this name of each member's elastic law."""
        shape = (1 if name == "energy" else 6, *self.basis.shape)
        temperature = self._temperature[0] if self.frame.heated else None
        result = np.empty(shape)
        for law, some, arguments in self._by_law([piece.law for piece in self.pieces]):
            assert isinstance(law, Solid)
            if name == "stress" and law.uniform and temperature is None:
                # One matrix product is quicker than forming the strain.
                d = len(arguments[0])
                moduli = law.stress(np.eye(d * d).reshape(d, d, d, d))
                found = np.tensordot(moduli, arguments[0], 2)
            else:
                warmth = None if temperature is None else temperature[some]
                found = getattr(law, name)(*arguments, warmth)
            if isinstance(some, slice):
                return np.reshape(found, shape)
            result[:, some] = found
        return result

    def _by_law(
        self, laws: Sequence[Law]
    ) -> Iterator[tuple[Law, slice | list[int], tuple[Array, Array | None, Array | None]]]:
        """Yield each law, its members, and the gradient, points and Jacobians that it takes."""
        # Patches of one material share its law, whose identity is far quicker to hash.
        (gradient, jacobian), groups = self.slopes, equal_keys(map(id, laws))
        for group in groups:
            law, some = laws[group[0]], slice(None) if len(groups) == 1 else group
            points = jacobians = None
            if not law.uniform:
                d = len(jacobian)
                points = self.basis.x[:, some].reshape(d, -1).T
                every = np.broadcast_to(jacobian, (d, *self.basis.x.shape))
                jacobians = every[:, :, some].reshape(d, d, -1).transpose(2, 0, 1)
            yield law, some, (gradient[:, :, some], points, jacobians)
