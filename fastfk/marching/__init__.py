"""Advance in time: by tiles of independent modes, or on the nodes."""
