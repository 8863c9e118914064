"""What the estimated errors ask of the next mesh, and the points at which they never settle."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, product
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ...base.arrays import Array, Mask
from ...fem.grid import GridBasis
from ...mesh.piece import Piece
from ...mesh.planning.adaptation import Slabs
from ...parallel.comm import together, total
from ...results.frame import Frame
from ...results.sample import Sample
from ...results.sites.located import Sites
from ...splines.nurbs import cofactors
from .smoothing import middles_of

# The error of the stress peaks at the ends of an element, at about this many times its mean.
_PEAK = 2.0
# A probe's stress counts as at least this share of the body's mean.
_LEAST_STRESS = 0.25
# To confirm a probe's stress, the worst error near it must fall by this factor.
_CONFIRMING = 3.0
# A step aims this many times lower than a probe needs, since its forecast is rough.
_MARGIN = 3.0
# At a singular point the error per volume grows as its element shrinks, by this factor at least.
_SHRUNK = 2.0
# A point is named only if its error per volume is this share of the body's mean energy density.
_NOTICEABLE = 1e-3
# A probe lies on a singular point if its foreseen error stays above the first number, while its
# stress grows by more than the second in each of three steps.
_DOUBT, _GROWTH = 0.02, 0.05
_MOST_NAMED = 4


class WorstElement(NamedTuple):
    """The element of a piece in which the error per volume is highest."""

    density: float
    volume: float
    point: Array  # its corner with the highest stress


@dataclass(frozen=True, eq=False)
class RefinementIndicators:
    """The errors of all solutions on one mesh. Every method is collective."""

    solutions: Sequence[Frame]  # with their errors
    middles: Sequence[GridBasis]  # of each of our pieces
    volume: float  # of the body
    stresses: Array  # (solutions, probes, components): the stress, or the heat flux
    references: Array  # (solutions, probes): the size against which it is measured
    # Per piece, (probes, d, e₁, …): the error that each direction of each element is foreseen to
    # give each probe's stress, as a share of its reference.
    doubts: Sequence[Array]

    @staticmethod
    def of(solutions: Sequence[Frame], sites: Sites) -> "RefinementIndicators":
        first = solutions[0]
        probes = [sites.at_probes(frame) for frame in solutions]
        name = "heat_flux" if first.conduction else "stress"
        points = np.reshape([probe["at"] for probe in probes[0]], (-1, first.dimension))
        stresses = np.array([[np.ravel(probe[name]) for probe in row] for row in probes])
        stresses = stresses.reshape(len(solutions), len(points), -1 if len(points) else 0)
        with together(first.comm):
            middles = [middles_of([piece]) for piece in first.pieces]
            volumes = [middle.by_axis(middle.dx)[0] for middle in middles]
        # A squared stress is about twice the shear modulus times the density of a(u, u).
        moduli = [
            piece.modulus if first.conduction else 2 * piece.modulus for piece in first.pieces
        ]
        sums = np.array([volume.sum() for volume in volumes])
        whole, compliance = total(first.comm, [sums.sum(), (sums / moduli).sum()])
        works = np.array(
            [s.work if s.conduction else 2 * (s.strain_energy or 0.0) for s in solutions]
        )
        least = _LEAST_STRESS * np.sqrt(works / compliance)[:, None]
        references = np.maximum(np.linalg.norm(stresses, axis=2), least + 1e-300)
        doubts = []
        for k, (middle, volume, modulus) in enumerate(zip(middles, volumes, moduli, strict=True)):
            errors = np.array(
                [(s.errors or ())[k] * w for s, w in zip(solutions, works, strict=True)]
            )
            misses = _PEAK * np.sqrt(modulus * errors / volume.clip(1e-300))
            shares = np.empty((len(points), *misses.shape[1:]))
            for share, point, sizes in zip(shares, points, references.T, strict=True):
                worst = np.einsum("s...,s->s...", misses, 1 / sizes).max(axis=0)
                share[:] = worst * _influence(middle, point)
            doubts.append(shares)
        return RefinementIndicators(solutions, middles, whole, stresses, references, doubts)

    @property
    def estimate(self) -> float:
        """The largest estimate of any case, and of the conduction behind them."""
        return max(frame.estimated_error or 0.0 for frame in self._fields)

    def probe_errors(self) -> Array:
        """Return the largest relative error that an element is foreseen to give each probe."""
        own = np.zeros(self.references.shape[1])
        for doubts in self.doubts:
            own = np.maximum(own, doubts.max(axis=tuple(range(1, doubts.ndim))))
        return total(self.solutions[0].comm, own, MPI.MAX)

    def changes(self, before: "RefinementIndicators") -> Array:
        """Return the relative change of each probe's stress since an earlier mesh."""
        steps = np.linalg.norm(self.stresses - before.stresses, axis=2)
        return np.asarray((steps / self.references).max(axis=0))

    def slabs(self, accuracy: float, unsettled: Mask) -> dict[int, list[Slabs]]:
        """Return what the slabs along each axis of our pieces ask for, by the pieces' numbers."""
        worst = self.probe_errors().clip(1e-300)
        scales = np.where(unsettled, np.maximum(_MARGIN / accuracy, _CONFIRMING / worst), 0.0)
        found = {}
        for k, piece in enumerate(self.solutions[0].pieces):
            errors, axes = self._errors(k), range(len(piece.bases))
            needs = np.einsum("p...,p->p...", self.doubts[k], scales).max(axis=0, initial=0)
            across = [tuple(b for b in axes if b != a) for a in axes]
            found[piece.number] = [
                Slabs(errors[a].sum(axis=across[a]), needs[a].max(axis=across[a])) for a in axes
            ]
        return found

    def worst_elements(self) -> dict[int, WorstElement]:
        """Return the worst element of each of our pieces, by their numbers."""
        found = {}
        for k, piece in enumerate(self.solutions[0].pieces):
            volumes = self.middles[k].by_axis(self.middles[k].dx)[0].clip(1e-300)
            densities = np.array([(s.errors or ())[k].sum(0) / volumes for s in self._fields])
            field, *index = np.unravel_index(densities.argmax(), densities.shape)
            point = _worst_corner(self._fields[field], k, piece, index)
            found[piece.number] = WorstElement(densities.max(), volumes[*index], point)
        return found

    @property
    def _fields(self) -> list[Frame]:
        return [*self.solutions, *dict.fromkeys(h for s in self.solutions for h in s.heats)]

    def _errors(self, member: int) -> Array:
        return np.asarray(np.max([(s.errors or ())[member] for s in self._fields], axis=0))


