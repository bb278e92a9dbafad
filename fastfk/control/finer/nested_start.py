"""The nested start, which gives a reaction order k although u is rough at t = 0.

A run with step τ takes the reaction of its first M steps from a run with step τ/2, restricted so
that its integral against polynomials is kept. Those steps are then linear. The finer run starts
in the same way, and the finest is plain BDF1, which cannot overshoot.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fastfk.errors import ConvergenceError, InputError
from fastfk.inputs.survey import LEAST_POWER
from fastfk.marching.clock import SHORTEST_STEP, Clock
from fastfk.marching.recording import Saves
from fastfk.marching.scheme import Run
from fastfk.quadrature.restriction import restrict
from fastfk.runtime.arrays import Array

_BDF6_TRANSIENT = 128  # in fewer steps, BDF5 is the more accurate
_DEEPER = 16  # the most levels added at once
_SPAN = 16  # steps over which the power of a singularity is measured


class Start(NamedTuple):
    """What a march with a reaction begins with, and what it leaves for a coarser one."""

    reactions: Array  # r at the first steps, of shape (steps, components, columns)
    value: Array  # u soon after them, as a guess
    unit: Array  # what `reactions` would be for r = 1, as the first steps make up for step 0


# march(run, saves, start, keeps) returns the run's reactions, if it keeps them, and its last value.
March = Callable[[Run, Saves, Start | None, bool], Start]


@dataclass(frozen=True)
class NestedStart:
    march: March
    gamma: float  # the smallest
    most_given: int
    growth: float  # of the fewest steps that a level is given

    def __call__(self, run: Run, saves: Saves) -> None:
        """Fill `saves`. A time within a run's first steps is read from the finer run."""
        fewest = 16 if run.order < 5 else 24  # BDF5 rings for longer
        while run.clock.steps < fewest + _overlap(run.order):
            run = run._replace(clock=run.clock.finer(2))
        top = min(max(run.clock.steps // 2, fewest), self.most_given)
        fewest = min(round(fewest * self.growth), self.most_given)
        while True:
            try:
                given, start, left = self._finer_levels(run, top, fewest, saves)
                break
            except ConvergenceError:
                # A level can be too coarse for what happens in it, whatever the top run's steps.
                if fewest >= self.most_given:
                    raise
                saves.out[saves.rows] = 0
                fewest = min(4 * fewest, self.most_given)
        self.march(run, left, _restricted(start, given, run.order), False)

    def _finer_levels(
        self, run: Run, top: int, fewest: int, saves: Saves
    ) -> tuple[int, Start, Saves]:
        """The top run's M, what it is given, and the times that are left for it."""
        ratio = (top + _overlap(run.order)) * run.clock.tau / saves.times.min()
        saved_depth = max(0, math.ceil(math.log2(ratio))) if ratio < math.inf else 1000
        levels, start, saves = self._finest(run, top, fewest, saved_depth, saves)
        for (coarser, handed), (level, given) in list(pairwise(levels[:-1]))[::-1]:
            own, saves = _parted(coarser, handed, saves)
            start = self.march(level, own, _restricted(start, given, level.order), True)
        return levels[0][1], start, saves

    def _finest(
        self, run: Run, top: int, fewest: int, saved_depth: int, saves: Saves
    ) -> tuple[list[tuple[Run, int]], Start, Saves]:
        """Run BDF1 on ever shorter spans, until what it gets wrong no longer matters."""
        deepest = max(
            1, int(math.log2(run.clock.tau / max(SHORTEST_STEP, 1e-280 * run.clock.t_end)))
        )
        wanted = math.log2(_negligible(run))
        below_saved = max(1, math.ceil(-(wanted + math.log2(2 * top)) / 2))  # if r varies as t does
        power = 1.0
        while True:
            depth = min(saved_depth + below_saved, deepest)
            levels = _levels(run, top, fewest, saved_depth, depth, power)
            own, left = _parted(*levels[-2], saves)
            own.out[own.rows] = 0
            try:
                start = self.march(levels[-1][0], own, None, True)
            except ConvergenceError:
                if power <= LEAST_POWER:  # and it has grown until it overflowed
                    break
                if depth == deepest:
                    raise
                below_saved += max(_DEEPER, below_saved // 2)
                continue
            variation, observed = _roughness(start.reactions)
            error = variation - observed * (below_saved + math.log2(2 * top))
            is_steady, power = observed > 0.9 * power, observed
            if depth == deepest and power <= LEAST_POWER:
                break
            if depth == deepest or (error <= wanted and is_steady and power > LEAST_POWER):
                start.reactions[0] *= 1.5  # the half step that the sum from step 1 leaves out
                start.unit[0] *= 1.5
                # Where r varies little, a level's error counts for less still.
                mild = max(saved_depth, depth + variation)
                leaner = _levels(run, top, fewest, saved_depth, depth, power, (mild, self.gamma))
                return leaner if leaner[-1] == levels[-1] else levels, start, left
            # A reaction that already varies little will vary less, by t^γ or faster.
            missing = math.ceil((error - wanted) / (power + self.gamma * (variation < -2)))
            below_saved += int(
                np.clip(
                    missing, 0 if power > LEAST_POWER else math.inf, max(_DEEPER, below_saved // 2)
                )
            )
        raise InputError("reaction cannot be integrated from t = 0; make it milder there")


def _negligible(run: Run) -> float:
    """An error of the finest level that the run's own, C·N^-k, hides. Low orders have a small C."""
    share = min(10.0 ** (run.order - 5), 0.1)
    return share * max(float(run.clock.steps) ** -run.order, 1e-15)


def _overlap(order: int) -> int:
    """The steps after the first M that the finer run covers too."""
    return order + 2


def _levels(
    run: Run, top: int, fewest: int, saved_depth: int, depth: int, power: float,
    mild: tuple[float, float] = (0, 0),
) -> list[tuple[Run, int]]:  # fmt: skip
    """Each run, from the top down, with the number of steps that it is given.

    Below the earliest saved time a level weighs 2^-power times the one above, so M can shrink.
    `mild` is a level below which the weights fall faster, and by what power.
    """
    levels = [(run, top)]
    for level in range(1, depth + 1):
        coarser, handed = levels[-1]
        steps = 2 * (handed + _overlap(coarser.order))
        halvings = max(0, level - saved_depth) * power + max(0, level - mild[0]) * mild[1]
        shrunk = top * 2 ** (-halvings / (run.order + 1))
        given = min(max(math.ceil(shrunk), fewest), steps - _overlap(run.order))
        order = run.order if given >= _BDF6_TRANSIENT else min(run.order, 5)
        clock = Clock(run.clock.t_end, 2 * coarser.clock.divisions, steps)
        levels.append((Run(clock, order if level < depth else 1, True), given))
    return levels


def _parted(run: Run, given: int, saves: Saves) -> tuple[Saves, Saves]:
    """The times that a run leaves to the finer one, and the others."""
    is_early = saves.times < (given + _overlap(run.order)) * run.clock.tau
    return saves.where(is_early), saves.where(~is_early)


def _restricted(start: Start, given: int, order: int) -> Start:
    reactions, unit = (restrict(fine, given, order) for fine in (start.reactions, start.unit))
    return Start(reactions, start.value, unit)


def _roughness(reactions: Array) -> tuple[float, float]:
    """log2 of how much r varies for its size, and the power of t that its integral grows with."""
    sizes = abs(reactions).max(axis=2)
    largest = sizes.max(axis=0) + np.finfo(float).tiny
    variation = (abs(reactions[-1] - reactions[0]).max(axis=1) / largest).max()
    decline = np.log(np.maximum(sizes[0] / (sizes[_SPAN - 1] + np.finfo(float).tiny), 1)).max()
    power = max(1 - decline / math.log(_SPAN), LEAST_POWER)
    return math.log2(min(variation, 1) + 1e-300), power
