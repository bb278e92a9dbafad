"""Notice a cubic spline that leaves its samples.

It carries the slope between two close samples into a long gap beside them, even if that slope is
only noise, or the last digit of a logger.
"""

import numpy as np

from fastfk.runtime.arrays import Array

_GAP = 2  # times as wide as a piece beside it. Even samples cannot make a spline swing
_SHARE_OF_NEARBY = 0.5  # of the samples' range within the gap's own length on either side
_SHARE_OF_ALL = 0.1  # of their whole range, so that the swing matters
_ROUNDING = 1e-12  # of the largest sample, which is all that some columns hold


def worst_swing(knots: Array, columns: Array, taylor: Array) -> tuple[int, float] | None:
    """The gap where the cubic is furthest from the straight line, and how far, if that is much."""
    widths = np.diff(knots)
    beside = np.minimum(np.append(np.inf, widths[:-1]), np.append(widths[1:], np.inf))
    gaps = np.flatnonzero(widths > _GAP * beside)
    if not len(gaps):
        return None
    square, cube = taylor[gaps, 2] / 2, taylor[gaps, 3] / 6
    swings = np.maximum(*(s * (1 - s) * abs(square + (1 + s) * cube) for s in (1 / 3, 2 / 3)))
    least = np.maximum(_SHARE_OF_ALL * np.ptp(columns, axis=0), _ROUNDING * abs(columns).max())
    swings *= swings > least
    largest = swings.max(axis=1)
    for i in np.argsort(-largest)[: np.count_nonzero(largest)]:
        gap = gaps[i]
        first, end = knots.searchsorted([knots[gap] - widths[gap], knots[gap + 1] + widths[gap]])
        nearby = columns[max(first - 1, 0) : end + 1]
        is_far = swings[i] > _SHARE_OF_NEARBY * np.ptp(nearby, axis=0)
        if is_far.any():
            return int(gap), float(swings[i, is_far].max())
    return None
