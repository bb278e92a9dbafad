"""Saved times as weighted sums of steps."""

from typing import NamedTuple

import numpy as np

from fastfk.runtime.arrays import Array
from fastfk.runtime.jit import inline


class Entries(NamedTuple):
    """Entry e adds weights[e] · G^{steps[e]} to row rows[e] of the output. The steps ascend."""

    steps: Array
    rows: Array
    weights: Array


class Recording:
    """A time between steps takes the polynomial through the k + 1 nearest ones."""

    def __init__(self, fractions: Array, steps: int, order: int, out: Array) -> None:
        """`fractions` are the saved times over t_end, and `out` is zero."""
        self.out = out
        position = fractions * steps
        nearest = np.rint(position)
        on_step = abs(position - nearest) <= 4 * np.finfo(float).eps * position
        between = position[~on_step]

        degree = min(order, steps)
        first = np.clip(np.ceil(between - (degree + 1) / 2), 0, steps - degree)
        stencil = np.arange(degree + 1)
        lagrange = np.ones((len(between), len(stencil)))
        for root in stencil:
            others = stencil != root
            lagrange[:, others] *= (between - first - root)[:, None] / (stencil[others] - root)

        entries = np.append(nearest[on_step], first[:, None] + stencil).astype(np.int64)
        rows = np.append(np.flatnonzero(on_step), np.repeat(np.flatnonzero(~on_step), len(stencil)))
        ascending = np.argsort(entries, kind="stable")
        weights = np.append(np.ones(on_step.sum()), lagrange)
        self._entries = Entries(entries[ascending], rows[ascending], weights[ascending])

    def between(self, first: int, last: int) -> Entries:
        """The entries for first < step ≤ last."""
        start, stop = self._entries.steps.searchsorted((first, last), side="right")
        return Entries(*(column[start:stop] for column in self._entries))

    def add(self, step: int, values: Array) -> int:
        """Record all columns of one step. Returns the next step that has entries, or -1."""
        steps = self._entries.steps
        _, rows, weights = self.between(step - 1, step)
        self.out[rows] += weights[:, None] * values
        return int(steps[steps.searchsorted(step, side="right")]) if step < steps[-1] else -1


@inline
def record_block(entries: Entries, done: int, lines: Array, out: Array, column: int) -> None:
    """Record the lines of the steps after `done`, whose first lane is the given column."""
    steps, rows, weights = entries
    entry, stop = 0, len(steps)
    while entry < stop:  # bisect for the first step after `done`
        middle = (entry + stop) // 2
        entry, stop = (middle + 1, stop) if steps[middle] <= done else (entry, middle)
    while entry < len(steps) and steps[entry] <= done + len(lines):
        line, target = lines[steps[entry] - done - 1], out[rows[entry], column:]
        for lane in range(min(len(line), len(target))):
            target[lane] += weights[entry] * line[lane]
        entry += 1
