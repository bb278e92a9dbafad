"""The derivative of a callable, which is divided into panels on which it is a polynomial.

The times in a panel share a *window*, which reaches a little further back. There the function is a
Legendre series, whose derivative is known. Before the window, the derivative is the integral of
y(s) (t - s)^{-γ-1} / Γ(-γ), for Gauss's rule. So only the window is differentiated, and jumps and
kinks in the past need no care but a cut. All times here count from the start.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from fastfk.calculus.panels import Function, Panels
from fastfk.calculus.start_terms import start_terms
from fastfk.errors import AccuracyWarning
from fastfk.quadrature.cardinal import gauss
from fastfk.runtime.arrays import Array, ceil_div

_WINDOW_NODES, _CELL_NODES = 64, 16
_NOISY_TERMS = 16  # the last of a window's series, which show its noise
_DOUBTFUL = 1e-6  # of the result
_BATCH_ENTRIES = 2**20


def derivative(y: Callable[[Any], Any], times: Array, gamma: float, is_caputo: bool) -> Array:
    function = Function(y, times[0], times[-1])
    if gamma == 0:
        return function.at(times)
    panels, lags = Panels(function), times - times[0]
    lags[1:], owners = panels.locate(lags[1:])
    used, firsts = np.unique(owners, return_index=True)
    starts = panels.window_starts[used]
    windows = [_Window(function, *ends) for ends in zip(starts, panels.right[used], strict=True)]
    past = _Past(function, panels.cuts(starts, lags[1:][firsts]), gamma)

    initial = _initial_derivatives(function, panels, math.ceil(gamma), is_caputo)

    # Caputo's derivative from the first window's start, and the other kind from a later one's.
    parts = [np.array([_at_start(function, panels, gamma)])]
    size = max(function.size, *(window.size for window in windows))
    doubt = max(past.noise, function.unseen_share(lags[1]))
    for window, own in zip(windows, np.split(lags[1:], firsts[1:]), strict=True):
        part = window.caputo(own, gamma)
        if window.start > 0:
            part = part + _terms(window.initial(gamma), own - window.start, gamma)
            part = part + past.before(window.start, own) - is_caputo * _terms(initial, own, gamma)
        elif not is_caputo:
            part = part + _terms(initial, own, gamma)
        natural = max(abs(part).max(), size * function.span**-gamma)
        doubt = max(doubt, window.error(own[0], gamma) / (natural or 1))
        parts.append(part)
    if not is_caputo:
        parts[0] = parts[0] + _terms(initial, lags[:1], gamma)

    if doubt > _DOUBTFUL or not panels.are_complete:
        warnings.warn(
            f"the derivative may be off by {doubt:.0e} of its size, as y is noisy, or a time lies "
            "very close after a rough point of it; give samples of y, or leave that time out",
            AccuracyWarning,
            stacklevel=3,
        )
    return np.concatenate(parts)


def _terms(derivatives: Array, lags: Array, gamma: float) -> Array:
    return start_terms(derivatives[:, None], lags, gamma)[:, 0]


def _at_start(function: Function, panels: Panels, gamma: float) -> Any:
    """Only a whole order has more than an empty integral there."""
    if gamma not in (1, 2):
        return 0.0
    if panels.is_smooth_at_start:
        return _Window(function, 0, panels.right[0]).caputo(np.zeros(1), gamma)[0]
    return math.nan


def _initial_derivatives(function: Function, panels: Panels, count: int, is_caputo: bool) -> Array:
    """y, and perhaps y', at the start. Only Caputo's derivative needs them if that is rough."""
    if count < 1:
        return np.empty(0)
    if panels.is_smooth_at_start:
        window = _Window(function, 0, panels.right[0])
        return np.array([function(np.zeros(1))[0], *window.initial(count)[1:]])
    if not is_caputo:
        return np.empty(0)
    return np.array([function.first_value(), *([function.first_slope()] if count > 1 else [])])


class _Window:
    def __init__(self, function: Function, start: float, end: float) -> None:
        self.start, self._width = start, end - start
        values = function(start + self._width * gauss(_WINDOW_NODES)[0])
        series, self.size = _legendre_series(values), abs(values).max()
        noise = abs(series[-_NOISY_TERMS:]).max()
        # Terms that are only noise would grow the most in a derivative.
        self._floor = max(2 * noise, np.finfo(float).eps * self.size / 4)
        self._series = series[: np.flatnonzero(abs(series) > self._floor).max(initial=0) + 1]

    def initial(self, gamma: float) -> Array:
        """Its derivatives of order below γ at its start. One that is only noise is 0."""
        orders = range(math.ceil(gamma))
        values = [legendre.legval(-1, self._differentiated(j)) for j in orders]
        floors = [self._floor * (len(self._series) ** 3 / self._width) ** j for j in orders]
        return np.where((self.start > 0) | (np.abs(values) > floors), values, 0)

    def error(self, earliest: float, gamma: float) -> float:
        """About what its noise does to the derivative, from this time on."""
        of_series = (len(self._series) ** 2 / self._width) ** gamma
        of_start = abs(special.rgamma(1 - gamma)) * (earliest - self.start) ** -gamma
        return self._floor * (of_series + (self.start > 0) * of_start)

    def caputo(self, times: Array, gamma: float) -> Array:
        """From its start. The integral of P_n is (1 + x)^β times a Jacobi polynomial R_n."""
        whole = max(math.ceil(gamma), 0)
        beta, lags = whole - gamma, times - self.start
        x, latest = 2 * lags / self._width - 1, np.full(len(lags), special.rgamma(1 + beta))
        total, earlier = 0 * latest, -latest
        for n, factor in enumerate(self._differentiated(whole)):
            total = total + factor * latest
            earlier, latest = (
                latest,
                ((2 * n + 1) * x * latest - (n - beta) * earlier) / (n + 1 + beta),
            )
        return lags**beta * total

    def _differentiated(self, count: int) -> Array:
        return legendre.legder(self._series, count, 2 / self._width)


class _Past:
    """Gauss's rule on the cells between these cuts."""

    def __init__(self, function: Function, cuts: Array, gamma: float) -> None:
        (nodes, weights), widths = gauss(_CELL_NODES), np.diff(cuts)[:, None]
        self._gamma, self._ends, self._before_ends = gamma, cuts[1:, None], widths * (1 - nodes)
        self._masses, self.noise = np.zeros((len(widths), _CELL_NODES)), 0.0
        if len(widths) and gamma not in (1, 2):
            values = function((cuts[:-1, None] + widths * nodes).ravel()).reshape(-1, _CELL_NODES)
            self._masses = special.rgamma(-gamma) * widths * weights * values
            errors = widths * abs(_legendre_series(values.T)[-1:]).T
            self.noise = float(errors.sum() / ((widths * weights * abs(values)).sum() or 1))

    def before(self, end: float, times: Array) -> Array:
        count = int(self._ends[:, 0].searchsorted(end, "right"))
        batches = min(ceil_div(len(times) * count * _CELL_NODES + 1, _BATCH_ENTRIES), len(times))
        parts = []
        for own in np.array_split(times, batches):
            lags = (own[:, None, None] - self._ends[:count]) + self._before_ends[:count]
            parts.append(np.tensordot(lags ** (-self._gamma - 1), self._masses[:count]))
        return np.concatenate(parts)


def _legendre_series(values: Array) -> Array:
    """From values at Gauss's points, along the first axis. A second pass removes its rounding."""
    nodes, weights = gauss(len(values))
    terms = legendre.legvander(2 * nodes - 1, len(values) - 1)
    analysis = (terms * (2 * np.arange(len(values)) + 1)).T * weights
    series = analysis @ values
    return series + analysis @ (values - terms @ series)
