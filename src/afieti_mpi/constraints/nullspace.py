"""The null modes of each connected part: which the supports leave free, and which they impose.

For a solid these modes are the rigid motions, and for a scalar field the constants.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..base.arrays import Array, Indices
from ..base.errors import InputError
from ..geometry.wording import patch_list
from ..operators.surface import RobinIntegrals, SurfaceTerm
from ..parallel.comm import together, total
from ..problem.conditions import Robin
from .constraints import Constraints
from .dirichlet import DirichletDirections
from .runs import dyads
from .space import Space

# A mode is free if the supports resist it this much less than another. Resistance is quadratic in
# the normals, which may have only six digits.
_FREE = 1e-11

# Values that a null mode fits to this relative error, squared, are that mode but for round-off.
_EXACT_FIT = 1e-28

# The modes are evaluated at this many nodes at a time, so that they stay in the cache.
_NODES_AT_ONCE = 4096


class PartModes:
    """The null modes of each connected part, about its centre and scaled by its radius."""

    def __init__(self, space: Space) -> None:
        self._space = space
        low, high = space.mesh.summary.part_boxes.swapaxes(0, 1)
        self.centres: Array = (low + high) / 2
        self.radii: Array = np.linalg.norm(high - low, axis=1) / 2

    def at(self, parts: Indices | int, points: Array) -> Array:
        """Return the modes, (n, c, modes), at points of the given parts."""
        return self._space.mesh.null_modes((points - self.centres[parts]) / self.radii[parts, None])

    def inner_products(self, parts: Indices, left: Array, right: Array) -> Array:
        """Return, for each part, leftᵀ·right over the rows that lie in it. Collective."""
        sums = np.zeros((len(self.radii), left.shape[1], right.shape[1]))
        order = np.argsort(parts, kind="stable")
        found, starts = np.unique(parts[order], return_index=True)
        for part, rows in zip(found, np.split(order, starts[1:]), strict=False):
            sums[part] = left[rows].T @ right[rows]
        return total(self._space.comm, sums)


@dataclass(frozen=True, eq=False)
class FreeModes:
    """The null modes of one connected part that no support resists."""

    part: int
    amplitudes: Array  # (modes, free ones): orthonormal combinations of those of `PartModes`


class NullModeFit:
    """The least-squares fit of each part's null modes to the constraints' values g.

    The solvers work with g less this fit, so that round-off from a large rigid displacement does
    not swamp small strains. Making the fit and calling it are collective.
    """

    def __init__(self, constraints: Constraints) -> None:
        self._space, directions = constraints.space, constraints.dirichlet
        space = self._space
        self._modes = PartModes(space)
        node, vectors = directions.rows
        nodes = directions.torn_nodes[node]
        self._parts = space.mesh.parts[space.piece_of(nodes)]
        modes = self._modes.at(self._parts, space.block_points[nodes])
        self._rows = np.einsum("nc,ncm->nm", vectors, modes)
        if constraints.slip:
            masters = constraints.copies.masters
            modes = self._modes.at(
                space.mesh.parts[space.piece_of(masters)], constraints.copies.points
            )
            self._rows = constraints.dirichlet_rows().times(modes.reshape(-1, modes.shape[2]))
        gram = self._modes.inner_products(self._parts, self._rows, self._rows)
        self._inverse = np.linalg.pinv(gram, rtol=1e-14, hermitian=True)

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """Return the amplitudes of the fit, (parts, modes), and what it leaves of the values."""
        fit, rest = np.zeros(self._inverse.shape[:2]), values
        for _ in range(2):  # the second pass mends the round-off of the normal equations
            right = self._modes.inner_products(self._parts, self._rows, rest[:, None])
            fit += (self._inverse @ right)[..., 0]
            rest = values - (self._rows * fit[self._parts]).sum(axis=1)
        left, given = total(self._space.comm, [rest @ rest, values @ values])
        return fit, rest if left > _EXACT_FIT * given else np.zeros_like(rest)

    def add(self, amplitudes: Array, field: Array) -> None:
        """Add the modes with these amplitudes to a torn vector. It does not communicate."""
        space = self._space
        if not amplitudes.any():
            return
        parts = np.repeat(space.mesh.parts, np.diff(space.bounds))
        for start in range(0, space.nodes, _NODES_AT_ONCE):
            run = slice(start, start + _NODES_AT_ONCE)
            modes = self._modes.at(parts[run], space.points[run])
            field[space.dofs[run]] += np.einsum("ncm,nm->nc", modes, amplitudes[parts[run]])


def free_modes(directions: DirichletDirections, springs: Array | float = 0.0) -> list[FreeModes]:
    """Return the free null modes of each part that has any, the same on every rank. Collective.

    A roller counts with its true normals. `springs`, of shape (parts, modes, modes) and of size
    about 1, is how much other supports resist the modes.
    """
    space = directions.space
    modes, parts = PartModes(space), space.mesh.parts[space.piece_of(directions.torn_nodes)]
    resisted = directions.true_projectors @ modes.at(parts, directions.greville_points)
    rows = resisted.reshape(-1, resisted.shape[2])
    resistance = modes.inner_products(np.repeat(parts, space.components), rows, rows)
    values, vectors = np.linalg.eigh(_of_size_one(resistance) + springs)
    is_free = values <= _FREE * values[:, -1:]
    return [
        FreeModes(part, vectors[part][:, is_free[part]])
        for part in np.flatnonzero(is_free.any(axis=1)).tolist()
    ]


def spring_resistance(space: Space, terms: RobinIntegrals) -> Array:
    """Return how surface terms resist each part's modes, as `free_modes` takes it. Collective.

    Any spring counts, however soft, so only the directions in which it acts are kept.
    """

    def directions(robin: Robin, points: Array, normals: Array) -> Array:
        moduli = robin.coefficient(points, normals)
        if robin.normal:
            return np.asarray(dyads(normals) * moduli.any(axis=(1, 2), keepdims=True))
        return 1.0 * (moduli > 0)

    plain = [replace(robin, coefficient=partial(directions, robin)) for robin in terms.conditions]
    with together(space.comm):
        term = SurfaceTerm(space.mesh, replace(terms, conditions=plain))
    (nodes, components), part_modes = space.locate(term.dofs), PartModes(space)
    parts = space.mesh.parts[space.piece_of(nodes)]
    modes = part_modes.at(parts, space.points[nodes])[np.arange(len(nodes)), components]
    return _of_size_one(part_modes.inner_products(parts, modes, term.block @ modes))


def _of_size_one(matrices: Array) -> Array:
    sizes = np.trace(matrices, axis1=1, axis2=2)[:, None, None]
    return np.asarray(matrices / np.where(sizes > 0, sizes, 1))


def refuse_free_modes(space: Space, free: Sequence[FreeModes]) -> None:
    """Raise an InputError that names the first free part and its motion, if any. Collective."""
    if not free:
        return
    mesh, summary, part = space.mesh, space.mesh.summary, free[0].part
    own = [mesh.pieces[k].patch for k in np.flatnonzero(mesh.parts == part)]
    patches = patch_list(np.unique(np.concatenate(space.comm.allgather(own))).astype(int))
    if space.components == space.dimension:
        motion = _describe_motion(free[0], PartModes(space))
        cure = "add a support that stops it, or set free = true in [analysis]"
    else:
        motion = "can take on any constant value"
        cure = "give that part a temperature or convection in a [[heat]]"
    # A gap or a slit may be what has set a part loose.
    notes = summary.warnings[:2] if len(summary.part_boxes) > 1 else ()
    also = "".join(f". Note that {note.removeprefix(summary.source)}" for note in notes)
    with together(space.comm):
        raise InputError(f"{summary.source}{patches} {motion}; {cure}{also}")


def _describe_motion(free: FreeModes, modes: PartModes) -> str:
    """Say along which directions a solid can slide, or else about which axis it can spin."""
    centre, radius, motions = modes.centres[free.part], modes.radii[free.part], free.amplitudes
    d = len(centre)
    if motions.shape[0] == motions.shape[1]:
        return "can slide and spin freely: no support holds that part"
    squared_cosines, vectors = np.linalg.eigh(motions[:d] @ motions[:d].T)
    slides = vectors[:, squared_cosines > 1 - 100 * _FREE]
    if slides.size:
        axes = np.eye(d)[:, (slides**2).sum(axis=1) > 1 - 100 * _FREE]
        directions = axes if axes.shape == slides.shape else slides
        return "can slide along " + " and along ".join(map(_describe_direction, directions.T))
    shift, spin = np.r_[motions[:d, 0], 0][:3], np.r_[0, 0, motions[d:, 0]][-3:]
    pivot = centre + radius * np.cross(spin, shift)[:d] / (spin @ spin)
    pivot[np.abs(pivot) < 1e-6 * radius] = 0
    through = ", ".join(f"{x:.4g}" for x in pivot)
    return f"can spin about {_describe_direction(spin)}, through ({through})"


def _describe_direction(vector: Array) -> str:
    largest = int(np.abs(vector).argmax())
    unit = np.round(vector / np.linalg.norm(vector) * np.sign(vector[largest]), 4) + 0.0
    return "xyz"[largest] if unit[largest] == 1 else f"({', '.join(f'{x:g}' for x in unit)})"
