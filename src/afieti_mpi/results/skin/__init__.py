"""Stresses on the smooth shape that the facets of a mesh stand for."""
