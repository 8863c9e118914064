"""The largest strain and rotation of a linear solution, and whether linear theory still holds.

It fails if the strain is large, the rotation is large, a moderate rotation stretches the part
between its supports, or the part buckles. The first two must hold in a real volume, since both
are unbounded at a singular point.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Mask
from ..fem.grid import GridBasis
from ..geometry.wording import point_name
from ..parallel.comm import total
from ..physics.tensors import MULTIPLICITY, principal
from .chords import Chords
from .entries import Largest
from .frame import Frame
from .peaks import TIE
from .sample import Sample
from .sites.located import Sites
from .strut import buckling_bound

# At this strain, the measures of stress and strain differ among themselves by about a tenth.
_LARGE_STRAIN = 0.05
# At this angle, linear theory lengthens what it turns by 0.5%, more than metals bear elastically.
_LARGE_ROTATION = 0.1
# A real volume is this share of all the material that is about as stiff.
_REAL_VOLUME = 0.005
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
    is_strained: bool  # whether a real volume has a large strain, which heat does not explain
    is_turned: bool  # whether a real volume has a large rotation
    usual_strain: float  # the root mean square, weighted by the square of the rotation
    mean_strain: Array  # (6,)


class Gauge:
    """Gathers a `Deformation` from the samples on grids that cover this rank's pieces."""

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self._strains: list[_Top] = []
        self._rotations: list[_Top] = []
        self._strain = self._rotation = 0.0  # the largest so far
        self._moments = np.zeros(2)  # ∫θ² and ∫θ²·|ε|²
        self._integral = np.zeros(6)  # ∫ε
        # By the octave of the modulus: the volume, and that with a large strain or rotation.
        self._volumes: dict[str, Counter[int]] = {
            key: Counter() for key in ("all", "strained", "turned")
        }

    def add(self, sample: Sample) -> None:
        """Take in a sample on a grid. It does not communicate."""
        (gradient, _), strain, dx = sample.slopes, sample["strain"], _measure(sample)
        pairs = zip(*np.triu_indices(len(gradient), 1), strict=True)
        turns = np.asarray(sum((gradient[i, j] - gradient[j, i]) ** 2 for i, j in pairs)) / 4
        squares = _squares(strain)
        weights = (dx * turns).ravel()
        self._moments += weights.sum(), weights @ squares.ravel()
        self._integral += np.tensordot(strain, dx, 2)

        # No principal value exceeds the norm, so only a few points need theirs.
        floor = min(_LARGE_STRAIN, max(self._strain, math.sqrt(squares.max() / 3)))
        strains, wanted = np.zeros(squares.shape), squares >= (1 - 2 * TIE) * floor**2
        strains[wanted] = np.abs(principal(strain[:, wanted])).max(axis=0)
        rotations = np.sqrt(turns)
        self._strain = _note(self._strains, self._strain, sample, strains)
        self._rotation = _note(self._rotations, self._rotation, sample, rotations)

        moduli = np.array([piece.modulus for piece in sample.pieces])
        strained: Mask = strains > _LARGE_STRAIN
        if self._frame.heated and strained.any():  # free expansion has no stress
            strained &= _squares(sample["stress"]) > (2 * moduli[:, None] * _LARGE_STRAIN) ** 2
        octaves = np.frexp(moduli)[1]
        masks = {"all": dx > 0, "strained": strained, "turned": rotations > _LARGE_ROTATION}
        for key, mask in masks.items():
            volumes = dx.sum(axis=1, where=mask)
            for octave in np.unique(octaves).tolist():
                self._volumes[key][octave] += volumes[octaves == octave].sum()

    def read(self) -> Deformation:
        """Return what the samples of all ranks show. Collective."""
        comm = self._frame.comm
        whole, strained, turned = map(comm.allreduce, self._volumes.values())
        turns, weighted = total(comm, self._moments)
        strain, rotation = map(
            max, zip(*comm.allgather((self._strain, self._rotation)), strict=True)
        )

        def largest(tops: list[_Top], value: float) -> Largest:
            tied = [top for top in tops if top.value >= (1 - TIE) * value]
            firsts = comm.allgather(min(tied, key=lambda top: top.order, default=None))
            return Largest(value, min(filter(None, firsts), key=lambda top: top.order).at)

        def is_real(volumes: Counter[int]) -> bool:
            return any(volumes[octave] > _REAL_VOLUME * whole[octave] for octave in volumes)

        return Deformation(
            strain=largest(self._strains, strain),
            rotation=largest(self._rotations, rotation),
            is_strained=is_real(strained),
            is_turned=is_real(turned),
            usual_strain=math.sqrt(weighted / turns) if turns else 0.0,
            mean_strain=total(comm, self._integral) / whole.total(),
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
            bent[name] = case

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
    if bent and (chords := Chords.of(frame.equations.held, sites.set_up_finder())):
        stretches = {name: chords.most_stretched(case) for name, case in bent.items()}
        ratios = {
            name: stretch / found[name][1].usual_strain
            for name, (stretch, _) in stretches.items()
            if stretch > _LARGE_STRETCH * found[name][1].usual_strain
        }
        if ratios:
            name = max(ratios, key=ratios.__getitem__)
            stretch, (start, end) = stretches[name]
            texts.append(
                f"{_lead(name, len(ratios))}a large deflection stretches the part by "
                f"{100 * stretch:.2g}% between its supports at {point_name(start)} and "
                f"{point_name(end)}, {ratios[name]:.2g} times the strain of its bending; that "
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


def _lead(name: str, count: int) -> str:
    """Return the start of a warning, which names the worst of so many cases."""
    if not name:
        return "linear theory does not hold: "
    others = f" and {count - 1} more" if count > 1 else ""
    return f'linear theory does not hold in case "{name}"{others}: '


def _squares(tensors: Array) -> Array:
    """Return the squares of the norms of symmetric tensors (6, m, q)."""
    return np.asarray(np.einsum("k,kmq,kmq->mq", MULTIPLICITY, tensors, tensors))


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
        order = piece.number, *sample.basis.parameters[:, point].tolist()
        tops.append(_Top(top, order, sample.basis.x[:, row, point].tolist()))
    return max(best, top)
