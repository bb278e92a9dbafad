"""Dense and sparse linear algebra. It knows nothing of operators."""
