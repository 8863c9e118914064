"""The unit of work: a block of the plan, or a box of its elements if ranks share it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from ..base.arrays import Array, Mask
from ..physics.law import Law, reference_modulus
from ..splines.basis import Basis, prolongation
from ..splines.kronecker import kron_apply, outer
from ..splines.nurbs import Nurbs
from ..splines.segment import Segment, segment_of
from .faceted.kinked import KinkedFacets
from .faceted.rounded import Rounded

_FINER = 1.5  # an element is cut where it is longer than so many of the grain's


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
    kinked: Mapping[int, KinkedFacets] = field(default_factory=dict)  # by side, of a mesh
    grain: tuple[Basis, ...] = ()  # whose elements resolve the law, unless it is smooth anyway
    cutout: "Cutout | None" = None  # where it lies in its block, unless it is all of it

    @property
    def whole(self) -> "Piece":
        """Its block. Only a little may be computed on that, since it is many ranks' work."""
        return self.cutout.whole if self.cutout else self

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(basis.size for basis in self.bases)

    @property
    def cells(self) -> tuple[Basis, ...]:
        """The bases, with empty knots that cut the elements in which the law has features.

        A Gauss rule on these cells integrates the law, and samples in them meet its peaks.
        """
        if self.cutout and self.grain:
            return tuple(segment.basis for segment in self.cutout.segments_of(self.whole.cells))
        return tuple(map(with_grain, self.bases, self.grain)) or self.bases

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

    def net(self, functions: Sequence[slice]) -> tuple[Array, Array | None]:
        """Return the control points (d, n₁, …, n_d) and any weights of a box of its functions."""
        geometry = self.geometry
        axes = zip(geometry.bases, self.bases, functions, strict=True)
        maps = [prolongation(shape, basis)[some] for shape, basis, some in axes]
        net, origin = kron_apply(maps, geometry.homogeneous()), geometry.origin * geometry.centred
        if geometry.weights is None:
            return net + origin, None
        return net[:-1] / net[-1] + origin, net[-1]

    def field(self, dofs: Array) -> Nurbs:
        """The displacement that has these coefficients."""
        return Nurbs(self.bases, dofs.reshape(-1, *self.shape), self.weights)


@dataclass(frozen=True, eq=False)
class Cutout:
    """The place of a piece in a block that several ranks share.

    The piece has open knot vectors, like any other. The block's own functions run on across the
    cuts, and as many of them reach the piece as it has itself: see `Segment`.
    """

    whole: Piece
    box: tuple[tuple[float, float], ...]  # the range of each of the block's parameters
    extents: Array  # the block's mean length along each axis
    is_on_knots: bool = True  # whether all the block's cuts are; in a coarse space they need not be

    @cached_property
    def segments(self) -> tuple[Segment, ...]:
        """The piece's part of each of the block's bases."""
        return self.segments_of(self.whole.bases)

    def segments_of(self, bases: tuple[Basis, ...]) -> tuple[Segment, ...]:
        """Return the piece's part of any bases of the block."""
        return tuple(segment_of(basis, *span) for basis, span in zip(bases, self.box, strict=True))

    def in_bases(self, bases: tuple[Basis, ...]) -> "Cutout":
        """Return the same box of the block in other bases."""
        pairs = zip(bases, self.whole.bases, strict=True)
        is_finer = all(new.contains(old) for new, old in pairs)
        whole = replace(self.whole, bases=bases)
        return replace(self, whole=whole, is_on_knots=self.is_on_knots and is_finer)

    def owned(self, bases: tuple[Basis, ...] | None = None) -> list[Mask]:
        """Tell along each axis which of the block's functions the piece owns, in any bases."""
        masks = []
        for segment in self.segments_of(bases or self.whole.bases):
            masks.append(np.zeros(segment.whole.size, bool))
            masks[-1][segment.owned] = True
        return masks

    @cached_property
    def is_owned(self) -> Mask:
        """Which of the block's functions that reach the piece it owns, in the piece's shape."""
        pairs = zip(self.owned(), self.segments, strict=True)
        return outer([mask[segment.functions] for mask, segment in pairs]).astype(bool)

    def weights(self, functions: Sequence[slice] = ()) -> Array | None:
        """Return the NURBS weights of some of the block's functions, or of those that reach us."""
        if self.whole.geometry.weights is None:
            return None
        return self.whole.net(functions or [segment.functions for segment in self.segments])[1]

    def control_points(self) -> Array:
        """Return those, (d, n₁, …, n_d), of the block's functions that reach the piece."""
        return self.whole.net([segment.functions for segment in self.segments])[0]


@lru_cache(maxsize=1024)
def with_grain(basis: Basis, grain: Basis) -> Basis:
    """Add as knots of no multiplicity a grain's jumps, and its knots where it is much finer."""
    knots, widths = grain.edges[1:-1], np.diff(grain.edges)
    elements = np.diff(basis.edges)[np.searchsorted(basis.breaks, knots)]
    needed = _FINER * np.minimum(widths[1:], widths[:-1]) < elements
    needed |= np.less(grain.smoothness, grain.degree - 1)
    return Basis.of(basis.degree, [*basis.pairs, *((t, basis.degree) for t in knots[needed])])


@lru_cache(maxsize=256)
def _uniform_modulus(law: Law, dimension: int) -> float:
    return reference_modulus(law, np.zeros(dimension))


def space_kind(geometry: Nurbs, bases: tuple[Basis, ...]) -> Hashable:
    """Return what like pieces have in common: their bases, and the kind of their map."""
    return bases, geometry.bases, geometry.jacobian is None, geometry.weights is None


def kind(piece: Piece) -> Hashable:
    """Return the `space_kind` of a piece, and its grain. A cutout is like no other."""
    return space_kind(piece.geometry, piece.bases), piece.grain, piece.cutout


def sharing_key(piece: Piece) -> Hashable | None:
    """Pieces with equal keys are translates of each other, and can share all that is local."""
    jacobian = piece.geometry.jacobian
    if jacobian is None or not piece.law.uniform or piece.cutout:
        return None
    # Each edge is rounded to 12 digits of its own length. The factor keeps round lengths away from
    # the steps between exponents.
    exponents = np.frexp(1.2345 * np.abs(jacobian).max(axis=0))[1]
    digits = np.rint(np.ldexp(jacobian, 40 - exponents)).astype(np.int64)
    return piece.bases, piece.law, exponents.tobytes(), digits.tobytes()
