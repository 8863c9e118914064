"""The numbering of the torn dofs, in which each piece has its own copy of every function."""

from functools import cached_property

import numpy as np
from mpi4py import MPI

from ..base.arrays import Array, Indices
from ..mesh.local import LocalMesh
from ..mesh.regions import rows
from ..splines.nurbs import Nurbs


class Space:
    """This rank's part of a torn vector: piece by piece, and within one component by component."""

    def __init__(self, comm: MPI.Intracomm, mesh: LocalMesh) -> None:
        self.comm, self.mesh = comm, mesh
        self.dimension, self.components = mesh.dimension, mesh.components
        self.shapes: Indices = mesh.shapes[: len(mesh.pieces)]
        self.rank_bounds = mesh.rank_bounds
        self.first = int(mesh.rank_bounds[comm.rank])  # the global number of our first node
        self.bounds: Indices = np.r_[0, np.cumsum(self.shapes.prod(axis=1))]  # of local nodes
        self.nodes = int(self.bounds[-1])
        self.size = self.components * self.nodes
        ends = (self.components * self.bounds).tolist()
        self.slices = [slice(*ends[k : k + 2]) for k in range(len(mesh.pieces))]

    @cached_property
    def dofs(self) -> Indices:
        """The local dofs of each local node, of shape (nodes, components)."""
        return dofs_of(self.bounds, self.components)

    @cached_property
    def points(self) -> Array:
        """The control point of each local node, of shape (nodes, d)."""
        points = np.empty((self.dimension, self.nodes))
        for run in self.mesh.batches:
            pieces = self.mesh.pieces[run]
            nets = Nurbs.batch([piece.geometry for piece in pieces]).refined(pieces[0].bases)
            nodes = slice(self.bounds[run.start], self.bounds[run.stop])
            points[:, nodes] = nets.coefficients.reshape(self.dimension, -1)
        return points.T

    @cached_property
    def block_points(self) -> Array:
        """The same for the blocks' own functions, which are those of the glued dofs."""
        points = self.points.copy() if self.mesh.cutouts else self.points
        for k, cutout in self.mesh.cutouts.items():
            points[self.bounds[k] : self.bounds[k + 1]] = rows(cutout.control_points())
        return points

    def owner_of(self, nodes: Indices) -> Indices:
        """Return the rank of each node, given by its global number."""
        return np.searchsorted(self.rank_bounds, nodes, side="right") - 1

    def piece_of(self, nodes: Indices) -> Indices:
        """Return the index in `mesh.pieces` of each node, given by its local number."""
        return np.searchsorted(self.bounds, nodes, side="right") - 1

    def locate(self, dofs: Indices) -> tuple[Indices, Indices]:
        """Return the local node and the component of each local dof."""
        pieces = self.piece_of(dofs // self.components)
        first = self.bounds[pieces]
        components, nodes = np.divmod(dofs - self.components * first, np.diff(self.bounds)[pieces])
        return first + nodes, components

    def scatter(self, values: Array) -> Array:
        """Return the torn vector that has the given values, (nodes, components or 1), per node."""
        vector = np.empty(self.size)
        vector[self.dofs] = values
        return vector

    def by_piece(self, values: Array) -> list[Array]:
        """Return views of a torn vector, of shape (components, n₁, …, n_d) for each piece."""
        pairs = zip(self.slices, self.shapes.tolist(), strict=True)
        return [values[part].reshape(self.components, *shape) for part, shape in pairs]


def dofs_of(bounds: Indices, components: int) -> Indices:
    """Return the dofs (nodes, components) of pieces whose nodes start at these bounds."""
    counts = np.diff(bounds).astype(np.int32)
    starts = np.repeat(bounds[:-1].astype(np.int32), counts)
    first = np.arange(bounds[-1], dtype=np.int32) + (components - 1) * starts
    steps = np.multiply.outer(np.repeat(counts, counts), np.arange(components, dtype="i4"))
    return np.asarray(first[:, None] + steps)
