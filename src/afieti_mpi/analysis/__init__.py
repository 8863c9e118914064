"""The analyses. Each is a function from a `Part` to frames."""
