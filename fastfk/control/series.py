"""Judge the results for growing step counts: is the last good enough, and can any later one be?"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastfk.control.estimate import MARGIN, TREND, Difference, Differences, Erratic
from fastfk.control.guards.doubts import Doubt
from fastfk.errors import ConvergenceError
from fastfk.runtime.arrays import Array, distance

FIRST_STEPS = 37
BELIEVED_STEPS = 2**13  # from here on, a slow rate or a failure is not put down to coarse steps
ROUNDING = 8 * np.finfo(float).eps  # relative to the largest value
_FLOOR_SHARE = 1 / 32  # so that differences within a few times the floor count as rounding
_FEWEST_DIFFERENCES = 3  # for giving up
RESOLVING = 4  # times the fewest steps, so that the runs before have had them too
_IN_PHASE = 32  # times the fewest steps: until then a long wave is out of phase, and shows no rate
_LEAK = "rounding, which grows with t_end in a mode that does not decay"
_SPARE_DOUBLINGS = 2  # a tol is given up only if it would take this many more than are left


class Goal(NamedTuple):
    tol: float  # for the largest error of any entry
    order: int
    most_steps: int
    fewest_steps: Callable[[], float] = lambda: 0  # that the data need, as far as is known by now
    patience: int = BELIEVED_STEPS  # with this many steps, a failed run is believed
    first_steps: int = FIRST_STEPS
    has_its_order: bool = False  # vouches for the full order from the fewest steps on


class Attempt(NamedTuple):
    """The result for one step count, and what is known of it without any other."""

    values: Array
    is_resolved: bool = True  # runs that do not resolve their own dynamics can agree, and be wrong
    erratic: Erratic | None = None
    noise: float = 0.0  # the most that the operator's rounding can do, relative to the values
    doubt: Doubt | None = None  # why it is not resolved, or else why it has a floor
    floor: float = 0.0  # an error that all runs share


class Verdict(NamedTuple):
    error: float = math.inf  # a bound, if there is one yet
    # The likely error and its rate, if the next step count may be chosen by them.
    forecast: tuple[float, float] | None = None
    differences: int = 0
    difference: float = 0.0  # the last
    size: float = 1.0  # of the values


class Series:
    """It keeps the last attempt, and the differences up to it."""

    def __init__(self, goal: Goal) -> None:
        self._goal, self._best_error = goal, math.inf
        self._last: Attempt | None = None
        self._last_steps = 0
        self._differences: list[Difference] = []

    def restart(self) -> None:
        """The attempts so far say nothing of the next."""
        self._last, self._differences = None, []

    def add(self, attempt: Attempt, steps: int) -> Verdict:
        """Raise `ConvergenceError` if this attempt shows that `tol` cannot be met."""
        goal, previous, previous_steps = self._goal, self._last, self._last_steps
        self._last, self._last_steps = attempt, steps
        if previous is None:
            return Verdict()
        # An erratic error is not trusted to gain from more than a doubling.
        ratio = min(steps / previous_steps, 2 if attempt.erratic else math.inf)
        self._differences.append(Difference(distance(attempt.values, previous.values), ratio))
        if not (attempt.is_resolved and previous.is_resolved):
            return Verdict(
                difference=self._differences[-1].size, size=distance(attempt.values, None)
            )
        if attempt.doubt and min(attempt.floor, previous.floor) > goal.tol:
            raise self._floor_in_the_way(attempt.doubt, attempt.floor)
        if goal.has_its_order:  # then two runs can suffice
            error = MARGIN * self._differences[-1].later_error(goal.order)
            if error <= goal.tol:
                return Verdict(error)
        return self._judge(attempt, steps)

    def out_of_reach(self, reason: str) -> ConvergenceError:
        last, outcome = self._last, "no run could be trusted; shorten t_end, or give steps"
        if last and last.doubt and not last.is_resolved:
            outcome = f"{last.doubt.cause}; shorten t_end"
        elif self._best_error < math.inf:
            outcome = f"the best error reached was {self._best_error:.1e}; ask for a larger tol"
        # Such noise can fall as if it had an order, and then the steps run out before it shows.
        level = last.noise * distance(last.values, None) if last else 0
        if "rounding" not in reason and self._differences and self._differences[-1].size < level:
            reason += f" and of {_LEAK}"
        tol = self._goal.tol
        return ConvergenceError(f"tol={tol:g} is out of reach because of {reason}: {outcome}")

    def _judge(self, attempt: Attempt, steps: int) -> Verdict:
        goal, size, count = self._goal, distance(attempt.values, None), len(self._differences)
        rounding = max(ROUNDING * size, _FLOOR_SHARE * attempt.floor)
        differences, error = Differences(self._differences, rounding), math.inf
        if steps >= RESOLVING * goal.fewest_steps():
            error = differences.error(goal.order, attempt.erratic) + attempt.floor
            self._best_error = min(self._best_error, error)
            may_give_up = error > goal.tol and count >= _FEWEST_DIFFERENCES
            if may_give_up and (reason := self._obstacle(differences, attempt, steps, size)):
                raise self.out_of_reach(reason)
        forecast = None if attempt.erratic else differences.forecast(goal.order)
        return Verdict(error, forecast, count, self._differences[-1].size, size)

    def _obstacle(self, differences: Differences, last: Attempt, steps: int, size: float) -> str:
        """Why more steps would not help; empty if they may."""
        goal, is_believed = self._goal, steps >= BELIEVED_STEPS
        if differences.are_rounding:
            return "rounding"
        may_get_there = min(self._differences[-TREND:]).size <= goal.tol and not is_believed
        if not (may_get_there or last.erratic) and differences.are_noise(last.noise * size):
            return _LEAK
        rate = differences.best_rate(last.erratic)
        is_asymptotic = is_believed and steps >= _IN_PHASE * goal.fewest_steps()
        if is_asymptotic and self._best_error < math.inf and rate is not None:
            doublings = math.log2(goal.most_steps / steps) + _SPARE_DOUBLINGS
            if math.log2(self._best_error / goal.tol) > rate * doublings:
                return f"the limit of {goal.most_steps} steps at the observed order {rate:.2f}"
        return ""

    def _floor_in_the_way(self, doubt: Doubt, floor: float) -> ConvergenceError:
        return ConvergenceError(
            f"tol={self._goal.tol:g} is out of reach because {doubt.cause}, which leaves an error "
            f"of about {floor:.0e}; {doubt.remedy}, or ask for a larger tol"
        )
