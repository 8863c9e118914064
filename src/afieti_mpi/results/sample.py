"""The quantities that results show, from a solution's values and gradient at some points."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ..base.arrays import Array, Indices
from ..fem.basis import CellBasis, Interpolated
from ..fem.batch import PieceBatch, joined
from ..fem.grid import GridBasis
from ..fem.pressure import pressure_on
from ..fem.scattered import ScatteredBasis
from ..geometry.stacks import equal_keys
from ..physics.conduction import Conduction
from ..physics.incompressible import Mixed
from ..physics.law import Law
from ..physics.solid import Solid
from ..physics.tensors import principal, von_mises
from ..problem.fields import Field
from .frame import Blend, Frame
from .one_sided import field_inside, inside_of_law, inward_steps
from .skin.layer import Reading
from .tiles import element_at

VECTORS = ("displacement", "heat_flux")
TENSORS = ("stress", "strain")  # these have six components, in the order of `TENSOR_PARTS`
TENSOR_PARTS = ("xx", "yy", "zz", "xy", "yz", "xz")
CONTINUOUS = ("displacement", "temperature")  # the others may jump between elements
# A point is singular where det J is below this part of its value in the middle of the element.
_SINGULAR = 0.02
# The gradient is tried at these parts of the way from a singular point to its element's middle.
_STEPS = 0.5 * 0.25 ** np.arange(8)


def quantities(frame: Frame) -> dict[str, int]:
    """Return what a solution has at each point, with the number of components."""
    conducted = frame.conduction or frame.conductors is not None
    return quantities_of(frame.dimension, not frame.conduction, frame.heated, conducted)


def quantities_of(dimension: int, solid: bool, heated: bool, conducted: bool) -> dict[str, int]:
    """Return the `quantities` of an analysis with stress, a given temperature or conduction."""
    of_solid = {"displacement": dimension, "stress": 6, "von_mises": 1, "strain": 6, "principal": 3}
    found = of_solid if solid else {}
    if heated or conducted:
        found["temperature"] = 1
    if conducted:
        found["heat_flux"] = dimension
    return found


def pictured(frame: Frame) -> list[str]:
    """Return what a picture or a VTK file can show: the `quantities`, and any estimated error."""
    return [*quantities(frame)] if frame.errors is None else [*quantities(frame), "estimated_error"]


class Sample:
    """A solution at the points of a basis. Arrays end in the basis's axes (m, q).

    `sample[name]` gives one of the `quantities`, of shape (components, m, q); or "energy", which
    is per volume; or "elastic_strain"; or "estimated_error", which is that of the element above
    each point.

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
        return _steadied(self.basis, self._u, self._interpolated.gradient)

    @property
    def squared_rotation(self) -> Array:
        """The square of the angle by which the displacement turns each point, (m, q)."""
        gradient, _ = self.slopes
        pairs = zip(*np.triu_indices(len(gradient), 1), strict=True)
        return np.asarray(sum((gradient[i, j] - gradient[j, i]) ** 2 for i, j in pairs)) / 4

    def __getitem__(self, name: str) -> Array:
        match name:
            case "displacement":
                return self.values
            case "temperature":
                return self.values if self.frame.conduction else self._temperature
            case "stress":
                return self._stress
            case "strain":
                return self._on_shape(name, self._of_solid(name))
            case "von_mises":
                return von_mises(self._stress)[None]
            case "principal":
                return principal(self._stress)
            case "heat_flux":
                return self._on_shape(name, self._heat_flux)
            case "energy" if self.frame.conduction:
                gradient, _ = self.slopes
                return np.asarray(-(self._heat_flux * gradient[0]).sum(axis=0, keepdims=True) / 2)
            case "estimated_error":
                errors = self.frame.errors or ()
                return np.sqrt([[errors[k].sum(axis=0)[self.elements] for k in self.members]])
        return self._of_solid(name)

    @cached_property
    def elements(self) -> tuple[Indices, ...]:
        """Return the index along each axis, (q,), of the element above each point."""
        return tuple(map(element_at, self.pieces[0].bases, self.basis.parameters))

    @cached_property
    def pressure(self) -> Array:
        """The unknown p of a mixed form, (m, q), or zero on a piece that has none."""
        space = pressure_on(self.frame.pieces[self.members[0]])
        own, none = [(self.frame.pressures or ())[k] for k in self.members], np.zeros(space.size)
        unknowns = np.array([each if len(each) else none for each in own])
        return np.asarray(self.basis.evaluate(space.fields(unknowns))[0])

    @property
    def defect_energy(self) -> Array:
        """2μ·(tr ε + p/λ₁)² of the elastic strain, (m, q), where all members have mixed laws."""
        result, laws = np.empty(self.basis.shape), [piece.law for piece in self.pieces]
        for law, some, (gradient, points, jacobians) in self._by_law(laws):
            assert isinstance(law, Mixed)
            pressure = self.pressure[some]
            defect = np.trace(gradient).ravel() + law.compliance(points) * pressure.ravel()
            if self.frame.heated and law.expansion:
                thermal = law.expansion.strain(points, jacobians, self._temperature[0, some])
                defect -= thermal[:3].sum(axis=0)
            result[some] = (2 * law.moduli(points)[1] * defect**2).reshape(pressure.shape)
        return result

    @cached_property
    def _interpolated(self) -> Interpolated:
        return self.basis.interpolate(self._u)

    @cached_property
    def _stress(self) -> Array:
        return self._on_shape("stress", self._of_solid("stress"))

    @cached_property
    def _in_skin(self) -> Reading | None:
        return self.frame.skin.reading(self.basis) if self.frame.skin else None

    def _on_shape(self, name: str, computed: Array) -> Array:
        return self._in_skin.smoothed(name, computed) if self._in_skin else computed

    @cached_property
    def _temperature(self) -> Array:
        """Return T. In a sum of solutions, the rises above the reference temperature add up."""
        result = np.zeros((1, *self.basis.shape))
        if self._conducted is not None:
            result += self._conducted.values
        for k, (blend, piece) in enumerate(zip(self._blends, self.pieces, strict=True)):
            for given, factor in blend.given.items():
                result[0, k] += factor * self._inside(given, k)
            if blend.share != 1 and isinstance(piece.law, Solid) and piece.law.expansion:
                reference = piece.law.expansion.reference
                own = (
                    reference.at(None)[:, 0] if reference.uniform else self._inside(reference.at, k)
                )
                result[0, k] += (1 - blend.share) * own
        return result

    def _inside(self, field: Field, member: int) -> Array:
        """Return a scalar field at a member's points, on their own side of any jump."""
        return field_inside(field, self.basis.x[:, member].T, self._inward[:, member].T)[:, 0]

    @cached_property
    def _inward(self) -> Array:
        return inward_steps(self.basis)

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
        laws = [piece.law for piece in self.pieces]
        for law, some, (gradient, points, jacobians) in self._by_law(laws):
            assert isinstance(law, Solid)
            if name == "stress" and law.uniform and temperature is None:
                # One matrix product is quicker than forming the strain.
                d = len(gradient)
                moduli = law.stress(np.eye(d * d).reshape(d, d, d, d))
                found = np.tensordot(moduli, gradient, 2)
            else:
                warmth = None if temperature is None else temperature[some]
                found = getattr(law, name)(gradient, points, jacobians, warmth)
            if isinstance(law, Mixed) and self.frame.pressures:
                if name == "stress":
                    found[:3] -= self.pressure[some]
                elif name == "energy":
                    squares = self.pressure[some].ravel() ** 2
                    found += (law.compliance(points) * squares / 2).reshape(found.shape)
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
                steps = self._inward[:, some].reshape(d, -1).T
                points = inside_of_law(law, points, jacobians, steps)
            yield law, some, (gradient[:, :, some], points, jacobians)


