"""What a solution on a richer mesh changes of one on a poorer mesh, element by element.

In conduction, read the heat flux for the stress, and its size for von Mises' stress.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...fem.batch import PieceBatch
from ...fem.grid import GridBasis
from ...fem.tiles import Tile, cut
from ...geometry.stacks import equal_keys
from ...mesh.piece import Piece, kind
from ...physics.tensors import MULTIPLICITY, POSITIONS, von_mises
from ...results.frame import Frame
from ...results.sample import Sample
from ...results.tiles import grids, kinks_of
from ...splines.gauss import Rule, gauss
from ...splines.segment import Segment
from .blocks import segments_of
from .elements import ElementRow

# The error of a smooth spline is a wave with the period of the elements. This many even points in
# each give its mean square.
_EVEN = 3


class Pair(NamedTuple):
    """One field on both meshes, which have the same pieces in the same order."""

    poorer: Frame
    richer: Frame


@dataclass(frozen=True, eq=False)
class Difference:
    """An array over the `ElementRow` for each quantity. σ and ε are the richer solution's."""

    # Integrals.
    volume: Array
    missing: Array  # Δσ : Δε
    energy: Array  # σ : ε, less any thermal strain
    unrestrained: Array  # about that with the thermal strain, if there is one
    missed_squares: Array  # |Δσ|²
    squares: Array  # |σ|²
    # Largest values.
    change: Array  # |Δσ|
    stress: Array  # |σ|
    reported: Array  # the poorer solution's von Mises stress
    higher: Array  # the higher of the two
    shift: Array  # their difference


_INTEGRALS = 6


def size_of(stress: Array) -> Array:
    """Return |σ| of the components (6, …) of a stress, or the length of a flux (d, …)."""
    weights = MULTIPLICITY if len(stress) == len(MULTIPLICITY) else np.ones(len(stress))
    return np.asarray(np.sqrt(np.einsum("c,c...,c...->...", weights, stress, stress)))


def stress_name(frame: Frame) -> str:
    """Return the quantity that counts as the stress."""
    return "heat_flux" if frame.conduction else "stress"


def differences(elements: ElementRow, pairs: Sequence[Pair]) -> list[Difference]:
    """Compare each pair. It calls the user's functions, and does not communicate."""
    found = np.zeros((len(pairs), len(fields(Difference)), len(elements)))
    for group in equal_keys(pair.poorer.conduction for pair in pairs):  # a basis knows its laws
        for poorer, richer in _bases(*pairs[group[0]]):
            numbers, firsts = elements.under(richer)
            for k in group:
                with np.errstate(all="ignore"):
                    samples = Sample(pairs[k].poorer, poorer), Sample(pairs[k].richer, richer)
                    values = _at_points(*samples)
                for row, at_points in enumerate(values):
                    reduction = np.add if row < _INTEGRALS else np.fmax
                    reduced = richer.by_axis(at_points)
                    for axis, starts in enumerate(firsts, start=1):
                        reduced = reduction.reduceat(reduced, starts, axis)
                    found[k][row, numbers] = reduced
    return [Difference(*rows) for rows in np.nan_to_num(found, posinf=0.0)]


def _bases(poorer: Frame, richer: Frame) -> Iterator[tuple[GridBasis, GridBasis]]:
    """Yield the bases of both meshes at the same points."""
    for group in equal_keys(map(kind, poorer.pieces)):
        for basis in grids(richer.pieces, _tiles, group):
            batch = PieceBatch.of(poorer.pieces, basis.batch.indices.tolist())
            yield GridBasis(batch, basis.rules), basis


def _at_points(poorer: Sample, richer: Sample) -> list[Array]:
    """Return the integrands and the values of a `Difference`, in its order."""
    frame, dx, name = richer.frame, richer.basis.dx, stress_name(richer.frame)
    before, stress, (gradient, _) = poorer[name], richer[name], richer.slopes
    step = stress - before
    change, size = size_of(step), size_of(stress)
    missing = _work(step, gradient - poorer.slopes[0])
    energy, unrestrained = _work(stress, gradient), np.zeros_like(dx)
    if frame.heated:
        moduli = np.array([[piece.whole.modulus] for piece in richer.pieces])
        energy, unrestrained = 2 * richer["energy"][0], 4 * moduli * size_of(richer["strain"]) ** 2
    old, new = (size_of(before), size) if frame.conduction else map(von_mises, (before, stress))
    densities = missing, energy, unrestrained, change**2, size**2
    integrands = [np.where(dx > 0, density * dx, 0) for density in densities]
    return [dx, *integrands, change, size, old, np.fmax(old, new), np.abs(new - old)]


def _work(stress: Array, gradient: Array) -> Array:
    """Return |σ : ∇u|, or |q·∇T|."""
    c, d = gradient.shape[:2]
    rows = POSITIONS[:d, :d] if c == d else np.arange(d)[None]
    return np.abs(sum(stress[rows[i, j]] * gradient[i, j] for i, j in np.ndindex(c, d)))


def _tiles(piece: Piece) -> list[Tile]:
    return cut(piece.bases, list(map(_rule, segments_of(piece))))


@lru_cache(maxsize=256)
def _rule(segment: Segment) -> Rule:
    """Return a few points per element, and with no weight the ends and both sides of each kink."""
    basis, whole, own = segment.basis, segment.whole, segment.elements
    widths, per_element = np.diff(basis.edges), whole.size / len(whole.middles)
    if per_element > 2:
        points, weights = gauss(basis.edges, max(_EVEN, min(basis.degree, int(1.5 * per_element))))
    else:
        points = np.ravel(basis.edges[:-1, None] + np.outer(widths, np.arange(_EVEN) + 0.5) / _EVEN)
        weights = np.repeat(widths / _EVEN, _EVEN)
    kinks = np.array(kinks_of(basis))
    is_smooth = np.array([0, *whole.smoothness, 0])[[own.start, own.stop]] > 0  # at a cut
    ends = np.r_[np.array([0, 1])[~is_smooth], kinks, np.nextafter(kinks, 0)]
    order = np.argsort(np.r_[points, ends])
    return Rule(np.r_[points, ends][order], np.r_[weights, 0 * ends][order])
