"""Patches to build test geometries from, and ways to move and renumber them."""

from dataclasses import replace
from itertools import permutations, product

import numpy as np
from scipy.stats import special_ortho_group

from afieti_mpi import Geometry, Patch
from afieti_mpi.geometry.shapes import box
from afieti_mpi.splines.basis import Basis

LINE = [0, 0, 1, 1]


def block(low, high):
    """The axis-parallel box between two corners, of degree 1."""
    corners = np.meshgrid(*zip(low, high, strict=True), indexing="ij")
    return Patch([LINE] * len(low), np.stack(corners, axis=-1))


def sector(inner, outer, start=0, end=90, height=None):
    """Part of an annulus between two angles in degrees: u is radial, v goes round.

    With a height, or a pair of heights, it is part of a tube along z.
    """
    arcs = int(np.ceil(abs(end - start) / 90))
    angles = np.radians(np.linspace(start, end, 2 * arcs + 1))
    weights = np.where(np.arange(len(angles)) % 2, np.cos(angles[1] - angles[0]), 1.0)
    arc = np.stack([np.cos(angles), np.sin(angles)], axis=-1) / weights[:, None]
    knots = [0, *np.repeat(np.arange(arcs + 1), 2), arcs]
    flat = Patch([LINE, knots], [inner * arc, outer * arc], [weights, weights])
    if height is None:
        return flat
    return extruded(flat, *((0, height) if np.isscalar(height) else height))


def extruded(flat, bottom=0, top=1):
    """A plane patch drawn out along z."""
    layers = [np.insert(flat.control_points, 2, z, axis=-1) for z in (bottom, top)]
    weights = None if flat.weights is None else np.stack([flat.weights] * 2, axis=2)
    return Patch([*flat.knots, LINE], np.stack(layers, axis=2), weights)


def orientations(dimension):
    """The 8 or 48 pairs of an order of the axes and a flip for each."""
    flips = product((False, True), repeat=dimension)
    return list(product(permutations(range(dimension)), flips))


def turned(patch, orientation):
    """The same solid, with axis k the old `axes[k]`, run backwards if `flips[k]`."""
    axes, flips = orientation
    index = tuple(slice(None, None, -1 if flip else 1) for flip in flips)
    knots = [patch.knots[axis] for axis in axes]
    knots = [k[0] + k[-1] - k[::-1] if flip else k for k, flip in zip(knots, flips, strict=True)]
    weights = None if patch.weights is None else patch.weights.transpose(axes)[index]
    return Patch(knots, patch.control_points.transpose(*axes, len(axes))[index], weights)


def shuffled(patches, rng):
    """The patches in a random order, each in a random orientation."""
    ways = orientations(len(patches[0].knots))
    return [
        turned(patches[i], ways[rng.integers(len(ways))]) for i in rng.permutation(len(patches))
    ]


def refined(patch, degree=1, knots=()):
    """The same map, of at least this degree. `knots` are new ones in (0, 1), a list an axis."""
    bases = []
    for axis, basis in enumerate(patch._nurbs.bases):
        order = max(degree, basis.degree)
        new = knots[axis] if axis < len(knots) else ()
        bases.append(Basis.of(order, basis.pairs + [(t, order - 1) for t in new]))
    fine = patch._nurbs.refined(bases)
    return Patch([b.knots for b in bases], np.moveaxis(fine.coefficients, 0, -1), fine.weights)


def mapped(patch, function):
    """The patch with a function applied to its control points (…, d)."""
    return Patch(patch.knots, function(patch.control_points), patch.weights)


def shifted(patch, offset):
    return mapped(patch, lambda x: x + offset)


def rotation(dimension, seed=0):
    return special_ortho_group.rvs(dimension, random_state=seed)


def rotated(geometry, matrix, shift=0.0):
    """The geometry under x → matrix·x + shift, with its labels."""
    moved = [
        mapped(patch, lambda x: x @ np.transpose(matrix) + shift) for patch in geometry.patches
    ]
    return replace(geometry, patches=moved)


def bent_box(counts, degree=2, amplitude=0.08):
    """The unit square or cube in patches, bent smoothly. It has the labels of `box`."""
    straight = box([1] * len(counts), counts)

    def bend(x):
        return x + amplitude * np.sin(2.5 * np.roll(x, 1, axis=-1) + x + 0.3)

    patches = [mapped(refined(patch, degree), bend) for patch in straight.patches]
    return Geometry(patches, straight.boundaries)


def twisted_ring(count, quarter_turns):
    """A ring of square section in `count` patches, whose section turns on the way round."""
    angles = np.linspace(0, 2 * np.pi, 12 * count + 1)[:, None, None]
    phase = np.array([[5, 3], [7, 1]]) * np.pi / 4 + quarter_turns * angles / 4
    radii = 3 + 0.7 * np.cos(phase)
    points = np.stack([radii * np.cos(angles), radii * np.sin(angles), 0.7 * np.sin(phase)], -1)
    knots = [[0, *range(13), 12], LINE, LINE]
    return [Patch(knots, points[12 * i : 12 * i + 13]) for i in range(count)]
