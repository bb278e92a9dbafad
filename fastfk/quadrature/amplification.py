"""What one step of BDFk does to a term e^{rate·n}: it multiplies it by 1/ξ, with δ(ξ) = rate."""

import numpy as np

from fastfk.runtime.arrays import Array


def step_growth(order: int, rates: Array) -> Array:
    """In e-foldings, by the worst root for each rate."""
    # δ is a polynomial in 1 - ξ, and these are its companion matrices.
    companions = np.tile(np.eye(order, k=-1, dtype=complex), (len(rates), 1, 1))
    companions[:, 0, :-1] = -order / np.arange(order - 1, 0, -1)
    companions[:, 0, -1] = order * rates
    return -np.log(abs(1 - np.linalg.eigvals(companions)).min(axis=1))
