"""Checks on a run with a reaction, for faults that comparing it with another run would not show."""
