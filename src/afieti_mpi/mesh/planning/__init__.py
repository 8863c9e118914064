"""The choice of each piece's knots: for the solution, its coarse space and its estimate."""
