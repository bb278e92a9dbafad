"""The array work of `corrector.py`: the prediction, and passes of the preconditioner.

All of it is real-linear, so the kernels see complex fields as pairs of reals.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastfk.marching.implicit.jacobians import PointwiseSlope
from fastfk.marching.implicit.linear_part import LinearPart
from fastfk.marching.nodes.state import CHANGE, CHANGE_LOAD, KNOWN, LOAD, VALUE, Fields, State
from fastfk.runtime.arrays import Array, aligned_zeros
from fastfk.runtime.jit import inline, kernel
from fastfk.runtime.simd import lanes, larger, load, store, swapped
from fastfk.runtime.threads import Team

PREDICTED, TRIAL, REACTION, RESIDUAL, RIGHT, SOLVED, PAST = range(7)
LEFT, GAP, SIZE, TERMS = range(4)


class Norms(NamedTuple):
    """The largest magnitudes, for each component."""

    residuals: list[float]
    gaps: list[float]  # between D and its prediction
    sizes: list[float]  # of u
    terms: list[float]  # of the load and of g, whose rounding the residual cannot go below


class Passes:
    """Improves the state's change D and its load, in place."""

    def __init__(self, state: State, parts: Sequence[LinearPart], order: int, team: Team) -> None:
        self._state, self._parts, self._order, self._team = state, parts, order, team
        _, count, columns = state.flat.shape
        self._work = work = Fields(PAST + 2 * order, count, columns, state.flat.dtype)
        self.predicted, self.trial, self.reaction = work.flat[: REACTION + 1]
        self._systems = list(zip(work.flat[RIGHT], work.flat[SOLVED], strict=True))
        self._extrapolations = [
            np.array([(-1) ** j * math.comb(known, j + 1) for j in range(known)], float)
            for known in range(order + 1)
        ]
        self.known = self._newest = 0  # of the past changes
        self._norms = aligned_zeros((len(state.pieces), 4 * count, lanes(float)))
        self._pieces = [
            (norms, *piece) for norms, piece in zip(self._norms, state.pieces, strict=True)
        ]

    def count_change(self, is_regular: bool) -> None:
        """Call this before `predict`. Only changes from step to step predict anything."""
        self.known = min(self.known + 1, self._order) if is_regular else 0
        self._newest = (self._newest + 1) % self._order

    def predict(self, first: int, stop: int) -> None:
        weights = self._extrapolations[self.known]
        _predict(self._state.reals, self._work.reals, weights, self._newest, first, stop)

    def use(self, slope: PointwiseSlope) -> None:
        state, pair = self._state, len(slope.blocks) // len(self._parts)
        blocks, mixing = _as_lines(
            np.array([slope.blocks, slope.mixing]), pair, state.lines.shape[2]
        )
        arguments = state.reals, self._work.reals
        self._before = partial(
            _precondition, *arguments, mixing, state.d0, state.scales, slope.shifts
        )
        self._after = partial(_update, *arguments, blocks, state.d0, slope.shifts)
        self._resolvents = [p.resolvent(s) for p, s in zip(self._parts, slope.shifts, strict=True)]

    def begin(self, is_called: bool) -> None:
        """Prepare a pass. After a call of the reaction, the residual is computed anew."""
        self._team.run(lambda piece: self._before(is_called, *piece), self._pieces)

    def finish(self) -> None:
        for resolvent, (right, solved) in zip(self._resolvents, self._systems, strict=True):
            resolvent(right, solved)
        self._team.run(lambda piece: self._after(*piece), self._pieces)

    def norms(self) -> Norms:
        norms = self._norms.max(axis=(0, 2)).tolist()
        return Norms(norms[LEFT::4], norms[GAP::4], norms[SIZE::4], norms[TERMS::4])

    def relative_norms(self, floor: float) -> Norms:
        """For one field of separate ODEs, with each unknown divided by its own size."""
        norms = _relative_norms(self._state.flat, self._work.flat, self._state.scales[0], floor)
        return Norms(*([norm] for norm in norms))


def _as_lines(blocks: Array, pair: int, groups: int) -> Array:
    """Blocks as tables by (own or swapped part, a, b, line), for the reals of fields."""
    tables, reals, _, columns = blocks.shape
    count = reals // pair
    parts = blocks.reshape(tables, count, pair, count, pair, columns)
    lines = aligned_zeros((tables, pair, count, count, groups, lanes(float)))
    flat = lines.reshape(tables, pair, count, count, -1)[..., : pair * columns]
    for swap in range(pair):
        for part in range(pair):
            flat[:, swap, :, :, part::pair] = parts[:, :, part, :, part ^ swap]
    return lines


