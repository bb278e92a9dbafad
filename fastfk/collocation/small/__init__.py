"""A few unknowns: the whole march is one kernel, with Newton's method on all stages at once."""
