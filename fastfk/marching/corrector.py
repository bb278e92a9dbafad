"""The implicit step on a grid: predict, call the reaction once, and correct.

The prediction extrapolates the last k changes. The correction is Newton's, with a slope that is
kept for some steps, and its linear system is solved by a few passes of the preconditioner in
`slopes.py`. It stops at a small share of the gap to the prediction, which measures the step's own
error. The reaction is called again only if the slope cannot be trusted that far.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from fastfk.inputs.reactions import Reaction
from fastfk.marching import slopes
from fastfk.marching.linear import LinearPart
from fastfk.marching.newton import Newton, Step
from fastfk.marching.scheme import Scheme, admit
from fastfk.marching.state import CHANGE, CHANGE_LOAD, KNOWN, LOAD, VALUE, Fields, State
from fastfk.runtime.arrays import Array, aligned_zeros
from fastfk.runtime.jit import inline, kernel
from fastfk.runtime.simd import lanes, larger, load, store, swapped
from fastfk.runtime.threads import Team

PREDICTED, TRIAL, REACTION, RESIDUAL, RIGHT, SOLVED, PAST = range(7)
LEFT, GAP, SIZE, TERMS = range(4)  # the norms: of the residual, of D - prediction, u, and Y and g

_EPSILON = np.finfo(float).eps
_OLDEST_SLOPE = 32
_MOST_PASSES = 12
_PAUSE = 16  # steps left to Newton after a failure


class Corrector:
    def __init__(
        self, schemes: Sequence[Scheme], parts: Sequence[LinearPart], reaction: Reaction,
        state: State, team: Team,
    ) -> None:  # fmt: skip
        scheme, count = schemes[0], len(schemes)
        self._parts, self._reaction, self._state, self._team = parts, reaction, state, team
        self._newton, self._dtype = Newton(schemes, parts, reaction), scheme.dtype
        self._order = order = scheme.order
        # The prediction amplifies what the iteration leaves by 2^(k + 1).
        self._share = 0 if scheme.corrected == "paper" else 2.0 ** -(max(order, 4) + 2)
        self._work = Fields(PAST + 2 * order, count, scheme.columns, scheme.dtype)
        self._extrapolations = [
            np.array([(-1) ** j * math.comb(known, j + 1) for j in range(known)], float)
            for known in range(order + 1)
        ]
        self._known = self._newest = 0  # of the past changes
        self._norms = aligned_zeros((len(state.pieces), 4 * count, lanes(float)))
        self._indices = range(len(state.pieces))
        self._solves = [
            (self._work.flat[RIGHT, c], self._work.flat[SOLVED, c]) for c in range(count)
        ]
        self._slope: slopes.PointwiseSlope | None = None
        self._age = self._lifetime = self._paused = 0
        self._is_trusted = self._is_evaluated = self._is_coupled = False
        self.gaps = self.sizes = [0.0] * count

    def predict(self, is_regular: bool) -> None:
        """Learn the last change, if it was one from step to step, and extrapolate the next."""
        self._known = min(self._known + 1, self._order) if is_regular else 0
        self._newest = (self._newest + 1) % self._order

    def predict_piece(self, first: int, stop: int) -> None:
        weights = self._extrapolations[self._known]
        _predict(self._state.reals, self._work.reals, weights, self._newest, first, stop)

    def evaluate(self, time: float) -> None:
        """Call the reaction at the trial value. This needs no history."""
        try:
            values = self._reaction(time, self._work.flat[TRIAL].copy())
        except (ArithmeticError, ValueError):  # outside its domain; if not, Newton raises it again
            self._is_evaluated = False
        else:
            self._work.flat[REACTION] = admit(values, self._dtype)
            self._is_evaluated = True

    def solve(self, number: int, time: float, safe: Array | None) -> None:
        """Set the state's change and its load. Newton starts from `safe`, or the last value."""
        self._paused -= 1
        if self._known and self._paused < 0 and self._is_evaluated:
            if self._correct(time):
                return
            self._slope, self._paused = None, _PAUSE
        flat, predicted = self._state.flat, self._work.flat[PREDICTED]
        step = Step(number, time, flat[VALUE], flat[KNOWN])
        accuracy = min((g / s for g, s in zip(self.gaps, self.sizes, strict=True) if s), default=0)
        flat[CHANGE : CHANGE_LOAD + 1] = self._newton.solve(
            step,
            flat[VALUE] if safe is None else safe,
            predicted if self._known == self._order else None,
            self._share * min(accuracy, 1e-6),
        )
        self.gaps = abs(flat[CHANGE] - predicted).max(axis=1).tolist()
        self.sizes = abs(flat[VALUE] + flat[CHANGE]).max(axis=1).tolist()

    def _correct(self, time: float) -> bool:
        self._age += 1
        if self._slope is None or self._age >= self._lifetime:
            self._linearise(time)
        slope, last_gaps, previous = self._slope, self.gaps, math.inf
        assert slope is not None
        is_called, needs_call = True, not self._is_trusted
        for _ in range(_MOST_PASSES):
            self._team.run(partial(self._precondition, is_called), self._indices)
            if is_called and previous < math.inf and self._excess() <= 1:
                break  # the true residual is small too
            for resolvent, (right, solved) in zip(self._resolvents, self._solves, strict=True):
                resolvent(right, solved)
            self._team.run(self._update, self._indices)
            excess = self._excess()
            if not excess < math.inf or excess > max(1, previous / 2):
                return False
            previous = excess
            # A sudden gap means that something has changed, perhaps the slope.
            needs_call = needs_call or any(
                a > 4 * b + _EPSILON * s
                for a, b, s in zip(self.gaps, last_gaps, self.sizes, strict=True)
            )
            is_called = needs_call and excess <= 1
            if is_called:
                self.evaluate(time)
                if not self._is_evaluated:
                    return False
                previous = 1e300
            elif excess <= 1:
                break
        else:
            return False
        return not (self._may_grow and slope.outgrows(*self._state.flat[CHANGE : CHANGE_LOAD + 1]))

    def _linearise(self, time: float) -> None:
        """A new slope at the trial value. The old one's drift says how long to keep it."""
        work, state, old = self._work.flat, self._state, self._slope
        u, pair = work[TRIAL], 1 + (self._dtype.kind == "c")
        is_coupled = self._newton.couples_nodes(time, u) if old is None else self._is_coupled
        if is_coupled:
            blocks = np.zeros((pair * len(u), pair * len(u), u.shape[1]))
        else:
            values = state.scales[:, None] * work[REACTION]
            blocks = slopes.pointwise_blocks(partial(self._newton.g, time), u, values)
        self._slope = slope = slopes.PointwiseSlope(self._parts, blocks)
        drift = math.inf
        if old is not None and not is_coupled:
            drift = len(blocks) * abs(blocks - old.blocks).max() / state.d0.min() / self._age
        # An untrusted slope still serves the iteration, but its results are checked.
        lifetime = self._share / (drift + slopes.DIFFERENCE * slope.size.max() + 1e-300)
        self._is_trusted, self._is_coupled = lifetime >= 2, is_coupled
        self._lifetime = int(min(max(lifetime, 8 * (lifetime < 2)), 2 * self._age, _OLDEST_SLOPE))
        self._age, self._may_grow = 0, slope.may_grow
        self._tables = _as_lines(np.array([blocks, slope.mixing]), pair, state.lines.shape[2])
        self._resolvents = [p.resolvent(s) for p, s in zip(self._parts, slope.shifts, strict=True)]
        # The slope magnifies the rounding of u, but that is no excuse for the milder nodes.
        magnified = np.minimum(slope.size, 16 * slope.shifts) + state.d0 / 32
        self._limits = (self._share * state.d0).tolist(), magnified.tolist()

    def _precondition(self, is_called: bool, index: int) -> None:
        state = self._state
        _precondition(
            state.reals, self._work.reals, self._tables[1], state.d0, state.scales,
            self._slope.shifts, is_called, self._norms[index], *state.pieces[index],  # type: ignore[union-attr]
        )  # fmt: skip

    def _update(self, index: int) -> None:
        state = self._state
        _update(
            state.reals, self._work.reals, self._tables[0], state.d0, self._slope.shifts,  # type: ignore[union-attr]
            self._norms[index], *state.pieces[index],
        )  # fmt: skip

    def _excess(self) -> float:
        """The residual over what is allowed, for the worst component."""
        norms = self._norms.max(axis=(0, 2)).tolist()
        self.gaps, self.sizes = norms[GAP::4], norms[SIZE::4]
        if not sum(norms) < math.inf:
            return math.inf
        rows = zip(
            norms[LEFT::4], self.gaps, self.sizes, norms[TERMS::4], *self._limits, strict=True
        )
        return max(
            left / (share * gap + 2 * _EPSILON * (terms + slope * size) + 1e-305)
            for left, gap, size, terms, share, slope in rows
        )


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
    """The right side whose resolvent is the next D. After a call, the residual is computed anew."""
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
