"""The levels of a nested start: how many steps each takes, and how many it is given.

Level 0 is the run itself, and each level below has half the step. Level l is given the reaction of
its first M_l steps, so level l + 1 must span those and a few more. All errors here are logarithms
to base 2, relative to the solution.
"""

import math
from typing import NamedTuple

from fastfk.control.finer.effort import SETTLED_STEPS, Effort
from fastfk.marching.clock import SHORTEST_STEP, Clock
from fastfk.marching.method import Run

_BDF6_TRANSIENT = 128  # in fewer steps, BDF5 is the more accurate
_KEPT_POINTS = 2**24  # of a reaction, handed from level to level
_UNRESOLVABLE = 1000  # levels, for a saved time whose ratio to the step overflows


class Level(NamedTuple):
    run: Run
    given: int  # M

    @property
    def first_own_time(self) -> float:
        """An earlier saved time is read from the finer level."""
        return (self.given + overlap(self.run.method.order)) * self.run.clock.tau


class Weighting(NamedTuple):
    """By what power of 2 a level's error counts less than that of the level above."""

    power: float  # below the earliest saved time
    mild_depth: float = 0  # below this level the reaction varies so little...
    mild_power: float = 0  # ...that this power is added


class Layout(NamedTuple):
    """All that decides the levels, but for their number and their weighting."""

    run: Run
    top: int  # M_0
    fewest: int  # that any level is given
    most: int
    earliest: float  # saved time

    @property
    def saved_depth(self) -> int:
        """The level from which the earliest time is read."""
        ratio = Level(self.run, self.top).first_own_time / self.earliest
        return max(0, math.ceil(math.log2(ratio))) if ratio < math.inf else _UNRESOLVABLE

    @property
    def deepest(self) -> int:
        """Below this level the step would underflow."""
        clock = self.run.clock
        return max(1, int(math.log2(clock.tau / (SHORTEST_STEP * max(1, clock.t_end)))))

    @property
    def negligible(self) -> float:
        """An error that the run's own, C·N^-k, hides. Low orders have a small C."""
        order = self.run.method.order
        share = min(10.0 ** (order - 5), 0.1)
        return math.log2(share * max(float(self.run.clock.steps) ** -order, 1e-15))

    def levels(self, depth: int, weighting: Weighting) -> list[Level]:
        """From the top down. A level's error goes as M^-(k + 1), so M shrinks with its weight."""
        (clock, method), saved_depth = self.run, self.saved_depth
        levels = [Level(self.run, self.top)]
        for level in range(1, depth + 1):
            coarser, handed = levels[-1]
            steps = 2 * (handed + overlap(coarser.method.order))
            halvings = max(0, level - saved_depth) * weighting.power
            halvings += max(0, level - weighting.mild_depth) * weighting.mild_power
            shrunk = math.ceil(self.top * 2 ** (-halvings / (method.order + 1)))
            given = min(max(shrunk, self.fewest), steps - overlap(method.order))
            order = method.order if given >= _BDF6_TRANSIENT else min(method.order, 5)
            own_clock = Clock(clock.t_end, 2 * coarser.clock.divisions, steps)
            own_method = method._replace(order=order if level < depth else 1)
            levels.append(Level(Run(own_clock, own_method), given))
        return levels


def overlap(order: int) -> int:
    """The steps after the first M that the finer level covers too, for the restriction to reach."""
    return order + 2


def lay_out(run: Run, earliest: float, unknowns: int, effort: Effort) -> Layout:
    """A run with too few steps to hold a start has them divided."""
    most = _most_given(run.clock, earliest, unknowns, effort)
    fewest = 16 if run.method.order < 5 else 24  # BDF5 rings for longer
    while run.clock.steps < fewest + overlap(run.method.order):
        run = run._replace(clock=run.clock.finer(2))
    top = min(max(run.clock.steps // 2, fewest), most)
    return Layout(run, top, min(round(fewest * effort.boost), most), most, earliest)


def _most_given(clock: Clock, earliest: float, unknowns: int, effort: Effort) -> int:
    most = min(SETTLED_STEPS, max(SETTLED_STEPS // 3, _KEPT_POINTS // unknowns))
    if not effort.is_controlled:
        return most
    # It must grow, or an early time would be read with the same step in run after run.
    if earliest < clock.t_end / 2:
        most = max(most, math.isqrt(most * clock.steps // 2))
    return max(most, clock.steps // 16)
