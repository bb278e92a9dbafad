"""The march for a few unknowns with a reaction: Newton's method on a window of steps at once.

One call of the reaction gives its values and slopes at up to 64 steps, and a kernel then takes
those steps with the reaction linearised. The window shrinks where that does not converge.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from fastfk.history.base import BLOCK
from fastfk.history.stepwise import BlockwiseHistory
from fastfk.inputs.reactions import OUT_OF_DOMAIN, BlockCalls
from fastfk.marching.implicit import barriers
from fastfk.marching.implicit.magnitudes import NOISE, OTHERS_ROUNDING
from fastfk.marching.implicit.newton import Newton, Step
from fastfk.marching.implicit.task import Task
from fastfk.marching.scheme import admit
from fastfk.marching.window import sweep
from fastfk.operators.diagonal import DiagonalOperator
from fastfk.operators.resolvent import is_diagonalised
from fastfk.problem import Problem
from fastfk.quadrature.weights import increment_weights
from fastfk.runtime.arrays import Array
from fastfk.runtime.threads import stop_if_cancelled

_FEW_REALS, _MOST_REALS = 24, 128
_DENSE_CONDITION = 256  # a dense A loses this many roundings in the slow modes
_SOURCE_STEPS = 64 * BLOCK  # evaluated in one call
_CONVERGED = 2e-16
_NEARLY_LINEAR = 1e-5  # after a smaller update, the slopes are kept
_MOST_ITERATIONS = 12
_MOST_SHARING = 16


def suits(components: Sequence[Problem], dtype: np.dtype, t_end: float) -> bool:
    reals = len(components) * components[0].initial_values.size * dtype.itemsize // 8

    def is_mild(problem: Problem) -> bool:
        if isinstance(problem.operator, DiagonalOperator):
            return True
        if not is_diagonalised(problem.operator):
            return False
        eigenvalues = np.asarray(problem.operator.eigenvalues)
        return eigenvalues.max() <= _DENSE_CONDITION * max(eigenvalues.min(), t_end**-problem.gamma)

    is_small = reals <= min(max(_FEW_REALS, 4 * len(components)), _MOST_REALS)
    return is_small and all(map(is_mild, components))


class WindowMarch:
    def __init__(self, task: Task, calls: BlockCalls) -> None:
        self._task, self._calls, self._scheme = task, calls, task.schemes[0]
        # The first block is the short one. Its steps are often given, and then it needs no window.
        self._lead = -self._scheme.steps % BLOCK
        self._block = _empty_block(task, self._lead)
        self._width = BLOCK
        self._before = self._block.values[0]  # the value two steps before the block

    def run(self) -> Array:
        """Fill the task's recording, and return the last value."""
        task, block, steps = self._task, self._block, self._scheme.steps
        earlier = np.zeros((self._scheme.order + 1, block.values.shape[1]))
        task.recording.add_initial(block.values[self._lead])
        next_saved = task.recording.next_step(0)
        for done in range(-self._lead, steps, BLOCK):
            stop_if_cancelled()
            first, row = max(-done, 0), (done + self._lead) % _SOURCE_STEPS
            if row == 0:
                stop = min(done + _SOURCE_STEPS, steps)
                forcing = self._forcing(done + first, stop)
                times = self._scheme.clock.step_times(done, stop)
            block.known[first:], forcing = forcing[: BLOCK - first], forcing[BLOCK - first :]
            if done > 0:
                self._open_block()
            given = min(max(task.given - done, first), BLOCK)
            if given > first:
                sweep.sweep(block, first, given, block.increments, sweep.GIVEN)
            self._solve(done, given, times[row : row + BLOCK])

            values = block.values[first + 1 :]
            if 0 < next_saved <= done + BLOCK:
                task.recording.add(done + first + 1, values)
                next_saved = task.recording.next_step(done + BLOCK)
            if task.strain:
                earlier = np.concatenate([earlier[-self._scheme.order - 1 :], values])
                gaps = abs(np.diff(earlier, self._scheme.order + 1, axis=0))
                sizes = abs(block.values[given + 1 :]).max(axis=0, initial=0)
                task.strain.add(done + first, gaps, sizes)
            if task.trail and given < BLOCK:
                own_steps = block.values[given + 1 :], block.increments.T[given:]
                task.trail.add(self._scheme.clock, done + given, *own_steps)
            task.progress.advance(values.size)
        self._scheme.require_finite(values, steps)
        return values[-1].reshape(task.shape)

    def _forcing(self, first: int, stop: int) -> Array:
        """With the terms in a_n."""
        task, scheme, loads = self._task, self._scheme, self._block.loads
        forcing = task.forcing(first, stop).reshape(stop - first, -1)
        if first == 0 and len(scheme.a) and loads.any():
            start = task.start_values.reshape(len(scheme.a), -1)
            forcing[: len(start)] -= scheme.a[:, None] * (start @ loads.T)
        return forcing

    @cached_property
    def _histories(self) -> list[tuple[slice, BlockwiseHistory]]:
        task, columns = self._task, self._scheme.columns
        tables = (
            each.history(task.history, slice(0, columns), self._lead) for each in task.schemes
        )
        return [
            (slice(c * columns, (c + 1) * columns), BlockwiseHistory(own, columns))
            for c, own in enumerate(tables)
        ]

    @cached_property
    def _newton(self) -> Newton:
        return Newton(self._task)

    def _open_block(self) -> None:
        block = self._block
        for own, history in self._histories:
            history.block[:] = block.increments[own].T
            history.advance()
            block.known[:, own] -= history.block
        self._before = block.values[-2].copy()
        block.values[0], block.carries[0] = block.values[-1], block.carries[-1]

    def _solve(self, done: int, first: int, times: Array) -> None:
        """Take the rest of the block's steps, in windows."""
        task, values = self._task, self._block.values
        while first < BLOCK:
            last, safe = min(first + self._width, BLOCK), values[first]
            if task.start and done + first == task.given:  # the given steps may ring
                safe = task.start.value.ravel()
            # The first steps jump about, so they predict nothing.
            predicts = self._width > 1 and done + first > max(task.given, 2 * self._scheme.order)
            before = (values[first - 1] if first else self._before) if predicts else safe
            sweep.extrapolate(values, first, last, before, safe)
            iterations = self._iterate(done, first, last, times)
            if iterations and self._crosses_barrier(first, last, times, safe):
                iterations = 0
            if not iterations and last > first + 1:
                self._width = (last - first + 3) // 4
                continue
            if not iterations:
                self._take_careful_step(done, first, times[first], safe)
            if 0 < iterations <= _MOST_ITERATIONS // 2:
                self._width = min(2 * self._width, BLOCK)
            first = last

    def _crosses_barrier(self, first: int, stop: int, times: Array, safe: Array) -> bool:
        watch, block = self._task.barriers, self._block
        if not (watch and watch.is_on):
            return False
        path = np.vstack([safe, block.values[first + 1 : stop + 1]]).T
        evaluate = barriers.at_times(self._calls, times[first:stop], block.constants[1])
        shares = barriers.clear_shares(evaluate, path[:, :-1], path[:, 1:], is_one_step=True)
        return bool(shares.min() < 1)

    def _iterate(self, done: int, first: int, stop: int, times: Array) -> int:
        """The number of iterations in which the window converged, or 0."""
        block, width, dtype = self._block, stop - first, self._task.dtype
        size, reals = block.values.shape[1], block.right.shape[1]
        times, previous = times[first:stop], math.inf
        for iteration in range(1, _MOST_ITERATIONS + 1):
            mode = sweep.NEW_SLOPES if previous > _NEARLY_LINEAR else sweep.OLD_SLOPES
            probes = np.empty((size, width * (reals + 1 if mode == sweep.NEW_SLOPES else 1)), dtype)
            sweep.make_probes(block, first, stop, probes)
            try:
                reactions = self._react(times, probes, is_first=iteration == 1)
            except OUT_OF_DOMAIN:
                return 0
            reactions = np.array(admit(reactions, dtype), dtype, order="C")
            sweep.sweep(block, first, stop, reactions, mode)
            update, overall, is_spurious = block.report.tolist()
            if is_spurious or not overall < math.inf:
                break
            rate = update / previous if iteration > 1 else 1
            is_noise = iteration > 1 and rate > 0.5 and self._is_noise(update, overall, stop, times)
            # What is left after this update is about update · rate.
            if (
                update < _NEARLY_LINEAR / 10 and update * min(rate, 0.25) <= _CONVERGED
            ) or is_noise:
                if not self._confirm(first, times, probes, reactions):
                    return 0
                self._keep(done, first, stop, reactions)
                return iteration
            if rate > 1 and iteration > 3:
                break
            previous = update
        else:  # perhaps because block calls change the reaction's meaning
            self._confirm(first, times, probes, reactions)
        return 0

    def _is_noise(self, update: float, overall: float, stop: int, times: Array) -> bool:
        """The update is given for each unknown's own size, and for the largest one's."""
        u = self._block.trials[stop - 1].reshape(self._task.shape)
        return update <= NOISE or (
            overall <= OTHERS_ROUNDING and self._newton.finds_noise(times[-1], u)
        )

    def _react(self, times: Array, probes: Array, is_first: bool) -> Array:
        """r at the probes. If each takes a call of its own, neighbouring steps share a slope."""
        (size, count), width = probes.shape, len(times)
        if count == width:
            return self._calls(times.copy(), probes, is_first)
        repeated = np.empty((count // width, width))
        repeated[:] = times
        stride = min(len(repeated) - 1, _MOST_SHARING, width // 4)
        if stride < 3 or not self._calls.are_single:
            return self._calls(repeated.ravel(), probes, is_first)
        probes, own = probes.reshape(size, -1, width), np.arange(stride // 2, width, stride)
        base = self._calls(times, probes[:, 0])
        nudged = self._calls(repeated[1:, own].ravel(), probes[:, 1:, own].reshape(size, -1))
        nudges = abs(probes[:, 1:] - probes[:, :1]).max(axis=0)
        slopes = (nudged.reshape(size, -1, len(own)) - base[:, None, own]) / nudges[:, own]
        nearest = np.minimum(np.arange(width) // stride, len(own) - 1)
        return np.hstack([base, (base[:, None] + slopes[..., nearest] * nudges).reshape(size, -1)])

    def _confirm(self, first: int, times: Array, probes: Array, reactions: Array) -> bool:
        block, width = self._block, len(times)

        def noise() -> Array:
            slopes = abs(block.slopes[first, :: len(block.units), :: len(block.units)])
            return 16 * (slopes @ block.constants[2]) / block.constants[1]

        ends = slice(0, width, max(width - 1, 1))
        return self._calls.confirm(times[ends], probes[:, ends], reactions[:, ends], noise)

    def _keep(self, done: int, first: int, stop: int, reactions: Array) -> None:
        """The reaction as the last sweep took it."""
        if self._task.keeps:
            kept = self._task.reactions[done + first : done + stop].reshape(stop - first, -1)
            sweep.keep_reactions(self._block, first, reactions, kept)

    def _take_careful_step(self, done: int, i: int, time: float, safe: Array) -> None:
        task, block = self._task, self._block
        decayed = block.rho.sum(axis=0) * block.values[i]
        memory = (block.weights[:, BLOCK - i :] * block.increments[:, :i]).sum(axis=1)
        known = block.known[i] - memory - block.loads @ decayed
        step = Step(done + i + 1, time, decayed.reshape(task.shape), known.reshape(task.shape))
        increment = self._newton.solve(step, safe.reshape(task.shape))[0].ravel()
        block.increments[:, i], block.carries[i + 1] = increment, 0
        block.values[i + 1] = decayed + increment
        if task.keeps:
            g = block.constants[0] * increment + block.loads @ increment - known
            task.reactions[done + i] = (g / block.constants[1]).reshape(task.shape)


@lru_cache(maxsize=16)
def _descending_weights(gamma: float, order: int) -> Array:
    return increment_weights(gamma, BLOCK, order)[:0:-1]


def _empty_block(task: Task, lead: int) -> sweep.Block:
    dtype, columns = task.dtype, task.shape[1]
    size = task.shape[0] * columns
    units = np.array([1, 1j] if dtype.kind == "c" else [1], dtype)
    reals = size * len(units)
    values, carries = np.zeros((2, BLOCK + 1, size), dtype)
    weights, rho = np.empty((size, BLOCK), dtype), np.empty((2, size), dtype)
    loads, constants = np.zeros((size, size)), np.zeros((3, size))
    for c, (scheme, part) in enumerate(zip(task.schemes, task.parts, strict=True)):
        own = slice(c * columns, (c + 1) * columns)
        values[lead, own], loads[own, own] = scheme.initial.ravel(), part.matrix
        constants[0, own], constants[1, own] = scheme.d0, scheme.scale
        weights[own] = _descending_weights(scheme.problem.gamma, scheme.order)
        if scheme.tempering.rate.ndim or scheme.tempering.rate:
            weights[own] *= scheme.tempering.powers(np.arange(BLOCK, 0, -1)).T
        rho[:, own] = scheme.rho
    known, trials = np.zeros((2, BLOCK, size), dtype)
    slopes, factors = np.zeros((2, BLOCK, reals, reals))
    return sweep.Block(
        known, np.zeros((size, BLOCK), dtype), values, carries, trials, np.zeros((BLOCK, size)),
        slopes, factors, np.zeros((BLOCK, reals), np.int64), weights, rho, loads, constants, units,
        np.zeros((2, reals)), np.zeros(3),
    )  # fmt: skip
