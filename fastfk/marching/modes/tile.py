"""The stepping kernel: a tile of independent modes, which are the SIMD lanes."""

from typing import Any, NamedTuple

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
VALUE, CARRY, SLOPE, SLOPE_CARRY, STIFFNESS, GAIN, SPACES = range(7)


class _Modes(NamedTuple):
    states: Array  # by group, line of the state, and lane
    rho: Array  # (keep, change), which sum to ρ
    steps: int
    stencils: Stencils
    table: Array  # of the sink
    first_column: int  # in that table
    inertia: tuple[bool, ...]  # empty if there is none. Numba compiles for each length of a tuple


@inline
def _step_block(
    state: Array, modes: _Modes, factors: Array, general: Array, near: NearField, group: int
) -> None:
    """Take a step for each row of `factors`. Each G^n replaces the sum H_n that it has used up.

    With μ = τ^γ λ, a mode follows the formula in `scheme.py`:

        Δ_n = (F_n - H_n - μ ρ G^{n-1}) / (d_0 + μ),      G^n = ρ G^{n-1} + Δ_n.

    F_n is a sum of factors times spaces, one of which is the term in a_n, plus any general part.
    With inertia the unknown is Δ_n - ρ Δ_{n-1}, and the step starts from G^{n-1} + Δ_{n-1}.
    """
    keep, change = load(modes.rho, 0), load(modes.rho, 1)  # ρ = keep + change
    mu, gain = load(state, STIFFNESS), load(state, GAIN)  # gain = 1 / (d_0 + μ)
    value, carry = load(state, VALUE), load(state, CARRY)
    slope, slope_carry = load(state, SLOPE), load(state, SLOPE_CARRY)  # Δ_{n-1}, with inertia
    for step in range(len(factors)):
        forcing = load(general, step) if len(general) else zero_line(state)
        for term in range(factors.shape[1]):
            forcing += load(factors[step], term) * load(state, SPACES + term)

        memory = memory_sum(near, group, step)
        start = value + slope if len(modes.inertia) else value
        increment = difference = gain * (forcing - memory - mu * (keep * start + change * start))
        if len(modes.inertia):
            slope, slope_carry = decay_and_add(slope, slope_carry, keep, change, difference)
            increment = slope
        value, carry = decay_and_add(value, carry, keep, change, increment)

        push(near, group, step, difference)
        store(near.sums[group], step, value)
    store(state, VALUE, flush(value))
    store(state, CARRY, flush(carry))
    store(state, SLOPE, flush(slope))
    store(state, SLOPE_CARRY, flush(slope_carry))


@kernel
def _take_steps(
    modes: _Modes, near: NearField, far: Any, done: int, factors: Array, generals: Array, skip: int
) -> None:
    """Take every group through the rows of `factors`, and those of `generals` after `skip`."""
    states = modes.states
    for group in range(len(states)):
        column = modes.first_column + group * states.shape[2]
        for row in range(0, len(factors), BLOCK):
            index, general = (done + row) // BLOCK, generals[group, skip + row :]
            open_block(near, far, group, index)
            _step_block(states[group], modes, factors[row : row + BLOCK], general, near, group)
            record(modes.stencils, done + row + 1, near.sums[group, :BLOCK], modes.table, column)
            if done + row + BLOCK < modes.steps:
                close_block(near, far, group, index)


class Tile:
    """Some neighbouring modes on their way through the steps."""

    def __init__(
        self,
        scheme: Scheme,
        history: BlockHistory,
        recording: Recording,
        columns: range,
        initial: Array,
        spaces: Array,
    ) -> None:
        """`initial` and `spaces` are for these columns. `history` is a working one, and empty."""
        self.columns, self._history = columns, history
        mu = scheme.stiffness.ravel()[columns.start : columns.stop]
        rows = np.array([initial, *[0 * initial] * 3, mu, 1 / (scheme.d0 + mu), *spaces])
        self._modes = _Modes(
            states=to_lines(rows, scheme.dtype, history.groups),
            rho=scheme.rho.ravel(),
            steps=scheme.steps,
            stencils=recording.stencils,
            table=recording.sink.table,
            first_column=columns.start,
            inertia=(True,) * scheme.has_inertia,
        )
        self.latest = self._modes.states[:, VALUE]  # a view
        self._no_general = np.empty((history.groups, 0, lanes(scheme.dtype)), scheme.dtype)

    def take_steps(self, done: int, factors: Array, general: Array | None = None) -> None:
        """One for each row of `factors`: whole blocks, except at the end of the run."""
        history, row = self._history, 0
        general = self._no_general if general is None else general
        while row < len(factors):
            stop_if_cancelled()
            in_span = (done + row) % history.span
            if in_span == 0:
                history.start_span(done + row)
            rows = factors[row : row + history.span - in_span]
            _take_steps(self._modes, history.near, history.far, done + row, rows, general, row)
            row += len(rows)

    def compile(self) -> None:
        history, no_factors = self._history, np.zeros((0, 1), self._no_general.dtype)
        _take_steps(self._modes, history.near, history.far, 0, no_factors, self._no_general, 0)
