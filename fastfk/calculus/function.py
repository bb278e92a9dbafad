"""A callable of time as `callables.py` sees it, and how it starts.

The start may have any time scale, however long the span is. So it is read from the shortest
times on, and never from a fixed share of the span.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastfk.calculus.limits import limit
from fastfk.errors import InputError
from fastfk.inputs import intervals, tables
from fastfk.inputs.blocks import call_at_times
from fastfk.inputs.breaks import ALMOST_ZERO
from fastfk.inputs.truncation import Untruncated
from fastfk.runtime.arrays import Array

_EPS = np.finfo(float).eps
_QUOTIENTS = 52
_CLEAR = 1e5  # times its rounding, a change in the quotients is good to five digits
DOUBTFUL_SLOPE = 1e-8  # of size / span
_FIRST_INTERVALS = 26  # each a quarter of the one before
_SMOOTH_DECAY = 4.0**-6  # of the misfit from one of those to the next: t^6 decays so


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
        times = np.clip(self._start + lags, np.where(lags > 0, after, -np.inf), self._end)
        return self._beside_poles(times)

    def _beside_poles(self, times: Array) -> Array:
        """The search for a point where y is infinite may hit it. The time before it will do."""
        try:
            return self.at(times)
        except InputError:
            if len(times) == 1 and times[0] <= np.nextafter(self._start, math.inf):
                raise
        if len(times) == 1:
            return self.at(np.nextafter(times, -np.inf))
        return np.concatenate([self._beside_poles(half) for half in np.array_split(times, 2)])

    def column(self, lags: Array) -> Array:
        """As a `Sampler`."""
        return self(lags)[:, None]

    def unseen_share(self, lag: float) -> float:
        """Of the integral up to this lag, what lies within the rounding of the start."""
        unseen = np.spacing(abs(self._start)) if self._start else 0.0
        if not unseen:
            return 0.0
        first, later = abs(self(np.array([unseen, lag])))
        return float(unseen * first / (lag * max(later, self.size) or 1))

    def smooth_reach(self, end: float, size: float, resolved: float) -> float:
        """How far from the start it is one polynomial, or 0 if the start is rough.

        It is smooth if the misfit on ever shorter intervals ends faster than a power lets it.
        """
        right = end * 0.25 ** np.arange(_FIRST_INTERVALS)
        left = np.zeros(len(right))
        try:
            values = intervals.sample_intervals(self.column, left, right)
        except (ValueError, ArithmeticError):  # it has no value at the start
            return 0.0
        # The jitter of a misfit comes from the rounding of the time itself, not of the lag.
        right = np.maximum(right, np.spacing(abs(self._start)))
        offset = abs(self._start)
        misfits = intervals.misfits(values, left + offset, right + offset, np.array([size]))
        rough = np.flatnonzero(misfits > resolved)
        if not len(rough):
            return end
        earlier, last = np.append(np.inf, misfits)[rough[-1] : rough[-1] + 2]
        is_sudden = last * _SMOOTH_DECAY > resolved or last < _SMOOTH_DECAY * earlier
        return right[rough[-1] + 1] if is_sudden and rough[-1] < len(right) - 1 else 0.0

    def start_power(self, end: float) -> float:
        """The integral up to a time well before `end` is at most about that time to this power."""
        early, earlier = abs(self(end * ALMOST_ZERO * np.array([1, 2.0**-30])))
        return 1 - math.log2(earlier / early) / 30 if earlier > early > 0 else 1.0

    def first_value(self) -> Any:
        """The limit from the right, if y has no value at the start itself, as t log t has none."""
        try:
            return self(np.zeros(1))[0]
        except (ValueError, ArithmeticError):
            near, nearer = self(self.span * np.array([1e-150, 1e-250]))
        if not abs(near - nearer) <= _EPS * self.size:
            raise InputError("y is infinite at t[0], so it needs kind='riemann-liouville'")
        return nearer

    def first_slope(self, size: float) -> tuple[Any, float]:
        """With its error. At a rough start, a difference quotient sums powers of its step."""
        steps = 2.0 ** (math.frexp(self.span)[1] - 2 - np.arange(_QUOTIENTS))
        steps = (self._start + steps) - self._start
        steps = steps[steps > 2**12 * np.spacing(abs(self._start))]
        values = self(steps)
        quotients, most_rounding = (values - self.first_value()) / steps, _EPS * size / steps
        changes = abs(np.diff(quotients))
        last = np.flatnonzero(changes > _CLEAR * most_rounding[1:]).max(initial=0)
        if last > 8 and changes[last] > max(
            0.999 * changes[last - 8 : last - 4].max(), DOUBTFUL_SLOPE * size / self.span
        ):
            raise InputError(
                "y has no finite slope at t[0], so above order 1 it needs kind='riemann-liouville'"
            )
        return limit(quotients, _EPS * abs(values) / steps, most_rounding)
