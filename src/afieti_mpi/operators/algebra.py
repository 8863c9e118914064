"""Operators on the torn dofs: sums of bilinear forms, such as K + σ·M + S, that add and scale.

An operator acts on this rank's part of torn vectors, and never communicates. Its terms are set up
in full when they are made, so that a product cannot fail, and runs none of the user's code.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
from scipy.sparse import csr_array

from ..base.arrays import Array
from ..mesh.local import LocalMesh


class Term(ABC):
    """A symmetric bilinear form on the torn dofs, divided by the mesh's typical stiffness.

    A term exists on every rank, even where it is zero, and states the same properties on all.

    Attributes:
        name: What PETSc's log calls its product.
        definite: Whether it is positive semidefinite.
        floating: Whether it annihilates the law's null modes, such as rigid motions, on each piece.
    """

    name: str
    definite: bool
    floating: bool
    mesh: LocalMesh

    @abstractmethod
    def apply(self, x: Array, out: Array) -> None:
        """Write the product with x."""

    @abstractmethod
    def diagonal(self) -> Array:
        """Return the diagonal, as a new array."""

    def assemble(self, mesh: LocalMesh) -> csr_array:
        """Return the form's matrix on a mesh of the same pieces, in any bases.

        Only the terms that a preconditioner takes need one. It evaluates the laws again, and so may
        raise an InputError.
        """
        raise TypeError(f"the {self.name} term has no matrix")

    def add(self, factor: float, x: Array, out: Array) -> None:
        """Add a multiple of the product with x to `out`."""
        product = np.empty_like(out)
        self.apply(x, product)
        product *= factor
        out += product

    def added_to(self, factor: float, matrix: csr_array, mesh: LocalMesh) -> csr_array:
        """Return a matrix plus a multiple of `assemble(mesh)`. The matrix may be overwritten."""
        return csr_array(matrix + factor * self.assemble(mesh))

    def fused(self, factor: float, other: "Term") -> "Term | None":
        """Return this term plus a multiple of another, if one pass can apply both."""
        return None

    def factored(self) -> "Term":
        """Return the same form with a product that loses fewer digits, if there is one."""
        return self


class Operator:
    """A sum of multiples of terms, which stands for `unit` times what its methods return.

    The unit takes up the first term's factor, so that products stay near 1 in any units.

    Attributes:
        terms: The factor of each term, in the user's units.
        definite: Whether the sum is known to be positive semidefinite.
        floating: Whether it is known to annihilate the law's null modes on each piece.
    """

    def __init__(self, terms: Mapping[Term, float]) -> None:
        # A floating term leads, since the stiffness sets the scale and can take others in.
        ordered = sorted(terms, key=lambda term: not term.floating)
        self.terms = {term: terms[term] for term in ordered if terms[term]} or {ordered[0]: 0.0}
        (first, leading), *others = self.terms.items()
        self.mesh, self.name = first.mesh, first.name
        self.unit = leading * first.mesh.summary.stiffness
        self.definite = all(term.definite and factor > 0 for term, factor in self.terms.items())
        self.floating = all(term.floating for term in self.terms)
        self._first = first
        self._others: list[tuple[float, Term]] = []
        for term, factor in others:
            if fused := self._first.fused(factor / leading, term):
                self._first = fused
            else:
                self._others.append((factor / leading, term))

    @staticmethod
    def of(*terms: Term) -> "Operator":
        """Return the plain sum of some terms."""
        return Operator(dict.fromkeys(terms, 1.0))

    def __add__(self, other: "Operator") -> "Operator":
        terms = self.terms | other.terms
        return Operator({t: self.terms.get(t, 0.0) + other.terms.get(t, 0.0) for t in terms})

    def __rmul__(self, factor: float) -> "Operator":
        return Operator({term: factor * own for term, own in self.terms.items()})

    def factored(self) -> "Operator":
        """Return the same sum with slower products that lose fewer digits. It sets them up."""
        return Operator({term.factored(): factor for term, factor in self.terms.items()})

    def apply(self, x: Array, out: Array) -> None:
        """Write the product with x."""
        self._first.apply(x, out)
        for factor, term in self._others:
            term.add(factor, x, out)

    def times(self, x: Array) -> Array:
        """Return the product with x in the user's units."""
        product = np.empty_like(x)
        self.apply(x, product)
        return self.unit * product

    def subtract_resistance(self, x: Array, forces: Array) -> None:
        """Subtract the product of the terms that are not floating, such as springs and mass.

        The other terms give forces that are in equilibrium on each piece.
        """
        for term, factor in self.terms.items():
            if not term.floating:
                term.add(-factor * self.mesh.summary.stiffness / self.unit, x, forces)

    def diagonal(self) -> Array:
        """Return the diagonal."""
        diagonal = self._first.diagonal()
        for factor, term in self._others:
            diagonal += factor * term.diagonal()
        return diagonal

    def assemble(self, mesh: LocalMesh | None = None) -> csr_array:
        """Return the sparse matrix, on its own mesh or in other bases on the same pieces.

        This evaluates the laws again, and so may raise an InputError.
        """
        mesh = mesh or self.mesh
        matrix = self._first.assemble(mesh)
        for factor, term in self._others:
            matrix = term.added_to(factor, matrix, mesh)
        return matrix
