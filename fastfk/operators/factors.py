"""Sparse LU factors, and the memory that they will take."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from fastfk.errors import TooLargeError
from fastfk.runtime.arrays import Array
from fastfk.runtime.jit import kernel

# A mesh has a symmetric pattern. Ordering for that, and leaving the diagonal only for a pivot a
# hundred times larger, needs about half the entries of SuperLU's default.
_ORDERING = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
_PIVOT_THRESHOLD = 0.01
_BYTES_PER_ENTRY = 16  # with the indices, and SuperLU's copies as its arrays grow
_BYTES_PER_ROW = 600  # its work space


def factorise(matrix: Any) -> Any:
    """SuperLU's factors, or None if the matrix is singular."""
    try:
        return linalg.splu(matrix.tocsc(), diag_pivot_thresh=_PIVOT_THRESHOLD, **_ORDERING)
    except (MemoryError, RuntimeError, SystemError) as error:
        if "singular" in str(error):
            return None
        raise TooLargeError(
            f"stiffness with {matrix.shape[0]} rows cannot be factorised in the memory that is "
            "available here; use a coarser mesh"
        ) from error


def most_bytes(rows: int) -> int:
    """Of the factors of a full matrix."""
    return (_BYTES_PER_ENTRY * rows + _BYTES_PER_ROW) * rows


def factor_bytes(pattern: Any) -> int:
    """Of the factors of a matrix with these entries, if its pivots stay on the diagonal."""
    rows = pattern.shape[0]
    links = sparse.csc_array((pattern != 0) + (pattern != 0).T, dtype=float)
    # SciPy shows the ordering only with some factors, so ask for ones that drop every entry.
    dominant = (links + 10.0 * rows * sparse.eye_array(rows)).tocsc()
    places = linalg.spilu(dominant, drop_tol=1, fill_factor=1, **_ORDERING).perm_c
    order = places.argsort()
    ordered = links[order][:, order].tocsr()
    work = np.full((2, rows), -1)
    below = _count_fill(ordered.indptr.astype(int), ordered.indices.astype(int), *work)
    return _BYTES_PER_ENTRY * (2 * below + rows) + _BYTES_PER_ROW * rows


@kernel
def _count_fill(starts: Array, columns: Array, parents: Array, visited: Array) -> int:
    """The entries of L below its diagonal. Those of row i lie on the elimination tree below i."""
    count = 0
    for i in range(len(parents)):
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            while j < i and visited[j] != i:
                visited[j], count = i, count + 1
                if parents[j] < 0:
                    parents[j] = i
                j = parents[j]
    return count
