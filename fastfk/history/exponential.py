"""The history in O(log N) memory: far weights are a sum of exponentials, d_j = Σ_q w_q e^{-j s_q}.

Inputs that leave the window are absorbed into one running sum for each exponential. Absorbing a
block, and emitting the far field of the next, are two small matrix products.
"""

from typing import NamedTuple

import numpy as np

from fastfk.history.base import BLOCK, BlockHistory, absorb, emit
from fastfk.history.tempering import Tempering, decay_and_add, of_group
from fastfk.quadrature.exponentials import FIRST_LAG, exponential_sum
from fastfk.quadrature.weights import increment_weights
from fastfk.runtime.arrays import Array, round_up
from fastfk.runtime.jit import implements
from fastfk.runtime.simd import PANEL, flush, load, load_panel, store, zero_panel

_MOST_EXPONENTIALS = 120  # enough for the solver's largest step count


class _RunningSums(NamedTuple):
    sums: Array  # Σ e^{-age·s_q} · input, with ages counted to the window's first input
    carries: Array
    absorption: Array  # e^{-(BLOCK - i) s_q}, by (i, q)
    emission: Array  # w_q e^{-(past + i) s_q}, by (q, i)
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
            *tempering.split(BLOCK, rates),
        )

    @staticmethod
    def storage(order: int, columns: int) -> int:
        return (FIRST_LAG[order] + 2 * BLOCK + 2 * _MOST_EXPONENTIALS) * columns

    def _allocate(self, columns: int) -> None:
        sums, carries = self._lines(self._count), self._lines(self._count)
        self.far = _RunningSums(sums, carries, *self._tables)

    def reset(self) -> None:
        super().reset()
        self.far.sums.fill(0)
        self.far.carries.fill(0)


@implements(absorb, _RunningSums)
def _absorb(far: _RunningSums, group: int, index: int, window: Array) -> None:
    sums, carries = far.sums[group], far.carries[group]
    keeps, changes = of_group(far.keep, group), of_group(far.change, group)
    for q in range(0, len(sums), PANEL):
        absorbed = zero_panel(sums)
        for i in range(BLOCK):
            absorbed += load_panel(far.absorption, i * len(sums) + q) * load(window, i)
        total, carry = load_panel(sums, q), load_panel(carries, q)
        keep, change = load_panel(keeps, q), load_panel(changes, q)
        total, carry = decay_and_add(total, carry, keep, change, absorbed)
        store(sums, q, flush(total))
        store(carries, q, flush(carry))


@implements(emit, _RunningSums)
def _emit(far: _RunningSums, group: int, index: int, sums: Array) -> None:
    running = far.sums[group]
    for i in range(0, BLOCK, PANEL):
        emitted = zero_panel(sums)
        for q in range(len(running)):
            emitted += load_panel(far.emission, q * BLOCK + i) * load(running, q)
        store(sums, i, emitted)
