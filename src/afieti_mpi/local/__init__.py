"""One patch: the Neumann solve and the Schur complement. Private."""
