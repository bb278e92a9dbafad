"""The march on the nodes, a step at a time: for a σ that varies, or a reaction on a grid.

Neither commutes with A, so the history lives on the nodes. `state.py` has the formula.
"""

from collections.abc import Iterator
from functools import partial
from operator import call

import numpy as np

from fastfk.history.base import BLOCK
from fastfk.history.stepwise import StepwiseHistory
from fastfk.marching.implicit.task import Task
from fastfk.marching.nodes.corrector import Corrector
from fastfk.marching.nodes.density import Density
from fastfk.marching.nodes.iteration import Passes
from fastfk.marching.nodes.stability import Watch, needs_watching
from fastfk.marching.nodes.state import (
    CHANGE,
    CHANGE_LOAD,
    FORCING,
    INCREMENT,
    KNOWN,
    LOAD,
    MEMORY,
    VALUE,
    State,
    accept,
    gather_known,
)
from fastfk.runtime.arrays import Array, ceil_div
from fastfk.runtime.simd import lanes
from fastfk.runtime.threads import stop_if_cancelled

_SOURCE_POINTS = 2**16  # evaluated in one call
_TRAIL_STRIDE = 8  # steps between looks at the field, each of which is a pass through memory


class NodeMarch:
    def __init__(self, task: Task) -> None:
        self._task, self._scheme = task, task.schemes[0]
        self._state = state = State(task.schemes)
        self._gathers = [_Gather(task, state, *piece) for piece in state.pieces]
        # A applied to rough data would leak rounding into the slow modes, so these steps avoid it.
        self._bases = [*(-self._scheme.a[:, None, None] * task.start_values), np.zeros(task.shape)]
        self._linear_steps, self._corrector = self._scheme.steps, None
        if task.reaction:
            self._linear_steps = task.given
            self._corrector = Corrector(task, task.reaction, state)
        resolvents = (part.resolvent(part.d0) for part in task.parts if self._linear_steps)
        self._systems = list(zip(resolvents, state.flat[KNOWN], state.flat[CHANGE], strict=False))
        self._gaps, self._sizes = np.zeros((2, BLOCK, len(task.schemes)))
        self._n = 0

    def run(self) -> Array:
        """Fill the task's recording, and return the last value."""
        task, scheme, flat = self._task, self._scheme, self._state.flat
        value, recording = flat[VALUE], task.recording
        density = Density(scheme, self._state) if scheme.is_forward else None
        watched = ((c, each) for c, each in enumerate(task.schemes) if needs_watching(each))
        watches = {c: Watch(each, task.parts[c]) for c, each in watched}

        recording.add_initial(density.initial if density else value.ravel())
        next_saved = recording.next_step(0)
        for n, (time, forcing) in enumerate(_times_and_forcing(task), 1):
            self._n = n
            if forcing is not None:
                flat[FORCING] = forcing
            self._step(time)
            for c, watch in watches.items():
                watch.add(n, flat[INCREMENT, c], value[c])
            if density:
                density.add(n)
            if n == next_saved:
                recording.add(n, density.at(n) if density else value.reshape(1, -1))
                next_saved = recording.next_step(n)
            if task.trail and n > task.given and (scheme.steps - n) % _TRAIL_STRIDE == 0:
                fields = value.reshape(1, -1), flat[INCREMENT].reshape(1, -1)
                task.trail.add(scheme.clock, n - 1, *fields)
            if n % BLOCK == 0 or n == scheme.steps:
                self._check()
            task.progress.advance(value.size)
        return value.copy()

    def _step(self, time: float) -> None:
        task, state, corrector, n = self._task, self._state, self._corrector, self._n
        value, is_regular = state.flat[VALUE], n > len(self._bases)
        safe = task.start.value if task.start and n == task.given + 1 else None
        if not is_regular:
            safe = value.copy()
            state.rebase(self._bases[n - 1])
        elif n == len(self._bases) + 1 or n % BLOCK == 0:  # before rounding adds up in the load
            state.flat[LOAD] = [part.load(u) for part, u in zip(task.parts, value, strict=True)]

        if corrector is None or n <= self._linear_steps:
            task.team.run(call, self._gathers)
            for resolvent, known, change in self._systems:
                resolvent(known, change)
        else:
            # The reaction cannot be split among threads, but it can run beside the history.
            task.team.run(call, [partial(corrector.evaluate, time)] * is_regular + self._gathers)
            corrector.solve(n, time, safe)
            self._keep(corrector)

        passes = None
        if corrector and n > self._linear_steps - self._scheme.order:
            passes = corrector.passes
            passes.count_change(is_regular)
        task.team.run(partial(self._accept, passes), state.pieces)

    def _accept(self, passes: Passes | None, piece: tuple[int, int]) -> None:
        accept(self._state.lines, self._state.d0, self._n <= self._linear_steps, *piece)
        if passes:
            passes.predict(*piece)

    def _keep(self, corrector: Corrector) -> None:
        """What a coarser run, and `tol`, need to know of this step."""
        task, flat, index = self._task, self._state.flat, self._n - 1
        if task.keeps:
            stepped = self._state.d0[:, None] * flat[CHANGE] + flat[CHANGE_LOAD]
            task.reactions[index] = (stepped - flat[KNOWN]) / task.scales
        if task.strain:
            self._gaps[index % BLOCK], self._sizes[index % BLOCK] = corrector.gaps, corrector.sizes

    def _check(self) -> None:
        stop_if_cancelled()
        self._scheme.require_finite(self._state.flat[VALUE], self._n)
        if strain := self._task.strain:
            count = (self._n - 1) % BLOCK + 1
            strain.add(self._n - count, self._gaps[:count], self._sizes.max(axis=0))


class _Gather:
    """Called once a step, it sets H_n from the last Δ, and the right side, on some lines."""

    def __init__(self, task: Task, state: State, first: int, stop: int) -> None:
        line = lanes(task.dtype)
        columns = slice(first * line, min(stop * line, task.shape[1]))
        self._histories = [
            StepwiseHistory(
                scheme.history(task.history, columns),
                columns.stop - columns.start,
                [state.lines[row, c, first:stop] for row in (INCREMENT, MEMORY)],
            )
            for c, scheme in enumerate(task.schemes)
        ]
        self._arguments, self._has_past = (state.reals, state.d0, first, stop), False

    def __call__(self) -> None:
        if self._has_past:
            for history in self._histories:
                history.advance()
        self._has_past = True
        gather_known(*self._arguments)


def _times_and_forcing(task: Task) -> Iterator[tuple[float, Array | float | None]]:
    """t_n and F_n for each step. None says that F_n is zero, as at the step before."""
    clock, was_forced = task.schemes[0].clock, False
    chunk = ceil_div(_SOURCE_POINTS, task.shape[0] * task.shape[1])
    for first in range(0, clock.steps, chunk):
        stop = min(first + chunk, clock.steps)
        zeros = [0.0 if was_forced else None, *[None] * (stop - first - 1)]
        was_forced = task.is_forced(first)
        forcing = task.forcing(first, stop) if was_forced else zeros
        yield from zip(clock.step_times(first, stop), forcing, strict=True)
