"""What projection needs of an operator A = L^power, where L = M⁻¹K is symmetric in M."""

import math
from typing import Protocol

import numpy as np

from fastfk.runtime.arrays import Array

# Of the spectrum, that one shift serves. With more shifts there are fewer solves, but more factors.
_RATIO_PER_SHIFT = 200


class Symmetric(Protocol):
    """Fields are flat and real. K and M are not indefinite, and M is not singular."""

    power: float
    low: float  # at most the least eigenvalue of L that is not zero
    high: float  # at least the largest
    shifts: Array

    def weigh(self, u: Array) -> Array:
        """M u"""

    def load(self, u: Array) -> Array:
        """K u"""

    def null_part(self, u: Array) -> Array:
        """The part of u with the eigenvalue 0."""

    def solve(self, index: int, load: Array, accuracy: float) -> Array:
        """(shifts[index] M + K)⁻¹ load, with no null part. `accuracy` is relative."""


def shifts_between(low: float, high: float) -> Array:
    """At the middles of equal parts of the spectrum, in log λ."""
    count = max(2, math.ceil(math.log(high / low, _RATIO_PER_SHIFT)))
    return low * (high / low) ** ((np.arange(count) + 0.5) / count)
