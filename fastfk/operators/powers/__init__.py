"""Functions of a large symmetric operator, from a few shifted solves."""
