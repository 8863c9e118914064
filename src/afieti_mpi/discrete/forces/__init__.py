"""The division of an answer's nodal forces among the supports, and behind each section."""
