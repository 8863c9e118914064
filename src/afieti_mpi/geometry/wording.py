"""These functions word the parts that messages about a geometry have in common."""

from collections.abc import Sequence

import numpy as np

from ..base.arrays import Array
from .topology import face_name


def face_of_patch(face: int, dimension: int) -> str:
    """Name a face, which is given by its number 2d·patch + side."""
    patch, side = divmod(int(face), 2 * dimension)
    return f"face {face_name((patch, side))} of patch {patch}"


def pair_name(faces: Sequence[int] | Array, dimension: int) -> str:
    """Name two faces, which are given by their numbers 2d·patch + side."""
    first, second = sorted(divmod(int(face), 2 * dimension) for face in faces)
    names = f"faces {face_name(first)} and {face_name(second)}"
    if first[0] == second[0]:
        return f"{names} of patch {first[0]}"
    return f"{names} of patches {first[0]} and {second[0]}"


def overlap_name(first: int, second: int) -> str:
    """Say that two patches overlap, or that one overlaps itself."""
    if first == second:
        return f"patch {first} overlaps itself"
    return f"patches {min(first, second)} and {max(first, second)} overlap"


def patch_list(patches: Array) -> str:
    """Write "patch 3" or "patches 0, 1, 4", cut short if there are many."""
    names = ", ".join(map(str, patches[:8]))
    more = f" and {len(patches) - 8} more" if len(patches) > 8 else ""
    return f"patches {names}{more}" if len(patches) > 1 else f"patch {names}"


def point_name(point: Array) -> str:
    """Write a point to six digits, with round-off shown as 0."""
    shown = np.where(np.abs(point) > 1e-12 * np.abs(point).max(), point, 0.0)
    return f"({', '.join(f'{x:.6g}' for x in shown)})"


def others(count: int, kind: str = "pair") -> str:
    """Return a remark on the rest of `count` like cases, of which a message names one."""
    if count == 1:
        return ""
    plural = "" if count == 2 else "es" if kind.endswith("ch") else "s"
    return f" (likewise {count - 1} more {kind}{plural})"
