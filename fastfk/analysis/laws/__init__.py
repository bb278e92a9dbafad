"""The parts of `Functional`."""
