"""The stepping kernel: a tile of independent modes, which are the SIMD lanes."""

from typing import Any

import numpy as np

from fastfk.history.base import (
    BLOCK,
    BlockHistory,
    NearField,
    close_block,
    memory_sum,
    open_block,
    push,
)
from fastfk.history.tempering import decay_and_add
from fastfk.marching.recording import Recording, Stencils, record
from fastfk.marching.scheme import Scheme
from fastfk.runtime.arrays import Array
from fastfk.runtime.jit import inline, kernel
from fastfk.runtime.simd import flush, lanes, load, store, to_lines, zero_line
from fastfk.runtime.threads import stop_if_cancelled

# The lines of a group's state.
VALUE, CARRY, STIFFNESS, GAIN, SPACES = range(5)


@inline
def _step_block(
    state: Array, rho: Array, factors: Array, general: Array, near: NearField, group: int
) -> None:
    """Take a step for each row of `factors`. Each G^n replaces the sum H_n that it has used up.

    With μ = τ^γ λ, a mode follows the formula in `scheme.py`:

        Δ_n = (F_n - H_n - μ ρ G^{n-1}) / (d_0 + μ),      G^n = ρ G^{n-1} + Δ_n.

    F_n is a sum of factors times spaces, one of which is the term in a_n, plus any general part.
    """
    keep, change = load(rho, 0), load(rho, 1)  # ρ = keep + change
    mu, gain = load(state, STIFFNESS), load(state, GAIN)  # gain = 1 / (d_0 + μ)
    value, carry = load(state, VALUE), load(state, CARRY)
    for step in range(len(factors)):
        forcing = load(general, step) if len(general) else zero_line(state)
        for term in range(factors.shape[1]):
            forcing += load(factors[step], term) * load(state, SPACES + term)

        memory = memory_sum(near, group, step)
        increment = gain * (forcing - memory - mu * (keep * value + change * value))
        value, carry = decay_and_add(value, carry, keep, change, increment)

        push(near, group, step, increment)
        store(near.sums[group], step, value)
    store(state, VALUE, flush(value))
    store(state, CARRY, flush(carry))


@kernel
def _march(
    states: Array, rho: Array, factors: Array, generals: Array, offset: int, done: int, steps: int,
    near: NearField, far: Any, stencils: Stencils, out: Array, first_column: int,
) -> None:  # fmt: skip
    """Take every group from step `done` through the rows of `factors`, block by block."""
    for group in range(len(states)):
        column = first_column + group * states.shape[2]
        for row in range(0, len(factors), BLOCK):
            index, general = (done + row) // BLOCK, generals[group, offset + row :]
            open_block(near, far, group, index)
            _step_block(states[group], rho, factors[row : row + BLOCK], general, near, group)
            record(stencils, done + row + 1, near.sums[group, :BLOCK], out, column)
            if done + row + BLOCK < steps:
                close_block(near, far, group, index)


class Tile:
    """Some neighbouring modes on their way through the steps."""

    def __init__(
        self, scheme: Scheme, history: BlockHistory, recording: Recording,
        columns: range, initial: Array, spaces: Array,
    ) -> None:  # fmt: skip
        """`initial` and `spaces` hold all modes. `history` is a working one with no inputs."""
        self._scheme, self._history, self._recording = scheme, history, recording
        self._first_column = columns.start
        own = slice(columns.start, columns.stop)
        mu, value = scheme.stiffness.ravel()[own], initial[own]
        state = np.array([value, 0 * value, mu, 1 / (scheme.d0 + mu), *spaces[:, own]])
        self._state = to_lines(state, scheme.dtype, history.groups)
        self._rho = scheme.rho.ravel()
        self._no_general = np.empty((history.groups, 0, lanes(scheme.dtype)), scheme.dtype)
        self._done = 0

    def advance(self, factors: Array, general: Array | None = None) -> None:
        """Take one step for each row of `factors`: whole blocks, except at the end of the run."""
        history, offset = self._history, 0
        while offset < len(factors):
            stop_if_cancelled()
            if self._done % history.span == 0:
                history.start_span(self._done)
            rows = factors[offset : offset + history.span - self._done % history.span]
            self._run_kernel(rows, self._no_general if general is None else general, offset)
            offset += len(rows)
        self._scheme.require_finite(self._state[:, VALUE], self._done)

    def compile(self) -> None:
        self._run_kernel(np.zeros((0, 1), self._scheme.dtype), self._no_general, 0)

    def _run_kernel(self, factors: Array, general: Array, offset: int) -> None:
        history, recording, stop = self._history, self._recording, self._done + len(factors)
        _march(
            self._state, self._rho, factors, general, offset, self._done, self._scheme.steps,
            history.near, history.far, recording.stencils, recording.saves.out,
            self._first_column,
        )  # fmt: skip
        self._done = stop
