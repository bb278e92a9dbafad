"""Runs that survive a kill: the same call, made again, goes on from a file."""
