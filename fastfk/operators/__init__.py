"""Operators A with their diagonalisation. They know nothing of time."""
