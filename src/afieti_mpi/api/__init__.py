"""What users call: the solver, and the solutions and modes that it returns."""
