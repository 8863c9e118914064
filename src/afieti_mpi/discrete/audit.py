"""Comparing what the supports hold on this mesh, and in an answer, with what the user asked for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..base.arrays import Array, Indices
from ..constraints.cuts import Cuts
from ..fem.footprint import Footprint, HeldSides, footprint, footprint_warnings, in_own_functions
from ..fem.grid import GridBasis
from ..fem.quadrature import Quadrature
from ..fem.scattered import ScatteredBasis
from ..mesh.cells.atlas import Points
from ..mesh.cutouts import from_block
from ..mesh.local import LocalMesh
from ..mesh.regions import NO_NODE, coordinate_range, nothing_picked, rows, without_round_off
from ..parallel.comm import in_step, together, total
from ..problem.conditions import Dirichlet, EssentialCondition, Place, Roller

# An answer may miss a support by this share of the range of its displacements.
_TOLERANCE = 0.02
_ROUND_OFF = 1e-9  # as a share of the largest displacement
_IDLE = 1e-4  # a support with this share of the largest force carries nothing
_COLLAPSED = 1e-6  # a point with this share of its side's largest area element has no normal


@dataclass(frozen=True, eq=False)
class _Samples:
    """Points of a support's true place on like sides, with the k functions that reach each."""

    points: Points
    sides: HeldSides
    functions: Indices  # (n, k): their places in the flat `sides.nodes`
    values: Array  # (n, k)

    def of(self, coefficients: Array) -> Array:
        """Return a field (n, c), given its coefficients (c, m, n₁, …, n_d) on the sides."""
        own = in_own_functions(self.sides.batch, coefficients).reshape(len(coefficients), -1)
        return np.asarray(np.einsum("nk,cnk->nc", self.values, own[:, self.functions]))


class SupportAudit:
    """The supports' places on a mesh. Making it refuses one that holds nothing. All is collective.

    `warnings` has those that are known before a solve, and `rules` the quadrature of each place.
    `areas` has the area that each support asks for, and that which it holds.
    """

    def __init__(
        self, comm: MPI.Intracomm, mesh: LocalMesh, supports: Sequence[EssentialCondition]
    ) -> None:
        self._comm, self._mesh = comm, mesh
        self._samples: list[list[_Samples]] = []
        self.rules: list[Quadrature] = []
        sums = np.zeros((len(supports), 4))
        with in_step(comm) as allreduce:
            for support, row in zip(supports, sums, strict=True):
                found = footprint(mesh, support.place, allreduce, allreduce.join)
                row[:] = allreduce(found.sums)
                self.rules.append(found.rule)
                is_thin = isinstance(support, Dirichlet) and not row[0]
                self._samples.append(list(_samples(found)) if is_thin else [])
        self.areas = sums[:, :2]
        self.warnings: list[str] = []
        for support, row in zip(supports, sums, strict=True):
            if not row[2]:
                refuse_empty(comm, mesh, support.place, NO_NODE)
            self.warnings += footprint_warnings(support.place, row)

    def thin_points(self, forces: Array) -> list[tuple[Quadrature, Points]]:
        """Return the samples of the supports without an area, given each support's total force.

        A single point that carries nothing is left out.
        """
        sizes, found = np.linalg.norm(forces, axis=1), []
        for k in np.flatnonzero(self.areas[:, 0] == 0).tolist():
            points = [samples.points for samples in self._samples[k]]
            places = np.vstack(
                [np.empty((0, self._mesh.dimension)), *(p.positions for p in points)]
            )
            ends = [places.max(axis=0, initial=-np.inf), (-places).max(axis=0, initial=-np.inf)]
            extent = total(self._comm, ends, MPI.MAX).sum(axis=0).max()
            if extent > 2 * self._mesh.tolerance or sizes[k] > _IDLE * sizes.max():
                found += [(self.rules[k], some) for some in points]
        return found

    def verify(self, supports: Sequence[EssentialCondition], cuts: Cuts, torn: Array) -> list[str]:
        """Return the warnings on how a torn answer meets supports without an area.

        No knot can follow a line across the elements, so only some of its points are held.

        A support is met only to the error of interpolation if its value varies, and a later one or
        a roller may override it. Wherever one of these is possible, only the part of a miss counts
        that comes from functions which the support leaves free.
        """
        comm, mesh = self._comm, self._mesh
        if self.areas[:, 0].all():
            return []
        field = cuts.unclamped(torn)[cuts.space.dofs]
        if mesh.summary.cutouts:
            field = cuts.reaching().times(field)
        with together(comm):
            found = [
                _misses(support, samples, field)
                for support, samples in zip(supports, self._samples, strict=True)
            ]
            ends = np.array([(sign * field).max(axis=0, initial=-np.inf) for sign in (1, -1)])
        own = np.array([[m.max(initial=0) for m in row[:2]] for row in found]).reshape(-1, 2)
        ends, worst = np.split(total(comm, np.r_[ends.ravel(), own.ravel()], MPI.MAX), [ends.size])
        spread = np.linalg.norm(ends.reshape(2, -1).sum(axis=0))
        allowed = _TOLERANCE * spread + _ROUND_OFF * np.abs(ends).max()
        whole, free = worst.reshape(-1, 2).T
        # It, or a later support, is not zero.
        moving = np.cumsum([_may_move(support) for support in supports][::-1])[::-1] > 0
        has_roller = any(isinstance(support, Roller) for support in supports)
        warnings = []
        for number, support in enumerate(supports):
            clamps = isinstance(support, Dirichlet) and len(support.components) == mesh.components
            exact = _is_constant(support) if support is supports[-1] else not moving[number]
            strict = exact and (clamps or not has_roller)
            if (miss := (whole if strict else free)[number]) > allowed:
                points, misses = found[number][2], found[number][0 if strict else 1]
                at = self._where(points[misses >= (1 - _ROUND_OFF) * miss])
                warnings.append(
                    f"{support.place.label}: the answer misses it by {miss:.3g} at ({at}), which "
                    f"is {100 * miss / max(spread, miss):.0f}% of the range of the answer; the "
                    "mesh holds its place only roughly, so refine it there, or put a patch "
                    "boundary along it"
                )
        return warnings

    def _where(self, points: Array) -> str:
        """Return the text of the first of the points that some ranks have found."""

        def first(some: list[list[float]]) -> list[list[float]]:
            return sorted(some, key=lambda p: [round(x / self._mesh.tolerance) for x in p])[:1]

        (found,) = first([p for some in self._comm.allgather(first(points.tolist())) for p in some])
        return ", ".join(f"{x:.5g}" for x in without_round_off(np.array(found)))


