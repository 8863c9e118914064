"""The smooth surfaces that the facets of a mesh stand for, on which rollers slide."""
