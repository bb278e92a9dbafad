"""Orders of elimination for a sparse matrix, and the entries that its factors then have."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from fastfk.runtime.arrays import Array
from fastfk.runtime.jit import kernel

# A mesh has a symmetric pattern. Ordering for that needs about half the entries of COLAMD.
MINIMUM_DEGREE = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
_COLAMD = {"permc_spec": "COLAMD"}

MOST_ENTRIES = 2**31  # in L or in U, which SuperLU indexes with 32 bits
_HUB_RATIO = 10  # to the mean number of neighbours; no element's own nodes differ so much


class Hubs(NamedTuple):
    """Nodes with very many neighbours, such as the one to which a chain resets, and the rest.

    Minimum degree takes a time of about the square of their neighbours. Eliminated last, they
    need no ordering, and each adds at most one row and one column to the factors.
    """

    nodes: Array
    others: Array

    @classmethod
    def of(cls, matrix: Any) -> "Hubs":
        """For compressed rows or columns. Below √rows neighbours, ordering costs little."""
        rows = matrix.shape[0]
        degrees = np.maximum(np.diff(matrix.indptr), np.bincount(matrix.indices, minlength=rows))
        is_hub = degrees > max(_HUB_RATIO * degrees.mean(), math.sqrt(rows))
        return cls(np.flatnonzero(is_hub), np.flatnonzero(~is_hub))

    @classmethod
    def none(cls, rows: int) -> "Hubs":
        return cls(np.arange(0), np.arange(rows))


def elimination_order(matrix: Any, hubs: Hubs, exchanges_rows: bool) -> Array:
    """The columns in an order that keeps the factors sparse, with the hubs last."""
    links = _links(matrix, hubs.others)
    rows = len(hubs.others)
    # SciPy shows the ordering only with some factors, so ask for ones that drop every entry.
    dominant = (links + 10.0 * rows * sparse.eye_array(rows)).tocsc()
    options = _COLAMD if exchanges_rows else MINIMUM_DEGREE
    places = linalg.spilu(dominant, drop_tol=1, fill_factor=1, **options).perm_c
    return np.append(hubs.others[places.argsort()], hubs.nodes)


def entries_below(matrix: Any, order: Array, hubs: Hubs, exchanges_rows: bool) -> int:
    """A bound on the entries of L below its diagonal, or of U above. It stops at MOST_ENTRIES.

    With pivots on the diagonal, they lie in the Cholesky factor of A + Aᵀ. With any others they
    are no more than those of AᵀA (George and Ng), if the hubs' rows are not taken early.
    """
    border = 0
    if exchanges_rows:
        links = _column_links(_links(matrix, order[: len(hubs.others)]))
        border = len(hubs.nodes) * len(order)
    else:
        links = _links(matrix, order)
    graph = (links + links.T).tocsr()
    work = np.full((2, graph.shape[0]), -1)
    return border + _count_fill(graph.indptr.astype(int), graph.indices.astype(int), *work)


def _links(matrix: Any, nodes: Array) -> Any:
    """The pattern among these nodes, in their order."""
    return sparse.csr_array(matrix != 0, dtype=float)[nodes][:, nodes]


def _column_links(links: Any) -> Any:
    """A pattern with the fill of AᵀA, but only the size of A.

    AᵀA joins all the columns of a row. So does eliminating the first, once it is joined to them.
    """
    links = (links + sparse.eye_array(links.shape[0])).tocsr()  # so that no row is empty
    firsts = np.minimum.reduceat(links.indices, links.indptr[:-1])
    pairs = links.indices, np.repeat(firsts, np.diff(links.indptr))
    return sparse.csr_array((links.data, pairs), links.shape)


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
        if count >= MOST_ENTRIES:
            break
    return count
