"""Exact solutions, convergence studies and path functionals."""
