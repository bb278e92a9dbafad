"""Extra runs, on finer steps or on a smaller problem. Nothing here takes a step itself."""
