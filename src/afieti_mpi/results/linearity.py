"""The largest strain and rotation of a linear solution, and whether linear theory still holds.

It fails if the strain is large, the rotation is large, a moderate rotation stretches the part
between its supports, or the part buckles. The first two must hold in a real region, since both
are unbounded at a singular point.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..base.arrays import Array, Indices, Mask
from ..fem.grid import GridBasis
from ..geometry.wording import point_name
from ..mesh.cutouts import order_of
from ..parallel.comm import total
from ..physics.tensors import MULTIPLICITY, principal
from .chords import Chords, StretchedLine
from .entries import Largest
from .frame import Frame, HeldPoints
from .peaks import TIE
from .sample import Sample
from .sites.located import Sites
from .span import stretched_span
from .strut import buckling_bound

# At this strain, the measures of stress and strain differ among themselves by about a tenth.
_LARGE_STRAIN = 0.05
# At this angle, linear theory lengthens what it turns by 0.5%, more than metals bear elastically.
_LARGE_ROTATION = 0.1
# A real region has this share of the volume of all the material that is about as stiff,
_REAL_VOLUME = 0.005
# or this share of the deformation ∫|ε| dx, as a neck or a glue line has. A share of the energy
# would not do, since under a point load the singular point has nearly all of that.
_REAL_DEFORMATION = 0.02
# A stretch of r times the strain makes a beam or a plate stiffer by about r², here by an eighth.
_LARGE_STRETCH = 0.35


class _Top(NamedTuple):
    """The largest value in a tile. `order` decides between equal ones."""

    value: float
    order: tuple[float, ...]
    at: list[float]


@dataclass(frozen=True, eq=False)
class Deformation:
    """How far a body is strained and turned. It is the same on all ranks."""

    strain: Largest  # the principal strain that is largest in size
    rotation: Largest  # in radians
    is_strained: bool  # whether a real region has a large strain, which heat does not explain
    is_turned: bool  # whether a real region has a large rotation
    usual_strain: float  # the root mean square, weighted by the square of the rotation
    mean_strain: Array  # (6,), without the thermal strain


class _Region:
    """Measures the region in which a strain or a rotation is large, beside the whole body."""

    def __init__(self) -> None:
        # The volumes are by the octave of the modulus.
        self._volumes: Counter[int] = Counter()
        self._whole: Counter[int] = Counter()
        self._deformations = np.zeros(2)  # of the region and of the body

    def add(self, inside: Mask, octaves: Indices, dx: Array, deformation: Array) -> None:
        """Take in a tile's arrays (m, q), and the octave of each of its pieces."""
        volumes, whole, weights = dx.sum(axis=1, where=inside), dx.sum(axis=1), dx * deformation
        self._deformations += weights.sum(where=inside), weights.sum()
        for octave in np.unique(octaves).tolist():
            self._volumes[octave] += volumes[octaves == octave].sum()
            self._whole[octave] += whole[octaves == octave].sum()

    def is_real(self, comm: MPI.Intracomm) -> bool:
        """Tell whether it is more than the surroundings of a singular point. Collective."""
        volumes, whole = comm.allreduce(self._volumes), comm.allreduce(self._whole)
        own, of_body = total(comm, self._deformations)
        is_bulky = any(volumes[octave] > _REAL_VOLUME * whole[octave] for octave in volumes)
        return is_bulky or bool(own > _REAL_DEFORMATION * of_body)


class Gauge:
    """Gathers a `Deformation` from the samples on grids that cover this rank's pieces."""

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self._strains: list[_Top] = []
        self._rotations: list[_Top] = []
        self._strain = self._rotation = 0.0  # the largest so far
        self._moments = np.zeros(3)  # the volume, ∫θ² and ∫θ²·|ε|²
        self._integral = np.zeros(6)  # ∫ε of the elastic strain
        self._strained, self._turned = _Region(), _Region()

    def add(self, sample: Sample) -> None:
        """Take in a sample on a grid. It does not communicate."""
        strain, turns, dx = sample["strain"], sample.squared_rotation, _measure(sample)
        elastic = sample["elastic_strain"] if self._frame.heated else strain
        squares = _squares(strain)
        weights = (dx * turns).ravel()
        self._moments += dx.sum(), weights.sum(), weights @ squares.ravel()
        self._integral += np.tensordot(elastic, dx, 2)

        # No principal value exceeds the norm, so only a few points need theirs.
        floor = min(_LARGE_STRAIN, max(self._strain, math.sqrt(squares.max() / 3)))
        strains, wanted = np.zeros(squares.shape), squares >= (1 - 2 * TIE) * floor**2
        strains[wanted] = _size(strain[:, wanted])
        rotations = np.sqrt(turns)
        self._strain = _note(self._strains, self._strain, sample, strains)
        self._rotation = _note(self._rotations, self._rotation, sample, rotations)

        strained: Mask = strains > _LARGE_STRAIN
        if self._frame.heated:  # free expansion does not count
            strained[strained] = _size(elastic[:, strained]) > _LARGE_STRAIN
            squares = _squares(elastic)
        octaves, norms = np.frexp([p.whole.modulus for p in sample.pieces])[1], np.sqrt(squares)
        self._strained.add(strained, octaves, dx, norms)
        self._turned.add(rotations > _LARGE_ROTATION, octaves, dx, norms + rotations)

    def read(self) -> Deformation:
        """Return what the samples of all ranks show. Collective."""
        comm = self._frame.comm
        volume, turns, weighted = total(comm, self._moments)
        strain, rotation = map(
            max, zip(*comm.allgather((self._strain, self._rotation)), strict=True)
        )

        def largest(tops: list[_Top], value: float) -> Largest:
            tied = [top for top in tops if top.value >= (1 - TIE) * value]
            firsts = comm.allgather(min(tied, key=lambda top: top.order, default=None))
            return Largest(value, min(filter(None, firsts), key=lambda top: top.order).at)

        return Deformation(
            strain=largest(self._strains, strain),
            rotation=largest(self._rotations, rotation),
            is_strained=self._strained.is_real(comm),
            is_turned=self._turned.is_real(comm),
            usual_strain=math.sqrt(weighted / turns) if turns else 0.0,
            mean_strain=total(comm, self._integral) / volume,
        )


