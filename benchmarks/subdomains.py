"""The glued, supported stiffness in the unassembled form that PETSc's BDDC takes."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import block_diag

from afieti_mpi.operators.torn import TornOperator
from afieti_mpi.solvers.assembly import as_matrix, glued_blocks


def unassembled(system, by_piece):
    """Return a MATIS with a subdomain per piece or per rank, and its held dofs. Collective."""
    space, constraints, operator = system.space, system.constraints, TornOperator(system.operator)
    comm, c, rows = space.comm, space.components, constraints.copies.prolongation()
    spread, free = rows.matrix, constraints.free(rows).matrix
    own = np.zeros((len(constraints.copies.masters), c, c))
    own[constraints.dirichlet.nodes] = constraints.dirichlet.projectors
    projectors = np.concatenate(comm.allgather(own))

    def subdomain(assemble, start, end):
        dofs = slice(c * start, c * end)
        nodes = np.unique(spread[dofs].indices // c)
        held = np.flatnonzero(projectors[nodes].any(axis=(1, 2)))
        holding = operator.weights[start:end].mean() * projectors[nodes[held]]
        local = space.dofs[start:end] - c * start
        return nodes, glued_blocks(assemble, local, free[dofs], nodes, held, holding)

    if by_piece:
        pieces = zip(operator.operators, space.bounds[:-1], space.bounds[1:], strict=True)
        parts = [subdomain(piece.assemble, start, end) for piece, start, end in pieces]
    else:
        parts = [subdomain(operator.assemble, 0, space.nodes)]
    nodes = np.concatenate([nodes for nodes, _ in parts])
    sizes = np.array([c * len(nodes) for nodes, _ in parts], PETSc.IntType)
    blocks = block_diag([block for _, block in parts], "csr") if len(parts) > 1 else parts[0][1]
    del parts
    local = as_matrix(MPI.COMM_SELF, blocks.tobsr((c, c)))
    local.setOption(PETSc.Mat.Option.SPD, True)

    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(((constraints.copies.size, PETSc.DECIDE),) * 2, c)
    matrix.setType("is")
    if by_piece:
        matrix.setISAllowRepeated(True)
        local.setVariableBlockSizes(sizes)
    numbers = PETSc.LGMap().create(nodes.astype(PETSc.IntType), c, comm=comm)
    matrix.setLGMap(numbers, numbers)
    matrix.setISLocalMat(local)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    held = np.flatnonzero(np.diagonal(projectors[nodes], axis1=1, axis2=2) > 1 - 1e-12)
    return matrix, PETSc.IS().createGeneral(held.astype(PETSc.IntType), comm=comm)
