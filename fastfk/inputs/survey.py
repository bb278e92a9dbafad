"""What a function of time is like: where it breaks, how it starts, and how fast it varies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from fastfk.inputs import panels
from fastfk.inputs.panels import RESOLVED, Sampler
from fastfk.runtime.arrays import Array, frozen

_ALMOST_ZERO = 2.0**-70  # of t_end: the function may be infinite at 0 itself
LEAST_POWER = 0.06  # with less, the integral has mass at times that a double cannot hold
_SMOOTH_DECAY = 4.0**-6  # of the misfit, on a panel a quarter as wide: t^6 decays so
_ROUGH = 1e-10  # a misfit beside a break that is no rounding
_SPIKE, _MOST_SPIKES = 2.0**-14, 64  # the widest, as a share of t_end
SPIKE_WIDTHS = 512  # how far a spike may reach, in its narrowest panels
# A panel this many widths from a rough point is either integrated directly or spans half a step.
_SELF_SIMILAR = 128
_BLUR = 4  # units in the last place, by which a named break may miss the function's own


_NONE = frozen(np.empty(0))


def _none() -> Array:
    return _NONE


@dataclass(frozen=True)
class Survey:
    """The function is smooth between `breaks`, which lie inside (0, t_end)."""

    t_end: float
    breaks: Array = field(default_factory=_none)
    jumps: Array = field(default_factory=_none)  # masks of the breaks
    singular: Array = field(default_factory=_none)  # not even smooth from one side, as √|t - b|
    is_smooth_at_start: bool = True
    is_smooth_at_end: bool = True  # or else t_end is on a jump
    start_power: float = 1.0  # the integral up to t is at most about t to this power
    shortest_scale: float = math.inf  # the narrowest polynomial panel that no break explains
    is_complete: bool = True
    # Rows (time, width) of smooth features so narrow that they count as singular breaks.
    spikes: Array = field(default_factory=lambda: _NONE.reshape(0, 2))
    is_blank: bool = False  # every sample was zero

    @cached_property
    def onsets(self) -> Array:
        """For each break, the latest time that counts as on it rather than after it."""
        is_sharp = (self.jumps + self.singular) > 0
        return self.breaks + np.where(is_sharp, _blur(self.breaks) / 2, 1e-13 * self.t_end)

    @cached_property
    def pieces(self) -> tuple[Array, Array]:
        """The first and last time at which each smooth piece may be sampled."""
        end = self.t_end if self.is_smooth_at_end else self.t_end - _blur(self.t_end)
        blur = _blur(self.breaks)
        return np.append(0, self.breaks + blur), np.append(self.breaks - blur, end)


def survey(sample: Sampler, t_end: float, named: Array, samples: int) -> Survey:
    """Examine a function at `samples` times, and at more wherever it is not smooth."""
    named = named[(named > 0) & (named < t_end - 2 * _blur(t_end))]
    if len(named):
        named = named[np.append(True, np.diff(named) > 4 * _blur(named[1:]))]
    with np.errstate(all="ignore"):
        left, right = _first_panels(t_end, named, samples)
        found = panels.subdivide(sample, left, right, most_splits=max(4 * samples, 2048))
        is_smooth_at_start = _agrees_at_zero(sample, found.first_values, found.scale)
        widest = float((found.right - found.left).max())
        is_smooth = partial(_starts_smoothly, sample, min(widest / 4, t_end / 256), found.scale)
        if len(found.left) == len(left) and not len(named):
            is_smooth_at_start = is_smooth_at_start and (right[0] > t_end / 64 or is_smooth(t_end))
            if is_smooth_at_start:
                shortest = float(found.scales.min())
                return Survey(t_end, shortest_scale=shortest, is_blank=not found.scale.any())

        # A suspect at either end is no break.
        suspects = found.suspects[found.suspects[:, 0] > left[0]]
        located, widths = _locate(sample, suspects, t_end)
        is_smooth_at_end = not (located >= t_end - 2 * _blur(t_end)).any()
        breaks, widths = _distinct(named, located, widths, t_end)
        jumps, singular = _classify(sample, breaks, widths, t_end, found.scale)
        first_end = float(breaks[0] - widths[0] if len(breaks) else t_end - _blur(t_end))
        is_smooth_at_start = is_smooth_at_start and is_smooth(first_end)
        power = 1.0 if is_smooth_at_start else _start_power(sample, first_end)

    is_rough_at_end = not is_smooth_at_end or t_end - found.left[-1] < 1e-9 * t_end
    ends = [0] * (not is_smooth_at_start) + [t_end] * bool(is_rough_at_end)
    spikes, shortest = _smooth_scales(found, breaks, np.append(ends, breaks[singular > 0]), t_end)
    ascending = np.append(breaks, spikes[:, 0]).argsort()
    breaks, jumps, singular = (
        np.append(known, added)[ascending]
        for known, added in (
            (breaks, spikes[:, 0]),
            (jumps, spikes[:, 1] < 0),
            (singular, spikes[:, 1] > 0),
        )
    )
    return Survey(
        t_end, breaks, jumps, singular, is_smooth_at_start, is_smooth_at_end, power,
        shortest, found.is_complete, spikes,
    )  # fmt: skip


def _smooth_scales(
    found: panels.Panels, breaks: Array, rough: Array, t_end: float
) -> tuple[Array, float]:
    """The isolated spikes among these panels, and the shortest scale that is left."""
    left, right, scales = found.left, found.right, found.scales

    def unexplained(points: Array, reach: Array = _SELF_SIMILAR * scales) -> Array:
        """Panels that close in on a point are about as wide as they are far from it."""
        points = np.concatenate([[-np.inf], np.sort(points), [np.inf]])
        after = points.searchsorted(left, side="right")
        distance = np.minimum(left - points[after - 1], points[after] - right)
        return np.where(distance > np.maximum(reach, 1024 * np.spacing(right)), scales, np.inf)

    # Beside a regular break, only the panels that hunted it down say nothing of the function.
    hunting = 16 * (right - left) * (right - left < _SPIKE * t_end)
    widths = plain = np.maximum(unexplained(rough), unexplained(breaks, hunting))
    spikes = np.empty((0, 2))
    while widths.min(initial=np.inf) < _SPIKE * t_end and len(spikes) < _MOST_SPIKES:
        narrowest = widths.argmin()
        radius = SPIKE_WIDTHS * widths[narrowest]
        own = (abs(left - left[narrowest]) < radius) & (widths < np.inf)
        centre = np.average((left + right)[own] / 2, weights=1 / widths[own])
        if abs(np.append(spikes[:, 0], [0, t_end]) - centre).min() < 2 * radius:
            break  # a fast wave, which only short steps can follow
        spikes = np.vstack([spikes, [centre, widths[narrowest]]])
        beside = np.where(abs(left - centre) < radius, np.inf, unexplained(spikes[-1:, 0]))
        widths = np.maximum(widths, beside)
    if widths.min(initial=np.inf) < _SPIKE * t_end:
        spikes, widths = spikes[:0], plain
    return spikes, float(widths.min(initial=np.inf))


def merge(surveys: Sequence[Survey]) -> Survey:
    """One survey that has the breaks and the time scales of all."""
    if len(surveys) == 1:
        return surveys[0]
    breaks, jumps, singular = (
        np.concatenate([getattr(each, name) for each in surveys])
        for name in ("breaks", "jumps", "singular")
    )
    ascending = breaks.argsort()
    return Survey(
        surveys[0].t_end,
        breaks[ascending],
        jumps[ascending],
        singular[ascending],
        all(each.is_smooth_at_start for each in surveys),
        all(each.is_smooth_at_end for each in surveys),
        min(each.start_power for each in surveys),
        min(each.shortest_scale for each in surveys),
        all(each.is_complete for each in surveys),
        np.concatenate([each.spikes for each in surveys]),
    )


def _blur(times: Array | float) -> Array:
    return _BLUR * np.spacing(times)


def _first_panels(t_end: float, named: Array, samples: int) -> tuple[Array, Array]:
    count = max(2, samples // panels.DEGREE)
    borders = np.arange(count + 1.0)
    borders[1:-1] += 0.2 * np.sin(borders[1:-1])  # away from round times, where kinks like to be
    borders *= t_end / count
    borders[0], borders[-1] = _ALMOST_ZERO * t_end, t_end
    if not len(named):
        return borders[:-1], borders[1:]
    left = np.sort(np.append(borders[:-1], named + _blur(named)))
    right = np.sort(np.append(borders[1:], named - _blur(named)))
    return left[left < right], right[left < right]


def _agrees_at_zero(sample: Sampler, beside: Array, scale: Array) -> bool:
    try:
        (at_zero,) = sample(np.zeros(1))
    except Exception:  # as with math.log
        return False
    return bool((abs(at_zero - beside) <= RESOLVED * np.maximum(scale, abs(beside))).all())


def _starts_smoothly(sample: Sampler, narrowest: float, scale: Array, end: float) -> bool:
    """Whether the misfit on ever shorter first panels vanishes faster than a power would let it.

    A start that needs a panel below `narrowest` is as hard on the steps as a singular one.
    """
    misfit = [math.inf, math.inf]
    while len(misfit) == 2 or end >= narrowest:
        left, right = np.array([_ALMOST_ZERO * end]), np.array([end])
        latest = panels.misfits(panels.sample_panels(sample, left, right), left, right, scale)[0]
        if latest <= RESOLVED:
            return misfit[-1] * _SMOOTH_DECAY > RESOLVED or misfit[-1] < _SMOOTH_DECAY * misfit[-2]
        misfit.append(latest)
        end /= 4
    return False


def _start_power(sample: Sampler, end: float) -> float:
    early, earlier = abs(sample(end * np.array([2.0**-60, 2.0**-100])))
    return 1 - max(0.0, float(np.nan_to_num(np.log2(earlier / early), posinf=0).max()) / 40)


def _locate(sample: Sampler, suspects: Array, t_end: float) -> tuple[Array, Array]:
    """The break in each suspect panel, and how far off it may be."""
    left, right = suspects.T
    width = right - left
    times, is_jump = (left + right) / 2, width <= panels.NARROWEST * np.spacing(right)
    if is_jump.any():  # between two neighbouring doubles, of which the user wrote the shorter
        shares = np.linspace(0, 1, 2 * panels.NARROWEST + 1)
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


def _distinct(named: Array, located: Array, widths: Array, t_end: float) -> tuple[Array, Array]:
    """The named breaks, and those found but for the ones that a sharper neighbour explains."""
    times, widths = np.append(named, located), np.append(_blur(named), widths)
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


def _classify(
    sample: Sampler, breaks: Array, widths: Array, t_end: float, scale: Array
) -> tuple[Array, Array]:
    """Which breaks are jumps, and which are singular, from a short panel on either side."""
    if not len(breaks):
        return _NONE, _NONE
    room = np.diff(breaks, prepend=0, append=t_end)
    reach = np.minimum(np.maximum(1e-3 * room, 1e4 * np.append(widths, widths[-1])), room / 2)
    left = np.append(breaks - np.maximum(reach[:-1], 2 * widths), breaks + widths)
    right = np.append(breaks - widths, breaks + np.maximum(reach[1:], 2 * widths))
    left, right = np.clip([left, right], _ALMOST_ZERO * t_end, t_end)
    values = panels.sample_panels(sample, left, right)
    singular = panels.misfits(values, left, right, scale).reshape(2, -1).max(axis=0) > _ROUGH
    before, after = values[:, : len(breaks), -1], values[:, len(breaks) :, 0]
    is_sharp = widths <= panels.NARROWEST * np.spacing(breaks + widths)
    return is_sharp & (abs(after - before) > 1e-10 * scale[:, None]).any(axis=0), singular
