"""A mesh is merged into the largest blocks that meet in whole faces, each of which is a patch."""

from collections.abc import Collection
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ...base.arrays import Indices
from ...base.errors import InputError
from ...base.limits import MAX_MAGNITUDE
from ..formats.contents import Connectivity, Contents, NamedId, Records
from ..nodes import NodeSet
from ..patch import check_patch_count
from ..topology import Face
from .blocks import CellBlocks
from .cells import MeshCells, crack_warning, hinge_warning
from .elements import KINDS, ElementMesh, Elements, Group, check_kinds, unsolvable
from .nets import patches_of
from .sets import Leftover, Loose, Sets

T = TypeVar("T")

_PLANAR = 1e-9  # Quadrilaterals lie in a plane if z varies by less than this part of their extent.


def merge(mesh: ElementMesh, opened: Collection[str] = ()) -> Contents:
    """Check a mesh, merge its cells into patches, and label those by its sets.

    Blocks end where a set ends, and at the nodes of the `opened` node sets, which would else lie
    inside them.
    """
    cells = _cells_of(mesh)
    sets, d = Sets(mesh, cells), cells.dimension
    walls = sets.walls(opened)
    blocks = CellBlocks(cells, walls)
    check_patch_count(len(blocks.shapes))

    def faces(sides: Indices) -> list[Face]:
        return [divmod(face, 2 * d) for face in np.unique(blocks.faces_of(sides)).tolist()]

    def node_set(loose: Loose) -> NodeSet:
        sides, curves = loose.carriers(cells, walls), cells.points[loose.lines]
        if curves.shape[1] == 2:
            curves = np.stack([curves[:, 0], curves.mean(axis=1), curves[:, 1]], axis=1)
        group, sizes = loose.group, np.full(len(curves), np.inf)
        np.minimum.at(sizes, loose.rows, cells.lengths[loose.sides // (2 * d)].min(axis=1))
        count = len(np.unique(loose.lines))
        carriers = tuple(faces(sides)) if walls.ravel()[sides].all() else ()
        outer = tuple(faces(loose.sides[cells.across.ravel()[loose.sides] < 0]))
        return NodeSet(group.id, group.label, count, carriers, curves, sizes, outer)

    def leftover(rest: Leftover) -> NodeSet:
        nodes = replace(node_set(rest.loose), count=len(rest.nodes))
        if len(rest.sides) and nodes.name not in opened:
            return replace(nodes, faces=())
        sides = np.r_[rest.sides, rest.loose.carriers(cells, walls)]
        return replace(
            nodes,
            faces=tuple(faces(sides)) if walls.ravel()[sides].all() else (),
            whole=tuple(faces(rest.sides)),
            points=cells.points[rest.nodes],
            size=float(cells.lengths[sides // (2 * d)].min()),
            ratio=len(rest.nodes) / rest.covered,
            is_inner=bool((cells.across.ravel()[sides] >= 0).any()),
        )

    patches = patches_of(blocks)
    node_sets, leftovers = tuple(map(node_set, sets.loose)), tuple(map(leftover, sets.leftovers))
    kept = None if all(nodes.faces for nodes in node_sets + leftovers) else mesh
    # Beside a crack, cells seem to be hinged too. All such warnings lapse if the crack is glued.
    crack = crack_warning(cells)
    flaws = [warning for warning in (crack, hinge_warning(cells), cells.dent_warning()) if warning]
    cracks = flaws if crack else []
    known = Connectivity(tuple(patches), blocks.interfaces, blocks.handedness, kept, cracks)
    return Contents(
        patches,
        _labelled([(group, faces(sides)) for group, sides in sets.surfaces]),
        _labelled([(group, np.unique(blocks.of[held]).tolist()) for group, held in sets.volumes]),
        apart=set(faces(cells.holders[cells.outer])) if crack else set(),
        warnings=[*mesh.warnings, *sets.warnings, *([] if crack else flaws)],
        of_mesh=Records(connectivity=known, node_sets=node_sets, leftovers=leftovers, is_mesh=True),
        planes=mesh.planes,
    )


def _labelled(groups: list[tuple[Group, list[T]]]) -> dict[int | str, list[T]]:
    """Key the groups by id or name. A surface keeps a name that a node set has too."""
    labelled: dict[int | str, list[T]] = {}
    for group, members in sorted(groups, key=lambda pair: len(pair[0].nodes) > 0):
        key = group.label if group.id is None else NamedId(group.id, group.name)
        if labelled.setdefault(key, members) != members:
            labelled[f"{key} ({'nodes' if len(group.nodes) else 'surface'})"] = members
    return labelled


def _cells_of(mesh: ElementMesh) -> MeshCells:
    """Return the elements of the highest dimension, which must be of one kind."""
    mesh.elements = [part for part in mesh.elements if len(part.numbers)]
    check_kinds(mesh.elements)
    if not mesh.elements:
        raise InputError("it holds no elements")
    dimension = max(KINDS[part.kind].dimension for part in mesh.elements)
    parts = [part for part in mesh.elements if KINDS[part.kind].dimension == dimension]
    kind, first = parts[0].kind, parts[0].numbers[0]
    if dimension < 2:
        raise unsolvable(first, "a beam or a line" if dimension else "a point")
    for part in parts:
        if part.kind != kind:
            raise InputError(
                f"the cells are mixed: element {first} has {KINDS[kind].nodes} nodes, and element "
                f"{part.numbers[0]} has {KINDS[part.kind].nodes}; make them all of one kind"
            )
    numbers = np.concatenate([part.numbers for part in parts])
    nodes = np.concatenate([part.nodes for part in parts])
    if not np.abs(mesh.points).max() <= MAX_MAGNITUDE:
        raise InputError(f"a coordinate is not a finite number within {MAX_MAGNITUDE:g}")
    if mesh.points.shape[1] < dimension:
        raise InputError(f"the nodes have {mesh.points.shape[1]} coordinates, not {dimension}")
    if mesh.points.shape[1] > dimension:
        points = mesh.points[nodes]
        heights = np.abs(points[..., 2] - points[0, 0, 2]).max(axis=1)
        if (tilted := heights > _PLANAR * np.ptp(points, axis=(0, 1)).max()).any():
            shell = "a shell: a quadrilateral out of the x-y plane, in a mesh with no solid cells"
            raise unsolvable(numbers[tilted.argmax()], shell)
    points = np.ascontiguousarray(mesh.points[:, :dimension])
    return MeshCells(points, Elements(kind, numbers, nodes))
