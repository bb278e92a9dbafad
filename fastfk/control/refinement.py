"""Error control: double the steps until the results settle."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastfk.errors import ConvergenceError
from fastfk.runtime.arrays import Array

# A prime, so that no grid samples a source with a round period at one phase only.
_FIRST_STEPS = 37
_ROUNDING = 8 * np.finfo(float).eps  # relative to the largest value
_PLATEAU = 256  # differences within this many times the rounding need not shrink
_SETTLED_STEPS = 2**13  # from here on, a failure or a steady rate is believed


class Refined(NamedTuple):
    values: Array
    error: float
    steps: int


def refine(compute: Callable[[int], Array], tol: float, order: int, most_steps: int) -> Refined:
    """compute(steps), for enough steps that no entry is wrong by more than `tol`."""
    differences: list[float] = []
    previous, best = None, math.inf
    reason = f"the limit of {most_steps} steps"
    steps = _FIRST_STEPS
    while steps <= most_steps:
        try:
            values = compute(steps)
        except ConvergenceError:
            if steps >= _SETTLED_STEPS:
                raise
            differences, previous, steps = [], None, 2 * steps
            continue
        if previous is not None:
            differences.append(float(abs(values - previous).max()))
        if len(differences) >= 3:
            rounding = _ROUNDING * float(abs(values).max())
            error, rates = _estimate(differences[-3:], order, rounding)
            if error <= tol:
                return Refined(values, error, steps)
            best = min(best, error)
            if max(differences[-3:]) <= _PLATEAU * rounding and min(rates) < 0.5:
                reason = "rounding"
                break
            is_steady = steps >= _SETTLED_STEPS and max(rates) - min(rates) < 0.05 * min(rates)
            doublings_left = math.log2(most_steps / steps) + 2  # with a margin
            if is_steady and math.log2(error / tol) > max(rates) * doublings_left:
                reason += f" at the observed order {rates[-1]:.2f}"
                break
        previous, steps = values, 2 * steps
    raise ConvergenceError(
        f"tol={tol:g} is out of reach because of {reason}: the best error reached was {best:.1e}; "
        "ask for a larger tol"
    )


def _estimate(differences: list[float], order: int, rounding: float) -> tuple[float, list[float]]:
    """The error of the last of four results, and the two rates that their differences show.

    It is never below the last difference, which covers an unseen term of any order from 1 up.
    """
    old, middle, new = (max(difference, rounding, 1e-308) for difference in differences)
    rates = [math.log2(old / middle), math.log2(middle / new)]
    rate = min(*rates, order)
    error = math.inf
    if rate > 0.01:
        # One difference can be small by luck, so it counts only as far as the slower rate allows.
        error = max(new, middle / 2**rate) * max(1, 2 / (2**rate - 1))
    if max(middle, new) <= _PLATEAU * rounding or not any(differences):
        error = min(error, 2 * max(*differences[1:], rounding))
    return error, rates
