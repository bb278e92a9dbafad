"""Adaptive Clenshaw-Curtis quadrature of a vector-valued function, in the logarithm of x.

SciPy's Gauss-Kronrod rules never sample the ends of an interval, so they can miss a jump there
and report success. This rule samples the ends, and takes many points in one call.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from fastfk.analysis.closed_form.rounding import TINY
from fastfk.runtime.arrays import Array

SAMPLES = 33
_NODES = chebyshev.chebpts2(SAMPLES)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, SAMPLES - 1))
_WEIGHTS = (2 / (1 - np.arange(0, SAMPLES, 2) ** 2)) @ _TO_COEFFICIENTS[::2]
_TAIL = _TO_COEFFICIENTS[-4:]


class Interval(NamedTuple):
    """The range 0 < left < right, with its integrand.

    integrand(x, weights) gets ascending points and their weights in log x. It returns x times the
    function, of shape (len(x), components), then the `size` and `noise` of the `Integral`.
    """

    integrand: Callable[[Array, Array], tuple[Array, Array, Array]]
    left: float
    right: float


class Integral(NamedTuple):
    """Each member has one entry for each component."""

    value: Array
    error: Array  # of the rule
    size: Array  # what the value would be if nothing cancelled
    noise: Array  # the error from rounding, which halving does not reduce


def integrate(intervals: Iterable[Interval], tolerance: float, most_halvings: int) -> Integral:
    """The sum of the integrals over the intervals.

    Each is halved until every component's error is within its noise, or `tolerance` times its whole
    size, or until the halvings are spent: the caller must look at the errors.
    """
    pending = [(interval, _apply_rule(interval)) for interval in intervals]
    size: Array = sum((part.size for _, part in pending), np.zeros(1))
    total = Integral(*np.zeros((4, 1)))
    while pending:
        (integrand, left, right), part = pending.pop()
        middle = left * math.sqrt(right / left)
        is_rough = np.any(part.error > tolerance * abs(size) + part.noise + TINY)
        if is_rough and most_halvings > 0 and left < middle < right:
            most_halvings -= 1
            halves = Interval(integrand, left, middle), Interval(integrand, middle, right)
            pending += [(half, _apply_rule(half)) for half in halves]
            size = size - part.size + pending[-1][1].size + pending[-2][1].size
        else:
            total = Integral(*map(np.add, total, part))
    return total


def _apply_rule(interval: Interval) -> Integral:
    integrand, left, right = interval
    # Measured from its own end, a short interval keeps every digit of its width.
    half = math.log1p((right - left) / left) / 2
    x = left + left * np.expm1(half * (1 + _NODES))
    x[-1] = right
    weights = half * _WEIGHTS
    values, size, noise = integrand(x, weights)
    # At a jump the last coefficients understate the error by a factor of up to 3.
    return Integral(weights @ values, 4 * half * abs(_TAIL @ values).max(axis=0), size, noise)
