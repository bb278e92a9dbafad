"""The integral fractional Laplacian in two and three dimensions."""
