"""The probes, sections and paths at which a report gives the solution."""
