"""Add the poles to a survey, which itself sees only that a function is rough near them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fastfk.inputs import poles
from fastfk.inputs.breaks import blur
from fastfk.inputs.intervals import Sampler
from fastfk.inputs.poles import Function, Pole
from fastfk.inputs.survey import Survey, survey
from fastfk.runtime.arrays import Array

_STEEP_START = 0.5  # below this `start_power`, the way to t = 0 is too long to be sampled
_ZOOM, _ZOOMS = 64, 3
_MISPLACED = _ZOOM**_ZOOMS  # units in the last place, by which a survey may miss a pole
_ALONE = 4  # times both neighbours: no power of the lag rises so fast, so this is the pole itself
_SAMPLES = 256  # a pole is felt from afar


@dataclass(frozen=True)
class PoleSearch:
    """`trace` has a few columns that stand for the function. Its times count from `epoch`."""

    name: str
    function: Function
    trace: Sampler
    epoch: float

    def survey(self, examine: Callable[[Sampler, Array], Survey], named: Array) -> Survey:
        """examine(trace, named), with a break exactly on each pole."""
        found = examine(self.trace, named)
        with np.errstate(all="ignore"):
            inner = self._poles(found, named) if self._may_have_poles(found) else []
            if inner:
                times = np.array([pole.time for pole in inner])
                gaps = abs(named[:, None] - times) / np.spacing(self.epoch + times)
                named = np.union1d(named[gaps.min(axis=1) > _ZOOM], times)
                found = examine(partial(self._mended, inner), named)
            return found.having((*self._at_zero(found), *inner))

    def _may_have_poles(self, found: Survey) -> bool:
        if found.singular.any() or found.is_steep_at_end:
            return True
        if not self.epoch:
            return False
        # The function's own times are coarser than these, so a pole looks like many jumps.
        gaps = np.diff(found.breaks) / np.spacing(self.epoch + found.breaks[1:])
        return not (found.is_smooth_at_start and found.is_complete and (gaps > _ZOOM).all())

    def _at_zero(self, found: Survey) -> list[Pole]:
        power = found.start_power - 1
        if self.epoch or found.start_power >= _STEEP_START or poles.is_too_strong(power):
            return []
        room = found.breaks.min(initial=found.t_end)
        pole = poles.pole_at_zero(self.name, self.function, room, power)
        return [pole] if pole else []

    def _poles(self, found: Survey, named: Array) -> list[Pole]:
        epoch, t_end, own = self.epoch, float(found.t_end), found
        trace = partial(self._in_own_time, t_end)
        if epoch:
            own = survey(trace, epoch + t_end, epoch + np.append(0, named[named > 0]), _SAMPLES)
        rough = own.breaks[own.singular > 0].tolist()
        times = {_peak(trace, time) - epoch for time in rough}
        if own.is_steep_at_end:
            times.add(t_end)
        # A run does not sample the first few doubles after its start.
        times = {time if time > 2 * blur(epoch) else 0.0 for time in times if time <= t_end}
        borders = np.concatenate([[0], own.breaks[own.breaks > epoch] - epoch, [t_end]])
        fitted = []
        for time in sorted(map(float, times)):
            for side in (-1, 1):
                lags = side * (borders - time)
                room = lags[lags > _MISPLACED * np.spacing(epoch + time)].min(initial=math.inf)
                if room < math.inf:
                    fitted.append(poles.pole_at(self.name, self.function, time, side, room, epoch))
        return list(filter(None, fitted))

    def _in_own_time(self, t_end: float, times: Array) -> Array:
        """What is before the start must not be sampled, so an ordinary value stands for it."""
        lags = times - self.epoch
        return self.trace(np.where(lags < 0, t_end / math.e, np.minimum(lags, t_end)))

    def _mended(self, found: list[Pole], times: Array) -> Array:
        lags = ((pole, pole.side * (times - pole.time)) for pole in found)
        return poles.sample_at_lags(self.trace, times, lags)


def _peak(trace: Sampler, time: float) -> float:
    """The double on which a pole near this time would lie."""
    unit = np.spacing(time * (1 - 1e-9))  # doubles are denser below a power of two
    offsets = np.arange(-_ZOOM, _ZOOM + 1)
    far = trace(time + unit * _MISPLACED * np.array([-1, 1]))
    for zoom in reversed(range(_ZOOMS)):
        times = np.unique(time + unit * _ZOOM**zoom * offsets)
        heights = abs(_or_infinite(trace, times)[:, None] - far).sum(axis=2).min(axis=1)
        top = 1 + int(heights[1:-1].argmax())
        time = times[top]
    before, after = heights[top - 1], heights[top + 1]
    if heights[top] > _ALONE * max(before, after):
        return float(time)
    # The user has guarded the pole itself with a finite value.
    return float(times[top - 1 if before < after else top + 1])


def _or_infinite(trace: Sampler, times: Array) -> Array:
    try:
        return trace(times)
    except (ArithmeticError, ValueError):
        if len(times) == 1:
            return np.full((1, 1), np.inf)
    halves = [_or_infinite(trace, half) for half in np.array_split(times, 2)]
    columns = max(half.shape[1] for half in halves)
    return np.vstack([np.broadcast_to(half, (len(half), columns)) for half in halves])
