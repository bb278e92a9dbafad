"""What every history shares: blocks of steps, and the direct sum over short lags.

A history computes H_n = Σ_{j≥1} d_j ρ^j x_{n-j} for independent columns of inputs x, which are
grouped into SIMD lines. A kernel takes one group through one block like this:

    emit(far_field, group, index, far)
    for step in range(BLOCK):
        ... = memory_sum(near, window, far, step)
        push(window, step, ...)
    close_block(far_field, group, index, window)

The kinds of history differ only in their *far field*, which covers the lags that `near` does not.
"""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from fastfk._arrays import Array, aligned_zeros, ceil_div
from fastfk._jit import inline
from fastfk._simd import PANEL, flush, lanes, load, load_panel, store
from fastfk.history.tempering import Tempering

BLOCK = 64


class BlockHistory(ABC):
    """An instance holds only tables. `allocate` gives a working copy, which shares them.

    Attributes
    ----------
    near : table of d_j ρ^j for the lags that are summed directly
    window : (groups, rows, lanes): PANEL rows of zeros, the recent inputs, then this block's
    far : (groups, BLOCK, lanes): what the far field adds to each step of this block
    far_field : a named tuple of arrays, whose type selects `emit` and `absorb`
    span : the most steps between calls of `start_span`; a power of two
    """

    span = 4096
    groups: int
    window: Array
    far: Array
    far_field: Any

    def __init__(self, near: Array, past: int, tempering: Tempering) -> None:
        """The window keeps `past` inputs from before its block."""
        self.near = tempering.table(np.arange(len(near)), near)
        self.dtype = tempering.dtype
        self._past = past

    def allocate(self, columns: int) -> Self:
        history = copy.copy(self)
        history.groups = ceil_div(columns, lanes(self.dtype))
        history.window = history._lines(PANEL + self._past + BLOCK)
        history.far = history._lines(BLOCK)
        history._allocate(columns)
        return history

    def reset(self) -> None:
        """Forget all inputs."""
        self.window.fill(0)

    def start_span(self, done: int) -> None:  # noqa: B027
        """Do any work that needs Python, once `done` steps, a multiple of `span`, are closed."""

    @abstractmethod
    def _allocate(self, columns: int) -> None:
        """Make `far_field`."""

    def _lines(self, count: int) -> Array:
        return aligned_zeros((self.groups, count, lanes(self.dtype)), self.dtype)


def emit(far_field: Any, group: int, index: int, far: Array) -> None:
    """Write the far field of block `index`. Each kind of history implements this for kernels."""
    raise NotImplementedError


def absorb(far_field: Any, group: int, index: int, window: Array) -> None:
    """Take in inputs at the end of block `index`. Each kind implements this for kernels."""
    raise NotImplementedError


@inline
def memory_sum(near: Array, window: Array, far: Array, step: int) -> Any:
    """H at one step of a block. Call it once a step, in order."""
    row = len(window) - BLOCK + step
    if step % PANEL == 0:
        # Lags from PANEL up meet only known inputs for the next PANEL steps, so sum those at once.
        panel = load_panel(far, step)
        for lag in range(min(len(near), row) - 1, PANEL - 1, -1):
            panel += load(near, lag) * load_panel(window, row - lag)
        store(far, step, panel)
    total = load(far, step)
    for lag in range(PANEL - 1, 0, -1):
        total += load(near, lag) * load(window, row - lag)
    return total


@inline
def push(window: Array, step: int, value: Any) -> None:
    store(window, len(window) - BLOCK + step, flush(value))


@inline
def close_block(far_field: Any, group: int, index: int, window: Array) -> None:
    absorb(far_field, group, index, window)
    for row in range(PANEL, len(window) - BLOCK, PANEL):
        store(window, row, load_panel(window, row + BLOCK))


def window_storage(past: int) -> int:
    return PANEL + past + 2 * BLOCK


def first_weights(weights: Array, count: int) -> Array:
    """weights[:count], continued by zeros."""
    return np.pad(weights[:count], (0, max(0, count - len(weights))))
