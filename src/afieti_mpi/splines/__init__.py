"""Knot vectors, bases, refinement, quadrature and Kronecker products. Private."""
