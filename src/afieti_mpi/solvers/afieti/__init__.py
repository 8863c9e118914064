"""All-Floating IETI, in the order of the paper by Bosy, Montardini, Sangalli and Tani.

    jumps.py           B, the jumps across the interfaces and at the supports, and the scaled B_D
    saddle_point.py    the torn problem, in which B·u = c enforces the interfaces and the supports
    rigid_motions.py   R, the null space of the floating patches
    coarse_problem.py  G = B·R, the coarse matrix GᵀQG, and the projection P
    projected.py       the paper's system and its block-diagonal preconditioner, for MINRES

The inexact local solvers by fast diagonalisation are in `../local`, since balancing shares them.
`unprojected.py` goes beyond the paper: it allows an inexact coarse solve, a mass and springs.
"""
