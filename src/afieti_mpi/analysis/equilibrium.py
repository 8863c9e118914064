"""The resultants of sections from the equilibrium of the body behind them.

Integrated over a cut, the stress of a coarse mesh misses the true force by several percent. But
the loads and the nodal reactions balance exactly, so the force follows from those on one side.
That leaves open only the directions in which the plane also cuts a support, or an interface to the
patches that the section leaves out. Those come from the stress.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from ..base.arrays import Array, Indices, Mask
from ..operators.algebra import Operator
from ..parallel.comm import together, total
from ..parallel.petsc import multiply
from ..physics.solid import rigid_motions
from ..problem.conditions import AnyLoad, Densities, MassLoad, VolumeLoad
from ..results.sites import Sites
from .static import LoadCase, Static

# An eigenvalue below this share of the largest is zero but for the rounding of a geometry's digits.
_ZERO = 1e-9


@dataclass(frozen=True, eq=False)
class _Behind:
    """What lies behind one section."""

    at: Array
    condition: str  # holds behind the plane
    inside: Mask  # (torn nodes,): those of the section's patches
    held: Indices  # the glued nodes behind the plane that supports, springs or other patches act on
    open: Array  # (motions, motions): projects resultants onto what equilibrium leaves open
    known: WeakKeyDictionary[AnyLoad, Array]  # the resultants of loads that may come again


class Statics:
    """The bodies behind a problem's sections. Making it, and calling it, is collective."""

    def __init__(self, sites: Sites, static: Static, densities: Densities) -> None:
        constraints = static.constraints
        self._static, self._space, self._densities = static, static.space, densities
        space, d = constraints.space, constraints.space.dimension
        self._masters = constraints.copies.masters
        # The glued node's rows of Σ n⊗n, over the directions n in which something acts on it.
        acting = np.zeros((len(self._masters), d, d))
        node, directions = constraints.dirichlet.rows
        outer = directions[:, :, None] * directions[:, None]
        np.add.at(acting, constraints.dirichlet.nodes[node], outer)
        if static.surface:
            blocks = np.zeros((space.nodes, d, d))
            if len(static.surface.dofs):
                rows, columns = np.broadcast_arrays(space.dofs[:, :, None], space.dofs[:, None])
                blocks = static.surface.matrix[rows.ravel(), columns.ravel()].reshape(blocks.shape)
            acting += _ranges(np.stack([self._glued(row) for row in blocks.swapaxes(0, 1)], axis=1))
        # Unlike a control point, the image of a node's Greville point lies on the node's faces.
        images = [p.geometry.values([b.greville for b in p.bases]) for p in space.mesh.pieces]
        places = np.hstack([np.empty((d, 0)), *(image.reshape(d, -1) for image in images)]).T
        self._sections = []
        for section in sites.sections:
            cut, chosen = section.cut, np.zeros(len(images), bool)
            chosen[section.members] = True
            inside = np.repeat(chosen, np.diff(space.bounds))
            bordering = self._glued(~inside[:, None])[:, 0] > 0
            held = _ranges(acting + bordering[:, None, None] * np.eye(d))
            behind = (places - cut.at) @ cut.normal < section.offset
            size = sites.finder.size
            terms = zip(cut.normal.tolist(), "xyz", cut.at.tolist(), strict=False)
            height = " + ".join(f"({n!r}) * ({x} - ({at!r}))" for n, x, at in terms if n)
            self._sections.append(
                _Behind(
                    cut.at,
                    f"{height} < {section.offset!r}",
                    inside,
                    np.flatnonzero(behind[self._masters] & held.any(axis=(1, 2))),
                    self._left_open(section.members, held, behind, (places - cut.at) / size, size),
                    WeakKeyDictionary(),
                )
            )

    def __call__(self, case: LoadCase, field: Array) -> Array | None:
        """Return `Solved.statics` of a torn displacement, or None under a host's nodal forces."""
        if case.loads is None:
            return None
        static, space, found = self._static, self._space, []
        nodal = case.loading.forces
        rates = static.relief.rates(nodal) if static.relief else None
        # K·u − f is what the supports, the springs and its neighbours exert on each piece.
        forces = Operator.of(static.stiffness).times(field) - nodal
        if rates is not None:
            forces += static.set_up_mass().times(rates)
        for section in self._sections:
            balance = np.zeros(len(section.open))
            if not np.allclose(section.open, np.eye(len(balance))):
                # Between pieces of the section, the nodal forces cancel as they are glued.
                reactions = self._glued(forces[space.dofs] * section.inside[:, None])[section.held]
                work = self._work(section, self._masters[section.held], reactions)
                work += sum(self._load(section, load) for load in case.loads)
                balance = total(space.comm, self._inertia(section, rates) - work)
            found.append([balance - section.open @ balance, *section.open])
        return np.array(found)

    def _load(self, section: _Behind, load: AnyLoad) -> Array:
        """Return our share of the resultants of a load behind a section."""
        if load in section.known:
            return section.known[load]
        forces = self._static.loads.integrate([load], within=section.condition).forces
        nodes = np.flatnonzero(section.inside & forces[self._space.dofs].any(axis=1))
        work = self._work(section, nodes, forces[self._space.dofs[nodes]])
        # A cut volume is costly, and cases share their weight. A function may change its values.
        if isinstance(load, VolumeLoad | MassLoad) and load.formula and not load.formula.opaque:
            section.known[load] = work
        return work

    def _work(self, section: _Behind, nodes: Indices, forces: Array) -> Array:
        """Return the resultants of forces (n, d) at some torn nodes."""
        motions = rigid_motions(self._space.points[nodes] - section.at)
        return np.asarray(np.einsum("ni,nim->m", forces, motions))

    def _inertia(self, section: _Behind, rates: Array | None) -> Array:
        """Return our share of ∫ ρ·a·r behind a section, for each rigid motion r about its point."""
        sums, dofs = np.zeros(len(section.open)), self._space.dofs[section.inside]
        if rates is None:
            return sums
        for k in range(len(sums)):

            def motion(points: Array, k: int = k) -> Array:
                return rigid_motions(points - section.at)[:, :, k]

            load = MassLoad("inertia", None, motion, densities=self._densities)
            momenta = self._static.loads.integrate([load], within=section.condition).forces
            sums[k] = np.vdot(momenta[dofs], rates[dofs])
        return sums

    def _glued(self, values: Array) -> Array:
        """Sum values (torn nodes, d or 1) over the copies of each node, giving (glued nodes, d)."""
        sums = multiply(
            self._static.constraints.prolongation, self._space.scatter(values), transposed=True
        )
        return sums.reshape(-1, self._space.dimension)

    def _left_open(
        self, members: Sequence[int], held: Array, behind: Mask, arms: Array, size: float
    ) -> Array:
        """Return the projector onto the resultants that the split of the held nodes cannot tell.

        `held` projects onto the directions held at each glued node. A direction is open if it is
        held at two neighbouring nodes on either side of the plane. `arms` are in units of `size`.
        """
        space, d = self._space, self._space.dimension
        copies = [
            multiply(self._static.constraints.prolongation, held[:, k].ravel()) for k in range(d)
        ]
        gram = np.zeros((3 * (d - 1),) * 2)
        with together(space.comm):
            pairs = [np.zeros((2, 0), int)]
            for k in members:
                nodes = np.arange(space.bounds[k], space.bounds[k + 1]).reshape(space.shapes[k])
                for axis in range(d) if np.ptp(1 * behind[nodes]) else ():
                    ends = np.array([np.delete(nodes, end, axis).ravel() for end in (0, -1)])
                    pairs.append(ends[:, behind[ends[0]] != behind[ends[1]]])
            both = np.hstack(pairs)
            values, vectors = np.linalg.eigh(
                np.stack([c[space.dofs[both]] for c in copies], axis=2)
            )
            # On the finer side of a nested interface, a node is held if all of its masters are.
            projectors = vectors * (values > 0.9)[..., None, :] @ vectors.swapaxes(2, 3)
            for own, other, nodes in zip(projectors, projectors[::-1], both, strict=True):
                work = (other @ own @ rigid_motions(arms[nodes])).reshape(-1, len(gram))
                gram += work.T @ work
        values, vectors = np.linalg.eigh(total(space.comm, gram))
        basis = vectors[:, values > _ZERO * max(values[-1], 1)]
        units = np.where(np.arange(len(gram)) < d, 1.0, size)
        return np.asarray(units[:, None] * (basis @ basis.T) / units)


def _ranges(matrices: Array) -> Array:
    """Return the projectors onto the ranges of positive semidefinite matrices (n, d, d)."""
    projectors, some = np.zeros_like(matrices), matrices.any(axis=(1, 2))
    values, vectors = np.linalg.eigh(matrices[some])
    kept = values > _ZERO * values[:, -1:]
    projectors[some] = vectors * kept[:, None] @ vectors.swapaxes(1, 2)
    return projectors
