"""Let the terms of a series fade out, so that its sum ripples only beside a singular point."""

import numpy as np
from scipy import special

from fastfk.runtime.arrays import Array


def fading(positions: Array, flatness: float) -> Array:
    """Vandeven's weights. They fall from 1 at 0 to 0 at 1, and are flat to that order at both."""
    return special.betainc(flatness, flatness, 1 - np.minimum(positions, 1))
