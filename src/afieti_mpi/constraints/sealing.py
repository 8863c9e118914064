"""Sealing a roller on facets, so that no volume passes through it.

Such a roller holds u·n for the normal of the smooth surface. That leaves a flux through the facets
themselves, which is the change in volume of the slivers between the two: their height times the
strain along the surface. So a uniform pressure does work, and rubber leaks out. Each condition
therefore gets a term in the strain of the control net around its node, such that the conditions,
summed by area, are exactly the flux through the facets. A rigid motion has no strain, and slides.

The least such terms are the stresses of a membrane on the net, which carries the forces that a
uniform pressure leaves along the surface.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array, diags_array

from ..base.arrays import Array, Indices
from ..parallel.petsc import Keeper, new_vector
from ..parallel.rows import Rows
from ..physics.solid import rigid_motions
from .cuts import Cuts
from .space import Space
from .traces import Trace

# The membrane is bedded on this share of its stiffness, since it may slide as a whole.
_BEDDING = 1e-11
_RTOL = 1e-11  # the share of the flux that is left


@dataclass(frozen=True, eq=False)
class Stencils:
    """The s = 3ᵈ⁻¹ nodes around each of n candidates. Beyond a side's rim, some are repeated."""

    rows: Indices  # (n,): among this rank's candidates
    dofs: Indices  # (n, s·d): the torn ones of all ranks, node by node
    rigid: Array  # (n, s·d, modes): the rigid motions, made orthonormal

    def strained(self, values: Array) -> Array:
        """Return values (n, s·d) less their rigid motion."""
        return np.asarray(values - (self.rigid @ (self.rigid.mT @ values[..., None]))[..., 0])


def stencils_of(trace: Trace, cuts: Cuts, first: int) -> Stencils:
    """Return those of a trace, given its first candidate."""
    sides, (member, *at) = trace.sides, np.nonzero(trace.chosen)
    d = len(at)
    steps = np.array([*product(*((-1, 0, 1) if axis.basis else (0,) for axis in sides.axes))]).T
    around = [
        (i[:, None] + step).clip(0, len(axis.functions) - 1)
        for i, step, axis in zip(at, steps, sides.axes, strict=True)
    ]
    index = [axis.functions[i] for axis, i in zip(sides.axes, around, strict=True)]
    nodes = cuts.at(trace.pieces[member, None], index)
    points = np.moveaxis(sides.interpolate(sides.points)[:, member[:, None], *around], 0, 2)
    points = points - points.mean(axis=1, keepdims=True)
    modes = rigid_motions((points / np.abs(points).max(axis=(1, 2), keepdims=True)).reshape(-1, d))
    return Stencils(
        rows=first + np.arange(len(member)),
        dofs=(d * nodes[..., None] + np.arange(d)).reshape(len(member), -1),
        rigid=np.linalg.qr(modes.reshape(len(member), -1, modes.shape[2]))[0],
    )


def seal(space: Space, stencils: Sequence[Stencils], areas: Array, free: Rows, leak: Array) -> Rows:
    """Return the terms, from the torn dofs to this rank's candidates. Collective.

    Args:
        areas: The weight of each candidate in the sum of the conditions.
        free: From the membrane's unknowns to the torn dofs. It leaves out what is held.
        leak: What that sum lacks of the flux, for each of this rank's unknowns.
    """
    # The work is done on the torn dofs that this rank's stencils use.
    used = np.unique(np.concatenate([np.zeros(0, int), *(p.dofs for p in stencils)], axis=None))
    stencils = [replace(part, dofs=np.searchsorted(used, part.dofs)) for part in stencils]
    size, bounds = len(used), space.components * space.rank_bounds
    picked = Rows.of(space.comm, size, bounds, (np.arange(size), used, 1.0))
    free, shape, stiffness = picked @ free, (len(areas), size), csr_array((size, size))
    for part in stencils:
        weights, (count, width, modes) = np.abs(areas[part.rows]), part.rigid.shape
        whole = np.bincount(part.dofs.ravel(), np.repeat(weights, width), size)
        rigid = _rows(
            np.arange(count * modes),
            np.repeat(part.dofs, modes, axis=0),
            np.sqrt(weights)[:, None, None] * part.rigid.mT,
            (count * modes, size),
        )
        stiffness = csr_array(stiffness + diags_array(whole) - rigid.T @ rigid)
    glued = free.transposed_times(free.after(stiffness))
    motion = free.times(_solved(glued, leak, space.components))
    terms = csr_array(shape)
    for part in stencils:
        # The second pass removes the round-off of a large rigid motion.
        stresses = part.strained(part.strained(motion[part.dofs]))
        stresses *= np.sign(areas[part.rows, None])
        terms = terms + _rows(part.rows, part.dofs, stresses, shape)
    return picked.after(terms)


def _rows(rows: Indices, columns: Indices, values: Array, shape: tuple[int, int]) -> csr_array:
    return csr_array((values.ravel(), (rows.repeat(columns.shape[1]), columns.ravel())), shape)


def _solved(stiffness: Rows, forces: Array, c: int) -> Array:
    """Return the membrane's motion. Forces on nodes that it does not reach are left out."""
    comm = stiffness.comm
    scales = stiffness.matrix.diagonal(stiffness.first).reshape(-1, c).sum(axis=1).repeat(c)
    bedding = csr_array(diags_array(np.where(scales > 0, _BEDDING * scales, 1)))
    bedded = stiffness.matrix + Rows.diagonal(comm, bedding, stiffness.bounds).matrix
    with Keeper(comm) as keep:
        solver = keep(PETSc.KSP().create(keep.comm))
        solver.setOperators(keep.matrix(stiffness.with_matrix(bedded), c))
        solver.setType("cg")
        solver.getPC().setType("pbjacobi")
        solver.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)  # type: ignore[arg-type]
        solver.setTolerances(rtol=_RTOL, atol=0, divtol=1 / _BEDDING)
        load, motion = keep(new_vector(comm, forces * (scales > 0), c)), keep.vector(len(forces), c)
        solver.solve(load, motion)
        return np.array(motion.array_r)