def _influence(middles: GridBasis, point: Array) -> Array:
    """Return the share of each element's error of the stress that reaches a point.

    It is 1 next to the element, and falls like the field of a balanced load.
    """
    d = len(point)
    determinants, normals = cofactors(middles.jacobians)
    steps = np.abs(np.einsum("ia...,i...->a...", normals, point[:, None, None] - middles.x))
    widths = np.meshgrid(*(rule.weights for rule in middles.rules), indexing="ij")
    sizes = np.abs(determinants) * np.reshape(widths, (d, 1, -1))
    distances = middles.by_axis((steps / sizes.clip(1e-300)).max(axis=0))[0]
    return np.asarray(distances.clip(1) ** -(d + 1.0))


def _worst_corner(frame: Frame, member: int, piece: Piece, index: Sequence[np.intp]) -> Array:
    ends = [basis.edges[i : i + 2] for basis, i in zip(piece.bases, index, strict=True)]
    corners = np.array(list(product(*ends)))
    sample = Sample.at(frame, member, corners + 0.01 * (corners.mean(axis=0) - corners))
    sizes = np.linalg.norm(sample["heat_flux" if frame.conduction else "stress"][:, 0], axis=0)
    best = np.argmax(sizes >= (1 - 1e-4) * sizes.max())  # the first of equals, on any ranks
    return np.asarray(piece.geometry.at_points(corners[[best]], derivatives=False).values[:, 0])


def on_singular_points(sizes: Sequence[Array], doubts: Array) -> Mask:
    """Return which probes lie on a singular point, from their stresses' sizes in each step."""
    growing = np.diff(sizes[-4:], axis=0) > _GROWTH * np.array(sizes[-4:])[1:]
    return np.asarray((growing.sum(axis=0) == 3) & (doubts > _DOUBT))


class SingularPoints:
    """The first rank's record of the pieces whose worst element gets worse as it shrinks."""

    def __init__(self) -> None:
        self._last: dict[int, WorstElement] = {}
        self._singular: set[int] = set()

    def update(
        self, by_rank: Sequence[dict[int, WorstElement]], volume: float
    ) -> list[list[float]]:
        """Take the worst elements of a step, and return the singular points, worst first."""
        for number, worst in chain(*map(dict.items, by_rank)):
            last = self._last.setdefault(number, worst)
            if worst.density * volume < _NOTICEABLE:
                self._singular.discard(number)
            elif last.volume < _SHRUNK * worst.volume:
                continue
            elif worst.density > last.density:
                self._singular.add(number)
            elif worst.density < last.density / _SHRUNK:
                self._singular.discard(number)
            self._last[number] = worst
        found = [self._last[number] for number in sorted(self._singular)]
        found.sort(key=lambda worst: -round(np.log(worst.density), 3))
        points: list[Array] = []
        for worst in found:
            near = 2 * worst.volume ** (1 / len(worst.point))
            if all(np.linalg.norm(worst.point - point) > near for point in points):
                points.append(worst.point)
            if len(points) == _MOST_NAMED:
                break
        return [point.tolist() for point in points]
