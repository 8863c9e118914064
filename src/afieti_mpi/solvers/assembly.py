"""The glued, supported stiffness Fᵀ·Zᵀ·A·Z·F + s·(I − F₀) as a sparse matrix.

All the work is done on the blocks that couple two nodes, of which there are c² times fewer than
entries. The matrices are as large as the memory allows, so each is dropped as soon as it is used.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import bsr_array, csr_array

from ..base.arrays import Array, Indices
from ..constraints.constraints import Constraints
from ..operators.algebra import Operator
from ..parallel.comm import exchange, together
from ..parallel.petsc import Keeper, new_vector, petsc_indices, set_near_null_space
from ..parallel.rows import Rows, bounds_of, index_type
from .bulk import BulkTerm
from .pressure import GluedPressure

# A mixed matrix is regular if C is at least this share of the pressure's mass. A step of refinement
# reduces the error by about this times the square of a bonded layer's width over its thickness.
_LEAST_COMPLIANCE = 1e-12


def assembled_stiffness(
    keep: Keeper,
    constraints: Constraints,
    operator: Operator,
    unit: float | None = None,
    bulk: BulkTerm | None = None,
) -> PETSc.Mat:
    """Return the supported stiffness as AIJ, with s = 1 and with its null modes. Collective.

    It is `unit` times the operator and any `bulk`, which by default puts it in the user's units.
    """
    space, unit = constraints.space, unit or operator.unit
    springs = np.full(len(constraints.constrained_nodes), 1 / unit)
    matrix = keep(as_matrix(keep.comm, supported_blocks(constraints, operator, springs)))
    if bulk:
        with Keeper(keep.comm) as briefly:
            matrix.axpy(1.0, briefly.matrix(bulk.supported_rows(constraints), space.components))
    matrix.scale(unit)
    if slip := constraints.slip:  # the shell's Nᵀ·N has these terms beyond I − F₀
        more = slip.matrix + slip.transposed().matrix + slip.transposed_times(slip).matrix
        with Keeper(keep.comm) as briefly:
            matrix.axpy(1.0, briefly.matrix(slip.with_matrix(more), space.components))
    modes = space.mesh.null_modes(constraints.copies.points)
    set_near_null_space(keep, matrix, modes)
    matrix.setOption(PETSc.Mat.Option.SPD, True)  # type: ignore[arg-type]
    return matrix


def supported_blocks(constraints: Constraints, operator: Operator, springs: Array) -> bsr_array:
    """Return this rank's rows of the matrix, with s given per constrained node. Collective.

    The columns have their global numbers, and are not sorted.
    """
    space, c = constraints.space, constraints.space.components
    comm, bounds = space.comm, bounds_of(space.comm, len(constraints.copies.masters))
    prolongation = constraints.free(constraints.copies.prolongation()).matrix
    with together(comm):
        nodes = np.union1d(np.arange(*bounds[comm.rank : comm.rank + 2]), prolongation.indices // c)
        held = np.searchsorted(nodes, bounds[comm.rank]) + constraints.dirichlet.nodes
        holding = springs[:, None, None] * constraints.dirichlet.projectors
        blocks = glued_blocks(operator.assemble, space.dofs, prolongation, nodes, held, holding)
    return _summed_on_owners(comm, blocks, nodes, bounds)


def glued_blocks(
    assemble: Callable[[], csr_array],
    dofs: Indices,
    prolongation: csr_array,
    nodes: Indices,
    held: Indices,
    holding: Array,
) -> bsr_array:
    """Return Pᵀ·A·P + H on some glued nodes. It does not communicate.

    Args:
        assemble: Makes A, on torn dofs.
        dofs: The torn dofs of each torn node, of shape (torn nodes, c).
        prolongation: P, whose columns are the glued dofs of all ranks.
        nodes: Ascending glued nodes, which include all that P uses. They number the result.
        held: Ascending indices into `nodes`, at which the block-diagonal H is not zero.
        holding: Its blocks there, of shape (held, c, c).
    """
    c, order = dofs.shape[1], dofs.ravel()
    size = c * len(nodes)
    if not len(order):
        return bsr_array((size, size), blocksize=(c, c))
    matrix = assemble()[order]
    matrix.indices = np.argsort(order).astype(matrix.indices.dtype)[matrix.indices]
    blocks = matrix.tobsr((c, c))
    del matrix

    node, component = np.divmod(prolongation.indices, c)
    columns = (c * np.searchsorted(nodes, node) + component).astype(np.int32)
    rows = csr_array((prolongation.data, columns, prolongation.indptr), (len(order), size))[order]
    right = rows.tobsr((c, c))
    blocks = blocks @ right
    # H joins the last product as further rows, [Pᵀ Eᵀ]·[A·P; H], which spares a sum.
    identity = np.broadcast_to(np.eye(c), holding.shape)
    blocks = _with_rows(blocks, held, holding)
    return bsr_array(_with_rows(right, held, identity).T @ blocks)


def as_matrix(comm: Any, blocks: bsr_array) -> PETSc.Mat:
    """Return the AIJ matrix with these rows, which the caller must destroy. Collective."""
    blocks.sort_indices()
    rows, block = blocks.tocsr(), blocks.blocksize[0]
    del blocks
    sizes: Any = ((rows.shape[0], PETSc.DECIDE),) * 2
    with together(comm):
        arrays: Any = (*petsc_indices(rows.indptr, rows.indices), rows.data)
    if comm.size == 1:  # PETSc then works on our own arrays
        matrix = PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=comm)
        matrix.setBlockSize(block)
        return matrix
    return PETSc.Mat().createAIJ(sizes, block, csr=arrays, comm=comm)


def bordered(
    keep: Keeper,
    stiffness: PETSc.Mat,
    constraints: Constraints,
    pressure: GluedPressure,
    unit: float,
) -> tuple[PETSc.Mat, Array]:
    """Return D·[K Bᵀ; B −C]·D, in which each rank's pressures follow its dofs, and D. Collective.

    D scales the diagonals of K and of its Schur complement to about 1, so that pivots compare.
    """
    comm, gluing = keep.comm, pressure.gluing
    with together(comm):
        divergence = pressure.blocks.divergence()
        compliance, schur, _ = pressure.blocks.raised_compliance(_LEAST_COMPLIANCE)
    coupling = Rows.diagonal(comm, divergence, bounds_of(comm, constraints.space.size))
    coupling = gluing.summed_rows(coupling @ constraints.free(constraints.copies.prolongation()))
    corner, schur = gluing.glued_matrix(-unit * compliance), gluing.summed(schur)
    with Keeper(comm) as briefly:
        right, *below = map(briefly.matrix, (coupling.transposed(), coupling, corner))
        nest = briefly(PETSc.Mat().createNest([[stiffness, right], below], comm=comm))
        matrix = keep(nest.convert("aij", PETSc.Mat()))
        scale = np.r_[briefly(stiffness.getDiagonal()).array_r, unit * schur] ** -0.5
        vector = briefly(new_vector(comm, scale))
        matrix.diagonalScale(vector, vector)
    return matrix, scale


def upper_blocks(blocks: bsr_array, first: int) -> bsr_array:
    """Return the blocks on and above the diagonal, of the rows that start at node `first`."""
    counts = np.diff(blocks.indptr)
    kept = np.flatnonzero(blocks.indices >= np.repeat(first + np.arange(len(counts)), counts))
    starts = np.searchsorted(kept, blocks.indptr).astype(blocks.indptr.dtype)
    return bsr_array((blocks.data.take(kept, axis=0), blocks.indices[kept], starts), blocks.shape)


def _with_rows(blocks: bsr_array, columns: Indices, values: Array) -> bsr_array:
    """Append rows that have one block each."""
    ends = blocks.indptr[-1] + np.arange(1, len(columns) + 1, dtype=blocks.indptr.dtype)
    arrays = (
        np.concatenate([blocks.data, values]),
        np.concatenate([blocks.indices, columns], dtype=blocks.indices.dtype),
        np.concatenate([blocks.indptr, ends]),
    )
    return bsr_array(arrays, (blocks.shape[0] + values.shape[1] * len(values), blocks.shape[1]))


def _summed_on_owners(
    comm: MPI.Intracomm, blocks: bsr_array, nodes: Indices, bounds: Indices
) -> bsr_array:
    """Add up the ranks' matrices, each on its own `nodes`, and return our rows. Collective."""
    if comm.size == 1:
        return blocks
    cuts, c = np.searchsorted(nodes, bounds), blocks.blocksize[0]
    numbers = nodes.astype(index_type(c * bounds[-1]))

    def share(rank: int) -> tuple[Indices, Indices, Indices, Array]:
        starts = blocks.indptr[cuts[rank] : cuts[rank + 1] + 1]
        entries = slice(starts[0], starts[-1])
        rows = nodes[cuts[rank] : cuts[rank + 1]] - bounds[rank]
        return rows, np.diff(starts), numbers[blocks.indices[entries]], blocks.data[entries]

    others = [rank for rank in np.flatnonzero(np.diff(cuts)).tolist() if rank != comm.rank]
    shares = [share(comm.rank), *exchange(comm, {rank: share(rank) for rank in others})]
    rows, counts, columns, values = map(np.concatenate, zip(*shares, strict=True))
    count = int(bounds[comm.rank + 1] - bounds[comm.rank])
    keys, places = np.unique(rows.repeat(counts) * bounds[-1] + columns, return_inverse=True)
    entries = np.ones(len(places)), places, np.arange(len(places) + 1)
    adding = csr_array(entries, (len(places), len(keys)))
    sums = (adding.T @ values.reshape(-1, c * c)).reshape(-1, c, c)
    starts = np.searchsorted(keys, bounds[-1] * np.arange(count + 1))
    return bsr_array((sums, keys % bounds[-1], starts), (c * count, c * int(bounds[-1])))
