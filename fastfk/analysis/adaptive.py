"""Adaptive Clenshaw-Curtis quadrature of a vector-valued function.

SciPy's Gauss-Kronrod rules never sample the ends of an interval, so they can miss a jump there
and report success. This rule samples the ends, and takes many points in one call.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from fastfk.runtime.arrays import Array

_DEGREE = 32
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_WEIGHTS = (2 / (1 - np.arange(0, _DEGREE + 1, 2) ** 2)) @ _TO_COEFFICIENTS[::2]
_TAIL = _TO_COEFFICIENTS[-4:]
_MOST_INTERVALS = 5000


def integrate(
    integrand: Callable[[Array], tuple[Array, Array]], breaks: Sequence[float], tolerance: float
) -> tuple[Array, Array, float]:
    """The integral, the error of each component, and the size that errors are relative to.

    integrand(x) returns values of shape (len(x), components), and one bound on their size for each
    x. Intervals are halved until their error is below `tolerance` times the bound's integral, or
    until there are too many: the caller must look at the errors.
    """

    def rule(left: float, right: float) -> tuple[float, float, Array, Array, float]:
        half = (right - left) / 2
        values, bound = integrand(left + half * (1 + _NODES))
        error = 2 * half * abs(_TAIL @ values).max(axis=0)
        return left, right, half * (_WEIGHTS @ values), error, half * float(_WEIGHTS @ bound)

    pending = [rule(left, right) for left, right in pairwise(breaks)]
    size = sum(interval[-1] for interval in pending)
    total, errors = np.zeros(()), np.zeros(())
    halvings = 0
    while pending:
        left, right, integral, error, share = pending.pop()
        if error.max() > tolerance * size and halvings < _MOST_INTERVALS:
            halvings += 1
            middle = (left + right) / 2
            pending += [rule(left, middle), rule(middle, right)]
            size += pending[-1][-1] + pending[-2][-1] - share
        else:
            total, errors = total + integral, errors + error
    return total, errors, size
