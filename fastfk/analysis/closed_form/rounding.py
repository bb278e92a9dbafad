"""How rounding errors pass through an operator's transforms, whose matrices we cannot see.

Terms with random phases add in squares. So the transform of magnitudes with such phases measures
the 2-norm of the terms behind each result, even where the true terms cancel.
"""

import math
from collections.abc import Callable

import numpy as np

from fastfk.operators.base import Operator
from fastfk.runtime.arrays import Array

EPSILON = float(np.finfo(float).eps)
TINY = float(np.finfo(float).smallest_normal)
TRANSFORM_ERROR = 4 * EPSILON  # relative to the terms of its sums

_PROBES = 4


class Rounding:
    """Error bounds for one operator. Arrays of modes are flat."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        turns = np.random.default_rng(0).random((_PROBES, *operator.shape))
        self._phases = np.exp(2j * np.pi * turns)

    def of_modes(self, u: Array) -> Array:
        """The error in each entry of to_modes(u)."""
        operator = self._operator
        modes = operator.to_modes(u)
        # A matrix that was inverted numerically has errors beyond those of its sums.
        mismatch = abs(operator.to_modes(operator.from_modes(modes)) - modes).ravel()
        return mismatch + TRANSFORM_ERROR * self._norms(operator.to_modes, abs(u))

    def at_nodes(self, modes: Array, errors: Array) -> float:
        """The largest error in from_modes(modes), given the error in each mode."""
        errors = errors + TRANSFORM_ERROR * abs(modes)
        # Errors may all have one sign, so Cauchy-Schwarz bounds Σ |v| e. The first split is sharp
        # for waves, and the second for eigenvectors of very different heights.
        splits = (np.sqrt(errors), errors.sum()), (errors, errors.size)
        return min(
            float(self._norms(self._operator.from_modes, factor).max()) * math.sqrt(squares)
            for factor, squares in splits
        )

    def _norms(self, transform: Callable[[Array], Array], magnitudes: Array) -> Array:
        probes = self._phases * magnitudes.reshape(self._operator.shape)
        return abs(transform(probes)).mean(axis=0).ravel()
