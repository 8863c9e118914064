"""A problem on one mesh, set up for the analyses: its equations, its loads and its solver."""
