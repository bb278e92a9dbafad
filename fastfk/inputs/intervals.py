"""Divide an interval into panels on which a function is a polynomial, to rounding.

Panels that are not are split, all at once and round after round. Around a jump or a kink only one
child of each generation is split again, and that lineage is what gives the point away.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from fastfk.runtime.arrays import Array

# sample(times) has shape (len(times), a few).
Sampler = Callable[[Array], Array]

DEGREE = 16
RESOLVED = 1e-13  # the misfit that counts as none
NARROWEST = 64  # in units of the last place
_NODES = (1 + chebyshev.chebpts2(DEGREE + 1)) / 2
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, DEGREE))
_TAIL = _TO_COEFFICIENTS[-3:]
_DEGREES = np.arange(2, DEGREE + 1)
_FACTORIALS = np.cumprod(_DEGREES, dtype=float)
_RADIANS = 2.7  # of a wave, that one panel resolves
# No round fractions: a kink on the border of two panels would show in neither.
_SPLITS = np.array([0, 0.2437, 0.5113, 0.7591, 1])
_NOISE = 1e-6  # a smaller misfit that splitting does not reduce is the function's own rounding
_NOISY_FAMILIES = 2  # that it takes to believe so
_NEAR_RESOLVED = 3e6 * RESOLVED  # two generations before the last, for a break up to f'''


class Panels(NamedTuple):
    left: Array
    right: Array
    scales: Array  # how wide each could be
    suspects: Array  # rows (left, right) of panels that each hold a point where f is not smooth
    is_complete: bool  # or else some panels were left unresolved
    scale: Array  # the typical size of each column
    first_values: Array


def sample_panels(sample: Sampler, left: Array, right: Array) -> Array:
    """Values of shape (columns, panels, DEGREE + 1)."""
    times = np.minimum(left[:, None] + (right - left)[:, None] * _NODES, right[:, None])
    return sample(times.ravel()).T.reshape(-1, *times.shape)


def misfits(values: Array, left: Array, right: Array, scale: Array) -> Array:
    """How far each panel is from a polynomial, relative to the size of the function."""
    tail = abs(values @ _TAIL.T).max(axis=2)
    size = scale[:, None] + np.finfo(float).tiny
    if not (tail > RESOLVED * size).any():
        return np.zeros(len(left))
    # Rounding the time moves a value by its slope. The median slope does not notice a jump.
    slope = np.sort(abs(np.diff(values)) / np.diff(_NODES))[..., DEGREE // 2]
    jitter = 16 * slope * (np.spacing(right) / (right - left))
    return (np.maximum(tail - jitter, 0) / np.maximum(size, abs(values).max(axis=2))).max(axis=0)


def subdivide(sample: Sampler, left: Array, right: Array, most_splits: int) -> Panels:
    """Split the given panels, but no more than `most_splits` of them in one round."""
    values = sample_panels(sample, left, right)
    # Not the first panel, where the function may be infinite.
    scale = abs(values[:, min(1, len(left) - 1) :]).mean(axis=(1, 2))
    misfit = misfits(values, left, right, scale)
    first_values = values[:, 0, 0]
    parent = grandparent = np.full(len(left), np.inf)
    resolved, span = RESOLVED, right[-1]
    if not misfit.max() > RESOLVED:
        return Panels(
            left,
            right,
            _scales(values, right - left, scale),
            np.empty((0, 2)),
            True,
            scale,
            first_values,
        )
    leaves, suspects, is_complete = [], [np.empty((0, 2))], True
    earliest = 1e-15 * span  # the start has a test of its own, and could be split for ever
    while True:
        is_open = misfit > resolved
        is_narrow = right - left <= NARROWEST * np.spacing(right)
        splits = is_open & ~is_narrow & (right > earliest)
        suspects.append(np.column_stack([left, right])[is_open & is_narrow])
        if np.count_nonzero(splits) > most_splits:
            splits[:], is_complete = False, False
        leaves.append((left[~splits], right[~splits], values[:, ~splits].swapaxes(0, 1)))
        if not splits.any():
            break
        ends = np.column_stack([left, right])[splits]
        borders = ends[:, :1] + (ends[:, 1:] - ends[:, :1]) * _SPLITS
        borders[:, -1] = ends[:, 1]
        left, right = borders[:, :-1].ravel(), borders[:, 1:].ravel()
        values = sample_panels(sample, left, right)
        # The first panels may have missed where all the mass is.
        scale = np.maximum(scale, np.median(abs(values), axis=2) @ (right - left) / span)
        misfit, parent, grandparent, ancestor = (
            misfits(values, left, right, scale),
            *(np.repeat(older[splits], 4) for older in (misfit, parent, grandparent)),
        )
        family, split = misfit.reshape(-1, 4), parent[::4]
        is_noisy = (split < _NOISE) & (family.min(axis=1) > np.maximum(split / 30, resolved / 30))
        if np.count_nonzero(is_noisy) >= _NOISY_FAMILIES:
            resolved = max(resolved, 8 * family[is_noisy].max())
        # A smooth function goes from unresolved to resolved at once, and a break by small steps.
        earlier = np.where(ancestor < np.inf, ancestor, 64 * grandparent)[::4]
        is_last = (family.max(axis=1) <= resolved) & (split > resolved)
        suspects.append(ends[is_last & (earlier < _NEAR_RESOLVED)])
    left, right, values = map(np.concatenate, zip(*leaves, strict=True))
    scales = _scales(values.swapaxes(0, 1), right - left, scale, resolved)
    order, found = left.argsort(), np.concatenate(suspects)
    return Panels(left[order], right[order], scales[order], found, is_complete, scale, first_values)


def _scales(values: Array, widths: Array, scale: Array, resolved: float = RESOLVED) -> Array:
    """A wave that turns by φ across a panel has the Chebyshev coefficients 2 (φ/4)^n / n!."""
    sizes = np.maximum(scale[:, None], abs(values).max(axis=2))[..., None] + np.finfo(float).tiny
    coefficients = (abs(values @ _TO_COEFFICIENTS[2:].T) / sizes).max(axis=0)
    coefficients[coefficients < 10 * resolved] = 0
    used = coefficients.any(axis=0)
    turns = 4 * (coefficients[:, used] * _FACTORIALS[used] / 2) ** (1 / _DEGREES[used])
    return widths * np.maximum(_RADIANS / turns.max(axis=1, initial=1e-200), 1)
