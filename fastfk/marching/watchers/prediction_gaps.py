"""Whether the steps of a run resolve its own dynamics.

Implicit steps damp a rotation that is too fast for them, and all coarse runs then agree on zero.
To lose an amplitude that way, the steps' own errors must add up to about that amplitude.
"""

import numpy as np

from fastfk.marching.method import Run
from fastfk.runtime.arrays import Array

_TRUSTED = 0.25  # of an amplitude, that the steps' errors may add up to
_RINGING = 8  # times the order: the steps after a start or a break that say nothing of the dynamics
_ROUNDING = 1e-14  # of a value, relative. A prediction amplifies it by 2^k


class PredictionGaps:
    """Sums the gaps between predicted and computed steps, level by level, from the finest on."""

    def __init__(self, breaks: Array) -> None:
        self._breaks = breaks
        self._amplitudes: Array | float = 0.0
        self._was_resolved = True  # on the earlier levels
        # Of the present level. Its steps count once they are past the ringing of a rough point.
        self._sums: Array | float = 0.0
        self._order = self._last_ignored = 0
        self._rough_points = self._ringing_ends = np.zeros(1)

    @property
    def is_resolved(self) -> bool:
        return self._was_resolved and bool(np.all(self._sums <= _TRUSTED * self._amplitudes))

    def begin(self, run: Run, given: int) -> None:
        """Start on a run whose first `given` steps are not its own."""
        self._was_resolved, self._sums, self._order = self.is_resolved, 0.0, run.method.order
        self._last_ignored = given + self._order + 1
        self._rough_points = np.append(0, run.clock.positions(self._breaks))
        self._ringing_ends = self._rough_points + _RINGING * self._order
        if given:
            self._ringing_ends[0] = 0

    def add(self, first: int, gaps: Array, sizes: Array) -> None:
        """Take in the steps after `first`: gaps by step and unknown, and each unknown's size."""
        self._amplitudes = np.maximum(self._amplitudes, sizes)
        steps = np.arange(first + 1, first + 1 + len(gaps))
        ringing_ends = self._ringing_ends[self._rough_points.searchsorted(steps) - 1]
        counts = (steps > self._last_ignored) & (steps > ringing_ends)
        noise = _ROUNDING * 2**self._order * np.max(self._amplitudes)
        self._sums += np.maximum(gaps[counts] - noise, 0).sum(axis=0) / (self._order + 1)
