"""The one loop over time. Whatever must happen between blocks of steps belongs here."""

from typing import Protocol

import numpy as np

from fastfk.marching.clock import Clock
from fastfk.marching.signals import RunFailed
from fastfk.runtime.arrays import Array
from fastfk.runtime.progress import Progress
from fastfk.runtime.threads import stop_if_cancelled


class March(Protocol):
    """Some unknowns on their way through the steps. It holds all its state between blocks."""

    clock: Clock
    unknowns: int

    def advance(self, done: int) -> int:
        """Take and record a block of steps after the first `done`. Return the new count."""

    @property
    def latest(self) -> Array:
        """The values at the last step taken, in any layout."""


def drive(march: March, progress: Progress) -> None:
    done = 0
    while done < march.clock.steps:
        stop_if_cancelled()
        before, done = done, march.advance(done)
        if not np.isfinite(march.latest).all():
            raise RunFailed(
                f"the solution overflowed before t = {march.clock.times(np.array(done)):g}; "
                "shorten t_end, rescale the data, or take more steps if it should not grow"
            )
        progress.advance((done - before) * march.unknowns)
