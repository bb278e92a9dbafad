"""The narrowest smooth feature of a function on [0, 1], which a grid must see.

Polynomial pieces also get narrow towards a singular point, but no grid can or need follow that.
"""

import math

import numpy as np

from fastfk.inputs import intervals
from fastfk.inputs.breaks import ALMOST_ZERO
from fastfk.inputs.intervals import DEGREE, TO_COEFFICIENTS, Sampler
from fastfk.runtime.arrays import Array

_HUNTING, _HUNTED_WIDTHS = 2.0**-14, 16  # a narrower piece so near a break has only tracked it down
_NEIGHBOURHOOD, _SHADOW = 64, 24  # in a piece's own widths
_NOISY_REACH = 1e-3  # of a singular point, within which the rounding of x passes for a wave
_MOST_POINTS, _MOST_SPLITS = 32, 2**13  # singular points and splits a round, to bound the work
_TINY, _WIDE = 2e-6, 2e-3  # scales that belong to a singular point, and that do no harm
_FEW_SAMPLES = 64  # so that the pieces are as long as the function allows
_SIGNIFICANT = 1e-12  # of a Chebyshev coefficient, relative
_BENT = 1e-7  # the same, for degrees from 4. The last pieces before a singular point have less


def shortest_scale(trace: Sampler, breaks: Array, samples: int) -> float:
    """The length in which it turns by one radian."""
    # Many samples find a narrow peak, but only long pieces show a faint wave on a slope.
    return min(_shortest(trace, breaks, count) for count in (samples, _FEW_SAMPLES))


def _shortest(trace: Sampler, breaks: Array, samples: int) -> float:
    index = np.arange(samples // DEGREE + 1)
    edges = np.clip((index + 0.2 * np.sin(index)) / index[-1], ALMOST_ZERO, 1)
    edges[-1] = 1
    with np.errstate(all="ignore"):
        found = intervals.subdivide(trace, edges[:-1], edges[1:], most_splits=_MOST_SPLITS)
        values = intervals.sample_intervals(trace, found.left, found.right)
        sizes = np.maximum(found.size[:, None], abs(values).max(axis=2)) + np.finfo(float).tiny
        terms = (abs(values @ TO_COEFFICIENTS.T) / sizes[..., None]).max(axis=0)
        middles, widths = (found.left + found.right) / 2, found.right - found.left
        scales = widths / _turns(terms)
    is_hunting = (widths < _HUNTING) & (_distances(middles, breaks) < _HUNTED_WIDTHS * widths)
    is_bent = terms[:, 4:].max(axis=1) > _BENT
    # A jump or a kink curves one tiny piece, and a cusp or a pole a whole run of them.
    tiny = middles[(is_bent | (scales < np.inf)) & (widths < _TINY)]
    from_cusps = _distances(middles, tiny[1:-1][tiny[2:] - tiny[:-2] < 2 * _TINY])
    may_be_wave = from_cusps > _NOISY_REACH
    scales[is_hunting | (from_cusps <= _SHADOW * widths) | ~(may_be_wave | is_bent)] = np.inf
    for _ in range(_MOST_POINTS):
        own = scales.argmin()
        scale, apart = float(scales[own]), abs(middles - middles[own])
        alike = (scales < 2 * scale) & (apart < _NEIGHBOURHOOD * widths[own])
        is_wave = np.count_nonzero(alike & may_be_wave) > _NEIGHBOURHOOD / 4
        if scale > _WIDE or (scale > _TINY and (is_wave or is_bent[alike].any())):
            return scale
        scales[apart <= _SHADOW * widths] = np.inf
        may_be_wave &= apart > _NOISY_REACH
        scales[~(may_be_wave | is_bent)] = np.inf
    return float(scales[is_bent & (scales > _TINY)].min(initial=math.inf))


def _turns(terms: Array) -> Array:
    """A wave that turns by φ across a piece has the terms (φ/4)^n / n!, times any amplitude."""
    top = DEGREE - (terms[:, ::-1] > _SIGNIFICANT).argmax(axis=1)
    is_curved = (top >= 4) & (top < DEGREE - 2)  # the highest terms hold only noise
    a, b, c, d = (terms[np.arange(len(top)), top - lower] for lower in range(4))
    return np.where(is_curved, 4 * np.sqrt((top - 1) * (top - 2) * (a + b) / (c + d)), 0)


def _distances(points: Array, breaks: Array) -> Array:
    padded = np.concatenate([[-np.inf], breaks, [np.inf]])
    after = padded.searchsorted(points)
    return np.minimum(points - padded[after - 1], padded[after] - points)
