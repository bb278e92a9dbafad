"""The parts of `FokkerPlanck`."""
