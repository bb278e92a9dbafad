"""Boundary data, which are a source in disguise."""
