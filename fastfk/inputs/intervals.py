"""Divide a span of time into intervals on which a function is a polynomial, to rounding.

Those that are not are split, all at once and round after round. Around a jump or a kink only one
child of each generation is split again, and that lineage is what gives the point away.
"""

import math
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
TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, DEGREE))
_TAIL = TO_COEFFICIENTS[-3:]
_DEGREES = np.arange(2, DEGREE + 1)
_FACTORIALS = np.cumprod(_DEGREES, dtype=float)
RADIANS = 2.7  # of a wave, that one interval resolves
# No round fractions: a kink on the border of two intervals would show in neither.
_SPLITS = np.array([0, 0.2437, 0.5113, 0.7591, 1])
_NOISE = 1e-6  # a smaller misfit that splitting does not reduce is the function's own rounding
_EARLIEST = 1e-15  # of the span: the start has a test of its own, and could be split for ever
_CASCADE_RATIO = 1.37  # of the ends of an interval on which any power of t is resolved
_NOISY_FAMILIES = 2  # that it takes to believe so
_NEAR_RESOLVED = 3e6 * RESOLVED  # two generations before the last, for a break up to f'''


class Intervals(NamedTuple):
    left: Array
    right: Array
    time_scales: Array  # how wide each could be
    suspects: Array  # rows (left, right) of intervals that each hold a point where f is not smooth
    is_complete: bool  # or else some intervals were left unresolved
    size: Array  # the typical size of each column
    first_values: Array
    resolved: float = RESOLVED  # the misfit that counted as none, which noise raises


def sample_intervals(sample: Sampler, left: Array, right: Array) -> Array:
    """Values of shape (columns, intervals, DEGREE + 1)."""
    times = np.minimum(left[:, None] + (right - left)[:, None] * _NODES, right[:, None])
    return sample(times.ravel()).T.reshape(-1, *times.shape)


