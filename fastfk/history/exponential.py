"""The history in O(log N) memory: far weights are a sum of exponentials, d_j = Σ_q w_q e^{-j s_q}.

The far field sees a block only through its *moments*, its products with the few vectors of
`low_rank.py`, and its sums for a block are a combination of the same vectors. The latest blocks
keep their moments, and meet the true weights. Older ones are absorbed into one running sum for
each exponential. Each of these maps is a small matrix product.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from fastfk.history.base import BLOCK, NEAR_LINES, BlockHistory, absorb, emit
from fastfk.history.tempering import Tempering, decay_and_add, of_group
from fastfk.quadrature.exponentials import FIRST_LAG, exponential_sum, most_exponentials
from fastfk.quadrature.low_rank import RANK, coordinates, segment_basis
from fastfk.quadrature.weights import increment_weights
from fastfk.runtime.arrays import Array, aligned_zeros, ceil_div, round_up
from fastfk.runtime.jit import implements, inline
from fastfk.runtime.simd import PANEL, flush, lanes, load, load_panel, store, zero_panel


class _RunningSums(NamedTuple):
    """Each matrix has a row for each input. A step's age counts back from the end of its block."""

    state: Array  # the moments of the latest blocks, newest first, and then the running sums
    carries: Array  # of the running sums
    scratch: Array
    decay: Array  # table of the two parts of ρ^BLOCK
    compression: Array  # inputs to moments
    absorption: Array  # the oldest moments to running sums
    emission: Array  # the state, without its newest moments, to coordinates
    expansion: Array  # coordinates to sums
    keep: Array  # the two parts of e^{-BLOCK·s_q}
    change: Array


class ExponentialHistory(BlockHistory):
    def __init__(self, gamma: float, order: int, tempering: Tempering) -> None:
        weights, self._tables = _untempered(gamma, order, 1 << (tempering.steps - 1).bit_length())
        super().__init__(weights, tempering)
        self._decay, self._order = tempering.split(BLOCK), order

    @staticmethod
    def storage(steps: int, order: int, columns: int) -> int:
        count = round_up(most_exponentials(2 * steps, order), PANEL)
        return (NEAR_LINES + _kept_blocks(order) * RANK[order] + 2 * count) * columns

    def _allocate(self, columns: int) -> None:
        rank, count = RANK[self._order], len(self._tables[-1])
        state = self._lines(_kept_blocks(self._order) * rank + count)
        scratch = aligned_zeros((rank, lanes(self.dtype)), self.dtype)
        self.far = _RunningSums(state, self._lines(count), scratch, self._decay, *self._tables)

    def reset(self) -> None:
        super().reset()
        self.far.state.fill(0)
        self.far.carries.fill(0)


def _kept_blocks(order: int) -> int:
    """Every lag to a block before these is long enough for the exponentials."""
    return ceil_div(FIRST_LAG[order], BLOCK)


@functools.lru_cache(maxsize=64)
def _untempered(gamma: float, order: int, steps: int) -> tuple[Array, tuple[Array, ...]]:
    """The near field's weights, and the tables of `_RunningSums` from `compression` on."""
    kept, ages, basis = _kept_blocks(order), np.arange(BLOCK), segment_basis(order)
    d = increment_weights(gamma, (kept + 1) * BLOCK - 1, order)
    rates, weights = exponential_sum(gamma, steps, order)
    padding = np.zeros(-len(rates) % PANEL)
    rates, weights = np.append(rates, padding + rates[-1]), np.append(weights, padding)

    # With m blocks between them, the lag from an input to a step is m·BLOCK + 1 + age + step.
    lags = BLOCK * np.arange(1, kept)[:, None, None] + 1 + ages[:, None] + ages
    recent = coordinates(coordinates(d[lags], order).swapaxes(1, 2), order)
    exponentials = coordinates(np.exp(-np.outer(rates, ages)), order)
    older = (weights * np.exp(-(kept * BLOCK + 1) * rates))[:, None] * exponentials
    keep, change = Tempering(np.zeros(()), steps, np.dtype(float)).parts(BLOCK, rates)
    tables = basis[::-1], exponentials.T, np.vstack([*recent, older]), basis.T, keep, change
    return d[: 2 * BLOCK], tuple(table.flatten() for table in tables)


@implements(absorb, _RunningSums)
def _absorb(far: _RunningSums, group: int, index: int, inputs: Array) -> None:
    state, carries, decay = far.state[group], far.carries[group], of_group(far.decay, group)
    rank, count = len(far.scratch), len(carries)
    moments, running = state[:-count], state[-count:]
    rho_keep, rho_change = load(decay, 0), load(decay, 1)
    rho = rho_keep + rho_change
    for q in range(0, count, PANEL):
        absorbed = rho * _product(moments[-rank:], far.absorption, count, q)
        keep, change = load_panel(far.keep, q), load_panel(far.change, q)
        keep, change = keep * rho_keep, keep * rho_change + change * rho
        total, carry = load_panel(running, q), load_panel(carries, q)
        total, carry = decay_and_add(total, carry, keep, change, absorbed)
        store(running, q, flush(total))
        store(carries, q, flush(carry))
    for i in range(len(moments) - PANEL, rank - 1, -PANEL):
        store(moments, i, flush(rho * load_panel(moments, i - rank)))
    for i in range(0, rank, PANEL):
        store(moments, i, flush(_product(inputs[:BLOCK], far.compression, rank, i)))


@implements(emit, _RunningSums)
def _emit(far: _RunningSums, group: int, index: int, sums: Array) -> None:
    rank = len(far.scratch)
    for i in range(0, rank, PANEL):
        store(far.scratch, i, flush(_product(far.state[group, rank:], far.emission, rank, i)))
    for step in range(0, BLOCK, PANEL):
        store(sums, step, _product(far.scratch, far.expansion, BLOCK, step))


@inline
def _product(lines: Array, matrix: Array, width: int, column: int) -> Any:
    """A panel of lines @ matrix, from `column` on. The last lines, often the least, come first."""
    panel = zero_panel(lines)
    for i in range(len(lines) - 1, -1, -1):
        panel += load_panel(matrix, i * width + column) * load(lines, i)
    return panel
