"""The O(N²) history: every lag is summed directly."""

from typing import NamedTuple

import numpy as np

from fastfk._arrays import Array, round_up
from fastfk._jit import implements
from fastfk._simd import PANEL, load, load_panel, store, zero_panel
from fastfk.history.base import BLOCK, BlockHistory, absorb, emit, first_weights, window_storage
from fastfk.history.tempering import Tempering, of_group


class _AllInputs(NamedTuple):
    inputs: Array  # after BLOCK rows of zeros
    weights: Array  # table of d_j ρ^j


class DirectHistory(BlockHistory):
    span = BLOCK  # a longer call could keep Ctrl-C waiting

    def __init__(self, weights: Array, tempering: Tempering) -> None:
        weights = first_weights(weights, round_up(tempering.steps, BLOCK))
        super().__init__(weights[:BLOCK], BLOCK, tempering)
        self._weights = tempering.table(np.arange(len(weights)), weights)

    @staticmethod
    def storage(steps: int, columns: int) -> int:
        return (window_storage(BLOCK) + steps + 2 * BLOCK) * columns

    def _allocate(self, columns: int) -> None:
        self.far_field = _AllInputs(self._lines(BLOCK + self._weights.shape[1]), self._weights)


@implements(absorb, _AllInputs)
def _absorb(far_field: _AllInputs, group: int, index: int, window: Array) -> None:
    for step in range(BLOCK):
        latest = load(window, len(window) - BLOCK + step)
        store(far_field.inputs[group], (index + 1) * BLOCK + step, latest)


@implements(emit, _AllInputs)
def _emit(far_field: _AllInputs, group: int, index: int, far: Array) -> None:
    inputs, weights = far_field.inputs[group], of_group(far_field.weights, group)
    for step in range(0, BLOCK, PANEL):
        row = (index + 1) * BLOCK + step
        total = zero_panel(inputs)
        for lag in range(row - BLOCK + PANEL - 1, BLOCK - 1, -1):
            total += load(weights, lag) * load_panel(inputs, row - lag)
        store(far, step, total)