def _is_constant(support: EssentialCondition) -> bool:
    return bool(getattr(support.value, "constant", False))


def _may_move(support: EssentialCondition) -> bool:
    return not _is_constant(support) or bool(support.value(np.zeros((1, 3))).any())


def _misses(
    support: EssentialCondition, samples: Sequence[_Samples], field: Array
) -> tuple[Array, Array, Array]:
    """Return at each sample the miss of a field, its part from free functions, and the point."""
    if not samples or isinstance(support, Roller):
        return np.empty(0), np.empty(0), np.empty((0, 1))
    points = Points.joined([s.points for s in samples])
    columns = []
    for s in samples:
        u, free = np.moveaxis(field[s.sides.nodes], -1, 0), ~s.sides.chosen[None]
        columns.append((s.of(u), s.of(u * free), s.of(1.0 * free)))
    *parts, exposure = map(np.concatenate, zip(*columns, strict=True))
    wanted = np.nan_to_num(support.value(points.positions), posinf=0, neginf=0)
    wanted, *parts = (part[:, support.components] for part in (wanted, *parts))
    whole = np.linalg.norm(parts[0] - wanted, axis=1)
    free = np.minimum(whole, np.linalg.norm(parts[1] - exposure * wanted, axis=1))
    return whole, free, points.positions


def _samples(found: Footprint) -> Iterator[_Samples]:
    """Yield the points of a place that lie on the knots, between them, or at Greville points."""
    for sides in found.sides:
        group = sides.batch
        piece, grid = group.pieces[0], []
        for axis, (own, whole) in enumerate(zip(piece.bases, piece.whole.bases, strict=True)):
            t = from_block(piece, axis, whole.greville)
            grid.append(np.union1d(own.edges, [*t[(t > 0) & (t < 1)], *own.middles]))
        basis = GridBasis.at(group, grid)
        inside = found.rule.cells.integrand.inside(rows(basis.x)).reshape(basis.shape)
        points = basis.points(inside & (basis.dx > _COLLAPSED * basis.dx.max(1, keepdims=True)))
        if len(points.chart):
            nodes, values = ScatteredBasis.of_rule(group, points).functions()
            yield _Samples(points, sides, np.searchsorted(sides.nodes.ravel(), nodes), values)


def refuse_empty(comm: MPI.Intracomm, mesh: LocalMesh, place: Place, what: str = "nothing") -> None:
    """Raise on every rank the error for a place that picks nothing. Collective."""
    low, high = coordinate_range(mesh, place)
    box = np.array([total(comm, low, MPI.MIN), total(comm, high, MPI.MAX)])
    with together(comm):
        raise nothing_picked(place, box, what)
