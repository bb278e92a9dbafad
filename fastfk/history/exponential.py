"""The history in O(log N) memory: far weights are a sum of exponentials, d_j = Σ_q w_q e^{-j s_q}.

Inputs that leave the window are absorbed into one running sum for each exponential. Absorbing a
block, and emitting the far field of the next, are two small matrix products.
"""

from typing import NamedTuple

import numpy as np

from fastfk._arrays import Array, round_up
from fastfk._jit import implements
from fastfk._simd import PANEL, flush, load, load_panel, store
from fastfk.history.base import BLOCK, BlockHistory, absorb, emit, window_storage
from fastfk.history.tempering import Tempering, decay_and_add, of_group
from fastfk.quadrature.exponentials import FIRST_LAG, exponential_sum
from fastfk.quadrature.weights import increment_weights

_MOST_EXPONENTIALS = 120  # enough for the solver's largest step count


class _RunningSums(NamedTuple):
    sums: Array  # Σ (ρ e^{-s_q})^age · input, with ages counted to the window's first input
    carries: Array
    absorption: Array  # e^{-(BLOCK - i) s_q}, by (i, q)
    emission: Array  # w_q e^{-(past + i) s_q}, by (q, i)
    decay_in: Array  # table of ρ^{BLOCK - i}
    decay_out: Array  # table of ρ^{past + i}
    keep: Array  # tables that sum to (ρ e^{-s_q})^BLOCK
    change: Array


class ExponentialHistory(BlockHistory):
    def __init__(self, gamma: float, order: int, tempering: Tempering) -> None:
        past = FIRST_LAG[order]
        super().__init__(increment_weights(gamma, past + BLOCK - 1, order), past, tempering)
        rates, weights = exponential_sum(gamma, tempering.steps, order)
        self._count = round_up(len(rates), PANEL)
        padding = (0, self._count - len(rates))
        rates, weights = np.pad(rates, padding, mode="edge"), np.pad(weights, padding)
        i = np.arange(BLOCK)
        self._tables = (
            np.exp(-np.outer(BLOCK - i, rates)).ravel(),
            (weights[:, None] * np.exp(-np.outer(rates, past + i))).ravel(),
            tempering.table(BLOCK - i),
            tempering.table(past + i),
            *tempering.split(BLOCK, rates),
        )

    @staticmethod
    def storage(order: int, columns: int) -> int:
        return (window_storage(FIRST_LAG[order]) + 2 * _MOST_EXPONENTIALS) * columns

    def _allocate(self, columns: int) -> None:
        sums, carries = self._lines(self._count), self._lines(self._count)
        self.far_field = _RunningSums(sums, carries, *self._tables)

    def reset(self) -> None:
        super().reset()
        self.far_field.sums.fill(0)
        self.far_field.carries.fill(0)


@implements(absorb, _RunningSums)
def _absorb(far_field: _RunningSums, group: int, index: int, window: Array) -> None:
    sums, carries, matrix = far_field.sums[group], far_field.carries[group], far_field.absorption
    keep, change = of_group(far_field.keep, group), of_group(far_field.change, group)
    decay, leaving = of_group(far_field.decay_in, group), window[PANEL:]
    for i in range(0, BLOCK, PANEL):
        store(leaving, i, flush(load_panel(decay, i) * load_panel(leaving, i)))
    for q in range(0, len(sums), PANEL):
        absorbed = load_panel(matrix, q) * load(leaving, 0)
        for i in range(1, BLOCK):
            absorbed += load_panel(matrix, i * len(sums) + q) * load(leaving, i)
        total, carry = load_panel(sums, q), load_panel(carries, q)
        total, carry = decay_and_add(
            total, carry, load_panel(keep, q), load_panel(change, q), absorbed
        )
        store(sums, q, flush(total))
        store(carries, q, flush(carry))


@implements(emit, _RunningSums)
def _emit(far_field: _RunningSums, group: int, index: int, far: Array) -> None:
    sums, matrix = far_field.sums[group], far_field.emission
    decay = of_group(far_field.decay_out, group)
    for i in range(0, BLOCK, PANEL):
        emitted = load_panel(matrix, i) * load(sums, 0)
        for q in range(1, len(sums)):
            emitted += load_panel(matrix, q * BLOCK + i) * load(sums, q)
        store(far, i, flush(load_panel(decay, i) * emitted))
