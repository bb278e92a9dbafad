"""Where a callable of time is a polynomial.

*Scouts* divide the span into many short intervals, to find its breaks and its time scales. The
*panels* are then as few as those allow, since a derivative magnifies the rounding of a narrow one.
"""

import math

import numpy as np

from fastfk.calculus.function import Function
from fastfk.errors import InputError
from fastfk.inputs import intervals
from fastfk.inputs.breaks import ALMOST_ZERO, blur, classify, distinct, locate
from fastfk.inputs.intervals import Intervals
from fastfk.runtime.arrays import Array

_EVEN_INTERVALS, _MOST_SPLITS = 2**9, 2**16
_EARLY_RATIO, _EARLY_INTERVALS = 1.37, 66  # of their ends. They reach 1e-12 of the span
_MANY_TIMES, _TIMES_PER_INTERVAL = 2**14, 8  # which still has a sample between any two, if even
_OFF_ROUND = 0.382  # of the way between two times: a kink on a border would not show
_HUNTING_WIDTHS = 16  # an interval so near a break may be narrow only from closing in on it
_NARROW = 2.0**-14  # of its time
_LEFT_OUT, _DEEPEST = 1e-17, 950  # of the integral, beside a singular start; in halvings
_LEAST_POWER = -math.log2(_LEFT_OUT) / _DEEPEST


class Panels:
    """They run from `left` to `right`, and none has a break inside."""

    def __init__(self, function: Function, lags: Array) -> None:
        self._span = span = function.span
        self._blur = np.maximum(1e-12 * lags, 2 * function.blur)
        knots = np.unique(function.knots)
        knots = knots[(knots > 0) & (knots < span - 2 * blur(span))]
        with np.errstate(all="ignore"):
            scouts = [
                _subdivided(function, borders, knots, blur(knots), span, np.array([function.size]))
                for borders in _scouting_borders(lags)
            ]
            breaks, margins, end = _breaks(function, scouts, knots)
            self.size = max(function.size, float(abs(function(_just_before(lags))).max()))
            first_end = breaks[0] - margins[0] if len(breaks) else end
            smooth = function.smooth_reach(first_end, self.size, scouts[0].resolved)
            self.is_smooth_at_start = smooth > 0
            self._start_power = 1.0 if self.is_smooth_at_start else function.start_power(first_end)
            if self._start_power < _LEAST_POWER:
                raise InputError(_too_singular(self._start_power - 1))
            borders = _first_borders(scouts, breaks)
            found = _subdivided(function, borders, breaks, margins, end, scouts[0].size)
        self.are_complete = all(each.is_complete for each in (*scouts, found))
        self._breaks = breaks
        inner = found.right[:-1][found.right[:-1] == found.left[1:]]
        # Those in a smooth start come from a search that took it for rough, and would spoil y'(0).
        inner = inner[inner >= min([smooth, *borders[:1]]) / 2]
        borders = np.unique([0, *inner, *breaks, span])
        self.left, self.right = borders[:-1], borders[1:]

        widths = np.diff(borders)
        reach = np.minimum(widths, np.append(0, widths[:-1])) * ~np.isin(self.left, breaks)
        self.window_starts = np.maximum(self.left - reach, np.append(0, self.left[:-1]))

    def locate(self, lags: Array) -> tuple[Array, Array]:
        """The same times, with any that is just after a break moved onto it; and their panels."""
        if len(self._breaks):
            latest = self._breaks[np.maximum(self._breaks.searchsorted(lags) - 1, 0)]
            lags = np.where((latest < lags) & (lags <= latest + self._blur), latest, lags)
        return lags, self.right.searchsorted(lags).clip(max=len(self.right) - 1)

    def cuts(self, starts: Array, earliest: Array) -> Array:
        """For windows with these starts and first times: cells no wider than they are far back."""
        widest, cuts = (self.right - self.left).max(), [self.left, starts]
        for start, gap in zip(starts, earliest - starts, strict=True):
            cuts.append(start - gap * (2.0 ** np.arange(1, math.log2(widest / gap) + 1.5) - 1))
        if not self.is_smooth_at_start:
            depth = math.log2(self._span / earliest[0]) - math.log2(_LEFT_OUT) / self._start_power
            cuts.append(self._span * 0.5 ** np.arange(1, min(depth, _DEEPEST)))
        found = np.unique(np.concatenate(cuts))
        return found[(found >= 0) & (found <= starts.max())]


