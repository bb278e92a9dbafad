"""Gaussian elimination in place. For some dozens of rows, a call of LAPACK costs more than this."""

from fastfk.runtime.arrays import Array
from fastfk.runtime.jit import inline_sum, vectorised


@vectorised
def factorise(matrix: Array, pivots: Array) -> None:
    size = len(matrix)
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(matrix[i, k]) > abs(matrix[best, k]):
                best = i
        pivots[k] = best
        for j in range(size if best != k else 0):
            matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
        inverse, pivot_row = 1 / matrix[k, k], matrix[k, k + 1 :]
        for i in range(k + 1, size):
            if matrix[i, k] != 0:
                matrix[i, k] = factor = matrix[i, k] * inverse
                row = matrix[i, k + 1 :]
                for j in range(len(row)):
                    row[j] -= factor * pivot_row[j]


@vectorised
def substitute(matrix: Array, pivots: Array, x: Array) -> None:
    """x is the right side, and becomes the solution."""
    for i in range(len(x)):
        x[i], x[pivots[i]] = x[pivots[i]], x[i]
    for i in range(len(x)):
        x[i] -= _dot(matrix[i, :i], x[:i])
    for i in range(len(x) - 1, -1, -1):
        x[i] = (x[i] - _dot(matrix[i, i + 1 :], x[i + 1 :])) / matrix[i, i]


@inline_sum
def _dot(a: Array, b: Array) -> complex:
    total = a.dtype.type(0)
    for j in range(len(a)):
        total += a[j] * b[j]
    return total
