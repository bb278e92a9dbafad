"""Error control: take about twice the steps, again and again, until the results settle."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastfk.control.guards.doubts import Amplified, Doubt
from fastfk.errors import ConvergenceError
from fastfk.runtime.arrays import Array, distance

FIRST_STEPS = 37
_ROUNDING = 8 * np.finfo(float).eps  # relative to the largest value
_PLATEAU = 256  # differences within this many times the rounding need not shrink
_SETTLED_STEPS = 2**13  # from here on, a steady rate is believed
_TREND = 5  # the most differences that are judged together
_ERRATIC_RATIO = 2.17
_MARGIN = 4
_UNKNOWN = 1000  # the error over the differences, while there are too few of them for a trend


class Erratic(NamedTuple):
    """An error that depends on where breaks or saved times fall, and is often small by luck."""

    order: float  # the most to count on
    differences: int  # that it takes to see the trend


class Attempt(NamedTuple):
    """The result for one step count, and what is known of it beforehand."""

    values: Array
    is_resolved: bool = True  # runs that do not resolve their own dynamics can agree, and be wrong
    erratic: Erratic | None = None
    noise: float = 0.0  # the most that the operator's rounding can do, relative to the values
    doubt: Doubt | None = None  # why it is not resolved, or else why it has a floor
    floor: float = 0.0  # an error that all runs share


class Refined(NamedTuple):
    values: Array
    error: float
    steps: int


def refine(
    compute: Callable[[int], Attempt],
    tol: float,
    order: int,
    most_steps: int,
    fewest_steps: Callable[[], float] = lambda: 0,
    patience: int = _SETTLED_STEPS,
    has_its_order: bool = False,
) -> Refined:
    """compute(steps), for enough steps that no entry is wrong by more than `tol`.

    fewest_steps() is what the data need, as far as is known. With `patience` steps or more, a
    failed run is believed. `has_its_order` vouches that the error falls at the full order from the
    fewest steps on, so that two runs can suffice.
    """
    differences: list[float] = []
    previous, best, steps, failures = None, math.inf, FIRST_STEPS, 0
    reason = f"the limit of {most_steps} steps"
    while steps <= most_steps:
        if steps < (fewest := fewest_steps()):
            if (2 if has_its_order else 8) * fewest > most_steps:
                reason += ", too few to follow the data"
                break
            differences, previous, steps = [], None, _next_prime(fewest)
        try:
            attempt = compute(steps)
        except ConvergenceError as failure:
            failures += 1
            is_believed = steps >= patience or isinstance(failure, Amplified)
            if (is_believed and failures > 2) or 2 * steps > most_steps:
                raise
            differences, previous, steps = [], None, _next_prime(2 * steps)
            continue
        is_trusted = attempt.is_resolved and previous is not None and previous.is_resolved
        if previous is not None:
            differences.append(distance(attempt.values, previous.values))
        if is_trusted and attempt.doubt and previous and min(attempt.floor, previous.floor) > tol:
            raise ConvergenceError(
                f"tol={tol:g} is out of reach because {attempt.doubt.cause}, which leaves an error "
                f"of about {attempt.floor:.0e}; {attempt.doubt.remedy}, or ask for a larger tol"
            )
        previous = attempt
        if has_its_order and differences:
            error = _MARGIN * differences[-1] / 2**order
            if error <= tol:
                return Refined(attempt.values, error, steps)
        if is_trusted and len(differences) >= 3 and steps >= 4 * fewest_steps():
            size = distance(attempt.values, None)
            rounding = _ROUNDING * size
            error, rates = _estimate(differences, order, attempt.erratic, rounding)
            error = max(error, attempt.floor)
            if error <= tol:
                return Refined(attempt.values, error, steps)
            best = min(best, error)
            if max(differences[-3:]) <= _PLATEAU * rounding and min(rates[-2:]) < 0.5:
                reason = "rounding"
                break
            is_near = min(differences[-_TREND:]) <= tol and steps < _SETTLED_STEPS
            if not (is_near or attempt.erratic) and _is_noise(differences, attempt.noise * size):
                reason = "rounding, which grows with t_end in a mode that does not decay"
                break
            is_settled = steps >= _SETTLED_STEPS and best < math.inf
            rate = _settled_rate(rates, attempt.erratic) if is_settled else None
            doublings_left = math.log2(most_steps / steps) + 2  # with a margin
            if rate is not None and math.log2(best / tol) > rate * doublings_left:
                reason += f" at the observed order {rate:.2f}"
                break
        # Primes share no grid, so they cannot all see a fast drive as the same slow one. Nearly
        # doubling would still give a pulse the same wrong width, run after run.
        steps = _next_prime((_ERRATIC_RATIO if attempt.erratic else 2) * steps)
    outcome = "no run could be trusted; shorten t_end, or give steps"
    if previous and previous.doubt and not previous.is_resolved:
        outcome = f"{previous.doubt.cause}; shorten t_end"
    elif best < math.inf:
        outcome = f"the best error reached was {best:.1e}; ask for a larger tol"
    raise ConvergenceError(f"tol={tol:g} is out of reach because of {reason}: {outcome}")


def _next_prime(least: float) -> int:
    number = math.ceil(least) | 1
    while not all(number % factor for factor in range(3, math.isqrt(number) + 1, 2)):
        number += 2
    return number


def _is_noise(differences: list[float], level: float) -> bool:
    """Whether the latest differences wander below this level, and fall more slowly than order 1."""
    recent = differences[-_TREND:]
    if len(recent) < _TREND or max(recent) > level:
        return False
    return recent != sorted(recent, reverse=True) and 4 * max(recent[-2:]) > max(recent[:2])


def _settled_rate(rates: list[float], erratic: Erratic | None) -> float | None:
    """The best rate that can still be hoped for, if that is clear."""
    if erratic:
        return max(erratic.order, sum(rates) / len(rates)) + 0.25
    return max(rates[-3:]) if _is_steady(rates, 0.05) else None


def _is_steady(rates: list[float], spread: float) -> bool:
    """Two rates can agree by luck, as the phase of an oscillating error turns. It takes three."""
    least, most = min(rates[-3:]), max(rates[-3:])
    return len(rates) >= 3 and least > 0.01 and most - least < spread * least


def _estimate(
    differences: list[float], order: float, erratic: Erratic | None, rounding: float
) -> tuple[float, list[float]]:
    """The error of the last result, and the rates that the latest differences show.

    It is never below the last difference, which covers an unseen term of any order from 1 up.
    """
    recent = [max(difference, rounding, 1e-308) for difference in differences[-_TREND:]]
    rates = [math.log2(old / new) for old, new in itertools.pairwise(recent)]
    if max(recent[-2:]) <= _PLATEAU * rounding or not any(differences[-3:]):
        return 2 * max(*differences[-2:], rounding), rates

    slower = min(rates[-2:])
    if not erratic and (_is_steady(rates, 0.15) or slower > 0.75 * order):
        is_lucky = rates[-1] > order + 1
        recent, rate, margin = recent[-2:], min(slower, order), 2 if is_lucky else 1
    else:
        # Any one difference can be small or large by luck, so the trend of several counts.
        highest, count = erratic or (order, _TREND - 1)
        if len(recent) < count:
            return _UNKNOWN * max(recent), rates
        recent = recent[-count:]
        trend = -np.polyfit(np.arange(count), np.log2(recent), 1)[0]
        if trend < -0.1:  # the steps are only beginning to see something
            return math.inf, rates
        rate, margin = min(max(trend, 0.02), highest), _MARGIN
    latest = max(old / 2 ** (rate * age) for age, old in enumerate(reversed(recent)))
    return margin * latest * max(1, 2 / (2**rate - 1)), rates
