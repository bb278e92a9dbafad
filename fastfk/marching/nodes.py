"""The march on the nodes, a step at a time: for a σ that varies, or a reaction on a grid.

Neither commutes with A, so the history lives on the nodes. `state.py` has the formula.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from fastfk.history.base import BLOCK, STRETCH
from fastfk.history.stepwise import StepwiseHistory
from fastfk.marching.corrector import Corrector
from fastfk.marching.coupled import Task
from fastfk.marching.forward import Density
from fastfk.marching.stability import Watch, needs_watching
from fastfk.marching.state import (
    CHANGE,
    CHANGE_LOAD,
    FORCING,
    INCREMENT,
    KNOWN,
    LOAD,
    MEMORY,
    PIECE_LINES,
    VALUE,
    State,
    accept,
    gather_known,
)
from fastfk.runtime.arrays import Array, ceil_div
from fastfk.runtime.simd import lanes
from fastfk.runtime.threads import checkpoint

_SOURCE_POINTS = 2**16  # evaluated in one call


def march_nodes(task: Task) -> Array:
    """Fill the task's recording, and return the last value."""
    scheme, team, state = task.schemes[0], task.team, State(task.schemes)
    flat, steps, given = state.flat, scheme.steps, task.given if task.reaction else scheme.steps
    value, rights, changes = flat[VALUE], list(flat[KNOWN]), list(flat[CHANGE])
    histories = [_histories(task, state, *piece) for piece in state.pieces]
    corrector = task.reaction and Corrector(task.schemes, task.parts, task.reaction, state, team)
    # A applied to rough data would leak rounding into the slow modes, so these steps avoid it.
    bases = [*(-scheme.a[:, None, None] * task.start_values), np.zeros(task.shape)]
    resolvents = [part.resolvent(part.d0) for part in task.parts] if given else []
    gaps, sizes = np.zeros((2, BLOCK, len(value)))
    density = Density(scheme, state) if scheme.is_forward else None
    watches = {c: Watch(s, task.parts[c]) for c, s in enumerate(task.schemes) if needs_watching(s)}

    def gather(index: int) -> None:
        if n > 1:
            for history in histories[index]:
                history.advance()
        gather_known(state.reals, state.d0, *state.pieces[index])

    def finish(piece: tuple[int, int]) -> None:
        accept(state.lines, state.d0, n <= given, *piece)
        if is_predicting:
            corrector.passes.predict(*piece)  # type: ignore[union-attr]

    gathers = [partial(gather, index) for index in range(len(state.pieces))]
    task.recording.add_initial(density.initial if density else value.ravel())
    next_saved = task.recording.next_step(0)
    for n, (time, forcing) in enumerate(_times_and_forcing(task), 1):
        if forcing is not None:
            flat[FORCING] = forcing
        if n <= len(bases):
            safe = value.copy()
            state.rebase(bases[n - 1])
        else:
            safe = task.start.value if task.start and n == given + 1 else None
            if n == len(bases) + 1 or n % BLOCK == 0:  # before rounding errors in the load add up
                flat[LOAD] = [part.load(u) for part, u in zip(task.parts, value, strict=True)]

        if n <= given:
            team.run(_call, gathers)
            for resolvent, right, change in zip(resolvents, rights, changes, strict=True):
                resolvent(right, change)
        elif corrector:
            # The reaction cannot be split among threads, but it can run beside the history.
            team.run(
                _call, [partial(corrector.evaluate, time), *gathers] if n > len(bases) else gathers
            )
            corrector.solve(n, time, safe)
            if task.keeps:
                stepped = state.d0[:, None] * flat[CHANGE] + flat[CHANGE_LOAD]
                task.reactions[n - 1] = (stepped - flat[KNOWN]) / task.scales
            if task.strain:
                gaps[(n - 1) % BLOCK], sizes[(n - 1) % BLOCK] = corrector.gaps, corrector.sizes

        is_predicting = corrector is not None and n > given - scheme.order
        if is_predicting:
            corrector.passes.count_change(n > len(bases))  # type: ignore[union-attr]
        team.run(finish, state.pieces)

        for c, watch in watches.items():
            watch.add(n, flat[INCREMENT, c], value[c])
        if density:
            density.add(n)
        if n == next_saved:
            task.recording.add(n, density.at(n) if density else value.reshape(1, -1))
            next_saved = task.recording.next_step(n)
        if n % BLOCK == 0 or n == steps:
            checkpoint()
            scheme.require_finite(value, n)
            count = (n - 1) % BLOCK + 1
            if task.strain:
                task.strain.add(n - count, gaps[:count], sizes.max(axis=0))
        task.progress.advance(value.size)
    return value


def _call(function: Callable[[], None]) -> None:
    function()


def _histories(task: Task, state: State, first: int, stop: int) -> list[StepwiseHistory]:
    """Each component's history for some lines. It reads Δ_n and writes H_n in the state."""
    line = lanes(task.dtype)
    columns = slice(first * line, min(stop * line, task.shape[1]))
    # Pieces end their stretches and blocks at different steps, so every step has as much to do.
    lead = first // PIECE_LINES * (STRETCH + 1) % BLOCK
    return [
        StepwiseHistory(
            scheme.history(task.history, columns, lead),
            columns.stop - columns.start,
            [state.lines[row, c, first:stop] for row in (INCREMENT, MEMORY)],
            lead,
        )
        for c, scheme in enumerate(task.schemes)
    ]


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
