"""The sign of det J: each patch's handedness, and the patches that fold over or are flat."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices
from ..errors import InputError
from ..splines.basis import Basis
from ..splines.gauss import gauss
from ..splines.kronecker import kron_apply, outer
from ..splines.nurbs import cofactors
from .stacks import Maps, Stack, batches, lengths
from .wording import others, point_name

# The part of a patch's volume that may be inside out, as in exports from CAD.
SPECK = 1e-6


class Solidity(NamedTuple):
    handedness: Array  # (patches,): the sign of det J
    thickness: Array  # (patches,): the volume over the largest mean cross-section
    specks: dict[int, Array]  # by patch, a point at which it is slightly inside out


def check_folds(patches: Maps) -> Solidity:
    """Refuse patches that have no volume, or fold over."""
    result = Solidity(np.empty(patches.count), np.empty(patches.count), {})
    for stack in patches.stacks:
        samples = [_samples(basis) for basis in stack.bases]
        for batch in stack.batches(samples):
            members = batch.members
            mean, low, high, sections = _survey(batch, samples)
            shares = outer([np.diff(basis.edges) for basis in stack.bases]).ravel()
            signs = np.where(mean @ shares < 0, -1.0, 1.0)
            low, high = np.where(signs[:, None] > 0, [low, high], [-high, -low])
            peak = np.maximum(high, -low)
            # What round-off in the coordinates can do to det J in each element.
            noise = 10 * (patches.noise[members] * sections)[:, None]
            flat = peak <= noise
            if flat.any():
                raise InputError(_flat(batch, *np.argwhere(flat)[0], flat))
            # Between the samples det J can dip below them, by a small part of its range.
            suspect = low < 0.05 * peak
            volumes = np.abs(mean @ shares)
            for row in np.flatnonzero(suspect.any(axis=1)):
                elements = np.argsort(low[row] / peak[row])[: suspect[row].sum()]
                point = _speck(batch[row : row + 1], elements, signs[row], volumes[row], noise[row])
                if point is not None:
                    result.specks[int(members[row])] = point
            result.handedness[members], result.thickness[members] = signs, volumes / sections
    return result


def speck_warnings(specks: dict[int, Array]) -> Iterator[str]:
    if specks:
        patch = min(specks)
        yield (
            f"patch {patch} is inside out in a speck under {SPECK:g} of its volume, at "
            f"{point_name(specks[patch])}{others(len(specks), 'patch')}; distrust stresses there"
        )


def _samples(basis: Basis) -> Array:
    """Equally spaced parameters in each element, from just inside one end to the other."""
    count = basis.degree + 1 if len(basis.breaks) > 16 else 2 * basis.degree + 1
    steps = np.linspace(1e-9, 1 - 1e-9, count)
    return np.asarray(basis.edges[:-1, None] + np.diff(basis.edges)[:, None] * steps).ravel()


def _survey(stack: Stack, samples: list[Array]) -> tuple[Array, Array, Array, Array]:
    """The mean, least and greatest det J (members, elements), and the largest cross-sections."""
    spans = [len(basis.breaks) + 1 for basis in stack.bases]
    counts = [len(t) // n for t, n in zip(samples, spans, strict=True)]
    layers = samples[0].reshape(spans[0], -1)
    slabs, sections = [], np.zeros((len(spans), len(stack.members)))
    for rows in batches(len(layers), int(np.prod(spans[1:]) * np.prod(counts))):
        grid = [layers[rows].ravel(), *samples[1:]]
        determinant, normals = cofactors(stack.jacobians(grid))
        sections += lengths(normals).reshape(*sections.shape, -1).sum(axis=2)
        split = [n for t, q in zip(grid, counts, strict=True) for n in (len(t) // q, q)]
        axes = range(1, len(split) + 1)
        values = determinant.reshape(-1, *split).transpose(0, *axes[::2], *axes[1::2])
        values = values.reshape(len(values), -1, np.prod(counts))
        slabs.append([values.mean(axis=2), values.min(axis=2), values.max(axis=2)])
    mean, low, high = np.concatenate(slabs, axis=2)
    return mean, low, high, sections.max(axis=0) / np.prod([len(t) for t in samples])


def _element(stack: Stack, number: int) -> list[Array]:
    """The ends of an element along each axis."""
    index = np.unravel_index(number, [len(basis.breaks) + 1 for basis in stack.bases])
    return [basis.edges[i : i + 2] for basis, i in zip(stack.bases, index, strict=True)]


def _speck(
    patch: Stack, elements: Indices, sign: float, volume: float, noise: Array
) -> Array | None:
    """The worst point of these elements that is inside out, if any. Refuses more than a speck."""
    inverted, worst, point = 0.0, 0.0, None
    for element in elements:
        rules = [gauss(ends, 16) for ends in _element(patch, element)]
        determinant = sign * cofactors(patch.jacobians([r.points for r in rules]))[0][0]
        if determinant.min() >= -noise:
            continue
        inverted -= kron_apply([r.weights[None] for r in rules], determinant.clip(max=0)).item()
        if determinant.min() < worst:
            worst = determinant.min()
            index = np.unravel_index(determinant.argmin(), determinant.shape)
            grid = [rule.points[[i]] for rule, i in zip(rules, index, strict=True)]
            point = patch.values(grid)[0].ravel()
        if point is not None and inverted > SPECK * volume:
            raise InputError(
                f"patch {patch.members[0]} folds over at {point_name(point)}: det J changes sign "
                "inside it; check the order and the positions of its control points"
            )
    return point


def _flat(stack: Stack, row: int, element: int, flat: Array) -> str:
    measure = "area" if len(stack.bases) == 2 else "volume"
    if flat[row].all():
        return f"patch {stack.members[row]} has no {measure}; remove it, or mend its control points"
    point = stack.values([ends.mean(keepdims=True) for ends in _element(stack, element)])[0]
    return (
        f"patch {stack.members[row]} has a knot span of no {measure} at "
        f"{point_name(point[:, row].ravel())}; remove the repeated control points"
    )
