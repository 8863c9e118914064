"""Expressions in x, y and z: parsed, differentiated and evaluated, but never run as code."""
