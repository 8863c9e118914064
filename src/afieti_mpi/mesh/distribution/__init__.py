"""Dealing the pieces of a plan to the ranks."""
