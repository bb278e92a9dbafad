"""Accuracy in space: solve on finer and finer grids, until the results settle."""
