"""Convolution weights of BDFk, whose symbol is δ(ξ) = Σ_{j=1..k} (1 - ξ)^j / j.

The first few hundred come from a recurrence in 50 digits, because in doubles it drifts. By then
the roots of δ other than ξ = 1 no longer show, and an asymptotic series gives the rest.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from decimal import Context, Decimal, localcontext

import numpy as np

from fastfk.errors import InputError
from fastfk.inputs import checks
from fastfk.runtime import memory
from fastfk.runtime.arrays import Array

MAX_ORDER = 6
_MAX_POWER = 10
_ASYMPTOTIC_TERMS = 14
_CHUNK = 2**14


def bdf_weights(gamma: float, n: int, order: int) -> Array:
    """The coefficients b_0..b_n of δ(ξ)^γ, each to a few units in the last place.

    Parameters
    ----------
    gamma : float
        The order of the derivative, from -10 to 10. A negative one gives an integral.
    n : int
        The last index.
    order : int
        The order k of the BDF method, from 1 to 6.

    Returns
    -------
    ndarray, shape (n + 1,)
        τ^{-γ} Σ_j b_j u(t - jτ) approximates the Riemann-Liouville derivative of u at t.

    Examples
    --------
    >>> bdf_weights(0.5, 3, order=1).tolist()
    [1.0, -0.5, -0.125, -0.0625]
    """
    gamma = checks.real("gamma", gamma)
    if abs(gamma) > _MAX_POWER:
        raise InputError(f"gamma must be in [-{_MAX_POWER}, {_MAX_POWER}], got {gamma!r}")
    n = checks.whole("n", n, lowest=0)
    order = checks.whole("order", order, highest=MAX_ORDER)
    memory.require(8 * n, f"n={n}", "ask for fewer weights")
    return _coefficients(gamma, n, order, sums=0)


def increment_weights(gamma: float, n: int, order: int) -> Array:
    """The coefficients d_0..d_n of δ(ξ)^γ / (1 - ξ), which weigh a solution's increments."""
    return _coefficients(gamma, n, order, sums=1)


def first_weight(gamma: float, order: int) -> float:
    """b_0, which is d_0 too."""
    return float(_head_and_series(gamma, order, 1)[0][0])


def _coefficients(gamma: float, n: int, order: int, sums: int) -> Array:
    """The coefficients 0..n of δ(ξ)^γ / (1 - ξ)^sums, with sums 0 or 1."""
    head, series = _head_and_series(gamma, order, sums)
    result = np.empty(n + 1)
    result[: len(head)] = head[: n + 1]
    for first in range(len(head), n + 1, _CHUNK):
        j = np.arange(first, min(first + _CHUNK, n + 1), dtype=float)
        # The exponent is -γ alone: rounding -γ - 1 would cost log j units.
        result[first : first + _CHUNK] = np.polyval(series, 1 / j) * j**-gamma / j ** (1 - sums)
    return result


@functools.lru_cache(maxsize=32)
def _head_and_series(gamma: float, order: int, sums: int) -> tuple[Array, Array]:
    """The first coefficients, and a polynomial P such that later ones are j^{sums-γ-1} P(1/j)."""
    last = 300 + math.ceil(32 * abs(gamma))
    with localcontext(Context(prec=50)):
        power = Decimal(gamma)
        delta = [
            sum(Decimal((-1) ** i * math.comb(j, i)) / j for j in range(1, order + 1)) + Decimal()
            for i in range(order + 1)
        ]
        head = _series_power(delta, power, last + 1)
        if sums:
            head = list(itertools.accumulate(head))
        if gamma >= sums and gamma.is_integer():  # a polynomial: make its zeros exact
            count = int(gamma) * order - sums + 1
            head[count:] = [Decimal()] * (last + 1 - count)

        # Watson's lemma: where the symbol at ξ = e^{-s} is s^ν Σ c_m s^m, coefficient j is
        # Σ c_m j^{-ν-1-m} / Γ(-ν-m). Matching the head's last value supplies 1 / Γ(-ν).
        nu = power - sums
        terms = range(_ASYMPTOTIC_TERMS)
        symbol = _series_power(_over_s(delta), power, len(terms))
        divisor = _series_power(_over_s([Decimal(1), Decimal(-1)]), Decimal(-sums), len(terms))
        series = [
            sum(symbol[i] * divisor[m - i] for i in range(m + 1))
            * math.prod((-nu - 1 - i for i in range(m)), start=Decimal(1))
            for m in terms
        ]
        scale = head[last] / sum(series[m] * Decimal(last) ** (-nu - 1 - m) for m in terms)
        return np.array(head, float), np.array([scale * c for c in reversed(series)], float)


def _over_s(polynomial: Sequence[Decimal]) -> list[Decimal]:
    """The Taylor coefficients of p(e^{-s}) / s, for a polynomial with p(1) = 0."""
    return [
        sum(c * (-i) ** m for i, c in enumerate(polynomial)) / Decimal(math.factorial(m))
        for m in range(1, _ASYMPTOTIC_TERMS + 1)
    ]


def _series_power(p: Sequence[Decimal], power: Decimal, count: int) -> list[Decimal]:
    """The first coefficients of q = p^power, from p q' = power p' q."""
    q = [p[0] ** power]
    for n in range(1, count):
        lags = range(1, min(n + 1, len(p)))
        q.append(sum(((power + 1) * j - n) * p[j] * q[n - j] for j in lags) / (n * p[0]))
    return q