def misfits(values: Array, left: Array, right: Array, size: Array) -> Array:
    """How far each interval is from a polynomial, relative to the size of the function."""
    tail = abs(values @ _TAIL.T).max(axis=2)
    size = size[:, None] + np.finfo(float).tiny
    if not (tail > RESOLVED * size).any():
        return np.zeros(len(left))
    # Rounding the time moves a value by its slope. The median slope does not notice a jump.
    slope = np.sort(abs(np.diff(values)) / np.diff(_NODES))[..., DEGREE // 2]
    jitter = 16 * slope * (np.spacing(right) / (right - left))
    return (np.maximum(tail - jitter, 0) / np.maximum(size, abs(values).max(axis=2))).max(axis=0)


class _Generation(NamedTuple):
    """The intervals of one round."""

    left: Array
    right: Array
    values: Array
    # Rows: each one's own misfit, and those of its parent and grandparent.
    lineage: Array

    def where(self, mask: Array | slice) -> "_Generation":
        return _Generation(
            self.left[mask], self.right[mask], self.values[:, mask], self.lineage[:, mask]
        )

    @property
    def ends(self) -> Array:
        return np.column_stack([self.left, self.right])


def subdivide(
    sample: Sampler, left: Array, right: Array, most_splits: int, size: Array | None = None
) -> Intervals:
    """Split the given intervals, but no more than `most_splits` of them in one round.

    Intervals that are far from even cannot tell the function's typical `size`, and need it given.
    """
    values, span = sample_intervals(sample, left, right), right[-1]
    if size is None:  # not from the first interval, where the function may be infinite
        size = abs(values[:, min(1, len(left) - 1) :]).mean(axis=(1, 2))
    misfit = misfits(values, left, right, size)
    first_values, no_suspects = values[:, 0, 0], np.empty((0, 2))
    if not misfit.max() > RESOLVED:  # as with most sources
        time_scales = _time_scales(values, right - left, size)
        return Intervals(left, right, time_scales, no_suspects, True, size, first_values)

    latest = _Generation(left, right, values, _no_ancestors(misfit))
    leaves, suspects, resolved = [], [no_suspects], RESOLVED
    while True:
        is_open = latest.lineage[0] > resolved
        is_narrow = latest.right - latest.left <= NARROWEST * np.spacing(latest.right)
        suspects.append(latest.ends[is_open & is_narrow])  # only a jump lasts this long
        splits = is_open & ~is_narrow & (latest.right > _EARLIEST * span)
        is_complete = np.count_nonzero(splits) <= most_splits
        splits &= is_complete
        leaves.append(latest.where(~splits))
        if not splits.any():
            break
        parents = latest.where(splits)
        latest, size = _children(sample, parents, size, span)
        resolved = max(resolved, _noise_level(parents, latest, resolved))
        suspects.append(parents.ends[_ends_slowly(parents, latest, resolved)])
        if (
            latest.left[0] == left[0]
            and resolved < latest.lineage[0, 0]
            and latest.lineage[2, 0] < np.inf
        ):
            latest = _with_cascade(sample, latest, size, _EARLIEST * span)

    left, right, values, _ = map(np.hstack, zip(*leaves, strict=True))
    order = left.argsort()
    return Intervals(
        left=left[order],
        right=right[order],
        time_scales=_time_scales(values, right - left, size, resolved)[order],
        suspects=np.concatenate(suspects),
        is_complete=bool(is_complete),
        size=size,
        first_values=first_values,
        resolved=resolved,
    )


def _no_ancestors(misfit: Array) -> Array:
    return np.vstack([misfit, np.full((2, len(misfit)), np.inf)])


def _children(
    sample: Sampler, parents: _Generation, size: Array, span: float
) -> tuple[_Generation, Array]:
    """Four for each parent, and the function's size as they show it."""
    borders = parents.left[:, None] + (parents.right - parents.left)[:, None] * _SPLITS
    borders[:, -1] = parents.right
    left, right = borders[:, :-1].ravel(), borders[:, 1:].ravel()
    values = sample_intervals(sample, left, right)
    # The first intervals may have missed where all the mass is.
    size = np.maximum(size, np.median(abs(values), axis=2) @ (right - left) / span)
    lineage = np.vstack(
        [misfits(values, left, right, size), parents.lineage[:-1].repeat(4, axis=1)]
    )
    return _Generation(left, right, values, lineage), size


def _with_cascade(
    sample: Sampler, latest: _Generation, size: Array, earliest: float
) -> _Generation:
    """A rough start would be split for some twenty rounds. This takes them all at once."""
    count = math.ceil(math.log(latest.right[0] / earliest, _CASCADE_RATIO)) + 1
    right = latest.right[0] * _CASCADE_RATIO ** np.arange(-max(count, 0), 1.0)
    left = np.append(latest.left[0], right[:-1])
    values = sample_intervals(sample, left, right)
    cascade = _Generation(left, right, values, _no_ancestors(misfits(values, left, right, size)))
    return _Generation(*map(np.hstack, zip(cascade, latest.where(np.s_[1:]), strict=True)))


def _noise_level(parents: _Generation, children: _Generation, resolved: float) -> float:
    """The function's own rounding, if it shows: a small misfit that stays in all four children."""
    parent, family = parents.lineage[0], children.lineage[0].reshape(-1, 4)
    is_noisy = (parent < _NOISE) & (family.min(axis=1) > np.maximum(parent, resolved) / 30)
    return 8 * family[is_noisy].max() if np.count_nonzero(is_noisy) >= _NOISY_FAMILIES else 0.0


def _ends_slowly(parents: _Generation, children: _Generation, resolved: float) -> Array:
    """A smooth function goes from unresolved to resolved at once, and a break by small steps."""
    own, one_back, two_back = parents.lineage
    earlier = np.where(two_back < np.inf, two_back, 64 * one_back)
    is_last = (children.lineage[0].reshape(-1, 4).max(axis=1) <= resolved) & (own > resolved)
    return is_last & (earlier < _NEAR_RESOLVED)


def _time_scales(values: Array, widths: Array, size: Array, resolved: float = RESOLVED) -> Array:
    """A wave that turns by φ across an interval has the Chebyshev coefficients 2 (φ/4)^n / n!."""
    sizes = np.maximum(size[:, None], abs(values).max(axis=2))[..., None] + np.finfo(float).tiny
    coefficients = (abs(values @ TO_COEFFICIENTS[2:].T) / sizes).max(axis=0)
    coefficients[coefficients < 10 * resolved] = 0
    used = coefficients.any(axis=0)
    turns = 4 * (coefficients[:, used] * _FACTORIALS[used] / 2) ** (1 / _DEGREES[used])
    return widths * np.maximum(RADIANS / turns.max(axis=1, initial=1e-200), 1)
