"""Move a forcing from steps τ/2 to steps τ, and keep its integral against polynomials.

With P the interpolation from the coarse steps 1, 2, ... to the fine ones, h_m = ½ Σ_n P[n, m] h_n.
"""

import functools

import numpy as np

from fastfk.runtime.arrays import Array, frozen


def reach(order: int) -> int:
    """The coarse steps on each side that P interpolates through."""
    return (order + 3) // 2


def restrict(fine: Array, count: int, order: int) -> Array:
    """The first `count` coarse values, from at least 2 (count + reach) fine ones along axis 0."""
    half = reach(order)
    start, middle = _weights(half)
    # Even fine steps are coarse ones. Odd step 2i + 1 lies between the coarse steps i and i + 1.
    coarse = fine[1 : 2 * count : 2].copy()
    odd = fine[::2]
    for j, weight in enumerate(middle):
        coarse[j:] += weight * odd[half : half + count - j]
    coarse[: 2 * half] += (start @ odd[:half].reshape(half, -1)).reshape(-1, *fine.shape[1:])
    coarse /= 2
    return coarse


@functools.cache
def _weights(half: int) -> tuple[Array, Array]:
    """P's one-sided rows for the first odd steps, transposed, and its centred row."""
    nodes = np.arange(1, 2 * half + 1)
    points = np.arange(half + 1) + 0.5
    rows = [
        np.prod((points[:, None] - np.delete(nodes, j)) / (node - np.delete(nodes, j)), axis=1)
        for j, node in enumerate(nodes)
    ]
    return frozen(np.array(rows)[:, :-1]), frozen(np.array(rows)[:, -1])
