"""A history driven one step at a time, for marches that run Python between steps."""

from collections.abc import Sequence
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
from fastfk.runtime.arrays import Array, aligned_zeros
from fastfk.runtime.jit import kernel
from fastfk.runtime.simd import lanes, load, store


class StepwiseHistory:
    """Read `total`, write `latest`, call `advance`, and repeat. Both have one entry a column."""

    def __init__(self, tables: BlockHistory, columns: int, lines: Sequence[Array] = ()) -> None:
        """`lines` are zeroed arrays of lines for `latest` and `total`, if the caller has them."""
        self._history = history = tables.allocate(columns)
        self._done, self._columns = 0, columns
        shape = (2, history.groups, lanes(history.dtype))
        self._latest, self._total = lines or list(aligned_zeros(shape, history.dtype))
        self.latest, self.total = (x.reshape(-1)[:columns] for x in (self._latest, self._total))

    def advance_block(self, inputs: Array) -> Array:
        """Take in a whole block. Returns what all inputs so far add to the sums of the next."""
        near = self._history.near
        padded = np.zeros((BLOCK, self._latest.size), self._latest.dtype)
        padded[:, : self._columns] = inputs
        near.window[:, -BLOCK:] = padded.reshape(BLOCK, *self._latest.shape).swapaxes(0, 1)
        self.latest[:] = inputs[-1]
        self._done += BLOCK - 1
        self.advance()
        return near.sums[:, :BLOCK].swapaxes(0, 1).reshape(BLOCK, -1)[:, : self._columns]

    def advance(self) -> None:
        """Take in `latest`, and set `total` to the sum for the next step."""
        history = self._history
        self._done += 1
        index, step = divmod(self._done, BLOCK)
        if step == 0:
            starts_span = self._done % history.span == 0
            _close(history.near, history.far, index - 1, self._latest, not starts_span)
            if starts_span:
                history.start_span(self._done)
                _open(history.near, history.far, index)
        _push_and_sum(history.near, step, self._latest, self._total)


@kernel
def _close(near: NearField, far: Any, index: int, latest: Array, reopen: bool) -> None:
    for group in range(len(near.window)):
        push(near, group, BLOCK - 1, load(latest, group))
        close_block(near, far, group, index)
        if reopen:  # while this group is still in the cache
            open_block(near, far, group, index + 1)


@kernel
def _open(near: NearField, far: Any, index: int) -> None:
    for group in range(len(near.window)):
        open_block(near, far, group, index)


@kernel
def _push_and_sum(near: NearField, step: int, latest: Array, total: Array) -> None:
    for group in range(len(near.window)):
        if step > 0:
            push(near, group, step - 1, load(latest, group))
        store(total, group, memory_sum(near, group, step))
