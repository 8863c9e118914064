"""Like pieces, taken together so that one array operation serves all of them."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from ..base.arrays import Array, Indices, Mask
from ..geometry.stacks import equal_keys
from ..mesh.local import LocalMesh
from ..mesh.piece import Piece
from ..splines.basis import Basis, prolongation
from ..splines.gauss import Rule, gauss
from ..splines.kronecker import kron_apply
from ..splines.nurbs import Nurbs

EXTRA_POINTS = 2  # an element's Gauss rule has this many points per axis more than the degree


@dataclass(frozen=True, eq=False)
class PieceBatch:
    """A number m of pieces with the same bases and the same kind of map, or one side of each.

    A field on them is an array (components, nodes), in which each member's nodes follow each other
    in C order. It may hold the nodes of other pieces too.
    """

    pieces: Sequence[Piece]
    side: int | None  # None is the volume
    indices: Indices  # (m,): the members' places in the list that they were taken from
    firsts: Indices  # (m,): the number of each one's first node in a field
    charts: Indices  # (m,), rising: the numbers by which scattered `Points` refer to them

    @staticmethod
    def of(
        pieces: Sequence[Piece], indices: Sequence[int] | None = None, side: int | None = None
    ) -> "PieceBatch":
        """Take all of some pieces, or a few of them, for fields that have their nodes alone."""
        members = pieces if indices is None else [pieces[k] for k in indices]
        order = np.arange(len(members))
        taken = order if indices is None else np.array(indices)
        return PieceBatch(members, side, taken, order * prod(members[0].shape), order)

    @staticmethod
    def on(mesh: LocalMesh, indices: Indices, side: int | None, charts: Indices) -> "PieceBatch":
        """Take some of a mesh's pieces, for fields that have all of this rank's nodes."""
        pieces = [mesh.pieces[k] for k in indices.tolist()]
        return PieceBatch(pieces, side, indices, mesh.starts[indices] - mesh.starts[0], charts)

    def __len__(self) -> int:
        return len(self.pieces)

    def __getitem__(self, which: slice | Indices | Mask | list[int]) -> "PieceBatch":
        """Return some members, in their order. They go on taking the same fields."""
        indices = self.indices[which]
        if len(indices) == len(self):
            return self  # with all that it has cached
        if isinstance(which, slice):
            pieces = self.pieces[which]
        else:
            pieces = [self.pieces[k] for k in np.arange(len(self))[which].tolist()]
        return PieceBatch(pieces, self.side, indices, self.firsts[which], self.charts[which])

    def split(self, keys: Iterable[Hashable]) -> Iterator[tuple[list[int], "PieceBatch"]]:
        """Yield the members that have equal keys, each time with their positions in this batch."""
        return ((some, self[some]) for some in equal_keys(keys))

    def runs(self, count: int) -> Iterator["PieceBatch"]:
        """Yield the members in turn, so many at a time."""
        return (self[first : first + count] for first in range(0, len(self), count))

    @property
    def bases(self) -> tuple[Basis, ...]:
        """The bases of a field."""
        return self.pieces[0].bases

    @property
    def axes(self) -> list[int]:
        """The parametric axes that run along the side, or all of them."""
        return [k for k in range(len(self.bases)) if self.side is None or k != self.side // 2]

    @property
    def is_affine(self) -> bool:
        return self.pieces[0].geometry.jacobian is not None

    @property
    def is_rational(self) -> bool:
        return self.pieces[0].geometry.weights is not None

    @property
    def gauss(self) -> list[Rule]:
        """The Gauss rule of the elements along each axis."""
        return [gauss(basis.edges, basis.degree + EXTRA_POINTS) for basis in self.bases]

    @cached_property
    def geometry(self) -> Nurbs:
        """The members' maps."""
        return Nurbs.batch([piece.geometry for piece in self.pieces])

    @cached_property
    def corners(self) -> Array:
        """The images (d, m) of the parameters' origin."""
        return self.geometry.coefficients.reshape(len(self.bases), len(self), -1)[:, :, 0]

    @cached_property
    def offsets(self) -> Nurbs:
        """The maps less their `corners`, in which a part that lies far off loses no digits."""
        maps, corners = self.geometry, self.corners[:, :, *[None] * len(self.bases)]
        return Nurbs(maps.bases, maps.coefficients - corners, maps.weights, centred=False)

    @cached_property
    def jacobians(self) -> Array:
        """The constant Jacobians (d, d, m) of affine members."""
        return np.array([piece.geometry.jacobian for piece in self.pieces]).transpose(1, 2, 0)

    @cached_property
    def weights(self) -> Array | None:
        """The NURBS weights (m, n₁, …, n_d) of a field's functions. None if they are B-splines."""
        if self.geometry.weights is None:
            return None
        maps = list(map(prolongation, self.geometry.bases, self.bases))
        return np.ascontiguousarray(kron_apply(maps, self.geometry.weights))

    @cached_property
    def homogeneous(self) -> Array:
        """The maps for the kernels, (m, d + 1, …): centred points times weights, then weights."""
        net = self.geometry.homogeneous()
        if not self.is_rational:
            net = np.concatenate([net, np.ones_like(net[:1])])
        return np.ascontiguousarray(net.swapaxes(0, 1))


def batches_of(mesh: LocalMesh, owners: Sequence[tuple[int, int | None]]) -> list[PieceBatch]:
    """Sort charts, each given by its index in `mesh.pieces` and its side, into like ones."""
    indices, sides = np.array([k for k, _ in owners], int), [side for _, side in owners]
    runs = np.searchsorted([run.stop for run in mesh.batches], indices, side="right")
    like = equal_keys(zip(runs.tolist(), sides, strict=True))
    return [PieceBatch.on(mesh, indices[some], sides[some[0]], np.array(some)) for some in like]


def joined(fields: Sequence[Array]) -> Array:
    """Return the field (c, nodes) of like pieces, from each one's coefficients (c, n₁, …, n_d)."""
    field = fields[0] if len(fields) == 1 else np.concatenate(fields, axis=1)
    return field.reshape(len(field), -1)
