"""The sign of det J: each patch's handedness, and the patches that fold over or are flat."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Indices, Mask
from ...base.errors import InputError
from ...base.limits import MAX_MAGNITUDE
from ...splines.basis import Basis
from ...splines.gauss import Rule, gauss
from ...splines.kronecker import kron_apply, outer
from ...splines.nurbs import cofactors
from ...splines.search import lengths
from ..stacks import Maps, MapStack, batches, largest
from ..wording import others, point_name

# Up to this part of a patch's volume may have a negative Jacobian, as in exports from CAD.
SPECK = 1e-6


class Solidity(NamedTuple):
    """What the Jacobian's determinant tells of each patch."""

    handedness: Array  # (patches,): the sign of det J
    thickness: Array  # (patches,): the volume over the largest mean cross-section
    specks: dict[int, Array]  # by patch, a point at which it is slightly inside out


class _Survey(NamedTuple):
    """The samples of det J in each element of a stack. All but the last are (members, elements)."""

    mean: Array
    low: Array
    high: Array
    dips: Mask  # whether it may vanish between the samples
    sections: Array  # (members,): the largest mean cross-section


def check_folds(patches: Maps) -> Solidity:
    """Refuse patches that have no volume or fold over, and measure the others."""
    tiny = (patches.diameters > 0) & (patches.diameters < 1 / MAX_MAGNITUDE)
    if tiny.any():
        patch = tiny.argmax()
        raise InputError(
            f"patch {patch} measures {patches.diameters[patch]:.3g}, below the limit of "
            f"{1 / MAX_MAGNITUDE:g}; use a smaller unit of length"
        )
    result = Solidity(np.empty(patches.count), np.empty(patches.count), {})
    for stack in patches.stacks:
        samples = [_samples(basis) for basis in stack.bases]
        for batch in stack.batches(samples):
            members = batch.members
            mean, low, high, dips, sections = _survey(batch, samples)
            shares = outer([np.diff(basis.edges) for basis in stack.bases]).ravel()
            signs = np.where(mean @ shares < 0, -1.0, 1.0)
            low, high = np.where(signs[:, None] > 0, [low, high], [-high, -low])
            peak = np.maximum(high, -low)
            # Round-off in the coordinates can change det J by this much.
            noise = 10 * (patches.noise[members] * sections)[:, None]
            flat = peak <= noise
            if flat.any():
                raise InputError(_flat(batch, flat))
            suspect = (low < -noise) | dips
            volumes = np.abs(mean @ shares)
            for row in np.flatnonzero(suspect.any(axis=1)):
                elements = np.flatnonzero(suspect[row])
                elements = elements[np.argsort(low[row, elements])]
                point = _speck(batch[row : row + 1], elements, signs[row], volumes[row], noise[row])
                if point is not None:
                    result.specks[int(members[row])] = point
            result.handedness[members], result.thickness[members] = signs, volumes / sections
    return result


def speck_warnings(specks: dict[int, Array]) -> Iterator[str]:
    """Warn of patches that have a tiny region with a negative Jacobian."""
    if specks:
        patch = min(specks)
        yield (
            f"patch {patch} is inside out in a speck under {SPECK:g} of its volume, at "
            f"{point_name(specks[patch])}{others(len(specks), 'patch')}; distrust stresses there"
        )


def _samples(basis: Basis) -> Array:
    """Space parameters equally in each element, from just inside one end to the other."""
    count = basis.degree + 2 if len(basis.breaks) > 16 else 2 * basis.degree + 1
    steps = np.linspace(1e-9, 1 - 1e-9, count)
    return np.asarray(basis.edges[:-1, None] + np.diff(basis.edges)[:, None] * steps).ravel()


