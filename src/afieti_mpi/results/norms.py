"""Integrals over the body: its volume, the solution's norm and errors, and the energy."""

from typing import Any

import numpy as np

from ..base.arrays import Array
from ..mesh.piece import Piece
from ..parallel.comm import together, total
from ..problem.conditions import Exact
from .batch import Grid, batches, samples
from .solved import Solved
from .tiles import Tile, gauss_tiles, mass_tiles


def norms(solved: Solved) -> dict[str, Any]:
    """Return the report's `volume`, `l2_norm` and `error`. The call is collective."""

    def tiles_of(piece: Piece) -> list[Tile]:
        plain = solved.exact is None and piece.geometry.jacobian is not None
        return mass_tiles(piece) if plain else gauss_tiles(piece)

    sums = np.zeros(6)  # the volume; then the squares of u, e, ∇e, the exact u and its gradient
    with together(solved.comm), np.errstate(all="ignore"):
        for _, batch, tiles in batches(solved.pieces, solved.dofs, tiles_of):
            sums[0] += batch.volumes.sum() if batch.affine else 0
            for tile in tiles:
                sums += _integrals(Grid(batch, tile, solved.exact is not None), solved.exact)
    volume, *squares = total(solved.comm, sums)
    norm, l2, h1, exact_l2, exact_h1 = np.sqrt(squares).tolist()
    found: dict[str, Any] = {"volume": volume, "l2_norm": norm}
    if solved.exact is not None:
        found["error"] = {"l2": l2, "h1": h1}
        for name, size in (("l2", exact_l2), ("h1", exact_h1)):
            if size > 0:
                found["error"][f"relative_{name}"] = found["error"][name] / size
    return found


def strain_energy(solved: Solved) -> float:
    """Return ½∫ (ε − ε_th) : C : (ε − ε_th) dx, or in conduction ½∫ ∇T·k·∇T dx. Collective.

    ε_th is the thermal strain.
    """
    energy = 0.0
    with together(solved.comm), np.errstate(all="ignore"):
        for sample in samples(solved, gauss_tiles):
            energy += np.sum(sample["energy"][0] * sample.grid.measure() @ sample.grid.weights())
    return float(total(solved.comm, [energy])[0])


def _integrals(grid: Grid, exact: Exact | None) -> Array:
    """Return one tile's share of the six integrals that `norms` sums."""
    gradient, measure = (np.zeros(0), grid.measure()) if exact is None else grid.gradient()
    weights = (measure * grid.weights()).ravel()
    dimension, count = len(grid.tile), len(weights)

    def square(values: Array) -> float:
        rows = values.reshape(-1, count)
        return float(np.einsum("ij,ij->j", rows, rows) @ weights)

    sums = np.zeros(6)
    sums[:2] = 0 if grid.batch.affine else weights.sum(), square(grid.values)
    if exact is not None:
        points = grid.positions.reshape(dimension, count).T
        values = np.ascontiguousarray(exact.displacement(points).T)
        derivatives = np.ascontiguousarray(exact.gradient(points).transpose(1, 2, 0))
        gradient -= derivatives.reshape(gradient.shape)
        error = grid.values.reshape(values.shape) - values
        sums[2:] = [square(x) for x in (error, gradient, values, derivatives)]
    return sums
