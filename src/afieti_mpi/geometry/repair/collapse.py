"""Edges and faces that shrink to a point or a line, as at the tip of a wedge."""

import numpy as np

from ...base.arrays import Array, Mask
from ...base.errors import InputError
from ...splines.search import lengths
from ..stacks import Maps, MapStack, largest
from ..topology import FREE, collapsed_sides, entity_codes, entity_index, face_name
from .faces import Faces

# Rounding to six digits can leave a collapsed edge this long, relative to its coordinates.
_ROUNDING = 3e-5
# A patch that lies more than this many diameters from the origin must have had more digits.
_FAR = 100
# A collapsed line is shorter than this part of the longest one beside it, unlike a thin layer's.
_SHORT = 1e-2


def line_spreads(stack: MapStack, axis: int) -> Array:
    """Measure how far each line of the net along an axis gets from its start, keeping the axis."""
    chords = lengths(stack.points - stack.points.take([0], axis + 2))
    return np.asarray(chords.max(axis=axis + 1, keepdims=True))


def find_collapsed(patches: Maps, tolerance: float) -> Mask:
    """Tell whether each entity shrinks to nothing along each free axis: (patches, 3ᵈ, d)."""
    codes = entity_codes(patches.dimension)

    sizes, magnitudes = patches.diameters, patches.magnitudes
    rounding = _ROUNDING * np.where(magnitudes < _FAR * sizes, np.maximum(sizes, magnitudes), sizes)
    limits = np.minimum(rounding, tolerance * sizes) + patches.noise

    def collapsed(stack: MapStack) -> Mask:
        result = np.zeros((len(stack.members), *codes.shape), bool)
        for axis in range(patches.dimension):
            lines = line_spreads(stack, axis)
            short = (np.minimum(limits[stack.members], _SHORT * largest(lines)) >= lines.T).T
            if short.any():
                for entity in np.flatnonzero(codes[:, axis] == FREE):
                    result[:, entity, axis] = ~largest(~short[:, *entity_index(codes[entity])])
        return result

    return patches.collect(collapsed)


def check_degenerate(faces: Faces, collapsed: Mask) -> None:
    """Refuse faces without area whose control points cannot be tied along a parameter."""
    if faces.dimension == 2:
        return
    axes = collapsed_sides(collapsed).sum(axis=2).ravel()
    for stack in faces.stacks:
        if all(basis.size == 2 for basis in stack.bases):
            grid = [np.array([0.0, 1.0])] * 2
        else:
            grid = [np.linspace(0.03, 0.98, min(2 * basis.size, 32)) for basis in stack.bases]
        for batch in stack.batches(grid):
            first, second = batch.jacobians(grid).swapaxes(0, 1)
            area = largest(lengths(np.cross(first, second, axis=0)))
            spans = np.array([largest(lengths(first)), largest(lengths(second))])
            noise = 100 * faces.noise[batch.members] * spans.max(axis=0)
            wrong = (axes[batch.members] == 0) & (area <= 1e-9 * spans.prod(axis=0) + noise)
            if batch.weights is not None:
                wrong |= (axes[batch.members] == 1) & _slides(batch.weights, spans)
            if wrong.any():
                face = divmod(int(batch.members[wrong.argmax()]), 6)
                raise InputError(
                    f"face {face_name(face)} of patch {face[0]} shrinks to a curve along which "
                    "both its parameters move, so its points cannot be tied; make it collapse "
                    "along one parameter"
                )


def _slides(weights: Array, spans: Array) -> Mask:
    """Tell whether weights that are no product wᵢ·wⱼ move a collapsed face's points along it."""
    ratio = weights * weights[:, :1, :1] / (weights[:, :1] * weights[:, :, :1])
    return np.asarray((largest(np.abs(ratio - 1)) > 1e-4) & (spans.min(0) > 1e-4 * spans.max(0)))
