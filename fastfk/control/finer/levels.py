"""The levels of a nested start: how many steps each takes, and how many it is given.

The top level is the run itself. A level at *depth* d has 2^-d times its step. Each is given the
reaction of its first M steps, so the next one down must span those and a few more. Setting up a
level costs as much as many steps, so one with few steps goes several halvings deeper at once.

All errors here are logarithms to base 2, relative to the solution.
"""

import math
from typing import NamedTuple

from fastfk.control.finer.effort import RINGING, SETTLED_STEPS, Effort, Soundings
from fastfk.marching.clock import SHORTEST_STEP
from fastfk.marching.method import Run

_FEWEST, _FEWEST_FOR_TOP = 16, 24  # given steps. The top run keeps its order, even from 5 up
_SLACK_SHARE, _MOST_SLACK = -8, -20  # of what is negligible on a level, and in all
# The upper levels shape the C in the error C·N^-k. Were their depths to vary with N, so would C,
# and a table of errors would not show the order.
_UPPER_DEPTH, _TYPICAL_SPAN = 8, 72
_KEPT_POINTS = 2**24  # of a reaction, handed from level to level
_UNRESOLVABLE = 1000  # halvings, for a saved time whose ratio to the step overflows


class _Daring(NamedTuple):
    """The bounds here are far from sharp. Under `tol` an error would show, so more is risked."""

    error: float = 1  # multiplies what is negligible
    shrinking: float = 1  # multiplies the rate at which M shrinks


_WITH_STEPS, _WITH_TOL = _Daring(), _Daring(error=16, shrinking=1.75)


class Level(NamedTuple):
    run: Run
    given: int  # M
    depth: int = 0
    slack: float = 0.0  # the relative error that its iteration may leave

    @property
    def first_own_time(self) -> float:
        """An earlier saved time is read from the finer level."""
        return (self.given + overlap(self.run.method.order)) * self.run.clock.tau


class Weighting(NamedTuple):
    """By what power of 2 a level's error counts less for each halving of its step."""

    power: float  # below the earliest saved time
    mild_depth: float = 0  # below this depth the reaction varies so little...
    mild_power: float = 0  # ...that this power is added


class Layout(NamedTuple):
    """All that decides the levels, but for their number and their weighting."""

    run: Run
    top: int  # M_0
    fewest: int  # that any level is given
    most: int
    earliest: float  # saved time
    cheap_steps: int  # that a level may take in order to skip others
    is_controlled: bool
    steps: float  # whose error the start's should match
    soundings: Soundings

    @property
    def saved_depth(self) -> int:
        """The depth from which the earliest time is read."""
        ratio = Level(self.run, self.top).first_own_time / self.earliest
        return max(0, math.ceil(math.log2(ratio))) if ratio < math.inf else _UNRESOLVABLE

    @property
    def deepest(self) -> int:
        """Below this depth the step would underflow."""
        clock = self.run.clock
        return max(1, int(math.log2(clock.tau / (SHORTEST_STEP * max(1, clock.t_end)))))

    @property
    def negligible(self) -> float:
        """An error that the run's own, C·N^-k, hides. Low orders have a small C."""
        order = self.run.method.order
        share = (10.0 ** (order - 5) if order < 5 else 3) * self._daring.error
        return math.log2(max(share * self.steps**-order, 1e-15))

    @property
    def _daring(self) -> _Daring:
        return _WITH_TOL if self.is_controlled else _WITH_STEPS

    @property
    def shows_order(self) -> bool:
        """Whether its error may go into a user's table. One that still rings has no order yet."""
        return not self.is_controlled and self.top >= RINGING.get(self.run.method.order, 0)

    def levels(self, depth: int, weighting: Weighting, most_depth: int) -> list[Level]:
        """From the top down to this depth, or a little further. The last is not yet BDF1."""
        (clock, method), saved_depth, negligible = self.run, self.saved_depth, self.negligible
        levels = [Level(self.run, self.top)]
        while (coarser := levels[-1]).depth < depth:
            span = coarser.given + overlap(coarser.run.method.order)
            sized_for = _TYPICAL_SPAN if self.shows_order and coarser.depth < _UPPER_DEPTH else span
            stride = max(1, (self.cheap_steps // sized_for).bit_length() - 1)
            if self.is_controlled and coarser.depth < saved_depth:
                stride = 1  # or else a saved time could get a coarser step from a longer run
            own_depth = min(coarser.depth + stride, most_depth)
            steps = span << (own_depth - coarser.depth)

            # A level's error goes as M^-(k + 1), so M can shrink with its weight.
            halvings = max(0, own_depth - saved_depth) * weighting.power
            halvings += max(0, own_depth - weighting.mild_depth) * weighting.mild_power
            shrunk = math.ceil(
                self.top * 2 ** (-self._daring.shrinking * halvings / (method.order + 1))
            )
            given = min(max(shrunk, self.fewest), steps - overlap(method.order))
            order = max(k for k in range(1, method.order + 1) if given >= RINGING.get(k, 0))
            slack = 2 ** min(negligible + halvings + _SLACK_SHARE, _MOST_SLACK)
            own_clock = clock._replace(
                divisions=math.ldexp(clock.divisions, own_depth), steps=steps
            )
            levels.append(
                Level(Run(own_clock, method._replace(order=order)), given, own_depth, slack)
            )
        return levels


def overlap(order: int) -> int:
    """The steps after the first M that the finer level covers too, for the restriction to reach."""
    return order + 2


def lay_out(run: Run, earliest: float, unknowns: int, cheap_steps: int, effort: Effort) -> Layout:
    """A run with too few steps to hold a start has them divided."""
    fewest = _FEWEST if run.method.order < 5 else _FEWEST_FOR_TOP
    while run.clock.steps < fewest + overlap(run.method.order):
        run = run._replace(clock=run.clock.finer(2))
    steps = float(min(run.clock.steps, effort.start_steps))
    most = min(SETTLED_STEPS, max(SETTLED_STEPS // 3, _KEPT_POINTS // unknowns))
    if effort.is_controlled:
        # It must grow, or an early time would be read with the same step in run after run.
        if earliest < run.clock.t_end / 2:
            most = max(most, math.isqrt(int(most * steps / 2)))
        most = max(most, int(steps / 16))
    return Layout(
        run,
        top=min(max(int(steps / 2), fewest), most),
        fewest=min(round(_FEWEST * effort.boost), most),
        most=most,
        earliest=earliest,
        cheap_steps=cheap_steps,
        is_controlled=effort.is_controlled,
        steps=steps,
        soundings=effort.soundings or Soundings({}, {}),
    )
