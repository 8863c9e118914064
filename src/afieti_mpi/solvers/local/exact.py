"""The exact local solver, by sparse Cholesky factors of the assembled stiffness."""

from contextlib import ExitStack, closing

import numpy as np

from ...base.arrays import Array
from ...operators.forms import PieceOperator
from ...parallel.cholesky import Cholesky


class ExactSolver:
    """A `LocalSolver` that factorises A + shift·M₁ and A_II, and forms no Schur complement."""

    def __init__(self, operator: PieceOperator, shift: float) -> None:
        piece = operator.piece
        inside = np.zeros((piece.law.components, *piece.shape), dtype=bool)
        inside[:, *[slice(1, -1)] * len(piece.shape)] = True
        self._inner, self._outer = np.flatnonzero(inside), np.flatnonzero(~inside)
        with ExitStack() as factors:
            self._whole = factors.enter_context(closing(Cholesky(operator.assemble(shift))))
            matrix = operator.assemble()
            self._boundary = matrix[self._outer][:, self._outer]  # A_ΓΓ
            matrix = matrix[self._inner]
            self._coupling = matrix[:, self._outer]  # A_IΓ
            self._coupling_transposed = self._coupling.T
            matrix = matrix[:, self._inner]
            self._interior = None
            if len(self._inner):
                self._interior = factors.enter_context(closing(Cholesky(matrix)))
            self._factors = factors.pop_all()

    def neumann(self, x: Array, out: Array) -> None:
        out[:] = self._whole.solve(x)

    def schur(self, x: Array, out: Array) -> None:
        values = x[self._outer]
        inside = self._response(self._coupling @ values)
        out[self._inner] = 0
        out[self._outer] = self._boundary @ values + self._coupling_transposed @ inside

    def extend(self, x: Array, out: Array) -> None:
        out[self._inner] = self._response(self._coupling @ x[self._outer])
        out[self._outer] = 0

    def extend_transposed(self, x: Array, out: Array) -> None:
        out[self._outer] = self._coupling_transposed @ self._response(x[self._inner])
        out[self._inner] = 0

    def close(self) -> None:
        self._factors.close()

    def _response(self, forces: Array) -> Array:
        """Return −A_II⁻¹·forces, which is empty if the piece has no interior."""
        return forces if self._interior is None else -self._interior.solve(forces)
