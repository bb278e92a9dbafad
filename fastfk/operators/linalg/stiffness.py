"""A stiffness matrix as a sum over its edges, so that products with smooth vectors do not cancel:

(K v)_i = r_i v_i - Σ_j K_ij (v_i - v_j),    where r_i is the sum of row i.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from fastfk.runtime.arrays import Array

EPSILON = float(np.finfo(float).eps)

_ASSEMBLY_ERROR = 8 * EPSILON  # of a row's sum, relative to its entries
_MOST_ENTRIES_A_ROW = 128  # on average; a fuller matrix is no mesh, and needs the speed of BLAS
_HEAVIEST_ROW = 16  # with edges, relative to its diagonal entry
_COLUMNS = 16


class Stiffness:
    """A symmetric matrix. A row whose sum is lost in rounding is taken to sum to zero exactly."""

    def __init__(self, matrix: Array) -> None:
        n = len(matrix)
        self.diagonal = abs(matrix.diagonal())
        if np.count_nonzero(matrix) > _MOST_ENTRIES_A_ROW * n:
            edges, self._remainder = sparse.coo_array((n, n)), matrix
            is_balanced = np.zeros(n, bool)
        else:
            edges, self._remainder = _split(matrix)
            is_balanced = abs(self._remainder).sum(axis=1) == 0
        identity = sparse.eye_array(n, format="csr")
        self._differences = identity[edges.row] - identity[edges.col]
        self._weights = -edges.data[:, None]
        self._unbalanced = np.where(is_balanced, 0, self.diagonal)

    def times(self, vectors: Array) -> Array:
        product = self._remainder @ vectors
        for columns in _column_groups(vectors):
            fluxes = self._weights * (self._differences @ vectors[:, columns])
            product[:, columns] += self._differences.T @ fluxes
        return product

    def rounding(self, vectors: Array) -> Array:
        """How far vᵀKv can move for each column, if entries are rounded but zero sums stay zero."""
        sizes = weighted_squares(self._unbalanced, vectors)
        for columns in _column_groups(vectors):
            slopes = self._differences @ vectors[:, columns]
            sizes[columns] += weighted_squares(abs(self._weights[:, 0]), slopes)
        return EPSILON * sizes


def _split(matrix: Array) -> tuple[Any, Any]:
    """The edges, as a sparse upper triangle, and the sparse matrix that is left without them."""
    entries = sparse.coo_array(matrix)
    row, col = entries.row, entries.col
    # Unknowns in different units, such as a beam's deflection and slope, have no useful difference.
    has_edges = abs(matrix).sum(axis=1) / _HEAVIEST_ROW <= matrix.diagonal()
    is_edge = has_edges[row] & has_edges[col]

    def select(mask: Array) -> Any:
        return sparse.coo_array((entries.data[mask], (row[mask], col[mask])), matrix.shape)

    summed = select(is_edge | (row == col)).tocsr()
    sums = np.array([math.fsum(part) for part in np.split(summed.data, summed.indptr[1:-1])])
    sums[abs(sums) <= _ASSEMBLY_ERROR * abs(summed).sum(axis=1)] = 0
    return select(is_edge & (row < col)), sparse.diags_array(sums) + select(~is_edge & (row != col))


def weighted_squares(weights: Array, vectors: Array) -> Array:
    """Σ_i weights_i v_i² for each column v."""
    return np.einsum("i,ij,ij->j", weights, vectors, vectors)


def _column_groups(vectors: Array) -> list[slice]:
    return [slice(first, first + _COLUMNS) for first in range(0, vectors.shape[1], _COLUMNS)]