@kernel
def _relative_norms(state: Array, work: Array, scale: float, floor: float) -> tuple[float, ...]:
    left = gap = terms = 0.0
    for i in range(state.shape[2]):
        weight = 1 / (max(abs(work[TRIAL, 0, i]), abs(state[VALUE, 0, i]), floor) + 1e-300)
        left = max(left, weight * abs(work[RESIDUAL, 0, i]))
        gap = max(gap, weight * abs(state[CHANGE, 0, i] - work[PREDICTED, 0, i]))
        terms = max(terms, weight * max(scale * abs(work[REACTION, 0, i]), abs(state[LOAD, 0, i])))
    return left, gap, 1.0, terms


@kernel
def _predict(state: Array, work: Array, weights: Array, newest: int, first: int, stop: int) -> None:
    """Keep D and its load, and replace both by their extrapolations."""
    slots = (len(work) - PAST) // 2
    for c in range(state.shape[1]):
        for row in range(2):
            latest = state[CHANGE + row, c]
            for i in range(first, stop):
                store(work[PAST + 2 * newest + row, c], i, load(latest, i))
                total, slot = load(latest, i) - load(latest, i), newest
                for age in range(len(weights)):
                    total += load(weights, age) * load(work[PAST + 2 * slot + row, c], i)
                    slot = slot - 1 if slot else slots - 1
                store(latest, i, total)
        for i in range(first, stop):
            store(work[PREDICTED, c], i, load(state[CHANGE, c], i))
            store(work[TRIAL, c], i, load(state[VALUE, c], i) + load(state[CHANGE, c], i))


@inline
def _block_product(table: Array, fields: Array, a: int, i: int) -> Any:
    total = load(table[0, a, 0], i) * load(fields[0], i)
    for b in range(1, len(fields)):
        total += load(table[0, a, b], i) * load(fields[b], i)
    for b in range(len(fields) * (len(table) - 1)):
        total += load(table[1, a, b], i) * swapped(load(fields[b], i))
    return total


@kernel
def _precondition(
    state: Array, work: Array, mixing: Array, d0: Array, scales: Array, shifts: Array,
    is_called: bool, norms: Array, first: int, stop: int,
) -> None:  # fmt: skip
    """The right side whose resolvent is the next D."""
    for c in range(len(d0) * is_called):
        left = terms = load(d0, c) - load(d0, c)
        for i in range(first, stop):
            g = load(scales, c) * load(work[REACTION, c], i)
            stepped = load(d0, c) * load(state[CHANGE, c], i) + load(state[CHANGE_LOAD, c], i)
            residual = load(state[KNOWN, c], i) + g - stepped
            store(work[RESIDUAL, c], i, residual)
            left, terms = larger(left, residual), larger(larger(terms, g), load(state[LOAD, c], i))
        store(norms, 4 * c + LEFT, left)
        store(norms, 4 * c + TERMS, terms)
    for c in range(len(d0)):
        for i in range(first, stop):
            # The whole D is solved for again, as a predicted load is not exactly its load.
            present = load(shifts, c) * load(state[CHANGE, c], i) + load(state[CHANGE_LOAD, c], i)
            store(work[RIGHT, c], i, present + _block_product(mixing, work[RESIDUAL], c, i))


@kernel
def _update(
    state: Array, work: Array, slope: Array, d0: Array, shifts: Array, norms: Array,
    first: int, stop: int,
) -> None:  # fmt: skip
    """Take the solved D, and find the residual that is left if g is linear."""
    for c in range(len(d0)):
        gap = size = load(d0, c) - load(d0, c)
        for i in range(first, stop):
            change = load(work[SOLVED, c], i)
            change_load = load(work[RIGHT, c], i) - load(shifts, c) * change
            update = change - load(state[CHANGE, c], i)
            stepped = load(d0, c) * update + (change_load - load(state[CHANGE_LOAD, c], i))
            value = load(state[VALUE, c], i) + change
            store(work[RESIDUAL, c], i, load(work[RESIDUAL, c], i) - stepped)
            store(work[SOLVED, c], i, update)
            store(work[TRIAL, c], i, value)
            store(state[CHANGE, c], i, change)
            store(state[CHANGE_LOAD, c], i, change_load)
            gap, size = larger(gap, change - load(work[PREDICTED, c], i)), larger(size, value)
        store(norms, 4 * c + GAP, gap)
        store(norms, 4 * c + SIZE, size)
    for c in range(len(d0)):
        left = load(d0, c) - load(d0, c)
        for i in range(first, stop):
            residual = load(work[RESIDUAL, c], i) + _block_product(slope, work[SOLVED], c, i)
            store(work[RESIDUAL, c], i, residual)
            left = larger(left, residual)
        store(norms, 4 * c + LEFT, left)
