"""Where a function of time is infinite but has an integral, as (t - b)^-0.9 is at b.

No double lies within 1e-16 of b = 1, and that gap holds 2.5% of this integral. Further out, the
rounding of a time changes the value in its leading digits. So the function is called only at times
whose *lag* from b is exact, and its power carries each value to the lag that is wanted.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fastfk.errors import InputError
from fastfk.runtime.arrays import Array

STRONGEST = -0.99  # power. Beyond it, most of the integral would rest on the extrapolation
_MILDEST = -1e-3  # a logarithm is still stronger
_POWER_ERROR = 1e-4  # by which a measured power may pass a limit
_NEAREST = 16  # units in the last place, which is clear of the blur of a break
_FURTHEST = 2**32  # times as far, at which the rounding of a time no longer tells
_RATIO = 2.17  # of lags. Doubled ones could all be rounded alike by the function, and hide that
_TIME_NOISE = 8  # units in the last place, that a function may lose on the way to its lag
_ROUNDING = 1e-14  # a smaller drift is that of the values alone
_COMPARED = 3  # later samples that a power must predict, so that it is not right by luck
_MARGIN = 2  # on the error that a drifting power implies
# Beside t = 0 every lag is exact, so samples lie far apart, which shows the power best.
_START_RATIO = 2.0**16
_NEGLIGIBLE_HALVINGS = 57  # of the integral
_MOST_HALVINGS, _LEAST_LAG = 400, 1e-280  # of the lag, so that neither it nor a value overflows

Function = Callable[[Array], Array]  # whose result has the times along its first axis


class Pole(NamedTuple):
    """On one side of `time`, the function goes as the lag to a negative `power`."""

    name: str  # of the argument
    time: float
    side: int  # 1 after it, and -1 before
    power: float
    nearest: float  # lag at which the function is called
    reach: float  # beyond this lag, plain samples are as good
    own_time: float  # as the function counts it, which decides how times are rounded
    mass: float  # the size of the integral up to the nearest lag
    doubt: float  # how far off that may be
    offset: float = 0.0  # of the function's own pole, if a run begins a rounding away from it

    def stand_ins(self, lags: Array) -> tuple[Array, Array]:
        """Times at which to call the function, and factors that give its values at these lags."""
        exact = _exact(np.maximum(lags, self.nearest), self.own_time)
        return self.time + self.offset + self.side * exact, (lags / exact) ** self.power

    def mean_lag(self, width: Array) -> Array:
        """At which the function takes its mean over the lags up to `width`."""
        return np.asarray(width * (1 + self.power) ** (-1 / self.power))

    def mass_within(self, lag: float) -> float:
        return float(self.mass * (lag / self.nearest) ** (1 + self.power))


def sample_at_lags(f: Function, times: Array, lags: Iterable[tuple[Pole, Array]]) -> Array:
    """f(times), where each pole has the exact lags of these times, positive on its own side."""
    times, factors = times.copy(), np.ones(len(times))
    for pole, own in lags:
        is_near = (own > 0) & (own < pole.reach)
        times[is_near], factors[is_near] = pole.stand_ins(own[is_near])
    return np.asarray((f(times).T * factors).T)


def pole_at(
    name: str, f: Function, time: float, side: int, room: float, epoch: float
) -> Pole | None:
    """If there is one, beside a break with this much room. Times count from `epoch`."""
    own_time = epoch + time
    first = _NEAREST * float(np.spacing(own_time))
    count = math.floor(math.log(min(max(room / first / 2, 1), _FURTHEST), _RATIO))
    blank = Pole(name, time, side, 0.0, first, room / 2, own_time, 0.0, 0.0)
    fits = _fits(f, blank, _RATIO, count)
    best, drift = next(fits, (blank, 0.0))
    if best.power > _MILDEST:
        return None
    # A function such as (3t - 1)^-0.9 rounds its own lag, and is then truer further out.
    latest = best
    while _ROUNDING < drift <= _TIME_NOISE * np.spacing(own_time) / latest.nearest:
        latest, drift = next(fits, (blank, 0.0))
        if latest.power <= _MILDEST and latest.doubt < best.doubt:
            best = latest
    return best


def pole_at_zero(name: str, f: Function, span: float, power: float) -> Pole | None:
    """For a function that seems to start with this power, which has an integral."""
    halvings = min(math.ceil(_NEGLIGIBLE_HALVINGS / (1 + power)), _MOST_HALVINGS)
    nearest = max(math.ldexp(span, -halvings), _LEAST_LAG)
    blank = Pole(name, 0.0, 1, 0.0, nearest, nearest, 0.0, 0.0, 0.0)
    pole, _ = next(_fits(f, blank, _START_RATIO, count=_COMPARED + 2))
    return pole if pole.power <= _MILDEST else None


def is_too_strong(power: float) -> bool:
    return power < STRONGEST - _POWER_ERROR


def require_integrable(name: str, power: float, time: float) -> None:
    if is_too_strong(power):
        lag = f"|t - {time:g}|" if time else "t"
        fault = "it cannot be integrated"
        if power > -1 + _POWER_ERROR:
            fault = "nearly all of its integral lies at times that a double cannot hold"
        raise InputError(
            f"{name} grows like {lag}^{power:.4g} towards t = {time:g}, so {fault}; "
            f"it must be no stronger than {lag}^{STRONGEST:g}"
        )


def _exact(lags: Array, own_time: float) -> Array:
    """The nearest that can be added to the time, and to any part of it, with no rounding."""
    return (2 * own_time + lags) - 2 * own_time


def _fits(f: Function, blank: Pole, ratio: float, count: int) -> Iterator[tuple[Pole, float]]:
    """With ever larger nearest lags. Each has the relative misfit of its power further out."""
    lags = _exact(blank.nearest * ratio ** np.arange(float(count)), blank.own_time).tolist()
    samples = ((lag, f(np.array([blank.time + blank.side * lag])).ravel()) for lag in lags)
    recent = list(itertools.islice(samples, _COMPARED + 1))
    noise = None  # in the lags, as the first fit shows it. A later one can be better by luck
    for furthest in samples:
        recent = [*recent[-_COMPARED - 1 :], furthest]
        (nearest, size), (lag, next_size) = ((x, float(abs(y).max())) for x, y in recent[:2])
        if not (size and next_size):
            yield blank, math.inf
            return
        power = math.log(next_size / size, lag / nearest)
        levelled = np.array([values * (x / nearest) ** -power for x, values in recent])
        drift = float(abs(np.diff(levelled, axis=0)).max()) / size
        noise = drift * nearest if noise is None else noise
        drift = max(drift, noise / nearest)
        exponent = max(1 + power, _POWER_ERROR)
        mass = size * nearest / exponent
        depth = max(1 / (exponent * math.log(ratio)), 1)  # in samples, at which the mass lies
        doubt = _MARGIN * mass * drift * depth * _lasting(levelled, depth)
        yield blank._replace(power=power, nearest=nearest, mass=mass, doubt=doubt), drift


def _lasting(levelled: Array, depth: float) -> float:
    """For how many samples further in a drift goes on. That of a milder term soon fades."""
    inner, *_, outer = abs(np.diff(levelled, 2, axis=0)).max(axis=1)
    if outer <= inner:
        return depth
    fading = (inner / outer) ** (1 / (_COMPARED - 1))
    return float(min(1 / (1 - fading), depth))
