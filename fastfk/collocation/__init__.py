"""Adaptive Radau collocation on a sum of exponentials: the engine for a tolerance."""
