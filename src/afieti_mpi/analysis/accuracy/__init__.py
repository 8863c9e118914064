"""The estimate of a solution's error, and the refinement of the mesh to an accuracy."""
