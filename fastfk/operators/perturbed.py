"""Solve (shift + L + E) u = b, where L is diagonalised and E is of lower order.

With P = shift + L this is (1 + P⁻¹E) u = P⁻¹b. That form has none of L's large entries, so slow
modes keep their digits. A small box factorises it, and a large one iterates.
"""

import math
from functools import partial

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, gmres

from fastfk.errors import ConvergenceError
from fastfk.operators.base import Operator, mode_scaler
from fastfk.operators.dense import require_matrices
from fastfk.operators.resolvent import Map
from fastfk.runtime import memory
from fastfk.runtime.arrays import Array

_DENSE_NODES, _DENSE_LINE = 1024, 4096  # in a box, and on one axis
_RESIDUAL, _WORST_RESIDUAL = 1e-14, 1e-12
_FEWEST_VECTORS, _MOST_VECTORS = 30, 300
_BASIS_POINTS = 2**25
_MOST_ITERATIONS = 3000


def perturbed_resolvent(laplacian: Operator, shift: float, rest: Map) -> Map:
    """For real fields of shape (count, *shape), which `rest` multiplies by E."""
    shape, size = laplacian.shape, math.prod(laplacian.shape)
    scale = mode_scaler(laplacian, 1 / (shift + laplacian.eigenvalues))

    def precondition(b: Array) -> Array:
        out = np.empty(b.shape)
        scale(np.ascontiguousarray(b), out)
        return out

    def reduced(rows: Array) -> Array:
        """1 + P⁻¹E, for flat fields."""
        return rows + precondition(rest(rows.reshape(-1, *shape))).reshape(rows.shape)

    if size <= (_DENSE_LINE if len(shape) == 1 else _DENSE_NODES):
        require_matrices(7, size, f"a drift on {size} nodes", "use fewer nodes")
        factors = linalg.lu_factor(reduced(np.eye(size)).T, overwrite_a=True, check_finite=False)

        def solve(rows: Array) -> Array:
            return linalg.lapack.dgetrs(*factors, rows.T)[0].T
    else:
        vectors = min(max(_BASIS_POINTS // size, _FEWEST_VECTORS), _MOST_VECTORS)
        memory.require(8 * size * (vectors + 16), f"a drift on {size} nodes", "use fewer nodes")
        iterate = partial(_iterate, LinearOperator((size, size), reduced, dtype=float), vectors)

        def solve(rows: Array) -> Array:
            return np.array([iterate(row) for row in rows])

    return lambda b: solve(precondition(b).reshape(-1, size)).reshape(b.shape)


def _iterate(matrix: LinearOperator, vectors: int, right: Array) -> Array:
    size = abs(right).max()
    if not 0 < size < np.inf:
        return right
    right = right / size
    # From this first guess every correction has zero mass, if A keeps the mass and K is constant.
    u = right
    for _ in range(_MOST_ITERATIONS // vectors):
        u, failed = gmres(matrix, right, u, rtol=_RESIDUAL, restart=vectors, maxiter=1)
        if not failed or np.linalg.norm(matrix @ u - right) <= _WORST_RESIDUAL * np.linalg.norm(
            right
        ):
            return size * u
    raise ConvergenceError(
        "the iteration for a step did not converge, as drift is too strong or diffusivity too "
        "uneven for steps this long; take more steps, or use a smaller domain"
    )
