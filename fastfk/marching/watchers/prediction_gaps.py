"""Whether the steps of a run resolve its own dynamics.

Implicit steps damp a rotation that is too fast for them, and all coarse runs then agree on zero.
To lose an amplitude that way, the steps' own errors must add up to about that amplitude.
"""

import math
from typing import NamedTuple

import numpy as np

from fastfk.marching.method import Run
from fastfk.marching.signals import TooCoarse
from fastfk.runtime.arrays import Array
from fastfk.runtime.jit import kernel

TRUSTED = 0.25  # of an amplitude, that the steps' errors may add up to
_RINGING = 8  # times the order: the steps after a start or a break that say nothing of the dynamics
# Up to here a hard run costs its windows and hardly its steps, so it is given up for a longer one.
_CHEAP_STEPS = 1024
# Of an unknown's later amplitude. Until then it may be mere rounding, as of e^t - 1 - t near t = 0.
_NEGLIGIBLE = 1e-8
_ROUNDING = 1e-14  # of a value, relative. A prediction amplifies it by 2^k


class GapSums(NamedTuple):
    """Over an unknown's amplitude, for the worst unknown."""

    start: float = 0.0  # on the worst of the finer levels
    top: float = 0.0

    @property
    def are_trusted(self) -> bool:
        return self.start <= TRUSTED and self.top <= TRUSTED


class PredictionGaps:
    """Sums the gaps between predicted and computed steps, level by level, from the finest on."""

    def __init__(self, breaks: Array, epoch: float, unknowns: int, steps: int) -> None:
        """The breaks count from `epoch`. A march may watch fewer than all the unknowns."""
        self.may_give_up = steps < _CHEAP_STEPS
        self._breaks, self._epoch = breaks, epoch
        self._earlier: list[tuple[Array, Array, Array]] = []  # unknowns, their sums and amplitudes
        self._amplitudes, self._sums = np.zeros((2, unknowns))
        # Of the present level. Its steps count once they are past the ringing of a rough point.
        self._order, self._last_ignored, self._break_steps = 0, 0, breaks

    @property
    def sums(self) -> GapSums:
        latest = float((self._sums / (self._amplitudes + 1e-300)).max())
        earlier = (
            (sums / np.maximum(amplitudes, _NEGLIGIBLE * self._amplitudes[own])).max()
            for own, sums, amplitudes in self._earlier
        )
        start = float(np.max([0, *earlier]))
        return GapSums(*(x if x < math.inf else math.inf for x in (start, latest)))

    def require_trust(self) -> None:
        """As far as the steps have come. An amplitude may yet grow, so this can be too strict."""
        if not self.sums.are_trusted:
            raise TooCoarse

    def begin(self, run: Run, given: int) -> None:
        """Start on a run whose first `given` steps are not its own."""
        if len(own := np.flatnonzero(self._sums)):
            self._earlier.append((own, self._sums[own], self._amplitudes[own] + 1e-300))
        self._order = run.method.order
        self._sums.fill(0)
        self._last_ignored = given + self._order + 1 if given else _RINGING * self._order
        if len(self._breaks):
            self._break_steps = run.clock.positions(self._breaks - (run.clock.epoch - self._epoch))

    def add(self, first: int, gaps: Array, sizes: Array) -> None:
        """Take in the steps after `first`. Both arrays are by step and unknown."""
        steps = np.arange(first + 1, first + 1 + len(gaps))
        counts = steps > self._last_ignored
        if len(self._breaks):
            latest = np.append(-np.inf, self._break_steps)[self._break_steps.searchsorted(steps)]
            counts &= steps > latest + _RINGING * self._order
        _accumulate(gaps, sizes, counts, self._order, self._amplitudes, self._sums)


@kernel
def _accumulate(
    gaps: Array, sizes: Array, counts: Array, order: int, amplitudes: Array, sums: Array
) -> None:
    largest = 0.0
    for a in range(gaps.shape[1]):
        for i in range(len(gaps)):
            amplitudes[a] = max(amplitudes[a], sizes[i, a])
        largest = max(largest, amplitudes[a])
    noise = _ROUNDING * 2**order * largest
    for a in range(gaps.shape[1]):
        for i in range(len(gaps)):
            if counts[i] and not gaps[i, a] <= noise:
                sums[a] += (gaps[i, a] - noise) / (order + 1)
