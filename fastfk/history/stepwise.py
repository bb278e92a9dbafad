"""A history driven one step at a time, for marches that run Python between steps."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastfk.history.base import (
    BLOCK,
    STRETCH,
    BlockHistory,
    NearField,
    close_block,
    memory_sum,
    open_block,
    push,
)
from fastfk.history.tempering import of_group
from fastfk.runtime.arrays import Array, aligned_zeros
from fastfk.runtime.jit import kernel
from fastfk.runtime.simd import flush, lanes, load, store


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
        padded = np.zeros((BLOCK, self._latest.size), self._latest.dtype)
        padded[:, : self._columns] = inputs
        lines = padded.reshape(BLOCK, *self._latest.shape)
        _push_block(self._history.near, lines)
        self._done += BLOCK
        self._next_block(lines[-1])
        _read_block(self._history.near, lines)
        return padded[:, : self._columns]

    def advance(self) -> None:
        """Take in `latest`, and set `total` to the sum for the next step."""
        self._done += 1
        step = self._done % BLOCK
        if step == 0:
            self._next_block(self._latest)
        _push_and_sum(self._history.near, step, self._latest, self._total)

    def _next_block(self, latest: Array) -> None:
        history, index = self._history, self._done // BLOCK
        starts_span = self._done % history.span == 0
        _turn(history.near, history.far, index, latest, True, not starts_span)
        if starts_span:
            history.start_span(self._done)
            _turn(history.near, history.far, index, latest, False, True)


@kernel
def _turn(near: NearField, far: Any, index: int, latest: Array, closes: bool, opens: bool) -> None:
    """Close the block before `index`, and open that one while the group is still in the cache."""
    for group in range(len(latest)):
        if closes:
            push(near, group, BLOCK - 1, load(latest, group))
            close_block(near, far, group, index - 1)
        if opens:
            open_block(near, far, group, index)


@kernel
def _push_and_sum(near: NearField, step: int, latest: Array, total: Array) -> None:
    for group in range(len(latest)):
        if step > 0:
            push(near, group, step - 1, load(latest, group))
        store(total, group, memory_sum(near, group, step))


@kernel
def _push_block(near: NearField, lines: Array) -> None:
    """Push all but the last step."""
    for group in range(lines.shape[1]):
        for step in range(BLOCK - 1):
            push(near, group, step, load(lines[step], group))


@kernel
def _read_block(near: NearField, lines: Array) -> None:
    """The sums of a block that has just been opened, each decayed to its own step."""
    for group in range(lines.shape[1]):
        fine, coarse = of_group(near.step_decay, group), of_group(near.stretch_decay, group)
        for step in range(BLOCK):
            total = load(coarse, step // STRETCH) * load(near.sums[group], step)
            store(lines[step], group, flush(load(fine, step % STRETCH) * total))
