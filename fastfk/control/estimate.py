"""What a list of differences between successive results says of the last one's error.

Each result has about twice the steps of the one before, so a *rate* is an observed order.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

TREND = 5  # the most differences that are judged together
MARGIN = 4  # on an error that is extrapolated
_PLATEAU = 256  # differences within this many times the rounding need not shrink
_UNKNOWN = 1000  # the error over the differences, while there are too few of them for a trend
_STEADY, _SETTLED = 0.15, 0.05  # the spread of three rates, to estimate by them and to give up
_NEARLY_FULL = 0.75  # of the order: two such rates need no third
_LEAST_TREND = -0.1  # with less, the steps are only beginning to see something


class Erratic(NamedTuple):
    """An error that depends on where breaks or saved times fall, and is often small by luck."""

    order: float  # the most to count on
    differences: int  # that it takes to see the trend


class Differences:
    """The latest few, oldest first. `rounding` is the least that a difference can show."""

    def __init__(self, values: list[float], rounding: float) -> None:
        self._values, self._rounding = values[-TREND:], rounding
        self._floored = [max(value, rounding, 1e-308) for value in self._values]
        self._rates = [math.log2(old / new) for old, new in itertools.pairwise(self._floored)]

    def error(self, order: float, erratic: Erratic | None) -> float:
        """Never below the last difference, which covers an unseen term of order 1 or more."""
        if max(self._floored[-2:]) <= _PLATEAU * self._rounding or not any(self._values[-3:]):
            return 2 * max(*self._values[-2:], self._rounding)
        slower = min(self._rates[-2:])
        if erratic or not (self._is_steady(_STEADY) or slower > _NEARLY_FULL * order):
            return self._error_by_trend(erratic or Erratic(order, TREND - 1))
        is_lucky = self._rates[-1] > order + 1
        return (2 if is_lucky else 1) * _remaining(self._floored[-2:], min(slower, order))

    @property
    def are_rounding(self) -> bool:
        """Whether they are a few roundings, and no longer fall."""
        is_small = max(self._values[-3:]) <= _PLATEAU * self._rounding
        return is_small and min(self._rates[-2:]) < 0.5

    def are_noise(self, level: float) -> bool:
        """Whether they wander below this level, and fall more slowly than at order 1."""
        values = self._values
        if len(values) < TREND or max(values) > level:
            return False
        return values != sorted(values, reverse=True) and 4 * max(values[-2:]) > max(values[:2])

    def best_rate(self, erratic: Erratic | None) -> float | None:
        """That can still be hoped for, if that is clear."""
        if erratic:
            return max(erratic.order, sum(self._rates) / len(self._rates)) + 0.25
        return max(self._rates[-3:]) if self._is_steady(_SETTLED) else None

    def _error_by_trend(self, erratic: Erratic) -> float:
        """Any one difference can be small or large by luck, so a line through several counts."""
        if len(self._floored) < erratic.differences:
            return _UNKNOWN * max(self._floored)
        recent = self._floored[-erratic.differences :]
        trend = -np.polyfit(np.arange(len(recent)), np.log2(recent), 1)[0]
        if trend < _LEAST_TREND:
            return math.inf
        return MARGIN * _remaining(recent, min(max(trend, 0.02), erratic.order))

    def _is_steady(self, spread: float) -> bool:
        """It takes three: two rates can agree by luck, as an oscillating error's phase turns."""
        least, most = min(self._rates[-3:]), max(self._rates[-3:])
        return len(self._rates) >= 3 and least > 0.01 and most - least < spread * least


def _remaining(differences: list[float], rate: float) -> float:
    """The last difference, or twice the sum of those to come if they fall at this rate."""
    latest = max(old / 2 ** (rate * age) for age, old in enumerate(reversed(differences)))
    return latest * max(1, 2 / (2**rate - 1))
