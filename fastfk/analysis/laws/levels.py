"""Where the law of A is singular.

A path that lingers where U = u has A close to t·u, so the law is analytic only between such
points. There it can have an atom, a jump of the density, or a cusp like |distance|^γ.
"""

from typing import NamedTuple

import numpy as np

from fastfk.runtime.arrays import Array

SAME = 1e-13  # values this close, relative to their range, are one


class Levels(NamedTuple):
    places: Array
    is_complete: bool  # whether every value of U has its place


def find_levels(potential: Array, at_start: float, most: int) -> Levels:
    """The values of U at which the law of A / t may be singular.

    With more than `most` values, U stands for a smooth function. That keeps its ends, its plateaus
    and its value at the start; the ripple from single nodes is part of the error in space.
    """
    values, sizes = np.unique(potential, return_counts=True)
    firsts = np.flatnonzero(np.diff(values, prepend=-np.inf) > SAME * np.ptp(values))
    values, sizes = values[firsts], np.add.reduceat(sizes, firsts)
    if len(values) <= most:
        return Levels(values, True)
    plateaus = values[sizes > 2 * np.median(sizes)]
    return Levels(np.unique([values[0], at_start, *plateaus, values[-1]]), False)
