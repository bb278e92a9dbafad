"""Error control: take about twice the steps, again and again, until the results settle.

This file chooses the step counts. `series.py` judges the results, by the rules of `estimate.py`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from fastfk.control.guards.doubts import Amplified
from fastfk.control.series import Attempt, Goal, Series
from fastfk.marching.signals import RunFailed
from fastfk.runtime.arrays import Array

FIRST_STEPS = 37
_ERRATIC_RATIO = 2.17  # nearly doubling would give a pulse the same wrong width, run after run
_FORGIVEN_FAILURES = 2  # however many steps they had


class Refined(NamedTuple):
    values: Array
    error: float
    steps: int


def refine(compute: Callable[[int], Attempt], goal: Goal) -> Refined:
    """compute(steps), for enough steps to meet the goal.

    It raises `ConvergenceError` if that cannot be met, and passes on a `RunFailed` that persists.
    """
    series, steps, failures = Series(goal), FIRST_STEPS, 0
    limit = f"the limit of {goal.most_steps} steps"
    while steps <= goal.most_steps:
        if steps < (fewest := goal.fewest_steps()):  # a run may have found more in the data
            if fewest * (2 if goal.has_its_order else 8) > goal.most_steps:
                raise series.out_of_reach(f"{limit}, too few to follow the data")
            series.restart()
            steps = _next_prime(fewest)
        try:
            attempt = compute(steps)
        except RunFailed as failure:
            failures += 1
            if _is_final(failure, failures, steps, goal):
                raise
            series.restart()
            steps = _next_prime(2 * steps)
            continue
        if (error := series.add(attempt, steps)) <= goal.tol:
            return Refined(attempt.values, error, steps)
        steps = _next_prime((_ERRATIC_RATIO if attempt.erratic else 2) * steps)
    raise series.out_of_reach(limit)


def _is_final(failure: RunFailed, failures: int, steps: int, goal: Goal) -> bool:
    is_believed = steps >= goal.patience or isinstance(failure, Amplified)
    return (is_believed and failures > _FORGIVEN_FAILURES) or 2 * steps > goal.most_steps


def _next_prime(least: float) -> int:
    """Primes share no grid, so they cannot all see a fast drive as the same slow one."""
    number = math.ceil(least) | 1
    while not all(number % factor for factor in range(3, math.isqrt(number) + 1, 2)):
        number += 2
    return number
