"""The stiffness K = ∫ ∇v : C : ∇u dx and the consistent mass M = ∫ ρ·v·u dx, with no matrix."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from ..base.arrays import Array
from ..kernels.dispatch import in_turn
from ..mesh.local import LocalMesh
from .algebra import Term
from .blocks import DiagonalBlocks
from .forms import BatchOperator, CurvedForms
from .tangents import middle_densities


class StiffnessTerm(Term):
    """K, or K + σ·M if its batches have a mass."""

    name = "stiffness"

    def __init__(
        self, blocks: DiagonalBlocks, batches: list[BatchOperator], sigma: float = 0.0
    ) -> None:
        self.mesh, self.blocks, self.batches, self.sigma = blocks.mesh, blocks, batches, sigma
        self.definite, self.floating = sigma >= 0, sigma == 0
        products = blocks.per_piece([batch.products() for batch in batches])
        self._product = in_turn(products, parts=blocks.slices)

    @staticmethod
    def of(blocks: DiagonalBlocks) -> "StiffnessTerm":
        """Set K up from the pieces' laws, or raise an InputError for one that is unsound."""
        return StiffnessTerm(blocks, [BatchOperator(f, f.stiffness()) for f in blocks.forms])

    def factored(self) -> "StiffnessTerm":
        """Return K with a product that forms the strain first on affine pieces too.

        Those otherwise multiply by sums of banded matrices, whose rounded entries give a rigid
        motion a little force. In bending that error grows like (length/thickness)⁴. With the strain
        first it grows only like the square, at about four times the cost.
        """
        blocks = DiagonalBlocks(self.mesh, factored=True)
        batches = [
            own if isinstance(own.forms, CurvedForms) else BatchOperator(forms, forms.stiffness())
            for own, forms in zip(self.batches, blocks.forms, strict=True)
        ]
        return StiffnessTerm(blocks, batches)

    def apply(self, x: Array, out: Array) -> None:
        self._product(x, out)

    def diagonal(self) -> Array:
        return self.blocks.vector([batch.diagonals() for batch in self.batches])

    def assemble(self, mesh: LocalMesh) -> csr_array:
        return self.blocks.on(mesh).matrix(lambda forms, at: forms.assemble(at, sigma=self.sigma))

    def fused(self, factor: float, other: Term) -> "StiffnessTerm | None":
        if isinstance(other, MassTerm) and other.blocks is self.blocks and not self.sigma:
            pairs = zip(self.batches, other.batches, strict=True)
            batches = [replace(batch, mass=mass, sigma=factor) for batch, mass in pairs]
            return StiffnessTerm(self.blocks, batches, factor)
        return None


class MassTerm(Term):
    """M, on the batches of a stiffness. Making it raises an InputError for a bad density.

    Attributes:
        densities: That at the middle of each piece, divided by the mesh's typical stiffness.
    """

    name, definite, floating = "mass", True, False

    def __init__(self, blocks: DiagonalBlocks) -> None:
        self.mesh, self.blocks = blocks.mesh, blocks
        self.batches = [forms.mass() for forms in blocks.forms]
        self.densities = blocks.vector([middle_densities(f.pieces, f.unit) for f in blocks.forms])
        products = blocks.per_piece([batch.products for batch in self.batches])
        self._product = in_turn(products, parts=blocks.slices)

    def apply(self, x: Array, out: Array) -> None:
        self._product(x, out)

    def diagonal(self) -> Array:
        return self.blocks.vector([batch.diagonal for batch in self.batches])

    def assemble(self, mesh: LocalMesh) -> csr_array:
        return self.blocks.on(mesh).matrix(
            lambda forms, at: forms.assemble_mass(np.repeat(at, mesh.components).tolist())
        )
