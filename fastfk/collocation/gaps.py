"""How far two runs are apart on each step, and how large the solution is there."""

from typing import NamedTuple

import numpy as np

from fastfk.collocation.allowance import magnitude
from fastfk.collocation.pieces import Pieces
from fastfk.runtime.arrays import Array
from fastfk.runtime.jit import kernel


class Gaps(NamedTuple):
    """By step and group."""

    errors: Array
    sizes: Array


def gaps_between(leading: Pieces, following: Pieces, groups: int) -> Gaps:
    gaps = Gaps(*np.zeros((2, len(following.steps), groups)))
    _compare(leading.steps, leading.coefficients, following.coefficients, *gaps)
    return gaps


@kernel
def _compare(steps: Array, fewer: Array, more: Array, errors: Array, sizes: Array) -> None:
    """No Legendre polynomial exceeds 1, so the coefficients' gaps add up to a bound."""
    width = more.shape[2] // errors.shape[1]
    for step in range(len(errors)):
        for a in range(more.shape[2]):
            gap, start = 0.0, 0 * more[0, 0, 0]
            end = gap_at_end = start
            for degree in range(more.shape[1]):
                term = more[step, degree, a]
                change = term - fewer[step, degree, a] if degree < fewer.shape[1] else term
                gap, gap_at_end = gap + magnitude(change), gap_at_end + change
                start, end = start + (-term if degree % 2 else term), end + term
            g, gap = a // width, magnitude(gap_at_end) if steps[step].is_row else gap
            errors[step, g] = max(errors[step, g], gap)
            sizes[step, g] = max(sizes[step, g], abs(start), abs(end), abs(more[step, 0, a]))
