"""One patch: its stiffness operator, loads, rigid motions and stress. Private."""
