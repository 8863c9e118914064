"""Integrals over the body: its volume, the solution's norm and errors, and the energy."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..base.arrays import Array
from ..fem.batch import joined
from ..fem.grid import GridBasis
from ..fem.tiles import Tile
from ..mesh.piece import Piece
from ..mesh.regions import rows
from ..parallel.comm import together, total
from ..problem.conditions import Exact
from ..splines.banded import Matrix
from ..splines.basis import Basis
from ..splines.gauss import MIDDLE, gauss
from ..splines.kronecker import kron_apply
from .frame import Frame
from .sample import Sample
from .tiles import gauss_tiles, grids


def norms(frame: Frame) -> dict[str, Any]:
    """Return the report's `volume`, `l2_norm` and `error`. The call is collective."""

    def is_plain(piece: Piece) -> bool:
        """Tell whether mass matrices give the norm, so that one point will do for the volume."""
        return frame.exact is None and piece.geometry.jacobian is not None

    def tiles_of(piece: Piece) -> list[Tile]:
        return [(MIDDLE,) * len(piece.bases)] if is_plain(piece) else gauss_tiles(piece)

    sums = np.zeros(6)  # the volume; then the squares of u, e, ∇e, the exact u and its gradient
    with together(frame.comm), np.errstate(all="ignore"):
        for basis in grids(frame.pieces, tiles_of):
            u = joined([frame.dofs[k] for k in basis.batch.indices.tolist()])
            sums[0] += basis.dx.sum()
            if frame.exact is not None:
                sums[1:] += _errors(basis, u, frame.exact)
            elif is_plain(basis.batch.pieces[0]):
                sums[1] += _mean_squares(basis.batch.bases, u) @ basis.dx[:, 0]
            else:
                sums[1] += square(basis, basis.values(u))
    volume, *squares = total(frame.comm, sums)
    norm, l2, h1, exact_l2, exact_h1 = np.sqrt(squares).tolist()
    found: dict[str, Any] = {"volume": volume, "l2_norm": norm}
    if frame.exact is not None:
        found["error"] = {"l2": l2, "h1": h1}
        for name, size in (("l2", exact_l2), ("h1", exact_h1)):
            if size > 0:
                found["error"][f"relative_{name}"] = found["error"][name] / size
    return found


def strain_energy(frame: Frame) -> float:
    """Return ½∫ (ε − ε_th) : C : (ε − ε_th) dx, or in conduction ½∫ ∇T·k·∇T dx. Collective.

    ε_th is the thermal strain.
    """
    energy = 0.0
    with together(frame.comm), np.errstate(all="ignore"):
        for basis in grids(frame.pieces, gauss_tiles):
            energy += float(np.vdot(Sample(frame, basis)["energy"], basis.dx))
    return float(total(frame.comm, [energy])[0])


def square(basis: GridBasis, field: Array) -> float:
    """Return ∫|f|² for a field (…, m, q)."""
    flat = field.reshape(-1, basis.dx.size)
    return float(np.einsum("ij,ij->j", flat, flat) @ basis.dx.ravel())


def _errors(basis: GridBasis, u: Array, exact: Exact) -> list[float]:
    """Return the `square` of u, of its error, of the error's gradient, and of the exact two."""
    values, gradient = basis.interpolate(u)
    wanted = np.ascontiguousarray(exact.displacement(rows(basis.x)).T).reshape(values.shape)
    slopes = np.ascontiguousarray(exact.gradient(rows(basis.x)).transpose(1, 2, 0))
    gradient -= slopes.reshape(gradient.shape)
    return [square(basis, field) for field in (values, values - wanted, gradient, wanted, slopes)]


def _mean_squares(bases: tuple[Basis, ...], u: Array) -> Array:
    """Return ∫|u|² dξ on each piece of a field of B-splines."""
    masses = list(map(_mass, bases))
    nets = u.reshape(len(u), -1, *(basis.size for basis in bases))
    products = ((net * kron_apply(masses, net)).reshape(len(net), -1).sum(axis=1) for net in nets)
    return np.asarray(sum(products))


@lru_cache(maxsize=256)
def _mass(basis: Basis) -> Matrix:
    points, weights = gauss(basis.edges, basis.degree + 1)
    values = basis.collocation(points)[0]
    mass = values.T @ (values * weights[:, None])
    return mass if isinstance(mass, np.ndarray) else csr_array(mass)
