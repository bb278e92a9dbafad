"""What every history shares: blocks of steps, tempering, and the direct sum over short lags.

A history computes H_n = Σ_{j≥1} d_j ρ^j x_{n-j} for independent columns of inputs x, which are
grouped into SIMD lines. A kernel takes one group through one block like this:

    open_block(...)
    for step in range(BLOCK):
        ... = memory_sum(...)
        push(...)
    close_block(...)

Between blocks, tempering stays outside the sums, and e^{+σt} is never formed. Inputs are scaled by
their decay to the end of their block, summed with the plain weights, and scaled by the decay from
there. So one set of weights serves a σ that varies between columns.

The kinds of history differ only in their *far field*, which covers the lags that are left over.
"""

import copy
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np

from fastfk.history.tempering import Tempering, of_group
from fastfk.runtime.arrays import Array, aligned_zeros, ceil_div
from fastfk.runtime.jit import inline
from fastfk.runtime.simd import PANEL, flush, lanes, load, load_panel, store

BLOCK = 64


class NearField(NamedTuple):
    window: Array  # (groups, rows, lanes): some inputs from before this block, then its own
    sums: Array  # (groups, rows, lanes): H so far, for each step of this block
    weights: Array  # d_j, for the lags that are summed directly
    tempered: Array  # table of d_j ρ^j, for the lags within a block
    decay: Array  # table of ρ^j, for j up to BLOCK


class BlockHistory(ABC):
    """An instance holds only tables. `allocate` gives a working copy, which shares them."""

    span = 2**16  # the most steps between calls of `start_span`; a multiple of BLOCK
    groups: int
    near: NearField
    far: Any  # a named tuple of arrays, whose type selects `emit` and `absorb`

    def __init__(self, weights: Array, past: int, tempering: Tempering) -> None:
        """Sum the given weights directly, over this block and the `past` inputs before it."""
        weights = first_weights(weights, len(weights) + PANEL - 1)  # a panel reads past the end
        lags = np.arange(BLOCK + 1)
        tempered = tempering.table(lags, weights[: BLOCK + 1])
        self._near_tables = (weights, tempered, tempering.table(lags))
        self._past = past
        self.dtype = tempering.dtype

    def allocate(self, columns: int) -> Self:
        history = copy.copy(self)
        history.groups = ceil_div(columns, lanes(self.dtype))
        # A spare line keeps the groups out of each other's cache sets.
        window, sums = history._lines(self._past + BLOCK), history._lines(BLOCK + 1)
        history.near = NearField(window, sums, *self._near_tables)
        history._allocate(columns)
        return history

    def reset(self) -> None:
        """Forget all inputs."""
        self.near.window.fill(0)

    def start_span(self, done: int) -> None:  # noqa: B027
        """Do any work that needs Python, once `done` steps, a multiple of `span`, are closed."""

    @abstractmethod
    def _allocate(self, columns: int) -> None:
        """Make `far`."""

    def _lines(self, count: int) -> Array:
        return aligned_zeros((self.groups, count, lanes(self.dtype)), self.dtype)


def emit(far: Any, group: int, index: int, sums: Array) -> None:
    """Write the far field of block `index`, decayed to its start. Each kind implements this."""
    raise NotImplementedError


def absorb(far: Any, group: int, index: int, window: Array) -> None:
    """Take in inputs, decayed to the end of block `index`. Each kind implements this."""
    raise NotImplementedError


@inline
def open_block(near: NearField, far: Any, group: int, index: int) -> None:
    """Start the sums with what all earlier blocks add to this one."""
    window, sums, decay = near.window[group], near.sums[group], of_group(near.decay, group)
    emit(far, group, index, sums)
    past = len(window) - BLOCK
    for step in range(0, BLOCK, PANEL):
        row = past + step
        first = max(0, row + PANEL - len(near.weights))
        panel = add_inputs(load_panel(sums, step), near.weights, window, first, past, row)
        store(sums, step, flush(load_panel(decay, step) * panel))


@inline
def memory_sum(near: NearField, group: int, step: int) -> Any:
    """H at one step of a block. Call it once a step, in order."""
    inputs, sums = near.window[group, -BLOCK:], near.sums[group]
    weights = of_group(near.tempered, group)
    if step % PANEL == 0:
        store(sums, step, add_inputs(load_panel(sums, step), weights, inputs, 0, step, step))
    total = load(sums, step)
    for lag in range(step % PANEL, 0, -1):
        total += load(weights, lag) * load(inputs, step - lag)
    return total


@inline
def push(near: NearField, group: int, step: int, value: Any) -> None:
    store(near.window[group, -BLOCK:], step, flush(value))


@inline
def close_block(near: NearField, far: Any, group: int, index: int) -> None:
    window, decay = near.window[group], of_group(near.decay, group)
    past = len(window) - BLOCK
    for row in range(len(window)):
        store(window, row, flush(load(decay, min(BLOCK, len(window) - row)) * load(window, row)))
    absorb(far, group, index, window)
    for row in range(0, past, PANEL):
        store(window, row, load_panel(window, row + BLOCK))


@inline
def add_inputs(panel: Any, weights: Array, inputs: Array, first: int, stop: int, row: int) -> Any:
    """Add inputs[first:stop] to the sums of PANEL steps from `row` on, which stay in registers."""
    for i in range(first, stop):
        panel += load_panel(weights, row - i) * load(inputs, i)
    return panel


def first_weights(weights: Array, count: int) -> Array:
    """weights[:count], continued by zeros."""
    result = np.zeros(count)
    result[: len(weights)] = weights[:count]
    return result
