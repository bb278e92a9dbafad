"""A history driven one step at a time, for marches that run Python between steps."""

from typing import Any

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

_LATEST, _TOTAL = range(2)


class StepwiseHistory:
    """Read `total`, write `latest`, call `advance`, and repeat. Both have one entry a column."""

    def __init__(self, tables: BlockHistory, columns: int) -> None:
        self._history = history = tables.allocate(columns)
        self._done = 0
        self._lines = aligned_zeros((2, history.groups, lanes(history.dtype)), history.dtype)
        self.latest, self.total = self._lines.reshape(2, -1)[:, :columns]

    def advance(self) -> None:
        """Take in `latest`, and set `total` to the sum for the next step."""
        history = self._history
        self._done += 1
        index, step = divmod(self._done, BLOCK)
        if step == 0:
            starts_span = self._done % history.span == 0
            _close(history.near, history.far, index - 1, self._lines, not starts_span)
            if starts_span:
                history.start_span(self._done)
                _open(history.near, history.far, index)
        _push_and_sum(history.near, step, self._lines)


@kernel
def _close(near: NearField, far: Any, index: int, lines: Array, reopen: bool) -> None:
    for group in range(len(near.window)):
        push(near, group, BLOCK - 1, load(lines[_LATEST], group))
        close_block(near, far, group, index)
        if reopen:  # while this group is still in the cache
            open_block(near, far, group, index + 1)


@kernel
def _open(near: NearField, far: Any, index: int) -> None:
    for group in range(len(near.window)):
        open_block(near, far, group, index)


@kernel
def _push_and_sum(near: NearField, step: int, lines: Array) -> None:
    for group in range(len(near.window)):
        if step > 0:
            push(near, group, step - 1, load(lines[_LATEST], group))
        store(lines[_TOTAL], group, memory_sum(near, group, step))
