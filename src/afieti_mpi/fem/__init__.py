"""Fields at the points of quadrature rules, in pieces and on their sides."""
