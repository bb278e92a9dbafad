"""A callable of time as `callables.py` sees it: how it starts, and where it is a polynomial."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from fastfk.errors import AccuracyWarning, InputError
from fastfk.inputs import intervals, tables
from fastfk.inputs.blocks import call_at_times
from fastfk.inputs.breaks import ALMOST_ZERO, blur
from fastfk.inputs.survey import LEAST_POWER, Survey, survey
from fastfk.inputs.truncation import Untruncated
from fastfk.runtime.arrays import Array

_SAMPLES, _MOST_SPLITS = 2**13, 2**16
_LEFT_OUT = 1e-17  # of the integral, beside a singular start
_QUOTIENTS, _DOUBTFUL_SLOPE = 44, 1e-8


class Function:
    """Of the time since `start`."""

    def __init__(self, y: Callable[[Any], Any], start: float, end: float) -> None:
        self._y, self._start, self._end = Untruncated("y", y), start, end
        self.span, self.knots = end - start, tables.knots(y) - start
        self.blur = float(np.spacing(max(abs(start), abs(end))))  # of a time, by its rounding
        self.size = float(abs(self(self.span * np.linspace(0.03, 0.97, 16))).max())

    def at(self, times: Array) -> Array:
        try:
            return call_at_times("y", self._y, times, (), ())
        except InputError as error:  # its remedy is for a source
            raise InputError(str(error).partition("; only corrected")[0]) from None

    def __call__(self, lags: Array) -> Array:
        after = np.nextafter(self._start, math.inf)  # a singular start is not called by rounding
        return self.at(np.clip(self._start + lags, np.where(lags > 0, after, -np.inf), self._end))

    def unseen_share(self, lag: float) -> float:
        """Of the integral up to this lag, what lies within the rounding of the start."""
        unseen = np.spacing(abs(self._start)) if self._start else 0.0
        if not unseen:
            return 0.0
        first, later = abs(self(np.array([unseen, lag])))
        return float(unseen * first / (lag * max(later, self.size) or 1))

    def first_value(self) -> Any:
        """The limit from the right, if y has no value at the start itself, as t log t has none."""
        try:
            return self(np.zeros(1))[0]
        except (ValueError, ArithmeticError):
            near, nearer = self(self.span * np.array([1e-150, 1e-250]))
        if not abs(near - nearer) <= np.finfo(float).eps * self.size:
            raise InputError("y is infinite at t[0], so it needs kind='riemann-liouville'")
        return nearer

    def first_slope(self) -> Any:
        """For a rough start, where a difference quotient is a sum of powers of its step."""
        first, unit = self.first_value(), self.size / self.span
        steps = (
            self._start + 2.0 ** (math.frexp(self.span)[1] - 2 - np.arange(_QUOTIENTS))
        ) - self._start
        steps = steps[steps > 2**12 * np.spacing(abs(self._start))]
        quotients = (self(steps) - first) / steps
        changes = abs(np.diff(quotients))
        if len(steps) > 24 and changes[22] > max(0.999 * changes[16], _DOUBTFUL_SLOPE * unit):
            raise InputError(
                "y has no finite slope at t[0], so above order 1 it needs kind='riemann-liouville'"
            )
        slope, error = _limit(quotients)
        if error > _DOUBTFUL_SLOPE * unit:
            message = (
                f"the derivative may be off, as y's slope at t[0] is known only to {error:.0e}"
            )
            warnings.warn(f"{message}; subtract y(t[0]) by hand", AccuracyWarning, stacklevel=5)
        return slope


def _limit(sequence: Array) -> tuple[Any, float]:
    """By Wynn's epsilon algorithm: the entry that differs least from its neighbours."""
    best, least = sequence[-1], math.inf
    earlier, column = np.zeros(len(sequence) + 1), sequence
    with np.errstate(all="ignore"):
        for depth in range(len(sequence) - 3):
            changes = abs(np.diff(column))
            errors = np.nan_to_num(
                np.max([changes[:-2], changes[1:-1], changes[2:]], axis=0), nan=np.inf
            )
            # The last quotients may agree only because they are rounded alike.
            errors += np.finfo(float).eps * abs(sequence).max()
            if depth % 2 == 0 and errors.min() < least:
                best, least = column[errors.argmin() + 2], float(errors.min())
            earlier, column = column, earlier[1:-1] + 1 / np.diff(column)
    return best, least


def _first_borders(known: Survey) -> Array:
    """As few as see every feature, since a derivative magnifies the rounding of a narrow panel."""
    count = int(min(known.t_end / known.shortest_scale, _SAMPLES // intervals.DEGREE)) + 2
    even, breaks = np.linspace(0, known.t_end, count + 1)[1:-1], np.append(known.breaks, np.inf)
    return even[breaks[breaks.searchsorted(even - even[0] / 2)] > even + even[0] / 2]


class Panels:
    """They run from `left` to `right`, and none has a break inside."""

    def __init__(self, function: Function) -> None:
        def sample(lags: Array) -> Array:
            return function(lags)[:, None]

        self._survey = known = survey(sample, function.span, np.sort(function.knots), _SAMPLES)
        if known.start_power < LEAST_POWER:
            raise InputError(
                f"y grows like t^{known.start_power - 1:.2g} at t[0], so it has no integral"
            )
        self.is_smooth_at_start = known.is_smooth_at_start
        self._blur = max(1e-12 * function.span, 2 * function.blur)

        # The search stays clear of the breaks, or it would close in on each of them again.
        breaks, margins = known.breaks, blur(known.breaks) + known.margins
        even = _first_borders(known)
        left = np.sort([ALMOST_ZERO * function.span, *even, *breaks + margins])
        right = np.sort([*even, *breaks - margins, known.pieces[1][-1]])
        with np.errstate(all="ignore"):
            found = intervals.subdivide(
                sample, left[left < right], right[left < right], _MOST_SPLITS
            )
        self.are_complete = found.is_complete and known.is_complete
        inner = found.right[:-1][found.right[:-1] == found.left[1:]]
        borders = np.unique([0, *inner, *breaks, function.span])
        self.left, self.right = borders[:-1], borders[1:]

        widths = np.diff(borders)
        reach = np.minimum(widths, np.append(0, widths[:-1])) * ~np.isin(self.left, breaks)
        self.window_starts = np.maximum(self.left - reach, np.append(0, self.left[:-1]))

    def locate(self, lags: Array) -> tuple[Array, Array]:
        """The same times, with any that is just after a break moved onto it; and their panels."""
        known = self._survey
        if len(known.breaks):
            latest = np.maximum(known.breaks.searchsorted(lags) - 1, 0)
            is_on = (known.breaks[latest] < lags) & (lags <= known.breaks[latest] + self._blur)
            lags = np.where(is_on, known.breaks[latest], lags)
        return lags, self.right.searchsorted(lags).clip(max=len(self.right) - 1)

    def cuts(self, starts: Array, earliest: Array) -> Array:
        """For windows with these starts and first times: cells no wider than they are far back."""
        widest, cuts = (self.right - self.left).max(), [self.left, starts]
        for start, gap in zip(starts, earliest - starts, strict=True):
            cuts.append(start - gap * (2.0 ** np.arange(1, math.log2(widest / gap) + 1.5) - 1))
        if not self.is_smooth_at_start:
            depth = -math.log2(_LEFT_OUT) / self._survey.start_power
            cuts.append(self._survey.t_end * 0.5 ** np.arange(1, min(depth, 950)))
        found = np.unique(np.concatenate(cuts))
        return found[(found >= 0) & (found <= starts.max())]
