"""How deep a nested start must go: until what its finest level gets wrong no longer matters.

That level is plain BDF1, so its error is about as large as the reaction's *variation* over it,
times its share of the reaction's integral. If that integral grows as t^power, each halving of its
step halves the share `power` times. Errors are logarithms to base 2.
"""

import math
from collections.abc import Callable

import numpy as np

from fastfk.control.finer.effort import Roughness
from fastfk.control.finer.levels import Layout, Level, Weighting
from fastfk.errors import InputError
from fastfk.inputs.survey import LEAST_POWER
from fastfk.marching.implicit.task import Start
from fastfk.marching.method import Run
from fastfk.marching.signals import RunFailed
from fastfk.runtime.arrays import Array

_DEEPER = 16  # the most halvings added at once, unless there are many already
_POWER_STEPS = 16  # over which the power is measured
_STEADY = 0.9  # a power that is at least this share of the last one seen will not fall further
_LITTLE = -2  # a smaller variation falls on as t^γ or faster


def find_depth(
    march_finest: Callable[[list[Level]], Start], layout: Layout, gamma: float
) -> tuple[list[Level], Start]:
    """The levels, and what the finest hands on. march_finest(levels) runs the last of them."""
    # The finest level is 2^(extra + spanned) times shorter than the earliest saved time.
    saved_depth, spanned = layout.saved_depth, math.log2(2 * layout.top)
    # The first try is enough if r varies as u does.
    extra = max(1, math.ceil(-(layout.negligible + spanned) / (1 + max(gamma, 0.5))))
    power, epoch = 1.0, layout.run.clock.epoch
    if known := layout.soundings.earlier.get(epoch):
        missing = _missing_depth(_excess(known, layout), known, gamma, extra)
        power, extra = known.power, max(extra, math.ceil(known.reach + missing - spanned))
    while True:
        levels = _ending_in_bdf1(layout, saved_depth + extra, power)
        extra, is_last = levels[-1].depth - saved_depth, levels[-1].depth == layout.deepest
        try:
            start = march_finest(levels)
        except RunFailed:
            if power <= LEAST_POWER:  # and it has grown until it overflowed
                raise _too_singular() from None
            if is_last:
                raise
            extra += _longest_stride(extra)
            continue
        found = _roughness(start.reactions, extra + spanned)
        excess = _excess(found, layout)
        is_integrable, is_steady = found.power > LEAST_POWER, found.power > _STEADY * power
        if is_last and not is_integrable:
            raise _too_singular()
        if is_last or (excess <= 0 and is_steady and is_integrable):
            layout.soundings.own[epoch] = found
            return _leaner(levels, layout, found, gamma), start
        power, extra = found.power, extra + math.ceil(_missing_depth(excess, found, gamma, extra))


def _ending_in_bdf1(layout: Layout, depth: int, power: float) -> list[Level]:
    deepest = layout.deepest
    *upper, finest = layout.levels(min(depth, deepest), Weighting(power), deepest)
    clock, method = finest.run
    return [*upper, finest._replace(run=Run(clock, method._replace(order=1)))]


def _excess(found: Roughness, layout: Layout) -> float:
    """Of that finest level's error, over what is negligible."""
    return found.variation - found.power * found.reach - layout.negligible


def _missing_depth(excess: float, found: Roughness, gamma: float, extra: int) -> float:
    if found.power <= LEAST_POWER:  # it may be milder further in
        return _longest_stride(extra)
    gain = found.power + (gamma if found.variation < _LITTLE else 0)  # of each halving
    return min(max(excess / gain, 0), _longest_stride(extra))


def _longest_stride(extra: int) -> int:
    return max(_DEEPER, extra // 2)


def _leaner(levels: list[Level], layout: Layout, found: Roughness, gamma: float) -> list[Level]:
    """Where r varies little, a level's error counts for less. The finest must not change."""
    *_, last_but_one, finest = levels
    mild_depth = max(layout.saved_depth, finest.depth + found.variation)
    weighting = Weighting(found.power, mild_depth, gamma)
    upper = layout.levels(last_but_one.depth, weighting, last_but_one.depth)
    return [*upper, finest] if upper[-1].first_own_time == last_but_one.first_own_time else levels


def _roughness(reactions: Array, reach: float) -> Roughness:
    sizes, tiny = abs(reactions).max(axis=2), np.finfo(float).tiny
    changes = abs(reactions[-1] - reactions[0]).max(axis=1) / (sizes.max(axis=0) + tiny)
    decline = np.log(np.maximum(sizes[0] / (sizes[_POWER_STEPS - 1] + tiny), 1)).max()
    power = max(1 - decline / math.log(_POWER_STEPS), LEAST_POWER)
    return Roughness(math.log2(min(changes.max(), 1) + 1e-300), power, reach)


def _too_singular() -> InputError:
    return InputError("reaction cannot be integrated from t = 0; make it milder there")
