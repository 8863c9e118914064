"""These public classes mirror the tables of a problem file.

Each is immutable, and checks what it can without the geometry. `Problem` checks the rest.
"""
