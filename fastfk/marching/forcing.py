"""What a step is given: F_n, the source at t_n with the corrections that keep order k.

A smooth start takes the paper's corrections. Every other end of a smooth piece of the source gets
the rules of `quadrature/defects.py`, on the k + 1 steps after it. A step on a break takes the left
value.
"""

import threading
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from fastfk.marching.scheme import Scheme, admit
from fastfk.quadrature import corrections, defects
from fastfk.runtime.arrays import Array, ceil_div

_SINGULAR_STEPS = 64  # this far from a singular point, the source is smooth enough for an edge rule
_PIECE_POINTS = 2**18  # sampled in one call


class _Samples(NamedTuple):
    """Sample i adds weights[i] · offsets[i]^q · f(times[i]) to moment q at step anchors[i]."""

    anchors: Array
    offsets: Array
    weights: Array
    times: Array


class Forcing:
    """F_n for a function of time, such as the source or its time factors."""

    def __init__(self, scheme: Scheme, function: Callable[[Array], Array]) -> None:
        self._scheme, self._function = scheme, function
        self._lock = threading.Lock()  # users' callables need not be thread-safe
        clock, survey = scheme.clock, scheme.survey
        self._breaks = breaks = clock.positions(survey.breaks)
        is_smooth = survey.is_smooth_at_start and not (len(breaks) and breaks[0] <= scheme.order)
        is_paper = len(scheme.a) > 0 and clock.starts_at_zero and is_smooth
        self._start = paper_corrections(scheme, function) if is_paper else np.empty(0)

        # Order 1 needs no corrections for its order, and with them it could overshoot.
        if scheme.order == 1:
            breaks, is_paper = breaks[:0], survey.start_power == 1 or not clock.starts_at_zero
        self._samples = None
        if scheme.corrected is True and (len(breaks) or not is_paper):
            parts = zip(*_defect_samples(scheme, self._breaks, is_paper), strict=True)
            if columns := [np.concatenate(part) for part in parts]:
                ascending = np.argsort(columns[0], kind="stable")
                self._samples = _Samples(*(column[ascending] for column in columns))

    def __call__(self, first: int, stop: int) -> Array:
        """F_n for first < n ≤ stop, as a new array."""
        scheme, survey = self._scheme, self._scheme.survey
        times = scheme.clock.step_times(first, stop)
        if len(self._breaks) or not survey.is_smooth_at_end:
            pieces = self._breaks.searchsorted(np.arange(first + 1, stop + 1))
            times = np.clip(times, survey.pieces[0][pieces], survey.pieces[1][pieces])
        with self._lock:
            values = admit(self._function(times), scheme.dtype)
            values = np.multiply(values, scheme.scale, dtype=scheme.dtype, order="C")
            if self._samples is not None and values.size:
                self._add_defects(self._samples, first, values.reshape(len(values), -1))
        start = self._start[first:stop]
        if len(start):
            values[: len(start)] += scheme.scale * start
        return values

    def _add_defects(self, samples: _Samples, first: int, values: Array) -> None:
        scheme = self._scheme
        # Moments to spare, so that the leading error does not depend on where the breaks fall.
        count = scheme.order + (scheme.order > 1)
        low, high = samples.anchors.searchsorted((first + 1 - count, first + len(values)), "right")
        anchors, slots = np.unique(samples.anchors[low:high], return_inverse=True)
        # The moments are summed first: single samples can weigh millions of times their sum.
        moments = np.zeros((len(anchors), count, values.shape[1]), scheme.dtype)
        piece = ceil_div(_PIECE_POINTS, count * values.shape[1])
        for i in range(low, high, piece):
            _, offsets, weights, times = (column[i : min(i + piece, high)] for column in samples)
            f = admit(self._function(times), scheme.dtype).reshape(len(times), 1, -1)
            terms = (weights[:, None] * offsets[:, None] ** np.arange(count))[..., None] * f
            present, starts = np.unique(slots[i - low :][:piece], return_index=True)
            moments[present] += np.add.reduceat(terms, starts)
        rows = anchors[:, None].astype(int) + np.arange(count) - first - 1
        inside = (rows >= 0) & (rows < len(values))
        added = scheme.scale * (defects.from_moments(count) @ moments)
        np.add.at(values, rows[inside], added[inside])


