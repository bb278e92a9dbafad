"""Sparse LU factors in NumPy's memory, which any thread may free.

SciPy frees a SuperLU object only on the thread that made it. On any other, its memory is lost.
"""

from typing import Any

import numpy as np

from fastfk.runtime.arrays import Array
from fastfk.runtime.jit import kernel


class Triangles:
    """A copy of a SuperLU object, with the same `solve` for a matrix of columns."""

    def __init__(self, factors: Any) -> None:
        lower, upper = factors.L, factors.U
        self._lower = lower.indptr, lower.indices, lower.data
        self._upper = upper.indptr, upper.indices, upper.data
        self._pivots = upper.diagonal()
        # These two are views, which would keep the SuperLU object alive.
        self._rows, self._places = factors.perm_r.argsort(), factors.perm_c.copy()

    def solve(self, right: Array) -> Array:
        fields = np.ascontiguousarray(right.T[:, self._rows], float)
        for field in fields:
            _forward(*self._lower, field)
            _backward(*self._upper, self._pivots, field)
        return fields[:, self._places].T


@kernel
def _forward(starts: Array, rows: Array, entries: Array, u: Array) -> None:
    """u ← L⁻¹ u, for compressed columns with ones on the diagonal."""
    for j in range(len(u)):
        known = u[j]
        for entry in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            u[np.uint32(rows[entry])] -= entries[entry] * known  # unsigned: no test for wrapping
        u[j] = known  # the diagonal entry may lie anywhere in its column


@kernel
def _backward(starts: Array, rows: Array, entries: Array, pivots: Array, u: Array) -> None:
    """u ← U⁻¹ u, likewise, with the pivots on the diagonal.

    Each column is read backwards too. The processor then sees one stream that it can prefetch,
    which is three times as fast for factors that do not fit in its cache.
    """
    for j in range(len(u) - 1, -1, -1):
        known = u[j] / pivots[j]
        for position in range(starts[j + 1] - 1, starts[j] - 1, -1):
            entry = np.uint64(position)
            u[np.uint32(rows[entry])] -= entries[entry] * known
        u[j] = known
