"""A history driven one step at a time, for marches that run Python between steps."""

from typing import Any

from fastfk._arrays import Array, aligned_zeros
from fastfk._jit import kernel
from fastfk._simd import load, store
from fastfk.history.base import BLOCK, BlockHistory, close_block, emit, memory_sum, push
from fastfk.history.tempering import of_group

_LATEST, _TOTAL = range(2)


class StepwiseHistory:
    """Read `total`, write `latest`, call `advance`, and repeat. Both have one entry a column."""

    def __init__(self, tables: BlockHistory, columns: int) -> None:
        self._history = history = tables.allocate(columns)
        self._done = 0
        self._lines = aligned_zeros((2, history.groups, history.far.shape[2]), history.dtype)
        self.latest, self.total = self._lines.reshape(2, -1)[:, :columns]

    def advance(self) -> None:
        """Take in `latest`, and set `total` to the sum for the next step."""
        history = self._history
        self._done += 1
        index, step = divmod(self._done, BLOCK)
        if step == 0:
            _close(history.far_field, index - 1, history.window, self._lines)
            if self._done % history.span == 0:
                history.start_span(self._done)
            _emit(history.far_field, index, history.far)
        _push_and_sum(history.near, history.window, history.far, step, self._lines)


@kernel
def _close(far_field: Any, index: int, windows: Array, lines: Array) -> None:
    for group in range(len(windows)):
        push(windows[group], BLOCK - 1, load(lines[_LATEST], group))
        close_block(far_field, group, index, windows[group])


@kernel
def _emit(far_field: Any, index: int, fars: Array) -> None:
    for group in range(len(fars)):
        emit(far_field, group, index, fars[group])


@kernel
def _push_and_sum(near: Array, windows: Array, fars: Array, step: int, lines: Array) -> None:
    for group in range(len(windows)):
        if step > 0:
            push(windows[group], step - 1, load(lines[_LATEST], group))
        total = memory_sum(of_group(near, group), windows[group], fars[group], step)
        store(lines[_TOTAL], group, total)
