"""The implicit step on a grid: predict, call the reaction once, and correct.

The prediction extrapolates the last k changes. The correction is Newton's, with a slope that is
kept for some steps, and its linear system is solved by a few passes of a preconditioner.
It stops at a small share of the gap to the prediction, which measures the step's own
error. The reaction is called again only if the slope cannot be trusted that far.
"""

import math
from functools import partial

import numpy as np

from fastfk.inputs.reactions import OUT_OF_DOMAIN, Reaction
from fastfk.marching.implicit import jacobians as slopes
from fastfk.marching.implicit.magnitudes import DIFFERENCE, WIDEST_RANGE
from fastfk.marching.implicit.newton import Newton, Step
from fastfk.marching.implicit.task import Task
from fastfk.marching.nodes.iteration import Norms, Passes
from fastfk.marching.nodes.state import CHANGE, CHANGE_LOAD, KNOWN, VALUE, State
from fastfk.marching.scheme import admit
from fastfk.runtime.arrays import Array

_EPSILON = float(np.finfo(float).eps)
_OLDEST_SLOPE, _OLDEST_UNTRUSTED = 64, 8
_MOST_CALLS, _MOST_PASSES = 6, 12
_PAUSE = 16  # steps left to Newton after a failure


class Corrector:
    def __init__(self, task: Task, reaction: Reaction, state: State) -> None:
        schemes, parts = task.schemes, task.parts
        self._parts, self._reaction, self._state = parts, reaction, state
        self._newton = Newton(task)
        self._order, self._scales = schemes[0].order, task.sizes
        self.passes = Passes(state, parts, self._order, task.team)
        # The prediction amplifies what the iteration leaves by 2^(k + 1).
        self._share = 0 if schemes[0].corrected == "paper" else 2.0 ** -(max(self._order, 4) + 2)
        self._slope: slopes.PointwiseSlope | None = None
        self._age = self._lifetime = self._paused = 0
        self._is_trusted = self._is_evaluated = self._is_coupled = False
        self.gaps = self.sizes = [0.0] * len(parts)

    def evaluate(self, time: float) -> None:
        """Call the reaction at the trial value. This needs no history."""
        passes = self.passes
        try:
            values = self._reaction(time, passes.trial.copy())
        except OUT_OF_DOMAIN:
            self._is_evaluated = False
        else:
            passes.reaction[:] = admit(values, passes.reaction.dtype)
            self._is_evaluated = True

    def solve(self, number: int, time: float, safe: Array | None) -> None:
        """Set the state's change and its load. Newton starts from `safe`, or the last value."""
        self._paused -= 1
        flat, predicted = self._state.flat, self.passes.predicted
        safe = flat[VALUE] if safe is None else safe
        if self.passes.known and self._paused < 0 and self._is_evaluated:
            trial = self.passes.trial
            if self._correct(time) and not self._newton.crosses_barrier(time, safe, trial):
                return
            self._slope, self._paused = None, _PAUSE
            if self._scales.are_own and self._newton.finds_noise(time, safe):
                self._paused = 0
        accuracy = min((g / s for g, s in zip(self.gaps, self.sizes, strict=True) if s), default=1)
        flat[CHANGE : CHANGE_LOAD + 1] = self._newton.solve(
            Step(number, time, flat[VALUE], flat[KNOWN]),
            safe,
            predicted if self.passes.known == self._order else None,
            self._share * min(accuracy, 1e-6),
        )
        self.gaps = abs(flat[CHANGE] - predicted).max(axis=1).tolist()
        self.sizes = abs(flat[VALUE] + flat[CHANGE]).max(axis=1).tolist()

    def _correct(self, time: float) -> bool:
        self._age += 1
        is_old = self._age >= self._lifetime
        slope = self._linearise(time) if is_old or self._slope is None else self._slope
        last_gaps = self.gaps
        self.passes.begin(is_called=True)
        for _ in range(_MOST_CALLS):
            if not self._solve_linearised():
                return False
            # A sudden gap means that something has changed, perhaps the slope.
            gaps = zip(self.gaps, last_gaps, self.sizes, strict=True)
            if self._is_trusted and all(new <= 4 * old + _EPSILON * u for new, old, u in gaps):
                break
            self.evaluate(time)
            if not self._is_evaluated:
                return False
            self.passes.begin(is_called=True)
            if self._excess() <= 1:
                break
        else:
            return False
        return not (self._may_grow and slope.outgrows(*self._state.flat[CHANGE : CHANGE_LOAD + 1]))

    def _solve_linearised(self) -> bool:
        previous = math.inf
        for _ in range(_MOST_PASSES):
            self.passes.finish()
            excess = self._excess()
            if not 1 < excess < previous / 2:
                return excess <= 1
            previous = excess
            self.passes.begin(is_called=False)
        return False

    def _excess(self) -> float:
        """The residual over what is allowed, for the worst component."""
        norms = self.passes.norms()
        self.gaps, self.sizes = norms.gaps, norms.sizes
        excess = self._excess_by(norms)
        if excess <= 1 and self._scales.are_own:
            return self._excess_by(self.passes.relative_norms(WIDEST_RANGE * max(norms.sizes)))
        return excess

    def _excess_by(self, norms: Norms) -> float:
        excesses = [
            residual / (share * gap + 2 * _EPSILON * (terms + slope * size) + 1e-305)
            for residual, gap, size, terms, share, slope in zip(*norms, *self._limits, strict=True)
        ]
        return max(excesses) if sum(excesses) < math.inf else math.inf

    def _linearise(self, time: float) -> slopes.PointwiseSlope:
        """A new slope at the trial value. The old one's drift says how long to keep it."""
        state, old, u = self._state, self._slope, self.passes.trial
        if old is None:
            self._is_coupled = self._newton.couples_nodes(time, u)
        if self._is_coupled:
            blocks = slopes.no_blocks(u)
        else:
            values = state.scales[:, None] * self.passes.reaction
            g = partial(self._newton.g, time)
            blocks = slopes.pointwise_blocks(g, u, values, self._scales.nudges(u))
        self._slope = slope = slopes.PointwiseSlope(self._parts, blocks)
        self.passes.use(slope)

        drift = math.inf
        if old is not None and not self._is_coupled:
            drift = len(blocks) * abs(blocks - old.blocks).max() / state.d0.min() / self._age
        lifetime = self._share / (drift + DIFFERENCE * slope.size.max() + 1e-300)
        # An untrusted slope still serves the iteration, but its results are checked.
        self._is_trusted = lifetime >= 2
        lifetime = lifetime if self._is_trusted else _OLDEST_UNTRUSTED
        self._lifetime = int(min(lifetime, 2 * self._age, _OLDEST_SLOPE))
        self._age, self._may_grow = 0, slope.may_grow
        # The slope magnifies the rounding of u, but that is no excuse for the milder nodes.
        magnified = np.minimum(slope.size, 16 * slope.shifts) + state.d0 / 32
        self._limits = (self._share * state.d0).tolist(), magnified.tolist()
        return slope
