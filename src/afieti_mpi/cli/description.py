"""The report of `inspect`, which describes a geometry or a problem."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from mpi4py import MPI

from ..base.arrays import Array
from ..discrete.capacity import affordable
from ..discrete.inertia import inertia_of
from ..discrete.meshing import with_methods
from ..discrete.survey import Picked, Survey
from ..geometry.measures import face_measure, volume
from ..geometry.model import Geometry, boundaries_of, records_of, subdomains_of
from ..geometry.stacks import MapStack, stacked
from ..geometry.topology import Blocks, Face, Topology, face_name
from ..mesh.distribution.shares import Partition, physics_of
from ..mesh.forecast.choice import choose
from ..mesh.forecast.pieces import memory, pressure_memory
from ..mesh.planning.plan import Plan
from ..physics.incompressible import Mixed
from ..problem.problem import Problem
from ..problem.settings import settings_of
from ..results.report import FORMAT, Report

# What Python and the libraries take before any problem is read.
_PROCESS_MB = 130
_SAMPLES = 1_000_000  # for the bounding boxes of all curved faces together


def describe_geometry(geometry: Geometry, topology: Topology) -> Report:
    """Return the counts and measures of the patches, boundaries and subdomains."""
    patches = topology.patches
    boxes = _face_boxes(topology)
    blocks = Blocks.of(topology)
    block_boxes = _face_boxes(blocks.topology) if topology.blocks else boxes
    measure = cache(lambda face: face_measure(blocks.topology.patches[face[0]], face[1]))

    def place(faces: Sequence[Face]) -> Report:
        if not (bare := blocks.faces(faces)):
            return {"faces": [face_name(face) for face in faces], "area": 0.0}
        areas, centroids = map(np.array, zip(*map(measure, bare), strict=True))
        return {
            "faces": [face_name(face) for face in faces],
            "area": areas.sum(),
            "centroid": np.average(centroids, axis=0, weights=areas if areas.any() else None),
            "bounding_box": _hull(block_boxes[tuple(np.transpose(bare))]),
        }

    volumes = np.array([volume(patch) for patch in patches])
    interfaces = topology.interfaces
    glued = zip(interfaces.patches.tolist(), interfaces.sides.tolist(), strict=True)
    return {
        "format": FORMAT,
        "dimension": topology.dimension,
        "patches": len(patches),
        "interfaces": len(interfaces),
        "boundary_faces": topology.outer.sum(),
        "connected_parts": topology.parts.max() + 1,
        "volume": volumes.sum(),
        "bounding_box": _hull(boxes.reshape(-1, *boxes.shape[2:])),
        "boundaries": [
            {"id": b.id, "name": b.name, **place(b.faces)} for b in boundaries_of(geometry)
        ],
        "other_faces": [place([face]) for face in _unlabelled_faces(geometry, topology)],
        "subdomains": [
            {**part._asdict(), "volume": volumes[list(part.patches)].sum()}
            for part in subdomains_of(geometry)
        ],
        "node_sets": [
            {"id": nodes.id, "name": nodes.name, "nodes": nodes.count}
            for nodes in records_of(geometry).node_sets
        ]
        or None,
        "patch_list": [
            {
                "degrees": [basis.degree for basis in patch.bases],
                "control_points": [basis.size for basis in patch.bases],
                "volume": size,
                "bounding_box": _hull(box),
            }
            for patch, size, box in zip(patches, volumes, boxes, strict=True)
        ],
        "interface_list": [[face_name(f) for f in zip(*pair, strict=True)] for pair in glued],
        "contact_list": [
            [face_name(divmod(face, 2 * topology.dimension)) for face in pair]
            for pair in topology.contacts.faces.tolist()
        ]
        or None,
        "notes": list(blocks.notes) or None,
        "warnings": list(dict.fromkeys([*records_of(geometry).warnings, *topology.warnings])),
    }


def describe_problem(problem: Problem, survey: Survey, ranks: int | None = None) -> Report:
    """Return the geometry's report, with the problem's size and what supports and loads pick.

    The method and the peak memory are those of a run on one rank of this machine. Those on a number
    of `ranks` have an entry of their own.
    """

    def picks(picked: Sequence[Picked]) -> list[Report]:
        return [
            {"name": p.name, "area": p.area, "faces": [*map(face_name, p.faces)]} for p in picked
        ]

    settings = settings_of(problem.solver)
    field = physics_of(problem)[0]
    choice = choose(survey.plan, settings, field.solves, field.primal).on(survey.mesh)
    choice = affordable(MPI.COMM_SELF, choice)
    inertia = inertia_of(MPI.COMM_SELF, survey.mesh, problem.resolved.densities)
    report = describe_geometry(problem.geometry, survey.topology)
    notes = report["notes"] or []
    if accuracy := problem.resolved.accuracy:
        notes.append(
            "the dofs, the memory and the method are those of the first mesh, which a run refines "
            f"to accuracy = {accuracy:g}"
        )
    on_ranks, warnings = _on_ranks(problem, survey.plan, ranks) if ranks else (None, ())
    return report | {
        "notes": notes or None,
        "ranks": on_ranks,
        "dofs": survey.dofs,
        "estimated_memory_mb": _PROCESS_MB + choice.memory / 1e6,
        "supports": picks(survey.supports),
        "loads": picks(survey.loads),
        "heat": picks(survey.heat) or None,
        "warnings": list(dict.fromkeys([*report["warnings"], *survey.warnings, *warnings])),
        "method": choice.method,
        "mass": inertia.mass if inertia else None,
        "centre_of_mass": inertia.centre if inertia else None,
    }


def _on_ranks(problem: Problem, plan: Plan, ranks: int) -> tuple[Report, Sequence[str]]:
    """Return how so many ranks would share a run, and the warnings of its method."""
    settings, physics = settings_of(problem.solver), physics_of(problem)
    dealer, [(_, choice), *_] = with_methods(Partition(plan, ranks), ranks, physics, settings)
    assert isinstance(dealer, Partition)
    layout, shapes = dealer.layout, dealer.shapes(plan.bases)
    laws, numbers = plan.law_numbers
    is_mixed = np.array([isinstance(law, Mixed) for law in laws])[numbers[layout.blocks]]
    sizes = shapes, plan.degree, plan.curved[layout.blocks]
    own = memory(*sizes, choice.exact) + is_mixed * pressure_memory(*sizes)
    nodes = np.bincount(layout.owners, shapes.prod(axis=1), ranks)
    held = np.bincount(layout.owners, own, ranks) + choice.matrix_bytes * nodes / nodes.sum()
    columns = {
        "pieces": np.bincount(layout.owners, minlength=ranks),
        "dofs": plan.components * nodes.astype(int),
        "load": dealer.loads / dealer.loads.mean(),
        "estimated_memory_mb": _PROCESS_MB + held / 1e6,
    }
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return {
        "count": ranks,
        "method": choice.method,
        "pieces": len(layout.blocks),
        "shared_patches": len(np.unique(plan.patch[layout.blocks[layout.is_cut]])),
        "idle": int((nodes == 0).sum()),
        "imbalance": dealer.imbalance,
        "rank_list": [dict(zip(columns, row, strict=True)) for row in rows],
    }, choice.warnings


def _unlabelled_faces(geometry: Geometry, topology: Topology) -> list[Face]:
    """Return the outer faces that belong to no boundary."""
    labelled = {face for boundary in boundaries_of(geometry) for face in boundary.faces}
    outer = ((patch, side) for patch, side in np.argwhere(topology.outer).tolist())
    return [face for face in outer if face not in labelled]


def _face_boxes(topology: Topology) -> Array:
    """Return the bounding box of a sample of each face, with the shape (patches, sides, 2, d)."""
    dimension, count = topology.dimension, len(topology.patches)
    sides = 2 * dimension
    per_face = _SAMPLES / (count * sides)
    along = int(np.clip(per_face ** (1 / (dimension - 1)), 4, 128)) // 4 * 4  # spans on an axis
    boxes = np.empty((count * sides, 2, dimension))
    for stack in stacked(topology.patches):
        for faces in map(stack.side, range(sides)):
            grid = _grid(faces, along)
            for batch in faces.batches(grid):
                points = batch.values(grid)[0].reshape(dimension, len(batch.members), -1).T
                boxes[batch.members] = np.stack([points.min(axis=0), points.max(axis=0)], axis=1)
    return boxes.reshape(count, sides, 2, dimension)


def _grid(faces: MapStack, spans: int) -> list[Array]:
    even = np.linspace(0, 1, spans + 1)
    return [b.edges if b.degree == 1 else np.union1d(b.edges, even) for b in faces.bases]


def _hull(boxes: Array) -> Array:
    return np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])