def paper_corrections(scheme: Scheme, function: Callable[[Array], Array]) -> Array:
    """What the paper adds to a function of time at the first steps, from k + 1 samples of it."""
    clock = scheme.clock
    # A short run is sampled more finely.
    per_step = Fraction(scheme.order, int(clock.divisions)) if clock.divisions < scheme.order else 1
    times = clock.t_end * (np.arange(scheme.order + 1) / max(clock.divisions, scheme.order))
    samples = admit(function(times), scheme.dtype)
    weights = corrections.sample_weights(scheme.order, per_step)[: len(scheme.a)]
    return (weights @ samples.reshape(len(times), -1)).reshape(len(weights), *samples.shape[1:])


def _defect_samples(scheme: Scheme, breaks: Array, skips_start: bool) -> Iterator[_Samples]:
    """The samples for both ends of every piece that this run meets."""
    clock, survey = scheme.clock, scheme.survey
    first = breaks.searchsorted(0, "right")
    pieces = np.arange(
        first, first + 1 if scheme.order == 1 else breaks.searchsorted(clock.steps) + 1
    )
    # Each end as a position and as a time, and the power of the integral there, if it is singular.
    ends = np.concatenate([[0], breaks, clock.positions(np.array([clock.t_end]))])
    times = np.concatenate([[0], survey.breaks, [clock.t_end]])
    powers = np.concatenate([[0.0], survey.singular, [0.0]])
    ends[first], times[first] = 0, clock.times(np.array(0))
    powers[first] = survey.start_power * (clock.starts_at_zero and not survey.is_smooth_at_start)
    lengths = np.diff(ends)

    def samples(piece: Array, is_end: bool, rule: defects.Rule, anchor: Array) -> _Samples:
        end, inwards = piece + is_end, -rule.offsets if is_end else rule.offsets
        earliest, latest = (bound[piece] for bound in survey.pieces)
        moments = np.clip(times[end] + clock.tau * inwards, earliest, latest)
        columns = anchor, ends[end] - anchor + inwards, rule.weights, np.maximum(moments, 1e-305)
        return _Samples(*(column.ravel() for column in np.broadcast_arrays(*columns)))

    following = np.floor(ends) + 1  # the first step after each end
    is_short = lengths[pieces] < defects.SHORTEST_PIECE * (1 + (powers[pieces] > 0))
    for piece in pieces[is_short]:
        steps = np.arange(following[piece], following[piece + 1]) - ends[piece]
        rule = defects.direct(lengths[piece], steps, powers[piece] or None)
        yield samples(piece, False, rule, following[piece + (not powers[piece])])

    long = pieces[~is_short]
    starts, stops = long[(long > first) | (not skips_start)], long[long < len(breaks)]
    for is_end, own in ((False, starts), (True, stops[: len(stops) * (scheme.order > 1)])):
        end = own + is_end
        gaps = ends[end] - following[end] + 1 if is_end else following[end] - ends[end]
        regular = powers[end] == 0
        rule = defects.edge(gaps[regular], lengths[own[regular]])
        yield samples(own[regular, None], is_end, rule, following[end[regular], None])
        for piece, gap in zip(own[~regular], gaps[~regular], strict=True):
            cut = min(_SINGULAR_STEPS, lengths[piece] / 2)
            steps = np.arange(gap, cut)
            near = defects.direct(cut, steps, powers[piece + is_end])
            far = defects.edge(np.array([gap + len(steps) - cut]), np.array([cut]))
            for rule in (near, far._replace(offsets=cut + far.offsets)):
                yield samples(piece, is_end, rule, following[piece + is_end])
