"""What Riemann and Liouville's derivative has beyond Caputo's."""

import numpy as np
from scipy import special

from fastfk.runtime.arrays import Array


def start_terms(derivatives: Array, lags: Array, gamma: float) -> Array:
    """Σ_j derivatives[j] · lag^{j-γ} / Γ(1 + j - γ), by lag and column. At 0, the first rules."""
    reals = derivatives.view(float)  # or an infinite part would make the other NaN
    total = np.zeros((len(lags), reals.shape[1]))
    for j in reversed(range(len(reals))):
        factors = reals[j] * special.rgamma(1 + j - gamma)
        with np.errstate(all="ignore"):
            terms = np.where(factors == 0, 0, lags[:, None] ** (j - gamma) * factors)
            total = np.where(np.isinf(terms), terms, total + terms)
    return total.view(derivatives.dtype)
