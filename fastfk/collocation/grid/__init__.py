"""Many unknowns: a preconditioned iteration on whole arrays."""
