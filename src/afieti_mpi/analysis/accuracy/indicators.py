"""Judging the solutions on a mesh by those on a richer one, and what that asks of the next mesh.

The difference of two solutions tells how large the error is. It does not tell its cause, since one
poor element spoils the answer far away. That is told by the detail of the richer solution: what
the poorer mesh's splines cannot follow of it, in each direction of each element.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from mpi4py import MPI

from ...base.arrays import Array, Mask
from ...mesh.local import LocalMesh
from ...mesh.planning.slabs import Slabs
from ...parallel.comm import together, total
from ...results.entries import Vibration
from ...results.frame import Frame
from ...results.norms import strain_energy
from ...results.sites.located import Sites
from .blocks import segments_of
from .comparison import Difference, Pair, differences
from .concentrations import Concentrations
from .curvature import are_small, radii_of
from .elements import ElementRow
from .scales import LEAST_STRESS, Zones, energies_and_volumes, share_that_counts
from .settling import causes, misses_of
from .singularities import Records, Singularities
from .smoothing import detail_energies

# The error over the difference, by the tips of the richer mesh. That still has a part of it.
_SHORTFALLS = 1.4, 1.25, 1.15, 1.1
# A zone's root-mean-square stress may be off by this many times the accuracy, and the energy norm
# of any one block by the second number.
_OF_STRESS, _OF_BLOCK = 1.5, 5.0
# The errors of at most so many zones add up in a step's goal.
_MOST_ADDED = 4
# Details that explain less than this share of the difference are not all of its cause.
_EXPLAINED = 0.25
# A cell may be this many half waves long. Young's modulus is about so many shear moduli. A strain
# counts up to the last number, at which a half wave is three times as long as the block is thick.
_OF_HALF_WAVE, _YOUNG, _CRUSHED = 1.5, 2.6, 0.1
# A locked solution misses all but this share of the energy at most, as far as a step is concerned.
_LEAST_FOUND = 0.05


@dataclass(frozen=True, eq=False)
class Verdict:
    """The error of one field. The numbers are equal on all ranks."""

    estimate: float  # for the report
    error: float  # what must be below the accuracy, in the worst zone
    details: Array  # (d, elements): the causes of the estimate, as shares of 1
    weighted: Array  # those of the error, whose sum is to fall to the accuracy's square
    miss: float = 0.0  # the worst at the probes, the paths and the peak
    misses: Array | None = None  # (d, elements): the causes of those
    evidence: Singularities | None = None
    floors: Array | None = None  # (d, elements): as those of `Concentrations`
    is_unbounded: bool = False  # whether a force or a support has no area
    singular_points: Sequence[tuple[float, Array]] = ()  # ours
    singular_probes: Sequence[int] = ()


@dataclass(frozen=True, eq=False)
class Judge:
    """Compares the fields on two meshes. Every method is collective.

    Attributes:
        mesh: The richer one, whose `elements` these are.
        sites: Those of the poorer one.
        depth: The tips that the richer mesh has within each other.
    """

    comm: MPI.Intracomm
    mesh: LocalMesh
    elements: ElementRow
    sites: Sites
    accuracy: float
    depth: int

    def of_fields(self, pairs: Sequence[Pair], earlier: Sequence[Records | None]) -> list[Verdict]:
        """Judge static answers and temperatures, given any records of each from the last step."""
        with together(self.comm):
            found = differences(self.elements, pairs)
        radii = radii_of(self.elements.blocks)
        judged = partial(self._of_field, [pair.richer for pair in pairs], radii)
        return list(map(judged, pairs, found, earlier or [None] * len(pairs)))

    def of_modes(self, pairs: Sequence[Pair]) -> list[Verdict]:
        """Judge each frequency or factor by the richer mesh's of the same rank in size."""
        loaded, of_stress = pairs[0].richer.prestress, np.zeros(())
        if loaded:  # the error of its stress is one cause of a factor's
            of_stress = self._details(pairs[0].poorer, loaded) / (2 * strain_energy(loaded))
        verdicts = []
        for poorer, richer in pairs:
            error, details = 0.0, np.zeros_like(self.elements.widths)
            if poorer.mode and richer.mode and richer.work:  # a rigid mode is exact
                ratio = abs(poorer.mode.eigenvalue / richer.mode.eigenvalue)
                error = abs((ratio**0.5 if isinstance(poorer.mode, Vibration) else ratio) - 1)
                details = self._shares(self._details(poorer, richer) / richer.work + of_stress)
            error *= _SHORTFALLS[self.depth] ** 2
            # A value's error is a squared one already.
            verdicts.append(Verdict(error, error, details, error * self.accuracy * details))
        if loaded and (mode := pairs[-1].richer.mode):
            verdicts.append(self._of_short_waves(loaded, abs(mode.eigenvalue)))
        return verdicts

    def _of_short_waves(self, loaded: Frame, factor: float) -> Verdict:
        """Ask for cells that can show every wave in which a block might buckle below a factor.

        Both meshes may miss a short one, as on the skin of a sandwich. No block buckles in shorter
        waves than it would as a strut on its own.
        """
        mesh, elements, blocks = self.mesh, self.elements, self.elements.blocks
        (energies, volumes), extents = energies_and_volumes(blocks, loaded), blocks.extents
        strains = factor * np.sqrt(energies / (_YOUNG * blocks.moduli * volumes))
        halves = extents.min(axis=1) * np.pi / np.sqrt(12 * strains.clip(1e-300, _CRUSHED))
        ratios = elements.widths * (extents.T / (_OF_HALF_WAVE * halves))[:, elements.members]
        misses = np.where(ratios > 1, self.accuracy * ratios**mesh.degree, 0)
        (miss,) = total(self.comm, [misses.max(initial=0)], MPI.MAX)
        return Verdict(0.0, 0.0, elements.own_widths, 0 * misses, miss, misses, floors=0 * misses)

    def with_errors(self, frame: Frame, verdict: Verdict) -> Frame:
        """Return a frame of the poorer mesh with its estimate. It does not communicate."""
        if frame.mode:
            return replace(frame, mode=replace(frame.mode, estimated_error=verdict.estimate))
        errors = self.elements.by_cell(verdict.estimate**2 * verdict.details)
        return replace(frame, estimated_error=verdict.estimate, errors=errors)

    def slabs(self, verdicts: Sequence[Verdict]) -> list[tuple[int, int, Slabs]]:
        """Return the block, the axis and what its slabs ask for in each piece, without messages."""
        errors = np.max([verdict.weighted for verdict in verdicts], axis=0)
        needs, needy, floors = np.zeros((3, *errors.shape))
        for verdict in verdicts:
            if verdict.misses is not None and verdict.floors is not None:
                own = np.where(verdict.misses > self.accuracy, verdict.misses / self.accuracy, 0)
                needs, needy = np.maximum(needs, own), needy + own**2 * verdict.details
                floors = np.maximum(floors, verdict.floors)
        rows = np.array([errors, needy, needs, floors])
        found = []
        for member, piece in enumerate(self.mesh.pieces):
            own = self.elements.of_piece(rows, member)
            for axis, segment in enumerate(segments_of(piece)):
                across = tuple(1 + k for k in range(len(piece.bases)) if k != axis)
                sums, largest = own[:2, axis].sum(across), own[2:, axis].max(across)
                middles = segment.whole.middles[segment.elements]
                found.append((piece.whole.number, axis, Slabs(middles, *sums, *largest)))
        return found

    def _of_field(
        self,
        every: list[Frame],
        radii: Array,
        pair: Pair,
        found: Difference,
        earlier: Records | None,
    ) -> Verdict:
        comm, elements = self.comm, self.elements
        sums = [found.missing.sum(), found.energy.sum(), found.unrestrained.sum()]
        missing, energy, unrestrained = total(comm, sums)
        counts = share_that_counts(missing, energy, unrestrained, *pair)
        if not counts:
            return Verdict(0.0, 0.0, 0 * elements.widths, 0 * elements.widths)
        details = self._details(*pair) + 1e-30 * missing
        in_cells = elements.cell_sum(details)
        shares = in_cells / in_cells.sum(axis=0)
        if total(comm, [details.sum()])[0] < _EXPLAINED * missing:
            details = details + shares * found.missing

        zones = Zones(elements.blocks)
        least = self._least_stress(zones, found) / np.sqrt(counts)
        is_small = are_small(elements, radii, shares)
        evidence = Singularities.of(elements, found, least, shares, is_small, self.depth, earlier)
        places = Concentrations.of(elements, every, found, least, shares)
        bounded = ~places.left_out
        open_details = details * ~places.spent
        worst, added, weights = self._ratios(zones, found, bounded)
        scale = counts * _SHORTFALLS[self.depth] ** 2
        goal = scale * min(added, _MOST_ADDED * worst) / max(1 - counts * worst, _LEAST_FOUND)
        misses, probes = misses_of(pair, found, evidence, places, least, self.sites)
        misses[misses <= self.accuracy] = 0
        misses = misses * np.sqrt(counts)
        apart = float(np.ptp(self.mesh.summary.part_boxes, axis=(0, 1)).max()) / 3
        sizes = LEAST_STRESS * found.stress / least
        points = evidence.worst_points(pair.richer, sizes, places.loaded, apart)
        volumes = elements.cell_sum(found.volume[None]).clip(1e-300)
        densities = elements.cell_sum(open_details) / volumes
        return Verdict(
            estimate=min(np.sqrt(scale * missing / max(energy, missing)), 1.0),
            error=np.sqrt(scale * worst),
            details=self._shares(details),
            weighted=goal * self._shares(open_details * bounded * weights[elements.members]),
            miss=total(comm, [misses.max(initial=0)], MPI.MAX)[0],
            misses=causes(comm, elements, elements.cell_maximum(misses), densities),
            evidence=evidence,
            floors=places.floors,
            is_unbounded=bool(total(comm, [places.loaded.any()])[0]),
            singular_points=points,
            singular_probes=probes,
        )

    def _ratios(self, zones: Zones, found: Difference, kept: Mask) -> tuple[float, float, Array]:
        """Return the worst squared error, the sum of the zones', and the weight of each piece."""
        rows = found.volume, found.missing, found.energy, found.missed_squares, found.squares
        volumes, missing, energies, missed, squares = self.elements.by_block(kept * np.array(rows))
        idle = zones.idle_energies(energies, volumes)
        references = np.maximum(energies, idle)
        squares = np.maximum(squares, 2 * self.elements.blocks.moduli * idle)
        errors, wholes, *of_stress = zones.sums(missing, references, missed, squares)
        wholes = np.maximum(wholes, errors).clip(1e-300)
        ratios = of_stress[0] / np.max(of_stress, axis=0).clip(1e-300) / _OF_STRESS**2
        ratios = np.maximum(ratios, errors / wholes)
        own = 1 / (_OF_BLOCK**2 * np.maximum(references, missing).clip(1e-300))
        (of_block,) = total(self.comm, [(own * missing).max(initial=0)], MPI.MAX)
        weights = (ratios / errors.clip(1e-300))[zones.labels]
        weights = np.where(own * missing > self.accuracy**2, np.maximum(weights, own), weights)
        return max(ratios.max(), of_block), max(ratios.sum(), of_block), weights

    def _least_stress(self, zones: Zones, found: Difference) -> Array:
        """Return the stress that counts at least in each element: a share of its zone's mean."""
        rows = np.array([found.volume, found.energy, found.squares])
        volumes, energies, squares = self.elements.by_block(rows)
        idle = 2 * self.elements.blocks.moduli * zones.idle_energies(energies, volumes)
        sums, volumes = zones.sums(np.maximum(LEAST_STRESS**2 * squares, idle), volumes)
        means = np.sqrt(sums / volumes.clip(1e-300)).clip(1e-150)
        return np.asarray(means[zones.labels][self.elements.members])

    def _details(self, poorer: Frame, richer: Frame) -> Array:
        targets = [piece.whole.bases for piece in poorer.pieces]
        found = detail_energies(self.elements.blocks, richer.pieces, richer.dofs, targets)
        return self.elements.joined(found, self.mesh.dimension)

    def _shares(self, values: Array) -> Array:
        return np.asarray(values / (total(self.comm, [values.sum()])[0] or 1.0))
