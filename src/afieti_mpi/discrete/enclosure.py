"""Refusing a nearly incompressible body whose walls would leave its pressure open, or wrong."""

import numpy as np

from ..base.errors import InputError
from ..fem.pressure import pressure_on
from ..parallel.comm import together, total
from ..parallel.petsc import Keeper, multiply
from ..physics.incompressible import Mixed
from ..solvers.glued import GluedSpace
from ..solvers.method import Context
from .system import System

# A uniform pressure moves a node if it leaves there this share of its largest force on the pieces
# around. Quadrature and the fit of a curved roller leave far less.
_MOVES = 0.003
# Beyond this aspect ratio of its elements, that share shrinks as the forces on a layer's rim do.
_SLENDER = 30.0
# A spring confines a piece if it is stiffer than this many times the piece's shear.
_CONFINING = 3.0


def refuse_leaks(system: System) -> None:
    """Raise an InputError if stiff normal springs hold such a body on facets. Collective.

    They act along the normals of the smooth shape, and so let volume through the facets.
    """
    mesh = system.mesh
    if system.pressure is None:
        return
    with together(system.space.comm):
        for robin, rule in zip(system.robin.conditions, system.robin.rules, strict=True):
            for group in rule.groups if robin.normal else ():
                for k, piece in zip(group.indices.tolist(), group.pieces, strict=True):
                    rounded = piece.rounded.get(group.side or 0)
                    if not (isinstance(piece.law, Mixed) and rounded and rounded.corrections.any()):
                        continue
                    middle = piece.geometry.side(group.side or 0).origin.reshape(1, -1)
                    spring = np.trace(robin.coefficient(middle, np.eye(1, mesh.dimension))[0])
                    if spring * mesh.extents[k].max() > _CONFINING * piece.modulus:
                        raise InputError(
                            f"{robin.place.label}: a normal_spring this stiff would let a nearly "
                            "incompressible material through the mesh's facets; use a roller, "
                            "normal = 0"
                        )


def refuse_enclosed(system: System) -> None:
    """Raise an InputError if a part's uniform pressure does no work on any motion. Collective."""
    if system.pressure is None:
        return
    pressure, space, mesh = system.pressure.blocks, system.space, system.mesh
    comm, parts, counts = space.comm, len(mesh.summary.part_boxes), np.diff(pressure.bounds)
    uniform = np.zeros(pressure.size)
    for piece, own in zip(mesh.pieces, pressure.by_piece(uniform), strict=True):
        if len(own):
            own[:] = pressure_on(piece).one
    yielding = pressure.piece_sums(uniform * pressure.compressed(uniform)) > 0
    incompressible = (counts > 0) & ~yielding
    present = total(comm, np.bincount(mesh.parts, incompressible, parts)) > 0
    if not present.any():
        return
    forces = pressure.forces(uniform * np.repeat(incompressible, counts))
    largest = [np.abs(own).max() for own in space.by_piece(forces)]
    for k, (piece, extents) in enumerate(zip(mesh.pieces, mesh.extents, strict=True)):
        widths = extents * [np.diff(basis.edges).max() for basis in piece.bases]
        largest[k] *= min(1, _SLENDER * widths.min() / widths.max())
    scales = np.repeat(largest, space.components * np.diff(space.bounds))
    with Keeper(comm) as keep:
        glued = GluedSpace(Context(keep, system.constraints))
        left, scales = (multiply(glued.prolongation, f, transposed=True) for f in (forces, scales))
        glued.zero_reactions(left)
    moves = (np.abs(left) > _MOVES * np.abs(scales)).reshape(-1, space.components).any(axis=1)
    owners = mesh.parts[space.piece_of(system.constraints.copies.masters)]
    is_open = total(comm, np.bincount(owners, moves, parts)) > 0
    with together(comm):
        if (present & ~is_open).any():
            raise InputError(
                f"{mesh.summary.source}the supports enclose an incompressible material on all "
                "sides, so they cannot change its volume, and nothing decides its pressure; give "
                "it shear and bulk, or poisson below 0.5, or leave a face free"
            )