def doubts(frame: Frame, sites: Sites, found: Mapping[str, tuple[Frame, Deformation]]) -> list[str]:
    """Say where linear theory fails, in the worst of some cases of a frame's part. Collective.

    `found` holds each case by its name, which is "" if there are no cases.
    """
    strained, turned, bent = {}, {}, {}
    for name, (case, each) in found.items():
        if each.is_strained:
            strained[name] = each.strain
        if each.is_turned:
            turned[name] = each.rotation
        is_rigid = each.usual_strain <= TIE * each.rotation.value
        if not is_rigid and each.rotation.value**2 / 2 > _LARGE_STRETCH * each.usual_strain:
            bent[name] = case, each.usual_strain

    texts = []
    if strained:
        name = max(strained, key=lambda name: strained[name].value)
        texts.append(
            f"{_lead(name, len(strained))}the strain reaches {100 * strained[name].value:.3g}% at "
            f"{point_name(np.array(strained[name].at))}; check the units of the loads and moduli"
        )
    if turned:
        name = max(turned, key=lambda name: turned[name].value)
        texts.append(
            f"{_lead(name, len(turned))}the rotation reaches {turned[name].value:.3g} rad at "
            f"{point_name(np.array(turned[name].at))}, which distorts the part and moves its loads"
        )
    if frame.equations is None or frame.equations.is_nominal:  # the rest is not worth its cost
        return texts
    if stretches := _large_stretches(frame.equations.held, sites, bent):
        ratios = {name: stretch.value / bent[name][1] for name, stretch in stretches.items()}
        name = max(ratios, key=ratios.__getitem__)
        stretch, (start, end) = stretches[name]
        texts.append(
            f"{_lead(name, len(ratios))}a large deflection stretches the part by "
            f"{100 * stretch:.2g}% between {point_name(start)} and {point_name(end)}, where it is "
            f"held, {ratios[name]:.2g} times the strain of its bending; that "
            "membrane action is left out, so the true deflection and stresses differ"
        )
    bounds = {name: buckling_bound(case, each.mean_strain) for name, (case, each) in found.items()}
    if buckled := [name for name, bound in bounds.items() if bound < 1]:
        name = min(buckled, key=bounds.__getitem__)
        texts.append(
            f"{_lead(name, len(buckled))}the part buckles as a strut, under at most "
            f"{bounds[name]:.2g} times these loads; a buckling analysis gives the factor"
        )
    return texts


def _large_stretches(
    held: HeldPoints, sites: Sites, bent: Mapping[str, tuple[Frame, float]]
) -> dict[str, StretchedLine]:
    """Return the stretches that matter, of some cases with their usual strains. Collective."""
    if not bent:
        return {}
    finder = sites.set_up_finder()
    chords, found = Chords.of(held, finder), {}
    for name, (case, strain) in bent.items():
        stretch = chords.most_stretched(case) if chords else None
        if not stretch or stretch.value <= _LARGE_STRETCH * strain:
            stretch = stretched_span(case, finder, strain)
        if stretch and stretch.value > _LARGE_STRETCH * strain:
            found[name] = stretch
    return found


def _lead(name: str, count: int) -> str:
    """Return the start of a warning, which names the worst of so many cases."""
    if not name:
        return "linear theory does not hold: "
    others = f" and {count - 1} more" if count > 1 else ""
    return f'linear theory does not hold in case "{name}"{others}: '


def _squares(tensors: Array) -> Array:
    """Return the squares of the norms of symmetric tensors (6, m, q)."""
    return np.asarray(np.einsum("k,kmq,kmq->mq", MULTIPLICITY, tensors, tensors))


def _size(tensors: Array) -> Array:
    """Return the largest size of a principal value of symmetric tensors (6, n)."""
    return np.asarray(np.abs(principal(tensors)).max(axis=0))


def _measure(sample: Sample) -> Array:
    """Return the volume (m, q) that each point of a grid stands for, by the trapezoidal rule."""
    basis = sample.basis
    assert isinstance(basis, GridBasis)
    shares = [np.convolve(np.diff(points), [0.5, 0.5]) for points in basis.grid]
    return np.asarray(basis.stretch * reduce(np.multiply.outer, shares).ravel())


def _note(tops: list[_Top], best: float, sample: Sample, values: Array) -> float:
    """Add the top of a tile's values (m, q), unless it is below the best. Return the new best."""
    top = float(values.max())
    if top >= (1 - TIE) * best:
        tied = values >= (1 - TIE) * top
        row = min(np.flatnonzero(tied.any(axis=1)).tolist(), key=lambda k: sample.pieces[k].number)
        piece, point = sample.pieces[row], tied[row].argmax()
        order = order_of(piece, sample.basis.parameters[:, point].tolist())
        tops.append(_Top(top, order, sample.basis.x[:, row, point].tolist()))
    return max(best, top)
