"""Saved times as weighted sums of steps."""

import math
from typing import NamedTuple

import numpy as np

from fastfk.inputs.survey import Survey
from fastfk.marching.clock import Clock
from fastfk.marching.shields import place
from fastfk.runtime.arrays import Array
from fastfk.runtime.jit import inline, kernel

_ROUNDING = 4 * np.finfo(float).eps
# For each degree, the barycentric weights of the steps 0..degree.
_BARYCENTRIC = [
    np.array([(-1) ** (n - j) * math.comb(n, j) / math.factorial(n) for j in range(n + 1)])
    for n in range(7)
]


class Saves(NamedTuple):
    """The values at times[i] belong in out[rows[i]], which is zero."""

    times: Array
    out: Array
    rows: Array

    def where(self, mask: Array) -> "Saves":
        return Saves(self.times[mask], self.out, self.rows[mask])


class Stencils(NamedTuple):
    """Row rows[i] takes the polynomial through the steps from firsts[i] on. The firsts ascend."""

    firsts: Array
    offsets: Array  # of the saved time from the first step
    rows: Array
    barycentric: Array


class Recording:
    """A time between steps takes the k + 1 nearest ones that lie beyond no shielded break."""

    def __init__(self, saves: Saves, clock: Clock, order: int, survey: Survey) -> None:
        self.saves = saves
        degree = min(order, clock.steps)
        if not len(saves.times):  # as on most levels of a nested start
            self.stencils = Stencils(saves.rows, saves.times, saves.rows, _BARYCENTRIC[degree])
            return
        positions = clock.positions(saves.times)
        nearest = np.rint(positions)
        on_step = abs(positions - nearest) <= _ROUNDING * (positions + clock.skipped)
        positions[on_step] = nearest[on_step]
        firsts = np.minimum(np.ceil(positions - (degree + 1) / 2), clock.steps - degree)
        if len(survey.breaks):
            _, last_steps, is_shielded = place(survey, clock, order)
            following = survey.onsets[is_shielded].searchsorted(saves.times)
            usable = np.append(last_steps[is_shielded], np.inf)[following]
            firsts = np.minimum(firsts, usable - degree)
        firsts = np.maximum(firsts, 0).astype(np.int64)
        ascending = firsts.argsort(kind="stable")
        offsets, rows = (positions - firsts)[ascending], saves.rows[ascending]
        self.stencils = Stencils(firsts[ascending], offsets, rows, _BARYCENTRIC[degree])

    def next_step(self, after: int) -> int:
        """The first later step that is needed, or -1."""
        firsts = self.stencils.firsts
        index = firsts.searchsorted(after + 2 - len(self.stencils.barycentric))
        return max(after + 1, int(firsts[index])) if index < len(firsts) else -1

    def add_initial(self, value: Array) -> None:
        firsts, offsets, rows, barycentric = self.stencils
        if len(firsts) and firsts[0] == 0:
            count = firsts.searchsorted(1)
            others = offsets[:count, None] - np.arange(1, len(barycentric))
            self.saves.out[rows[:count]] = barycentric[0] * others.prod(axis=1)[:, None] * value

    def add(self, first: int, values: Array) -> None:
        """Record the rows of `values` as the steps from `first` on."""
        _record(self.stencils, first, values, self.saves.out)


@inline
def record(stencils: Stencils, first: int, values: Array, out: Array, column: int) -> None:
    firsts, offsets, rows, barycentric = stencils
    size, i, stop = len(barycentric), 0, len(firsts)
    while i < stop:  # bisect for the first stencil that reaches these steps
        middle = (i + stop) // 2
        i, stop = (middle + 1, stop) if firsts[middle] + size <= first else (i, middle)
    while i < len(firsts) and firsts[i] < first + len(values):
        row, offset, product = rows[i], offsets[i], 1.0
        for j in range(size):
            product *= offset - j
        for j in range(max(0, first - firsts[i]), min(size, first + len(values) - firsts[i])):
            if product != 0 or offset == j:
                weight = 1.0 if offset == j else product * barycentric[j] / (offset - j)
                for lane in range(min(values.shape[1], out.shape[1] - column)):
                    out[row, column + lane] += weight * values[firsts[i] + j - first, lane]
        i += 1


@kernel
def _record(stencils: Stencils, first: int, values: Array, out: Array) -> None:
    record(stencils, first, values, out, 0)
