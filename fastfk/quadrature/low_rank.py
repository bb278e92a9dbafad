"""A few vectors that span, to rounding, any SEGMENT consecutive increment weights past SEGMENT.

Those weights are mixtures of decaying exponentials, which for BDF5 and BDF6 include some that
oscillate. Only the mixture depends on γ, so a basis drawn from a few γ serves all of them.
"""

import functools
import math

import numpy as np

from fastfk.quadrature.weights import increment_weights
from fastfk.runtime.arrays import Array, frozen

SEGMENT = 64
RANK = {1: 16, 2: 16, 3: 16, 4: 16, 5: 16, 6: 24}  # whole panels of either size

_SAMPLED_GAMMAS = (0.1, 0.5, 0.99)
_SAMPLED_LAGS = (*range(65, 80), *(round(80 * 1.2**i) for i in range(20)))


@functools.cache
def segment_basis(order: int) -> Array:
    """Orthonormal columns, of shape (SEGMENT, rank). The first is constant."""
    lags = np.add.outer(np.arange(SEGMENT), _SAMPLED_LAGS)
    samples = np.hstack([increment_weights(g, lags.max(), order)[lags] for g in _SAMPLED_GAMMAS])
    left = samples / samples[0] - 1
    # Gram-Schmidt on the largest sample left. Unlike an SVD, it is accurate for each sample.
    basis = np.full((SEGMENT, 1), 1 / math.sqrt(SEGMENT))
    for _ in range(RANK[order] - 1):
        for _ in range(2):
            left -= basis @ (basis.T @ left)
        sizes = np.linalg.norm(left, axis=0)
        basis = np.column_stack([basis, left[:, sizes.argmax()] / sizes.max()])
    return frozen(basis)


def coordinates(segments: Array, order: int) -> Array:
    """Segments, along the last axis, in terms of the basis."""
    basis = segment_basis(order)
    # Far weights are nearly constant. That part is exact, so only the rest meets any rounding.
    constant = segments[..., :1]
    varying = segments - constant
    result = varying @ basis
    result += (varying - result @ basis.T) @ basis
    result[..., :1] += constant / basis[0, 0]
    return result
