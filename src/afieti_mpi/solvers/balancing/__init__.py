"""The balancing preconditioner on the glued dofs: a coarse spline space, and the local solves."""
