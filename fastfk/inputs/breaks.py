"""Pin down the breaks that subdivision suspects, and tell what kind they are."""

import numpy as np

from fastfk.inputs import intervals
from fastfk.inputs.intervals import Sampler
from fastfk.runtime.arrays import Array

ALMOST_ZERO = 2.0**-70  # of t_end: the function may be infinite at 0 itself
AFTER, BEFORE = 1, 2  # the sides on which a break is singular. Their sum is both
_ROUGH = 1e-10  # a misfit beside a break that is no rounding
_FADING = 0.03  # of a singular point's misfit is left without the nearest quarter of the interval
_BLUR = 4  # units in the last place, by which a named break may miss the function's own


def blur(times: Array | float) -> Array:
    return _BLUR * np.spacing(times)


def locate(sample: Sampler, suspects: Array, t_end: float) -> tuple[Array, Array]:
    """The break in each suspect interval, and how far off it may be."""
    left, right = suspects.T
    width = right - left
    times, is_jump = (left + right) / 2, width <= intervals.NARROWEST * np.spacing(right)
    if is_jump.any():  # between two neighbouring doubles, of which the user wrote the shorter
        shares = np.linspace(0, 1, 2 * intervals.NARROWEST + 1)
        doubles = left[is_jump, None] + width[is_jump, None] * shares
        values = sample(doubles.ravel()).reshape(*doubles.shape, -1)
        steps = abs(np.diff(values, axis=1)).sum(axis=2).argmax(axis=1)
        pairs = (row[step : step + 2].tolist() for row, step in zip(doubles, steps, strict=True))
        times[is_jump] = [min(pair, key=lambda time: len(repr(time))) for pair in pairs]
    is_kink = ~is_jump & (times > 3 * width) & (times + 3 * width < t_end)
    if is_kink.any():  # where the lines from both sides meet
        near = times[is_kink, None] + width[is_kink, None] * np.array([-2, -1, 1, 2])
        a, b, c, d = sample(near.ravel()).reshape(len(near), 4, -1).swapaxes(0, 1)
        bend, gap = (d - c) - (b - a), (2 * b - a) - (2 * c - d)
        shift = (gap * bend.conj()).real.sum(axis=1) / (abs(bend) ** 2).sum(axis=1)
        times[is_kink] += width[is_kink] * np.clip(np.nan_to_num(shift), -0.5, 0.5)
    return times, width


def distinct(named: Array, located: Array, widths: Array, t_end: float) -> tuple[Array, Array]:
    """The named breaks, and those found but for the ones that a sharper neighbour explains."""
    times, widths = np.append(named, located), np.append(blur(named), widths)
    kept: list[int] = []
    for i in np.argsort(times):
        if kept and times[i] - times[kept[-1]] < 8 * max(widths[i], widths[kept[-1]]):
            if i < len(named) and kept[-1] < len(named):
                kept.append(i)
            elif widths[i] < widths[kept[-1]]:
                kept[-1] = i
        elif i < len(named) or 8 * widths[i] < times[i] < t_end - 2 * widths[i]:
            kept.append(i)
    return times[kept], widths[kept]


def classify(
    sample: Sampler, breaks: Array, widths: Array, t_end: float, size: Array
) -> tuple[Array, Array]:
    """Which breaks are jumps, and on which sides they are singular, by a short interval on each."""
    if not len(breaks):
        return np.empty(0, bool), np.empty(0, int)
    room = np.diff(breaks, prepend=0, append=t_end)
    reach = np.minimum(np.maximum(1e-3 * room, 1e4 * np.append(widths, widths[-1])), room / 2)
    left = np.append(breaks - np.maximum(reach[:-1], 2 * widths), breaks + widths)
    right = np.append(breaks - widths, breaks + np.maximum(reach[1:], 2 * widths))
    left, right = np.clip([left, right], ALMOST_ZERO * t_end, t_end)
    values = intervals.sample_intervals(sample, left, right)
    misfits = intervals.misfits(values, left, right, size)
    is_rough = misfits > _ROUGH
    if is_rough.any():  # the cause may be a faint knot further out, which subdivision has missed
        quarter, is_after = (right - left) / 4, np.arange(len(left)) >= len(breaks)
        outer = left + quarter * is_after, right - quarter * ~is_after
        further_out = intervals.misfits(intervals.sample_intervals(sample, *outer), *outer, size)
        is_rough &= further_out < _FADING * misfits
    singular = np.array([BEFORE, AFTER]) @ is_rough.reshape(2, -1)
    before, after = values[:, : len(breaks), -1], values[:, len(breaks) :, 0]
    is_sharp = widths <= intervals.NARROWEST * np.spacing(breaks + widths)
    return is_sharp & (abs(after - before) > 1e-10 * size[:, None]).any(axis=0), singular
