"""Recover a law on [0, length] from its Laplace transform.

With p_k = c + (2k + 1)πi / P, the Fourier series of e^{-cb} F(b) over an antiperiod P gives

    F(b) - q F(b + P) + q² F(b + 2P) - ... = (2 e^{cb} / P) Σ_k Re[e^{i Im(p_k) b} G(p_k) / p_k],

where q = e^{-cP} and G is the transform. One set of transforms serves every b. For P = length the
later terms on the left are known and c can be 0. Close to 0, a short P with a small q is cheaper.

Such laws have atoms and singular densities, so the terms decay slowly. A smooth filter restores
fast convergence away from those points.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from fastfk.errors import ConvergenceError
from fastfk.runtime.arrays import Array, bands

# transforms(p, tols) returns G at each p, within its tolerance.
Transforms = Callable[[Array, Array], Array]

END_ZONE = 0.08  # the share of the length, at each end, that gets series of its own
_BAND_RATIO = 5
_TERM_COUNTS = (24, 32, 44, 60, 80, 108, 144, 192, 256)


class Series(NamedTuple):
    period: float
    damping: float


def end_bands(points: Array, tol: float) -> Iterator[tuple[Array, Series]]:
    """Masks that divide points near 0 among series with short periods."""
    for band in bands(points, _BAND_RATIO):
        period = 3 * points[band].max()
        yield band, Series(period, math.log(10 / tol) / period)


def invert(
    transforms: Transforms, series: Series, points: Array, mass: float, tol: float, density: bool
) -> Array:
    """The CDF within tol, or the density within tol · max(density, 1 / period)."""
    period, damping = series
    growth = np.exp(damping * points)
    aliases = 0 if density else mass / (1 + math.exp(damping * period))
    values = np.empty(0, complex)
    for count in _TERM_COUNTS:
        frequencies = (2 * np.arange(count) + 1) * np.pi / period
        p = damping + 1j * frequencies
        # A CDF divides term k by about k, so later terms may be rougher.
        tols = tol / growth.max() / 8 * (np.ones(count) if density else np.arange(count) + 0.5)
        values = np.append(values, transforms(p[len(values) :], tols[len(values) :]))
        waves = np.exp(1j * np.outer(points, frequencies))
        terms = (2 / period) * growth[:, None] * (waves * (values if density else values / p)).real
        result, *shorter = (terms @ _filter(count, share, tol) for share in (1, 7 / 8, 3 / 4))
        unit = np.maximum(abs(result), 1 / period) if density else 1
        error = (abs(np.array(shorter) - result) / unit).max()
        if error <= tol / 2:
            return result + aliases
    raise ConvergenceError(
        f"tol={tol:g} is out of reach with the limit of {count} terms: the best error reached was "
        f"{error:.1e}; keep a away from atoms of the law, narrow the domain, or raise tol"
    )


def _filter(count: int, share: float, tol: float) -> Array:
    """Weights that fall smoothly from 1 to 0 over the first `share` of the terms."""
    position = np.minimum((2 * np.arange(count) + 1) / (count * share) - 1, 1)
    steepness = math.sqrt(max(2, -math.log(tol) - 2))
    return (1 - special.erf(steepness * position) / special.erf(steepness)) / 2