def _survey(stack: MapStack, samples: list[Array]) -> _Survey:
    """Sample det J in every element of a stack."""
    spans = [len(basis.breaks) + 1 for basis in stack.bases]
    counts = [len(t) // n for t, n in zip(samples, spans, strict=True)]
    # The patches are taken in slabs along the last axis, which bounds the memory.
    layers = samples[-1].reshape(spans[-1], -1)
    slabs, sections = [], np.zeros((len(spans), len(stack.members)))
    for rows in batches(len(layers), int(np.prod(spans[:-1]) * np.prod(counts))):
        grid = [*samples[:-1], layers[rows].ravel()]
        determinant, normals = cofactors(stack.jacobians(grid))
        sections += lengths(normals).reshape(*sections.shape, -1).sum(axis=2)
        split = [n for t, q in zip(grid, counts, strict=True) for n in (len(t) // q, q)]
        axes = range(1, len(split) + 1)
        values = determinant.reshape(-1, *split).transpose(0, *axes[::2], *axes[1::2])
        values = values.reshape(-1, *counts)
        flat = values.reshape(len(values), -1)
        mean, low, high = flat.mean(axis=1), flat.min(axis=1), flat.max(axis=1)
        dips = np.minimum(np.abs(low), np.abs(high)) < high - low
        if dips.any():
            dips[dips] = _dips((values[dips].T * np.sign(mean[dips])).T)
        measures = [mean, low, high, dips]
        slabs.append(np.reshape(measures, (4, -1, len(layers[rows]))))
    mean, low, high, dips = np.concatenate(slabs, axis=2).reshape(4, len(stack.members), -1)
    count = np.prod([len(t) for t in samples])
    return _Survey(mean, low, high, dips > 0, sections.max(axis=0) / count)


def _dips(values: Array) -> Mask:
    """Tell whether a parabola through three samples in a row dips to near zero between them."""
    result = np.zeros(len(values), bool)
    for axis in range(1, values.ndim):
        lines = values.swapaxes(axis, -1)
        before, middle, after = lines[..., :-2], lines[..., 1:-1], lines[..., 2:]
        slope, bend = (after - before) / 2, before - 2 * middle + after
        result |= largest((np.abs(slope) < 0.98 * bend) & (2 * bend * middle - slope**2 < bend**2))
    return result


def _element(stack: MapStack, number: int) -> list[Array]:
    """Return the ends of an element along each axis."""
    index = np.unravel_index(number, [len(basis.breaks) + 1 for basis in stack.bases])
    return [basis.edges[i : i + 2] for basis, i in zip(stack.bases, index, strict=True)]


def _speck(
    patch: MapStack, elements: Indices, sign: float, volume: float, noise: Array
) -> Array | None:
    """Return the worst inverted point of these elements, if any. Refuse more than a tiny region."""
    inverted, worst, point = 0.0, 0.0, None
    for element in elements:
        rules, determinant = _zoomed(patch, _element(patch, element), sign)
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


def _zoomed(patch: MapStack, box: list[Array], sign: float) -> tuple[list[Rule], Array]:
    """Return a rule on the part of a box where sign·det J may be negative, and its values there."""
    for _ in range(3):
        rules = [gauss(ends, 16) for ends in box]
        values = sign * cofactors(patch.jacobians([rule.points for rule in rules]))[0][0]
        low = np.nonzero(values < np.abs(np.gradient(values)).sum(axis=0))
        if not len(low[0]):
            break
        marks = [np.insert(ends, 1, rule.points) for ends, rule in zip(box, rules, strict=True)]
        part = [t[[i.min(), i.max() + 2]] for t, i in zip(marks, low, strict=True)]
        if np.diff(part).prod() > np.diff(box).prod() / 2:
            break
        box = part
    return rules, values


def _flat(stack: MapStack, flat: Mask) -> str:
    """Word the refusal of a patch that has an element without volume."""
    row, element = np.argwhere(flat)[0]
    measure = "area" if len(stack.bases) == 2 else "volume"
    if flat[row].all():
        return f"patch {stack.members[row]} has no {measure}; remove it, or mend its control points"
    point = stack.values([ends.mean(keepdims=True) for ends in _element(stack, element)])[0]
    return (
        f"patch {stack.members[row]} has a knot span of no {measure} at "
        f"{point_name(point[:, row].ravel())}; remove the repeated control points"
    )