def _too_singular(exponent: float) -> str:
    growth = f"y grows like t^{exponent:.3g} at t[0]"
    if exponent < -0.9995:
        return f"{growth}, so it has no integral"
    return (
        f"{growth}, so its integral has mass at times too short for a float; subtract that power, "
        "and add its known derivative"
    )


def _just_before(lags: Array) -> Array:
    """y may be infinite at a time that is on a break."""
    return lags - 2 * blur(lags)


def _scouting_borders(lags: Array) -> tuple[Array, Array]:
    """One set is even, but closer near the start and among close times. The other is the times.

    A border is sampled however often its intervals are split, so a pulse around a time is found.
    """
    steps = np.arange(1.0, _EVEN_INTERVALS)
    even = (steps + 0.2 * np.sin(steps)) * lags[-1] / _EVEN_INTERVALS  # away from round times
    early = even[0] * _EARLY_RATIO ** -np.arange(1.0, _EARLY_INTERVALS)
    own = lags[:: _TIMES_PER_INTERVAL if len(lags) > _MANY_TIMES else 1]
    between = own - _OFF_ROUND * np.diff(own, prepend=0)
    return np.unique(np.concatenate([early, even, between])), _just_before(own[own < lags[-1]])


def _subdivided(
    function: Function, borders: Array, breaks: Array, margins: Array, end: float, size: Array
) -> Intervals:
    """The search stays clear of the breaks, or it would close in on each of them again."""
    start = ALMOST_ZERO * end
    borders = borders[(start < borders) & (borders < end)]
    left = np.sort(np.concatenate([[start], borders, breaks + margins]))
    right = np.sort(np.concatenate([borders, breaks - margins, [end]]))
    left, right = left[left < right], right[left < right]
    return intervals.subdivide(function.column, left, right, _MOST_SPLITS, size)


def _breaks(
    function: Function, scouts: list[Intervals], knots: Array
) -> tuple[Array, Array, float]:
    """With how far to stay from each, and the last time before any jump at the end."""
    span, suspects = function.span, np.concatenate([scout.suspects for scout in scouts])
    # A break too faint to be placed well is better left for the panels to close in on.
    left, right = suspects.T
    is_placed = (left > ALMOST_ZERO * span) & (right - left < _NARROW * right)
    located, widths = locate(function.column, suspects[is_placed], span)
    end = span - float(blur(span)) * (located >= span - 2 * blur(span)).any()
    breaks, widths = distinct(knots, located, widths, span)
    jumps, singular = classify(function.column, breaks, widths, span, scouts[0].size)
    is_kink = (jumps + singular == 0) & (widths > blur(breaks))
    return breaks, blur(breaks) + widths * is_kink, end


def _first_borders(scouts: list[Intervals], breaks: Array) -> Array:
    """In each piece between breaks, they share out the panels that the scouts found it to need."""
    times = np.unique(np.concatenate([[0], breaks, *(scout.right for scout in scouts)]))
    points = np.concatenate([[-np.inf], breaks, times[-1:]])  # the end may be on a jump
    needs = np.zeros(len(times) - 1)
    for scout in scouts:
        widths, after = scout.right - scout.left, points.searchsorted(scout.left, "right")
        distances = np.minimum(scout.left - points[after - 1], points[after] - scout.right)
        is_hunting = (distances < _HUNTING_WIDTHS * widths) & (widths < _NARROW * scout.right)
        owners = scout.right.searchsorted(times[1:]).clip(max=len(widths) - 1)
        densities = np.where(is_hunting, 0, 1 / scout.time_scales)[owners]
        needs = np.maximum(needs, densities * np.diff(times))
    totals = np.append(0, needs.cumsum())
    ends = np.interp([0, *breaks, times[-1]], times, totals)
    counts = np.diff(ends).astype(int) + 1
    shares = [
        np.linspace(ends[i], ends[i + 1], counts[i] + 1)[1:-1] for i in np.flatnonzero(counts > 1)
    ]
    return np.interp(np.concatenate([[], *shares]), totals, times)
