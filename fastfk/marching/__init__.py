"""Advance in time: what a step is given, how its equation is solved, and the loops."""
