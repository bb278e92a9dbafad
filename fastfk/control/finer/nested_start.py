"""The nested start, which gives a reaction order k although u is rough at t = 0.

A run with step τ takes the reaction of its first M steps from a finer run, restricted so that
its integral against polynomials is kept. Those steps are then linear. The finer run starts in the
same way, and the finest is plain BDF1, which cannot overshoot.

`levels.py` sizes these runs, and `depth.py` finds how many it takes. Here they are marched, from
the finest up. Each saves the times that are too early for the one above.
"""

from collections.abc import Callable
from functools import partial

from fastfk.control.finer.depth import find_depth
from fastfk.control.finer.levels import Layout, Level
from fastfk.marching.implicit.task import Handover, Start
from fastfk.marching.method import Run
from fastfk.marching.signals import RunFailed
from fastfk.marching.sink import Sink
from fastfk.quadrature.restriction import restrict

MarchLevel = Callable[[Run, Sink, Handover], Start]

_RETRY_RATIO = 4  # of the fewest steps, after a level has failed
_FIRST_WEIGHT = 1.5  # the sum from step 1 leaves out half a step


def march_finer_levels(
    march: MarchLevel, layout: Layout, sink: Sink, gamma: float
) -> tuple[Start, Sink]:
    """What the top run is given, and the times that are left for it. `gamma` is the smallest."""
    while True:
        try:
            return _try_levels(march, layout, sink, gamma)
        except RunFailed:
            # A level can be too coarse for what happens in it, whatever the top run's steps.
            if layout.fewest >= layout.most:
                raise
            sink.clear()
            layout = layout._replace(fewest=min(_RETRY_RATIO * layout.fewest, layout.most))


def _try_levels(march: MarchLevel, layout: Layout, sink: Sink, gamma: float) -> tuple[Start, Sink]:
    levels, start = find_depth(partial(_march_finest, march, sink), layout, gamma)
    start.reactions[0] *= _FIRST_WEIGHT
    start.unit[0] *= _FIRST_WEIGHT
    _, later = _parted(sink, levels[-2])
    for index in range(len(levels) - 2, 0, -1):
        own, later = _parted(later, levels[index - 1])
        level = levels[index]
        start = _restricted(start, levels[index + 1], level)  # which lets the finer reactions go
        start = march(level.run, own, Handover(start, keeps=True, slack=level.slack))
    return _restricted(start, levels[1], levels[0]), later


def _march_finest(march: MarchLevel, sink: Sink, levels: list[Level]) -> Start:
    own, _ = _parted(sink, levels[-2])
    own.clear()  # of what a shallower try has left
    return march(levels[-1].run, own, Handover(keeps=True, slack=levels[-1].slack))


def _parted(sink: Sink, level: Level) -> tuple[Sink, Sink]:
    """The times that a level leaves to the finer one, and the others."""
    is_early = sink.times < level.first_own_time
    return sink.where(is_early), sink.where(~is_early)


def _restricted(start: Start, finer: Level, level: Level) -> Start:
    sizes = level.given, level.run.method.order, finer.depth - level.depth
    return Start(restrict(start.reactions, *sizes), start.value, restrict(start.unit, *sizes))
