"""The patches of a geometry, with what can be told of each by itself.

An edge or a face is collapsed if it shrinks to a point or a line, as at the tip of a wedge.
"""

from collections.abc import Sequence

import numpy as np

from ...base.arrays import Array, Indices, Mask
from ...base.errors import InputError
from ...splines.nurbs import Nurbs
from ...splines.search import lengths
from ..feet import Sheet
from ..stacks import Maps, MapStack, largest, stacked
from ..topology import FREE, Interfaces, collapsed_sides, components, entity_codes, entity_index
from ..wording import face_of_patch
from .faces import Faces, Pairs, corner_orders, turns
from .folds import check_folds

# Rounding to six digits can leave a collapsed edge this long, relative to its coordinates.
_ROUNDING = 3e-5
# A patch that lies more than this many diameters from the origin must have had more digits.
_FAR = 100
# A collapsed line is shorter than this part of the longest one beside it, unlike a thin layer's.
_SHORT = 1e-2


class Body:
    """Patches that are sound one by one. Making a body refuses folded and degenerate patches."""

    def __init__(self, patches: Sequence[Nurbs], tolerance: float) -> None:
        self.patches, self.tolerance = tuple(patches), tolerance
        self.maps = Maps(stacked(patches))
        self.dimension = self.maps.dimension
        self.handedness, self.thickness, self.specks = check_folds(self.maps)
        self.collapsed = _find_collapsed(self.maps, tolerance)
        self.faces = Faces(self.maps, self.handedness)
        _check_degenerate(self.faces, self.collapsed)
        # This tells for each face whether it has an area, and is not collapsed.
        self.whole = np.asarray(~collapsed_sides(self.collapsed).any(axis=2)).ravel()

    def changed(self, patches: Sequence[Nurbs]) -> "Body":
        """Return a body of these patches, which is this one if none of them is new."""
        return self if tuple(patches) == self.patches else Body(patches, self.tolerance)

    def sheet(self, face: int) -> Sheet:
        """Return the face 2d·patch + side as a map on which points can be found."""
        patch, side = divmod(face, self.faces.sides)
        return Sheet(self.patches[patch], side)

    def vertices(self, glued: Pairs) -> Indices:
        """Number the corners (faces, 2ᵈ⁻¹) of all faces, so that glued corners share a number."""
        cube = np.arange(2**self.dimension).reshape([2] * self.dimension)
        sides = [cube.take(end, axis).ravel() for axis, end in np.ndindex(self.dimension, 2)]
        corners = np.add.outer(cube.size * np.arange(self.maps.count), sides)
        corners = corners.reshape(self.faces.count, -1)
        second = corners[glued.faces[:, 1:], corner_orders(self.dimension)[glued.turns]]
        return components(cube.size * self.maps.count, corners[glued.faces[:, 0]], second)[corners]

    def interfaces(self, glued: Pairs) -> Interfaces:
        """Express glued pairs of faces, and their relative orientations, in the patches' axes."""
        dimension, rows = self.dimension, np.arange(len(glued))[:, None]
        patches, sides = np.divmod(glued.faces, 2 * dimension)
        tangents = np.array([np.delete(np.arange(dimension), axis) for axis in range(dimension)])
        first, second = tangents[sides.T // 2]
        table = np.array(turns(dimension))[glued.turns]
        axes = np.repeat(sides[:, 1:] // 2, dimension, axis=1)
        flips = np.zeros(axes.shape, bool)
        axes[rows, first], flips[rows, first] = second[rows, table[:, 0]], table[:, 1]
        return Interfaces(patches, sides, axes, flips)


def line_spreads(stack: MapStack, axis: int) -> Array:
    """Measure how far each line of the net along an axis gets from its start, keeping the axis."""
    chords = lengths(stack.points - stack.points.take([0], axis + 2))
    return np.asarray(chords.max(axis=axis + 1, keepdims=True))


def _find_collapsed(patches: Maps, tolerance: float) -> Mask:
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
                    on_entity = short[:, *entity_index(codes[entity])]
                    result[:, entity, axis] = on_entity.reshape(len(short), -1).all(axis=1)
        return result

    return patches.collect(collapsed)


def _check_degenerate(faces: Faces, collapsed: Mask) -> None:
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
                raise InputError(
                    f"{face_of_patch(batch.members[wrong.argmax()], 3)} shrinks to a curve along "
                    "which both its parameters move, so its points cannot be tied; make it "
                    "collapse along one parameter"
                )


def _slides(weights: Array, spans: Array) -> Mask:
    """Tell whether weights that are no product wᵢ·wⱼ move a collapsed face's points along it."""
    ratio = weights * weights[:, :1, :1] / (weights[:, :1] * weights[:, :, :1])
    return np.asarray((largest(np.abs(ratio - 1)) > 1e-4) & (spans.min(0) > 1e-4 * spans.max(0)))
