"""Move a forcing from steps τ/2 to steps τ, and keep its integral against polynomials.

With P the interpolation from the coarse steps 1, 2, ... to the fine ones, h_m = ½ Σ_n P[n, m] h_n.
"""

import functools

import numpy as np

from fastfk import lagrange
from fastfk.runtime.arrays import Array, frozen
from fastfk.runtime.jit import inline, kernel


def reach(order: int) -> int:
    """The coarse steps on each side that P interpolates through."""
    return (order + 3) // 2


def restrict(fine: Array, count: int, order: int, halvings: int) -> Array:
    """The first `count` values at 2^halvings times the step, along axis 0.

    The fine ones must span order + 2 more of those steps.
    """
    half = reach(order)
    counts = [count]
    for _ in range(halvings - 1):
        counts.append(2 * (counts[-1] + half) - 1)
    values = fine.reshape(len(fine), -1).view(float)
    for own in reversed(counts):
        source, values = values, np.empty((own, values.shape[1]))
        _halve(source, values, *_weights(half))
    return values.view(fine.dtype).reshape(count, *fine.shape[1:])


@kernel
def _halve(fine: Array, coarse: Array, start: Array, middle: Array) -> None:
    """Even fine steps are coarse ones. Odd step 2i + 1 lies between coarse steps i and i + 1."""
    half = start.shape[1]
    for m in range(len(coarse)):
        total = coarse[m]
        for column in range(len(total)):
            total[column] = fine[2 * m + 1, column] / 2
        for j in range(min(m + 1, 2 * half)):
            _add_half(total, middle[j], fine[2 * (half + m - j)])
        for i in range(half if m < 2 * half else 0):
            _add_half(total, start[m, i], fine[2 * i])


@inline
def _add_half(total: Array, weight: float, row: Array) -> None:
    for column in range(len(total)):
        total[column] += weight / 2 * row[column]


@functools.cache
def _weights(half: int) -> tuple[Array, Array]:
    """P's one-sided rows for the first odd steps, transposed, and its centred row."""
    rows = lagrange.values(np.arange(1, 2 * half + 1), np.arange(half + 1) + 0.5)
    return frozen(rows[:-1].T.copy()), frozen(rows[-1].copy())
