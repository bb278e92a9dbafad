"""Where a run stands, and what it keeps of the step before."""

from typing import NamedTuple

import numpy as np

from fastfk.collocation.allowance import Allowance
from fastfk.collocation.tableau import Tableau
from fastfk.runtime.arrays import Array
from fastfk.runtime.jit import shared


class Position(NamedTuple):
    values: Array  # u_n
    carry: Array  # what the sum of the steps has lost to rounding
    low: Array  # the range of each unknown's real part, over all the stages so far
    high: Array
    last_rates: Array  # r(t_n, u_n)
    # The polynomial that the next guess comes from, and whether that lies ahead: 0, or behind: 1.
    coefficients: Array
    placement: Array  # that offset, and its length; which is 0 if there is none


def new_position(values: Array, stages: int) -> Position:
    zeros, real = np.zeros((2, len(values)), values.dtype), values.real
    coefficients = np.zeros((stages + 1, len(values)), values.dtype)
    return Position(
        values.copy(), zeros[0], real.copy(), real.copy(), zeros[1], coefficients, np.zeros(2)
    )


@shared
def set_polynomial(position: Position, tableau: Tableau, h: float, increments: Array) -> None:
    """Of a step that is solved, and may yet be rejected."""
    for degree in range(len(position.coefficients)):
        terms = position.coefficients[degree]
        for a in range(len(terms)):
            terms[a] = 0
        for i in range(len(increments)):
            factor, own = tableau.to_legendre[degree, i], increments[i]
            for a in range(len(terms)):
                terms[a] += factor * own[a]
    for a in range(len(position.values)):
        position.coefficients[0, a] += position.values[a]
    position.placement[0], position.placement[1] = 0, h


@shared
def take_step(position: Position, allowance: Allowance, increments: Array, rates: Array) -> None:
    values, carry = position.values, position.carry
    for i in range(len(increments)):
        for a in range(len(values)):
            reached = (values[a] + increments[i, a]).real
            position.low[a] = min(position.low[a], reached)
            position.high[a] = max(position.high[a], reached)
    for a in range(len(values)):
        change = increments[-1, a] + carry[a]
        total = values[a] + change
        values[a], carry[a] = total, change - (total - values[a])
        position.last_rates[a] = rates[-1, a]
    for g in range(len(allowance.settled)):
        allowance.settled[g] = allowance.excursions[g]
    position.placement[0] = 1
