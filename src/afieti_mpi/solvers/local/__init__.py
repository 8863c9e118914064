"""The local solvers: the Neumann solve, Schur complement and harmonic extension of a piece."""
