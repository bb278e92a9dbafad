"""Gaussian elimination in place. For some dozens of rows, a call of LAPACK costs more than this.

Indices are unsigned, or each would be checked for counting from the end.
"""

import numpy as np

from fastfk.runtime.arrays import Array
from fastfk.runtime.jit import vectorised

_ONE = np.uint64(1)


@vectorised
def clear(matrix: Array) -> None:
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            matrix[i, j] = 0


@vectorised
def equilibrate(matrix: Array, scales: Array) -> None:
    """Scale each row to the sum 1, so that no pivot is chosen for its units."""
    for i in range(len(matrix)):
        total = 0.0
        for j in range(len(matrix)):
            total += abs(matrix[i, j])
        scales[i] = scale = 1 / total
        for j in range(len(matrix)):
            matrix[i, j] *= scale


@vectorised
def factorise(matrix: Array, pivots: Array) -> None:
    """The diagonal is left inverted."""
    size = np.uint64(len(matrix))
    for k in range(size):
        best, largest = k, abs(matrix[k, k])
        for i in range(k + _ONE, size):
            if abs(matrix[i, k]) > largest:
                best, largest = i, abs(matrix[i, k])
        pivots[k] = best
        if best != k:
            for j in range(size):
                matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
        matrix[k, k] = inverse = 1 / matrix[k, k]
        for i in range(k + _ONE, size):
            if matrix[i, k] != 0:
                matrix[i, k] = factor = matrix[i, k] * inverse
                for j in range(k + _ONE, size):
                    matrix[i, j] -= factor * matrix[k, j]


@vectorised
def substitute(matrix: Array, pivots: Array, x: Array) -> None:
    """x is the right side, and becomes the solution."""
    size = np.uint64(len(x))
    for i in range(size):
        x[i], x[pivots[i]] = x[pivots[i]], x[i]
        total = x[i]
        for j in range(i):
            total -= matrix[i, j] * x[j]
        x[i] = total
    for from_end in range(size):
        row = size - _ONE - np.uint64(from_end)
        total = x[row]
        for j in range(row + _ONE, size):
            total -= matrix[row, j] * x[j]
        x[row] = total * matrix[row, row]