def _steadied(basis: CellBasis, u: Array, gradient: Array) -> tuple[Array, Array]:
    """Return a field's gradient and the map's Jacobians, with those at singular points replaced.

    They then come from a step aside, where the gradient is steadiest: a tiny step if it has a
    limit, as on a collapsed edge, and a good part of the element if it has none.
    """
    batch, jacobians = basis.batch, basis.jacobians
    if batch.is_affine:
        return gradient, jacobians
    suspect = np.ones(basis.shape, bool)
    if isinstance(basis, GridBasis):  # its largest det J clears most points at once
        sizes = basis.stretch
        suspect = sizes <= _SINGULAR * sizes.max(axis=1, keepdims=True)
    if not suspect.any():
        return gradient, jacobians
    row, point = np.nonzero(suspect)
    members = np.broadcast_to(basis.members, basis.shape)[row, point]
    starts = basis.parameters[:, point].T
    middles = np.empty_like(starts)
    for axis, along in enumerate(batch.bases):
        element = element_at(along, starts[:, axis])
        middles[:, axis] = (along.edges[element] + along.edges[element + 1]) / 2
    (usual,) = ScatteredBasis(batch, members, middles).determinants
    singular = basis.determinants[row, point] * np.sign(usual) < _SINGULAR * np.abs(usual)
    if not singular.any():
        return gradient, jacobians
    row, point, members, starts, middles = (
        each[singular] for each in (row, point, members, starts, middles)
    )
    gradient, jacobians = gradient.copy(), jacobians.copy()
    steps = [ScatteredBasis(batch, members, starts + t * (middles - starts)) for t in _STEPS]
    ladder = np.array([step.interpolate(u).gradient[:, :, 0] for step in steps])
    steadiest = np.abs(np.diff(ladder, axis=0)).sum(axis=(1, 2)).argmin(axis=0)
    for k, step in enumerate(steps):
        own = steadiest == k
        gradient[:, :, row[own], point[own]] = ladder[k][:, :, own]
        jacobians[:, :, row[own], point[own]] = step.jacobians[:, :, 0, own]
    return gradient, jacobians
