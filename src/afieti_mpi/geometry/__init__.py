"""Patches, their topology, and the built-in shapes. Private."""
